"""What it takes to carry a real study to its tables: subsets, gaps, pooled effects and layout."""

import re
import subprocess

import numpy as np
import pytest

from pycausal import compare, pool
from tests.support import assert_same, frame, need, run


def with_birth_order(n=600):
    """Labels that look like numbers, but for the last, which is rare where z is negative."""
    data = frame(n)
    order = np.array(["01", "23", "46", "7p"])[np.arange(n) % 4]
    return data.assign(order=np.where((order == "7p") & (data.z < 0) & (data.t > 0), "01", order))


@pytest.mark.parametrize("terms", ["x + order", "x + C(order)"])
@pytest.mark.parametrize("rows", [{"subset": "order != '7p'"}, {"subset": "z < 0"}, {"trim": 0.4}])
def test_a_column_of_labels_is_a_factor_in_every_subset(terms, rows):
    data = with_birth_order()
    as_factor = run("dr_mean", data.astype({"order": "category"}), terms, **rows)
    assert_same(run("dr_mean", data, terms, **rows), as_factor)


def test_c_settles_a_column_that_is_nearly_all_numbers():
    data = with_birth_order().query("z < 0")
    as_factor = run("dr_mean", data.astype({"order": "category"}), "x + C(order)")
    assert_same(run("dr_mean", data, "x + C(order)"), as_factor)


@pytest.mark.parametrize("method", ["cb_dose", "dr_dose"])
def test_a_few_gaps_get_no_flag_beside_a_dose(method):
    data = frame(500)
    gappy = data.assign(z=data.z.where(data.index != 7))
    filled = gappy.fillna({"z": gappy.z.quantile(0.5, interpolation="lower")})
    result = run(method, gappy, missing="indicator")
    assert_same(result, run(method, filled))
    assert "too few to flag in z" in " ".join(str(result).split())


@pytest.mark.parametrize(("method", "a", "b"), [("dr_dose", 1.0, 0.0), ("dr_mean", 0, 1)])
def test_a_pooled_contrast_follows_rubins_rules(method, a, b):
    data, rng = frame(400), np.random.default_rng(0)
    fits = [run(method, data.assign(y=data.y + rng.normal(size=400) / 2)) for _ in range(4)]
    estimates, errors = np.array([each.contrast(a, b).iloc[0, 1:3] for each in fits], float).T
    pooled = pool(fits).contrast(a, b).iloc[0]
    assert pooled.estimate == pytest.approx(estimates.mean())
    variance = np.mean(errors**2) + (1 + 1 / 4) * estimates.var(ddof=1)
    assert pooled.std_error == pytest.approx(np.sqrt(variance))
    assert pooled.conf_high - pooled.conf_low > 2 * 1.96 * pooled.std_error


def test_a_member_that_a_result_lacks_says_what_to_do():
    with pytest.raises(AttributeError, match=r"cut\(dose, 3\)"):
        run("dr_dose", frame()).sensitivity()
    assert (
        len(run("dr_mean", frame(), a="cut(dose, c(-9, -0.5, 0.5, 9))").sensitivity().tidy()) == 2
    )


def several_fits():
    data = frame().eval("y = exp(y / 4)")
    methods = ["rct_mean", "or_mean", "ipw_mean", "cb_mean", "dr_mean", "dr_mean"]
    return compare(*(run(method, data, scale="ratio") for method in methods))


def test_a_wide_comparison_stays_on_the_page(tmp_path):
    need("pdflatex")
    latex = several_fits().to_latex()
    (tmp_path / "table.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{latex}\\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Overfull" not in done.stdout
    assert r"dr\_mean (6) \\" in latex and latex.endswith("\n\n")


def test_markdown_has_no_empty_label():
    markdown = several_fits().to_markdown()
    assert "**:**" not in markdown and "\n  - or\\_mean" in markdown


def test_a_sensitivity_analysis_has_the_formats_of_a_summary():
    found = run("dr_mean", frame()).sensitivity()
    for name in ("to_markdown", "to_latex", "to_html"):
        assert getattr(found, name)() == getattr(found.summary(), name)()


def test_a_ratios_contours_lie_about_its_estimate():
    data = frame().eval("y = exp(y)")
    result = run("dr_mean", data, scale="ratio", outcome_model="poisson", reference=1)
    (axes,) = result.sensitivity(treatment_share=0.6).plot().axes
    levels, estimate = axes.collections[0].levels, result.tidy().estimate[0]
    assert axes.get_ylim()[1] < axes.get_xlim()[1]
    assert len(levels) >= 5 and estimate < levels[0] < 2 * estimate


def test_compared_doses_keep_a_point_mass_apart_and_their_rows_in_order():
    data = frame(900).eval("dose = exp(dose / 2) * (z > -0.5)")
    halves = [run("dr_dose", data, "x", subset=half) for half in ("t < 6", "t >= 6")]
    compared = compare(*halves)
    (axes,) = compared.plot().axes
    curves = [line.get_xdata() for line in axes.lines if len(line.get_xdata()) > 2]
    assert len(curves) == 2 and all(min(doses) > 0 for doses in curves)
    labels = [
        line.split("|")[1]
        for line in compared.to_markdown().splitlines()
        if "|:" not in line and line[:1] == "|"
    ]
    assert max(k for k, label in enumerate(labels) if "dose =" in label) < labels.index(
        " Flat, mean y "
    )


@pytest.mark.parametrize("method", ["dr_dose", "dr_cate"])
def test_the_report_shows_the_points_of_the_grid(method):
    result = run(method, frame(), grid=[-0.75, 0.25])
    rows = [line.split()[:2] for line in str(result).splitlines() if re.match(r"-?\d", line)]
    expected = result.tidy().iloc[:, 1:3].to_numpy(float)
    assert np.array(rows, float) == pytest.approx(expected, abs=0.006)


def test_several_doses_are_set_against_one():
    result = run("dr_dose", frame())
    table = result.contrast([0.5, 1], 0)
    assert table.term.tolist() == ["0.5 vs 0", "1 vs 0"]
    assert table.iloc[1].equals(result.contrast(1, 0).iloc[0].rename(1))


def test_subgroups_name_their_smallest_arm():
    data = frame()
    sizes = data.groupby(["group", "a"]).size()
    group, arm = sizes.idxmin()
    report = " ".join(str(run("dr_cate", data, by="group")).split())
    assert f"has {sizes.min()} rows: a = {arm}, where group = {group}." in report
