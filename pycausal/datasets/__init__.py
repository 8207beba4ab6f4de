"""Real data to try the methods on, and the designs of the four papers' simulations."""

import inspect
from importlib import resources

import numpy as np
import pandas as pd

from pycausal._checks import check_choice, is_count
from pycausal._errors import PycausalError, nearest
from pycausal.datasets import _arms, _changes, _curves
from pycausal.datasets._simulation import Simulation

__all__ = ["Simulation", "load", "simulate"]

_DESIGNS = _arms.DESIGNS | _curves.DESIGNS | _changes.DESIGNS


def load(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    "nhefs" is 1,629 smokers from the National Health and Nutrition Examination Survey's
    Epidemiologic Follow-up Study, by the US National Center for Health Statistics, as used in
    Hernán and Robins, "Causal Inference: What If". It comes from Nick Huntington-Klein's
    `causaldata` package, under the MIT licence. `qsmk` is 1 for those who quit between 1971 and
    1982, `wt82_71` is the weight gained in kg, and `smkintensity82_71` the change in cigarettes
    a day.

    Examples
    --------
    >>> len(load("nhefs"))
    1629
    """
    check_choice("name", name, ("nhefs",))
    with (resources.files(__name__) / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def simulate(
    design: str, n: int = 1000, seed: int | np.random.Generator | None = 0, **settings: object
) -> Simulation:
    """Draw one data set from a design whose truth is known.

    Parameters
    ----------
    design : str
        The manual's page on data sets lists the designs, with their settings and truths.
    n : int
        Rows: in all, or per site for "l1_sites", or per period for a "changepoint_scenario".
    seed : int, Generator or None
    **settings
        The design's own.

    Examples
    --------
    >>> data, formula, truth = simulate("cate_model1", 500, seed=1)
    >>> formula, float(truth(0.0))
    ('y ~ a | x1 + x2', 1.0)
    """
    draw = _DESIGNS[check_choice("design", design, sorted(_DESIGNS))]
    if not is_count(n):
        raise PycausalError(f"n must be a whole number of rows, not {n!r}.")
    parameters = inspect.signature(draw).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    for name in settings:
        if name not in known:
            raise TypeError(
                f"{design} has no setting {name!r}; it has {known}.{nearest(name, known)}"
            )
    return draw(n, np.random.default_rng(seed), **settings)
