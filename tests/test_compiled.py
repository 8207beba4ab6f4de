"""Each compiled kernel against its NumPy twin."""

import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import integrate, special, stats

from pycausal._ext import (
    balancing,
    binning,
    buckets,
    cross_products,
    elementary,
    kernel_sums,
    polynomials,
)
from pycausal._methods import METHODS
from pycausal._runtime import running
from pycausal.balancing.dose_gmm import DoseObjective
from pycausal.balancing.gmm import updated_objective
from pycausal.models.dose_density import fit_dose_model
from pycausal.smoothing import sums
from pycausal.smoothing.kernels import Kernel
from pycausal.study.build import build_study
from tests import twins
from tests.support import frame

KERNELS = [
    Kernel(name, order) for name in ("gaussian", "epanechnikov", "biweight") for order in (2, 4, 6)
]


@pytest.mark.parametrize("path", kernel_sums.available_paths())
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize(("m", "n", "dim", "width"), [(1, 1, 1, 1), (7, 63, 2, 3), (37, 131, 5, 7)])
def test_every_instruction_set_matches_the_twin(path, kernel, m, n, dim, width):
    rng = np.random.default_rng(n)
    query, source, values = (0.5 * rng.normal(size=s) for s in ((m, dim), (n, dim), (n, width)))
    matrix, skip = (
        twins.kernel_matrix(query, source, kernel.power, kernel.polynomial),
        rng.integers(n, size=m),
    )
    shape = (kernel_sums.block_boxes(source), kernel.power, kernel.polynomial)
    found = kernel_sums.sum_kernels(query, source, None, *shape, None, path)
    np.testing.assert_allclose(found, matrix, rtol=1e-12, atol=1e-12)
    matrix[np.arange(m), skip] = 0
    found = kernel_sums.sum_kernels(query, source, values, *shape, skip, path)
    np.testing.assert_allclose(found, matrix @ values, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("path", kernel_sums.available_paths())
def test_the_exponential_is_accurate_to_its_cut_off_and_zero_beyond(path):
    query, origin = np.r_[np.linspace(0, 34, 999), 40, 1e200][:, None], np.zeros((1, 1))
    found = kernel_sums.sum_kernels(
        query, origin, None, np.zeros((1, 2)), 0, (1, 0, 0), None, path
    )[:, 0]
    np.testing.assert_allclose(found[:-2], np.exp(-(query[:-2, 0] ** 2) / 2), rtol=1e-12)
    assert list(found[-2:]) == [0, 0]


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_kernels_have_their_order_and_unit_variance(kernel):
    u = np.linspace(-12, 12, 48_001)
    density = kernel.profile((u / kernel.width()) ** 2) / kernel.mass(1)
    moments = [integrate.trapezoid(density * u**k, u) for k in range(0, max(kernel.order, 4), 2)]
    np.testing.assert_allclose(moments, [1, kernel.order == 2, 0][: len(moments)], atol=1e-4)


@pytest.mark.parametrize("kernel", [Kernel(), Kernel("biweight", 4)], ids=str)
def test_threads_and_skipped_blocks_change_nothing(kernel, monkeypatch):
    monkeypatch.setattr(sums, "_WORK_PER_TASK", 1e5)
    rng = np.random.default_rng(1)
    x, values, bandwidth = (
        rng.normal(size=(701, 2)),
        rng.normal(size=(701, 3)),
        np.array([0.1, 0.2]),
    )
    found = []
    for jobs in (1, 2, 5):
        with running(jobs):
            found.append(sums.kernel_sums(x, x, values, kernel, bandwidth, np.arange(701)))
    assert (found[0] == found[1]).all() and (found[0] == found[2]).all()
    u = x / bandwidth / kernel.width()
    matrix = twins.kernel_matrix(u, u, kernel.power, kernel.polynomial) * (1 - np.eye(701))
    np.testing.assert_allclose(found[0], matrix @ values, atol=1e-11)


@pytest.mark.parametrize(("dim", "error"), [(1, 2e-4), (2, 3e-3)])
@pytest.mark.parametrize("name", ["gaussian", "biweight"])
def test_binned_sums_keep_their_stated_error(dim, error, name, monkeypatch):
    x = np.random.default_rng(2).normal(size=(3000, dim))
    arguments = (
        np.vstack([x[:200], [[9] * dim]]),
        x,
        np.ones((3000, 1)),
        Kernel(name),
        np.full(dim, 0.3),
    )
    exact = sums.kernel_sums(*arguments)
    monkeypatch.setattr(sums, "_BINNED_FROM_PAIRS", 0)
    binned = sums.kernel_sums(*arguments)
    assert (binned != exact).any()
    np.testing.assert_allclose(binned, exact, rtol=error)


def test_the_environment_can_hold_the_loops_to_narrow_vectors(monkeypatch):
    monkeypatch.setenv("PYCAUSAL_NO_AVX", "1")
    script = "from pycausal._ext import kernel_sums; print(*kernel_sums.available_paths())"
    paths = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert "portable" in paths and "avx" not in paths


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_stops_a_sum_that_would_take_minutes(jobs):
    script = (
        "import numpy as np, signal; from pycausal.smoothing.sums import *\n"
        "from pycausal._runtime import running\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "x = np.random.default_rng(0).random((400_000, 4)); few = x[:20_000]\n"
        # A first sum loads the libraries, whose start-up can swallow a signal.
        f"with running({jobs}): kernel_sums(few, few, few, Kernel(), np.ones(4))\n"
        "print(flush=True)\n"
        f"with running({jobs}): kernel_sums(x, x, x, Kernel(), np.ones(4))"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=-1, stderr=-1, text=True) as child:
        try:
            child.stdout.readline()
            time.sleep(0.7)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=30)[1]
        finally:
            child.kill()


