"""The named learners, the user's own estimators, repeated splits, trimming and `models()`."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn import ensemble, linear_model
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from pycausal import OverlapError, PycausalError
from pycausal._settings import read_settings
from pycausal.models.refined.named import fit_refined
from pycausal.models.refined.ridge import FREE, fit_ridge
from pycausal.models.samples import Training
from tests.support import assert_same, frame, noted, numbers, over, run

NAMED = ["lasso", "boosting", "forest", "stack"]


def many_weak_confounders(n=1000, columns=20):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, columns))
    score = 0.2 * x.sum(axis=1)
    a = rng.random(n) < expit(score)
    return pd.DataFrame(x).add_prefix("x").assign(a=a, y=score + a + rng.normal(size=n))


@pytest.mark.parametrize("model", NAMED)
def test_a_named_learner_does_not_lose_to_a_right_regression(model):
    data = many_weak_confounders()
    linear = run("dr_mean", data, ".", folds=2).tidy().iloc[0]
    result = run("dr_mean", data, ".", folds=2, propensity_model=model, outcome_model=model)
    assert result.tidy().estimate[0] == pytest.approx(linear.estimate, abs=linear.std_error / 2)
    learner, regression = result.models().estimate.to_numpy().reshape(-1, 2).T
    assert (learner < 1.03 * regression).all() and not noted(result, "held-out")


@pytest.mark.parametrize(("model", "most"), [("boosting", 0.3), ("forest", 0.4), ("stack", 0.15)])
def test_a_named_learner_finds_what_a_regression_misses(model, most):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3000, 5))
    bend = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] / 2 + (x[:, 3] > 1)
    mean = x.sum(axis=1) + bend
    y = mean + rng.normal(size=3000)
    fitted = fit_refined(model, Training(x[:1500], (), y[:1500, None], np.ones(1500)), seed=0)
    assert np.mean((fitted.predict(x[1500:])[:, 0] - mean[1500:]) ** 2) < most * bend.var()


def test_a_learner_is_not_fooled_by_the_copies_in_a_cluster():
    rng = np.random.default_rng(2)
    cluster = np.repeat(np.arange(60), 10)
    x, y = rng.normal(size=(60, 3))[cluster], rng.normal(size=(60, 1))[cluster]
    apart, together = (
        fit_refined("boosting", Training(x, (), y, np.ones(600), cluster=each), seed=0)
        for each in (None, cluster)
    )
    new = rng.normal(size=(1000, 3))
    assert together.predict(new).var() < 0.3 * apart.predict(new).var()


def test_the_lasso_drops_idle_columns_and_takes_more_than_it_has_rows():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(80, 120))
    y = 2 * x[:, :1] - 2 * x[:, 1:2] + rng.normal(size=(80, 1))
    kept = fit_refined("lasso", Training(x, (), y, np.ones(80)), seed=0).regression.columns
    assert {0, 1} <= set(kept) and len(kept) < 40


def test_the_ridge_penalty_maximises_the_marginal_likelihood():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(60, 12))
    x -= x.mean(axis=0)
    y = x @ rng.normal(0, 0.3, 12) + rng.normal(size=60)
    y -= y.mean()

    def deviance(penalty):
        covariance = np.eye(60) + x @ x.T / penalty
        return 59 * np.log(y @ np.linalg.solve(covariance, y)) + np.linalg.slogdet(covariance)[1]

    best = min(np.geomspace(1, 300, 600), key=deviance)
    found = fit_ridge(np.c_[np.ones(60), x], np.r_[FREE, [0] * 12], y, np.ones(60))[0, 1:]
    np.testing.assert_allclose(
        found, np.linalg.solve(x.T @ x + best * np.eye(12), x.T @ y), atol=1e-3
    )


@pytest.mark.parametrize("model", NAMED)
def test_named_learners_take_three_arms_weights_and_clusters(model):
    data = frame(400).assign(w=lambda d: np.exp(d.z / 3))
    options = {"a": "group", "sampling_weights": "w", "cluster": "unit", "folds": 2}
    linear = numbers(run("dr_mean", data, **options))
    found = numbers(run("dr_mean", data, propensity_model=model, outcome_model=model, **options))
    assert ((found.estimate - linear.estimate).abs() < linear.std_error).all()


@pytest.mark.parametrize(
    ("option", "learner", "words"),
    [
        ("outcome_model", DecisionTreeRegressor(), "outcome model where a = 0"),
        ("propensity_model", DecisionTreeClassifier(min_samples_leaf=5), "propensity model"),
    ],
)
def test_a_learner_that_loses_to_a_regression_is_named_with_both_scores(option, learner, words):
    result = run("dr_mean", frame(600), **{option: learner})
    scores = result.models().query("term.str.contains('held-out')").estimate.tolist()[:2]
    assert scores[0] > scores[1]
    assert noted(result, words, *(f"{score:.3g}" for score in scores))


def by_name():
    return make_pipeline(make_column_transformer(("passthrough", ["x", "z"])), linear_model.Ridge())


WRAPPED = {
    "search": lambda: GridSearchCV(linear_model.Ridge(), {"alpha": [1.0]}, cv=2),
    "vote": lambda: ensemble.VotingRegressor(
        [("a", linear_model.Ridge()), ("b", linear_model.Ridge())]
    ),
    "target": lambda: TransformedTargetRegressor(
        linear_model.Ridge(), transformer=StandardScaler()
    ),
    "pipeline": by_name,
    "search of a pipeline": lambda: GridSearchCV(by_name(), {"ridge__alpha": [1.0]}, cv=2),
    "vote of pipelines": lambda: ensemble.VotingRegressor([("a", by_name()), ("b", by_name())]),
    "search of a vote of pipelines": lambda: GridSearchCV(
        ensemble.VotingRegressor([("a", by_name())]), {"weights": [None]}, scoring="r2", cv=2
    ),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", WRAPPED)
def test_weights_reach_an_estimator_inside_another(name, routing):
    data = frame().assign(w=lambda d: np.exp(d.x), y=lambda d: d.y + d.x**2)
    options = {"sampling_weights": "w", "folds": 2}
    alone = run("dr_mean", data, outcome_model=linear_model.Ridge(), **options)
    with sklearn.config_context(enable_metadata_routing=routing):
        wrapped = run("dr_mean", data, outcome_model=WRAPPED[name](), n_jobs=1, **options)
    assert_same(wrapped, alone)
    assert not noted(wrapped, "sample_weight")


@pytest.mark.parametrize(
    "wrap", [lambda inner: CalibratedClassifierCV(inner, cv=2), OneVsRestClassifier]
)
def test_weights_reach_a_pipeline_inside_a_classifiers_wrapper(wrap):
    data, logit = frame().assign(w=lambda d: np.exp(d.z * d.a)), linear_model.LogisticRegression()
    alone, inside = (
        run("ipw_mean", data, propensity_model=wrap(each), sampling_weights="w", n_boot=10)
        for each in (logit, make_pipeline(logit))
    )
    assert_same(inside, alone)
    assert not noted(inside, "sample_weight")


@pytest.mark.parametrize(
    "around",
    [
        lambda logit: GridSearchCV(logit, {"C": [1.0]}, cv=2),
        lambda logit: ensemble.VotingClassifier([("only", logit)], voting="soft"),
    ],
)
def test_weights_reach_a_search_or_an_ensemble_inside_a_calibration(around):
    weighted = set()

    class Watched(linear_model.LogisticRegression):
        def fit(self, X, y, sample_weight=None):
            weighted.add(sample_weight is not None)
            return super().fit(X, y, sample_weight)

    learner = CalibratedClassifierCV(around(Watched()), cv=2)
    data = frame().assign(w=lambda d: np.exp(d.z))
    run("dr_mean", data, propensity_model=learner, sampling_weights="w", folds=2, n_jobs=1)
    assert weighted == {True}


NEIGHBOURS = KNeighborsRegressor()
LAST = Pipeline([("last", linear_model.Ridge())])


@pytest.mark.parametrize(
    ("option", "learner"),
    [
        ("outcome_model", GridSearchCV(make_pipeline(NEIGHBOURS), {}, cv=2)),
        ("outcome_model", GridSearchCV(LAST, {"last": [linear_model.Ridge(), NEIGHBOURS]}, cv=2)),
        ("outcome_model", ensemble.StackingRegressor([("a", LAST)], NEIGHBOURS, cv=2)),
        ("outcome_model", ensemble.GradientBoostingRegressor(init=NEIGHBOURS, n_estimators=2)),
        ("propensity_model", CalibratedClassifierCV(KNeighborsClassifier(), cv=2)),
    ],
)
def test_an_estimator_that_takes_no_weights_is_named(option, learner):
    data = frame().assign(w=lambda d: np.exp(d.x))
    result = run("dr_mean", data, sampling_weights="w", folds=2, **{option: learner})
    assert noted(result, "KNeighbors", "takes no sample_weight")


class Unwilling(sklearn.base.RegressorMixin, sklearn.base.BaseEstimator):
    """It has no way to hand weights to its estimator."""

    def __init__(self, estimator):
        self.estimator = estimator

    def fit(self, X, y):
        self.fitted_ = sklearn.clone(self.estimator).fit(X, y)
        return self

    def predict(self, X):
        return self.fitted_.predict(X)


def test_a_wrapper_that_cannot_hand_weights_on_is_named_and_its_other_errors_are_raised():
    data, options = frame().assign(w=lambda d: np.exp(d.x)), {"sampling_weights": "w", "folds": 2}
    result = run("dr_mean", data, outcome_model=Unwilling(LAST), **options)
    assert noted(result, "Unwilling", "takes no sample_weight")
    with pytest.raises(PycausalError, match="alpha"):
        run("dr_mean", data, outcome_model=make_pipeline(linear_model.Ridge(-1)), **options)


@pytest.mark.parametrize("weights", [None, "w"])
def test_scikit_learns_stacks_work(weights):
    data = frame(400).assign(w=lambda d: np.exp(d.z / 3))
    models = {
        "outcome_model": ensemble.StackingRegressor([("a", linear_model.Ridge())], cv=2),
        "propensity_model": ensemble.StackingClassifier(
            [("a", make_pipeline(StandardScaler(), linear_model.LogisticRegression()))], cv=2
        ),
    }
    stacked, plain = (
        run("dr_mean", data, sampling_weights=weights, folds=2, **each).tidy().iloc[0]
        for each in (models, {})
    )
    assert stacked.estimate == pytest.approx(plain.estimate, abs=plain.std_error / 2)


@pytest.mark.parametrize(
    "learner",
    [
        linear_model.LassoCV(cv=KFold(3, shuffle=True)),
        GridSearchCV(
            Pipeline([("last", linear_model.Ridge())]),
            {"last": [ensemble.RandomForestRegressor(3)]},
            cv=2,
        ),
    ],
)
def test_one_seed_gives_one_result_and_leaves_the_global_state(learner):
    state = np.random.get_state()  # noqa: NPY002
    first, second = (run("dr_mean", frame(), outcome_model=learner, folds=2) for _ in range(2))
    assert first.tidy().equals(second.tidy())
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


def test_repeats_average_the_splits_and_count_their_spread():
    data, options = frame(120), {"outcome_model": DecisionTreeRegressor(), "folds": 2}
    seeds = [0, *read_settings({}).models.rng("repeats").integers(2**63, size=4).tolist()]
    singles = pd.concat([run("dr_mean", data, seed=seed, **options).tidy() for seed in seeds])
    repeated = run("dr_mean", data, repeats=5, **options)
    row, spread = repeated.tidy().iloc[0], singles.estimate.var(ddof=0)
    assert spread > 0 and row.estimate == pytest.approx(singles.estimate.mean())
    assert row.std_error**2 == pytest.approx((singles.std_error**2).mean() + spread)
    assert "the mean of 5" in str(repeated)


@pytest.mark.parametrize("method", ["dr_l1", "dr_cate", "dr_dose"])
def test_repeats_steady_every_target(method):
    options = {"outcome_model": DecisionTreeRegressor(max_depth=4), "folds": 2, "bandwidth": 0.6}

    def spread(repeats):
        fits = [run(method, frame(), repeats=repeats, seed=seed, **options) for seed in range(6)]
        return np.var([each.tidy().estimate for each in fits], axis=0).mean()

    assert spread(8) < spread(1) / 2


def test_repeats_need_random_folds():
    for options in ({}, {"outcome_model": "lasso", "folds": "group"}):
        with pytest.raises(TypeError, match="repeats= would have no effect"):
            run("dr_mean", frame(), repeats=3, **options)


@over(taking="trim")
def test_trimming_is_a_fit_to_the_rows_with_overlap(method):
    data = frame(400)
    chance = smf.logit("a ~ x + z", data).fit(disp=0).predict()
    kept = (chance >= 0.38) & (chance <= 0.62)
    trimmed = run(method, data, trim=0.38)
    assert_same(trimmed, run(method, data[kept]))
    assert f"{(~kept).sum()} trimmed" in str(trimmed) and "changed by trimming" in str(trimmed)


def test_trimming_mends_a_level_with_no_treated_rows():
    data = frame(600).assign(a=lambda d: d.a * (d.group != "west"))
    with pytest.raises(OverlapError):
        run("dr_mean", data, "x + group")
    assert run("dr_mean", data, "x + group", trim=0.05).nobs == (data.group != "west").sum()
    with pytest.raises(OverlapError, match="smaller trim"):
        run("dr_mean", data, "1", trim=0.49)


def coefficients(result, model, arm=None):
    table = result.models().query("model == @model")
    return table[[each == arm for each in table.arm]].set_index("term").estimate


def test_models_has_the_coefficients_of_statsmodels():
    data = frame().assign(x=lambda d: 50 + 10 * d.x, count=lambda d: np.exp(d.y / 3).round())
    result = run("dr_mean", data)
    expected = smf.logit("a ~ x + z", data).fit(disp=0).params
    np.testing.assert_allclose(coefficients(result, "propensity", 1)[expected.index], expected)
    expected = smf.ols("y ~ x + z", data[data.a == 0]).fit().params
    np.testing.assert_allclose(coefficients(result, "outcome", 0)[expected.index], expected)
    counts = run("or_mean", data, y="count", outcome_model="poisson")
    expected = smf.poisson("count ~ x + z", data[data.a == 1]).fit(disp=0).params
    np.testing.assert_allclose(coefficients(counts, "outcome", 1), expected, rtol=1e-5)


def test_models_of_a_dose_are_in_the_columns_own_units():
    data = frame().assign(x=lambda d: 50 + 10 * d.x, dose=lambda d: 20 + 4 * d.dose)
    result = run("dr_dose", data)
    expected = smf.ols("dose ~ x + z", data).fit().params
    np.testing.assert_allclose(coefficients(result, "propensity"), expected)
    terms = "dose + I(dose**2) + I(dose**3) + x + z + dose:x + dose:z"
    expected = smf.ols(f"y ~ {terms}", data).fit().params
    np.testing.assert_allclose(coefficients(result, "outcome"), expected, rtol=1e-5)
    own = run("or_dose", data, outcome_formula="dose * x")
    expected = smf.ols("y ~ dose * x", data).fit().params
    np.testing.assert_allclose(coefficients(own, "outcome")[expected.index], expected, rtol=1e-5)


def test_a_trial_has_no_models_and_a_hard_classifier_is_refused():
    assert run("rct_mean", frame()).models().empty
    with pytest.raises(PycausalError, match="gives no probabilities"):
        run("dr_mean", frame(), propensity_model=linear_model.RidgeClassifier())
