"""Real covariates, with a treatment and an outcome drawn from models fitted to the real ones.

The population is the file's rows, so each truth is an exact average over them. A file is read, and
its models fitted, on first use. NHEFS is bundled, and the others are in the folder PYCAUSAL_DATA.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from sklearn.linear_model import GammaRegressor, LinearRegression, LogisticRegression

from pycausal import datasets
from pycausal._types import Floats, Ints, Mask
from validation.rough_designs.design import Design, coin

_ARMS = (0, 1)


@dataclass(frozen=True)
class _Terms:
    """The terms of both the true models and the design's formula."""

    linear: Sequence[str]
    squared: Sequence[str] = ()
    factors: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        return [*self.linear, *self.factors]

    @property
    def formula(self) -> str:
        squares = [f"I({name}**2)" for name in self.squared]
        factors = [f"C({name})" for name in self.factors]
        return f"y ~ a | {' + '.join([*self.linear, *squares, *factors])}"

    def matrix(self, data: pd.DataFrame) -> Floats:
        """Standardised, so that the slight penalty of the logistic fits treats all terms alike."""
        expanded = pd.get_dummies(data[self.columns], columns=list(self.factors), drop_first=True)
        squares = data[list(self.squared)] ** 2
        x = np.column_stack([expanded.to_numpy(dtype=float), squares.to_numpy(dtype=float)])
        return (x - x.mean(axis=0)) / x.std(axis=0)


_NHEFS = _Terms(
    linear=("sex", "race", "age", "smokeintensity", "smokeyrs", "wt71"),
    squared=("age", "smokeintensity", "smokeyrs", "wt71"),
    factors=("education", "exercise", "active"),
)
# The 72 covariates of the catheterisation study, which are renamed so in the file's order.
_RHC = _Terms(linear=[f"x{number}" for number in range(1, 73)])
_STAR = _Terms(linear=("female", "white", "free_lunch", "experiencek"), factors=("schoolk",))
_NMES = _Terms(
    linear=("AGESMOKE", "LASTAGE", "MALE"),
    squared=("LASTAGE",),
    factors=("RACE3", "beltuse", "marital", "SREGION", "POVSTALB"),
)


@dataclass(frozen=True)
class _Population:
    """A file's rows and the models fitted to them. What varies by arm has a column for each.

    The outcome is binary if there are no `residuals`, which are each arm's own. With
    `chance_of_any` it is zero or positive, and the residuals are ratios with mean one.
    """

    covariates: pd.DataFrame
    propensity: Floats
    means: Floats
    residuals: Sequence[Floats] = ()
    chance_of_any: Floats | None = None
    school_covariance: Floats | None = None


@dataclass(frozen=True)
class PlasmodeMeans:
    """The attributes of `ArmMeans`, of which the means wait until they are asked for."""

    population: Callable[[], _Population]
    randomised: bool = False
    propensity_is_right: bool = True
    outcome_is_right: bool = True

    @property
    def everyone(self) -> tuple[float, ...]:
        return tuple(self.population().means.mean(axis=0).tolist())

    @property
    def treated(self) -> tuple[float, ...]:
        population = self.population()
        means = np.average(population.means, axis=0, weights=population.propensity)
        return tuple(means.tolist())


def _read(name: str) -> pd.DataFrame:
    folder = os.environ.get("PYCAUSAL_DATA", Path(__file__).parents[2] / "shared" / "data")
    path = Path(folder, f"{name}.csv")
    if not path.is_file():
        raise FileNotFoundError(
            f"{path} is absent. Set PYCAUSAL_DATA to the folder of {path.name}."
        )
    return pd.read_csv(path)


def _logistic(x: Floats, event: Ints, fitted_on: Mask | slice = slice(None)) -> Floats:
    """Every row's chance. The default penalty keeps the slopes of rare indicators finite."""
    model = LogisticRegression(solver="newton-cholesky").fit(x[fitted_on], event[fitted_on])
    return model.predict_proba(x)[:, 1]


def _linear_by_arm(x: Floats, a: Ints, y: Floats) -> Floats:
    models = [LinearRegression().fit(x[a == arm], y[a == arm]) for arm in _ARMS]
    return np.column_stack([model.predict(x) for model in models])


def _logistic_by_arm(x: Floats, a: Ints, event: Ints) -> Floats:
    return np.column_stack([_logistic(x, event, fitted_on=a == arm) for arm in _ARMS])


def _in_own_arm(by_arm: Floats, a: Ints) -> Floats:
    return by_arm[np.arange(len(a)), a]


@cache
def _nhefs() -> _Population:
    """Quitting smoking and weight gain, with the real, heavy-tailed residuals."""
    data = datasets.load("nhefs").dropna(subset="wt82_71")
    x = _NHEFS.matrix(data)
    a = data["qsmk"].to_numpy()
    y = data["wt82_71"].to_numpy()
    means = _linear_by_arm(x, a, y)
    residuals = y - _in_own_arm(means, a)
    return _Population(
        covariates=data[_NHEFS.columns],
        propensity=_logistic(x, a),
        means=means,
        residuals=[residuals[a == arm] for arm in _ARMS],
    )


@cache
def _rhc() -> _Population:
    """Right heart catheterisation and survival. Some indicators hold in a handful of rows."""
    data = _read("rhc")
    covariates = data.drop(columns=["survival", "RHC"]).set_axis(_RHC.columns, axis="columns")
    x = _RHC.matrix(covariates)
    a = data["RHC"].to_numpy()
    return _Population(
        covariates=covariates,
        propensity=_logistic(x, a),
        means=_logistic_by_arm(x, a, data["survival"].to_numpy()),
    )