@pytest.mark.parametrize("shape", [(9,), (5, 4), (3, 4, 5)])
def test_binning_and_look_ups(shape):
    rng, sizes = np.random.default_rng(3), np.array(shape)
    position, weight = 6 * rng.normal(size=(50, len(shape))), rng.normal(size=(50, 2))
    binned = binning.linear_bin(position, weight, sizes)
    np.testing.assert_allclose(binned, twins.linear_bin(position, weight, sizes), atol=1e-12)
    values, shift, nodes = (
        rng.normal(size=shape),
        position.astype(np.intp),
        rng.integers(sizes, size=(6, len(shape))),
    )
    found = binning.shifted_values(
        values.ravel(), sizes, shift, weight[:, 0].copy(), nodes, np.arange(6.0)
    )
    expected = values[tuple(((nodes[None] - shift[:, None]) % sizes).transpose(2, 0, 1))]
    np.testing.assert_allclose(found, expected * weight[:, :1] * np.arange(6))


@pytest.mark.parametrize("scale", [1e-9, 0.3, 5, 400])
def test_exp_and_log_are_numpys_to_two_units_in_the_last_place(scale):
    x = np.random.default_rng(4).normal(scale=scale, size=20_000).clip(-740, 709)
    np.testing.assert_array_max_ulp(elementary.exp(x), np.exp(x), maxulp=2)
    np.testing.assert_array_max_ulp(elementary.log(np.exp(x)), np.log(np.exp(x)), maxulp=2)


@pytest.mark.parametrize("name", ["exp", "log"])
def test_exp_and_log_are_numpys_beyond_their_ordinary_range(name):
    x = np.array([np.nan, np.inf, -np.inf, 0, -0.0, 1, -3, 720, -720, -800, 5e-324, 1.7e308])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x[::-1])
    np.testing.assert_allclose(getattr(elementary, name)(x[::-1]), expected, rtol=1e-9)
    assert getattr(elementary, name)(x[:0]).shape == (0,)


