import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from statsmodels.nonparametric.kernel_regression import KernelReg

import pycausal
from pycausal import _runtime
from pycausal.models import KernelRegressor, SDRRegressor
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.regression import local_smoother
from pycausal.smoothing.search import _Criterion
from tests import twins
from tests.support import assert_same, frame, noted, numbers, over, run
from validation import designs
from validation.models import index_design


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [KernelRegressor(), SDRRegressor()], ids=str)
def test_scikit_learn_accepts_the_regressors(estimator):
    statuses = {check["status"] for check in check_estimator(estimator)}
    assert "passed" in statuses and "failed" not in statuses


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("degree", "kind"), [(0, "lc"), (1, "ll")])
def test_kernel_regression_matches_statsmodels(degree, kind):
    data = frame(150)
    x, bandwidth = data[["x", "z"]].to_numpy(), [0.6, 0.9]
    expected = KernelReg(data.y, x, "cc", reg_type=kind, bw=bandwidth).fit(x[:40] + 0.1)[0]
    found = KernelRegressor(bandwidth, degree=degree).fit(x, data.y).predict(x[:40] + 0.1)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("degree", [0, 1])
def test_leave_one_out_the_transpose_and_the_search_gradient(degree):
    rng = np.random.default_rng(0)
    x, y, weight = rng.normal(size=(80, 2)), rng.normal(size=(80, 2)), rng.random(80) + 0.5
    settings = (Kernel(), np.array([0.8, 1.3]), degree)
    smoother, fitted = local_smoother(None, x, weight, *settings, y)
    np.testing.assert_allclose(
        fitted[:1], local_smoother(x[:1], x[1:], weight[1:], *settings, y[1:])[1]
    )
    np.testing.assert_allclose(
        smoother.transpose(np.eye(80)), smoother.apply(np.eye(80)).T, atol=1e-12
    )
    criterion, point = _Criterion(x, y, weight, degree), np.log(settings[1])
    np.testing.assert_allclose(
        criterion(point)[1], twins.gradient(lambda p: criterion(p)[0], point), atol=1e-6
    )


def test_the_search_copes_with_dummies_mixed_scales_and_copies():
    rng = np.random.default_rng(1)
    x = np.column_stack(
        [
            1e6 * rng.normal(size=900),
            rng.integers(2, size=900),
            1e-6 * rng.random(900),
            np.ones(900),
        ]
    )
    truth = np.sin(2e-6 * x[:, 0]) * (1 + x[:, 1])
    y = truth + 0.3 * rng.normal(size=900)
    for rows in (np.arange(600), rng.integers(600, size=600)):
        assert (
            np.mean((KernelRegressor().fit(x[rows], y[rows]).predict(x[600:]) - truth[600:]) ** 2)
            < 0.05
        )


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_a_far_point_takes_the_nearest_value_with_a_warning(kernel):
    model = KernelRegressor(0.1, kernel).fit(np.arange(5.0)[:, None], np.arange(5.0))
    with pytest.warns(pycausal.PycausalWarning, match="nearest"):
        assert model.predict([[1e4]]) == [4]


@pytest.mark.parametrize("method", ["mave", "sir", "save", "dr"])
def test_each_reduction_recovers_a_known_subspace(method):
    x, y, truth = index_design(1500, 0, 1 if method == "sir" else 2)
    found = SDRRegressor(method, truth.shape[1]).fit(x, y).directions_
    assert np.linalg.svd(found.T @ truth, compute_uv=False).min() > 0.95


@pytest.mark.parametrize("dim", [0, 1, 2])
def test_mave_chooses_the_dimension(dim):
    assert SDRRegressor().fit(*index_design(1000, 0, dim)[:2]).dim_ == dim


@over(taking="propensity_model")
@pytest.mark.parametrize("model", ["kernel", "sdr", "forest", "boosting"])
def test_every_named_model_serves_every_method(method, model):
    options = {"propensity_model": model}
    takes = pycausal.methods().set_index("method").options[method]
    options |= {"outcome_model": model} if "outcome_model" in takes else {}
    options |= {"folds": 1 if method.startswith("ipw") else 2} if "folds" in takes else {}
    options |= {"n_boot": 10} if "n_boot" in takes else {}
    assert np.isfinite(numbers(run(method, frame(160), **options))).all(axis=None)