@cache
def _star() -> _Population:
    """Small against regular classes and test scores. Every pupil has the same chance."""
    data = _read("star_k").dropna(subset=["scorek", "ethnicity", "lunchk", "experiencek"])
    data = data[data["stark"].isin(["regular", "small"])]
    data = data.assign(
        female=(data["gender"] == "female").astype(int),
        white=(data["ethnicity"] == "cauc").astype(int),
        free_lunch=(data["lunchk"] == "free").astype(int),
        school=data["schoolidk"],
    )
    a = (data["stark"] == "small").to_numpy(dtype=int)
    y = data["scorek"].to_numpy()
    means = _linear_by_arm(_STAR.matrix(data), a, y)
    residuals = y - _in_own_arm(means, a)
    within, covariance = _split_by_school(residuals, data["school"].to_numpy(), a)
    return _Population(
        covariates=data[[*_STAR.columns, "school"]],
        propensity=np.full(len(a), a.mean()),
        means=means,
        residuals=[within[a == arm] for arm in _ARMS],
        school_covariance=covariance,
    )


def _split_by_school(residuals: Floats, school: Ints, a: Ints) -> tuple[Floats, Floats]:
    """The pupils' own residuals, and the covariance of a school's effects in the two arms.

    The covariance is that of the schools' mean residuals, less the pupils' noise in those means.
    """
    cells = pd.Series(residuals).groupby([school, a])
    within = residuals - cells.transform("mean").to_numpy()
    noise_in_means = (cells.var() / cells.size()).unstack().mean()
    covariance = cells.mean().unstack().cov().to_numpy() - np.diag(noise_in_means)
    return within, covariance


@cache
def _nmes() -> _Population:
    """Smoking more than the median pack-years, and medical costs by a two-part model."""
    data = _read("nmes")
    x = _NMES.matrix(data)
    a = (data["packyears"] > data["packyears"].median()).to_numpy(dtype=int)
    cost = data["TOTALEXP"].to_numpy()
    chance_of_any = _logistic_by_arm(x, a, (cost > 0).astype(int))
    mean_if_any = np.empty_like(chance_of_any)
    residuals = []
    for arm in _ARMS:
        spenders = (a == arm) & (cost > 0)
        model = GammaRegressor(alpha=0, max_iter=1000).fit(x[spenders], cost[spenders])
        mean_if_any[:, arm] = model.predict(x)
        ratios = cost[spenders] / mean_if_any[spenders, arm]
        residuals.append(ratios / ratios.mean())
    return _Population(
        covariates=data[_NMES.columns],
        propensity=_logistic(x, a),
        means=chance_of_any * mean_if_any,
        residuals=residuals,
        chance_of_any=chance_of_any,
    )


def _resampled_residuals(rng: Generator, population: _Population, a: Ints) -> Floats:
    residuals = np.empty(len(a))
    for arm in _ARMS:
        in_arm = a == arm
        residuals[in_arm] = rng.choice(population.residuals[arm], size=in_arm.sum())
    return residuals


def _draw_for(rng: Generator, population: _Population, rows: Ints) -> pd.DataFrame:
    """These rows of the file, with a new treatment and outcome."""
    a = coin(rng, population.propensity[rows])
    mean = population.means[rows, a]
    if not population.residuals:
        y = coin(rng, mean)
    elif population.chance_of_any is None:
        y = mean + _resampled_residuals(rng, population, a)
    else:
        chance = population.chance_of_any[rows, a]
        cost_if_any = mean / chance * _resampled_residuals(rng, population, a)
        y = coin(rng, chance) * cost_if_any
    return population.covariates.iloc[rows].reset_index(drop=True).assign(y=y, a=a)


def _draw_rows(rng: Generator, *, load: Callable[[], _Population]) -> pd.DataFrame:
    """As many rows as the file has, with replacement."""
    population = load()
    n = len(population.covariates)
    return _draw_for(rng, population, rows=rng.integers(n, size=n))


def _draw_schools(rng: Generator) -> pd.DataFrame:
    """Whole schools, with replacement. Each copy is a new school, with new effects of mean zero."""
    population = _star()
    assert population.school_covariance is not None
    pupils_of = list(population.covariates.groupby("school").indices.values())
    count = len(pupils_of)
    sampled = [pupils_of[number] for number in rng.integers(count, size=count)]
    frame = _draw_for(rng, population, rows=np.concatenate(sampled))
    school = np.repeat(np.arange(count), [len(pupils) for pupils in sampled])
    effects = rng.multivariate_normal(np.zeros(2), population.school_covariance, size=count)
    frame["school"] = school
    frame["y"] += effects[school, frame["a"].to_numpy()]
    return frame


PLASMODES: tuple[Design[PlasmodeMeans], ...] = (
    Design(
        name="NHEFS weight gain",
        draw=partial(_draw_rows, load=_nhefs),
        formula=_NHEFS.formula,
        truth=PlasmodeMeans(population=_nhefs),
    ),
    Design(
        name="RHC survival",
        draw=partial(_draw_rows, load=_rhc),
        formula=_RHC.formula,
        truth=PlasmodeMeans(population=_rhc),
    ),
    Design(
        name="STAR scores in schools",
        draw=_draw_schools,
        formula=_STAR.formula,
        truth=PlasmodeMeans(population=_star, randomised=True),
        options={"cluster": "school"},
    ),
    Design(
        name="NMES costs",
        draw=partial(_draw_rows, load=_nmes),
        formula=_NMES.formula,
        truth=PlasmodeMeans(population=_nmes, outcome_is_right=False),
    ),
)