def test_a_logits_terms_keep_their_digits_in_the_tails():
    rng = np.random.default_rng(4)
    index, codes, share = rng.normal(0, 30, 700), rng.integers(2, size=700), rng.random(700)
    value, residual, curvature = elementary.logit_terms(index, codes, share, 600)
    sign = 2 * codes - 1
    own, other = special.expit(sign * index), special.expit(-sign * index)
    assert value == pytest.approx(share @ special.log_expit(sign * index), rel=1e-12)
    np.testing.assert_allclose(residual, share * sign * other, rtol=1e-13)
    np.testing.assert_allclose(curvature, share * own * other, rtol=1e-13)
    assert elementary.logit_terms(np.array([-1e9]), np.array([1]), np.ones(1), 600)[0] == -600


@pytest.mark.parametrize("shape", [np.positive, np.round, np.zeros_like, lambda x: np.exp(5 * x)])
def test_no_absence_of_a_group_is_longer_than_its_bound(shape):
    rng = np.random.default_rng(4)
    for n in (1, 7, 60, 900):
        x = rng.normal(size=n)
        group = (x + rng.normal(size=n) > 0) + (rng.random(n) < 0.1).astype(np.intp)
        bound, in_order = buckets.longest_absences(shape(x), group, 4), group[np.argsort(x)]
        longest = [np.diff(np.r_[-1, np.flatnonzero(in_order == k), n]).max() - 1 for k in range(4)]
        assert (bound >= longest).all()
        assert bound[3] == n
    if shape is np.positive:  # and near enough to spare most sorts
        assert (bound <= np.array(longest) + 30).all()


def test_group_sums_pass_over_rows_with_no_weight():
    rng = np.random.default_rng(4)
    group, weight = rng.integers(5, size=700), rng.normal(size=700) * rng.integers(2, size=700)
    values, total = rng.normal(size=(700, 6))[:, ::-2], np.zeros((5, 3))
    expected = np.eye(5)[group].T * weight @ values
    values[weight == 0] = np.nan
    binning.add_by_group(group, weight, values, total)
    np.testing.assert_allclose(total, expected)


def test_four_sets_of_weights_are_summed_by_group():
    rng = np.random.default_rng(4)
    group, weights, values = rng.integers(5, size=60), rng.random((4, 60)), rng.random((3, 60)).T
    total = np.zeros((5, 3, 4))
    binning.add_sets_by_group(group, weights, values, total)
    expected = np.einsum("ig,ij,si->gjs", np.eye(5)[group], values, weights)
    np.testing.assert_allclose(total, expected)
    with pytest.raises(IndexError):
        binning.add_sets_by_group(group + 1, weights, values, total)


def test_cross_tabulation_and_group_sums():
    rng = np.random.default_rng(4)
    (left, right), (u, v) = rng.integers(4, size=(2, 60)), rng.normal(size=(2, 60)).round()
    expected = (np.eye(4)[left].T * u * v) @ np.eye(4)[right]
    np.testing.assert_allclose(binning.cross_tabulate(left, u, right, v, 4, 4), expected)
    total = np.zeros((4, 4))
    binning.add_by_group(left, u * v, np.eye(4)[right], total)
    np.testing.assert_allclose(total, expected)
    with pytest.raises(IndexError):
        binning.cross_tabulate(left, u, right, v, 3, 4)


@pytest.mark.parametrize("focal", [-1, 1])
def test_balancing_moments_and_gradients(focal):
    rng = np.random.default_rng(5)
    design, basis, arm = (
        rng.normal(size=(90, 3)),
        rng.normal(size=(90, 4)),
        rng.integers(3, size=90),
    )
    share, beta = rng.dirichlet(np.full(90, 5)), 0.3 * rng.normal(size=(2, 3))
    problem = balancing.Arms(design, basis, arm, share, 3, focal)
    rows = twins.balancing_rows(beta, design, basis, arm, focal)
    moments, jacobian = problem.moments(beta)
    np.testing.assert_allclose(moments, share @ rows, atol=1e-13)
    np.testing.assert_allclose(problem.second_moments(beta)[1], (rows.T * share) @ rows, atol=1e-12)
    np.testing.assert_allclose(
        jacobian, twins.gradient(lambda b: problem.moments(b)[0], beta), atol=1e-7
    )
    slope = twins.gradient(lambda b: updated_objective(problem, b)[0], beta)
    np.testing.assert_allclose(updated_objective(problem, beta)[1], slope, atol=1e-7)


