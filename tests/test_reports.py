"""Names stay text in every format, and numbers keep sensible digits."""

import csv
import io
import re
import subprocess
from html.parser import HTMLParser

import markdown
import matplotlib.pyplot as plt
import pytest
from matplotlib.text import Text

import pycausal
from pycausal.report.escape import for_spreadsheet
from tests.support import METHODS, assert_same, frame, need, over, run

Y, A, X = "<b>gain_%</b> $x$", "=cmd|é & #1", "_wt. {kg} $\\frac$"
LABELS = ["=1+1", "<i>*a*_b^~ 薬"]


def hostile(method):
    data = frame()
    data["a"] = data.dose if method.endswith("dose") else data.a.map(LABELS.__getitem__)
    data = data.rename(columns={"y": Y, "a": A, "x": X})
    options = {"by": X} if method.endswith("cate") else {}
    options |= {} if method.endswith("dose") else {"reference": LABELS[0]}
    return run(method, data, f"`{X}` + z", f"`{Y}`", f"`{A}`", **options)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@over()
def test_names_stay_text(method):
    result = hostile(method)
    assert_same(result, run(method, frame()))
    for summary in (result.summary(), pycausal.compare(result)):
        rendered = markdown.markdown(summary.to_markdown(), extensions=["tables"])
        for page in (Page(summary.to_html()), Page(rendered)):
            assert not page.tags & {"b", "i", "em", "code"}
            assert Y in page.text.replace("\\$", "$") and A in page.text
    rows = csv.reader(io.StringIO(for_spreadsheet(result.tidy())))
    assert not any(cell.startswith("=") for row in rows for cell in row)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("method", [name for name in METHODS if name.startswith("dr")])
def test_names_stay_text_in_plots(method):
    result = hostile(method)
    for kind in [None] + ["balance"] * (result.weights is not None):
        figure = result.plot(kind)
        figure.canvas.draw()  # read as mathematics, \frac would raise
        shown = " ".join(text.get_text().replace("\\$", "$") for text in figure.findobj(Text))
        assert (X if kind else Y) in " ".join(shown.split())


def test_the_latex_compiles(tmp_path):
    need("pdflatex")
    results = [hostile(name) for name in METHODS if name.startswith("dr")]
    parts = [result.summary() for result in results] + [pycausal.compare(*results[:2])]
    body = "\n\\newpage\n".join(part.to_latex() for part in parts)
    (tmp_path / "report.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "report.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-1500:]


@pytest.mark.parametrize("unit", [1e-12, 1e-4, 1, 1e5, 1e15])
def test_numbers_keep_their_digits_at_any_scale(unit):
    result = run("dr_mean", frame().assign(y=lambda d: d.y * unit))
    line = next(line for line in str(result).splitlines() if line.startswith("1 vs 0"))
    shown = re.findall(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?", line[6:])[:2]
    wanted = result.tidy().loc[0, ["estimate", "std_error"]].tolist()
    assert [float(text.replace(",", "")) for text in shown] == pytest.approx(wanted, 0.03, 0)
    assert line.endswith("<0.001")


@pytest.mark.parametrize("method", [name for name in METHODS if name.startswith("dr")])
def test_a_plot_goes_into_the_users_axes(method):
    figure, (left, right) = plt.subplots(1, 2)
    assert run(method, frame()).plot(ax=right) is figure
    assert any(axes.has_data() for axes in (right, *right.child_axes)) and not left.has_data()