@pytest.mark.parametrize("method", ["or_mean", "or_cate", "or_dose"])
def test_a_plug_in_learner_refits_and_warns(method):
    result = run(method, frame(), outcome_model=KNeighborsRegressor(20), n_boot=10)
    assert noted(result, "dr_*") and "refit" in str(result)


def test_pipelines_get_named_columns_and_weights():
    data = frame().assign(w=lambda d: np.exp(d.z / 3))
    scaler = make_column_transformer((StandardScaler(), ["x", "z"]))
    learners = {
        "propensity_model": make_pipeline(scaler, LogisticRegression(C=1e12, tol=1e-10)),
        "outcome_model": make_pipeline(scaler, LinearRegression()),
    }
    ours, theirs = (
        run("dr_mean", data, sampling_weights="w", folds=3, **o).tidy() for o in ({}, learners)
    )
    assert theirs.estimate[0] == pytest.approx(ours.estimate[0], abs=1e-6)


def test_supplied_folds_and_predictions():
    data = frame().assign(fold=np.arange(240) % 2, m0=0.0, m1=0.0)
    for fold in (0, 1):
        for arm in (0, 1):
            train, test = data[(data.fold != fold) & (data.a == arm)], data.fold == fold
            data.loc[test, f"m{arm}"] = np.polyval(np.polyfit(train.x, train.y, 1), data.x[test])
    fitted = run(
        "dr_mean", data, "x", propensity=0.5, outcome_model=LinearRegression(), folds="fold"
    )
    assert_same(
        fitted, run("dr_mean", data, "x", propensity=0.5, outcome_predictions={0: "m0", 1: "m1"})
    )
    with pytest.raises(pycausal.DataError, match="splits a cluster"):
        run("dr_mean", data, folds="fold", cluster="t")


def test_an_unseeded_learner_is_seeded_and_left_alone():
    learner, state = RandomForestRegressor(5), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second, other = (
        run("dr_mean", frame(), outcome_model=learner, n_jobs=jobs, seed=seed).tidy()
        for jobs, seed in ((1, 0), (2, 0), (1, 1))
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    assert other.estimate[0] != first.estimate[0]
    assert learner.random_state is None and not hasattr(learner, "estimators_")
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.parametrize("model", ["forest", "boosting"])
def test_flexible_models_remove_the_bias_of_linear_ones(model):
    data = designs.nonlinear(2000, 0)
    linear = pycausal.fit(designs.FORMULA, data, method="dr_mean").tidy().iloc[0]
    options = {"propensity_model": model, "outcome_model": model, "folds": 2}
    flexible = pycausal.fit(designs.FORMULA, data, method="dr_mean", **options).tidy().iloc[0]
    assert linear.estimate - 1 > 6 * linear.std_error
    assert abs(flexible.estimate - 1) < 3 * flexible.std_error


@pytest.mark.parametrize(
    ("method", "option"), [("or_mean", "outcome_model"), ("ipw_mean", "propensity_model")]
)
def test_a_kernel_models_error_formula_agrees_with_refits(method, option):
    options = {option: KernelRegressor(0.5, degree=0), "folds": 1}
    formula, refit = (
        run(method, frame(400), bootstrap=b, n_boot=150, **options).tidy()
        for b in ("auto", "refit")
    )
    assert formula.std_error[0] == pytest.approx(refit.std_error[0], rel=0.2)


def test_long_work_shows_a_bar_only_when_asked(monkeypatch, capsys):
    monkeypatch.setattr(_runtime, "_PROGRESS_DELAY", 0)
    run("rct_mean", frame(), bootstrap="refit")
    assert not capsys.readouterr().err
    run("rct_mean", frame(), bootstrap="refit", progress=True)
    assert "Refits" in capsys.readouterr().err