@pytest.mark.parametrize("model", ["glm", "lognormal", "beta"])
def test_dose_moments_and_gradient(model):
    data = frame(150).assign(dose=lambda d: d.dose + 5)
    method = METHODS["cb_dose"]
    plan = method.plan("y ~ dose | x", data, method.read({"bounds": (0, 10)}), context={})
    study = build_study(plan, data).study
    fitted = fit_dose_model(study, model)
    objective, point = DoseObjective.of(study, fitted, 0.6), fitted.parameters + 0.05
    index, spread, knots = fitted.design @ point[:-1], np.exp(point[-1]), objective.knots[:, None]
    if model == "beta":
        mean = stats.logistic.cdf(index)
        density = stats.beta(mean * spread, (1 - mean) * spread, scale=10).pdf(knots)
    else:
        centre, sd = (
            fitted.family.centre + fitted.family.scale * index,
            fitted.family.scale * spread**0.5,
        )
        density = (
            stats.norm(centre, sd) if model == "glm" else stats.lognorm(sd, scale=np.exp(centre))
        ).pdf(knots)
    window = 0.75 / 0.6 * np.maximum(1 - ((study.treatment - knots) / 0.6) ** 2, 0)
    moments = (window / density - 1) @ objective.factors / study.n
    terms, jacobian = objective(point)
    np.testing.assert_allclose(
        terms, np.einsum("jqf,jf->jq", objective.maps, moments).ravel(), atol=1e-10
    )
    np.testing.assert_allclose(
        jacobian, twins.gradient(lambda p: objective(p)[0], point), atol=1e-6
    )


@pytest.mark.parametrize("rows", [1, 128, 300])
@pytest.mark.parametrize("slope_in", [-1, 0, 2])
def test_products_of_chebyshev_polynomials_match_numpys(rows, slope_in):
    u = np.random.default_rng(0).uniform(-1, 1, (3, rows))
    degree = np.array([[1, 0, 0], [8, 0, 0], [0, 2, 0], [3, 0, 1], [0, 1, 4]], dtype=np.intp)
    out = np.empty((len(degree), rows))
    polynomials.chebyshev_products(u, degree, slope_in, out)
    assert out == pytest.approx(twins.chebyshev_products(u, degree, slope_in))


def test_bounded_scores_match_numpys():
    values, out = np.random.default_rng(0).normal(size=600)[::2], np.empty(300)
    polynomials.bound(values, 0.3, 2.0, out)
    assert out == pytest.approx(twins.bound(values, 0.3, 2.0))


@pytest.mark.parametrize("path", range(3))
@pytest.mark.parametrize(
    ("rows", "columns", "order"), [(0, 2, "F"), (1, 1, "C"), (203, 7, "F"), (64, 6, "C")]
)
def test_weighted_cross_products_match_numpys(path, rows, columns, order):
    rng = np.random.default_rng(0)
    left = np.asarray(rng.normal(size=(rows, columns)), order=order)
    right, weight = rng.normal(size=(rows, 8))[::-1, ::2], rng.normal(size=2 * rows)[::2]
    found = cross_products.weighted_cross(left, weight, right, path)
    assert found == pytest.approx(twins.weighted_cross(left, weight, right))
    found = cross_products.weighted_cross(left, weight, path=path)
    assert found == pytest.approx(twins.weighted_cross(left, weight, left))
    with pytest.raises(ValueError, match="differ in length"):
        cross_products.weighted_cross(left, np.ones(rows + 1))
