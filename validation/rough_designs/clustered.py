"""Curves from 12 unequal clusters. The effect is 0 on average at every point."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

from validation.rough_designs.design import UNEQUAL_CLUSTERS, Design


def _draw(rng: Generator, *, by_cluster: bool) -> pd.DataFrame:
    """The arm and the dose are given to whole clusters, or to rows. Effects differ by cluster."""
    count = len(UNEQUAL_CLUSTERS)
    cluster = np.repeat(np.arange(count), UNEQUAL_CLUSTERS)
    x1, x2, dose, noise = rng.normal(size=(4, len(cluster)))
    level, effect, cluster_dose = rng.normal(size=(3, count))[:, cluster]
    y = x1 + 0.5 * level + noise
    if by_cluster:
        a, dose = (rng.permutation(count) < 4)[cluster], cluster_dose
    else:
        a = rng.random(len(cluster)) < 0.5
        y += 0.5 * effect * a
    columns = {"y": y, "a": a.astype(int), "d": dose + 0.3 * x1, "x1": x1, "x2": x2}
    return pd.DataFrame({**columns, "cluster": cluster})


CLUSTERED_CURVES: tuple[Design, ...] = tuple(
    Design(
        name=f"12 unequal clusters, {what} by {unit}",
        draw=partial(_draw, by_cluster=unit == "cluster"),
        formula=f"y ~ {treatment} | x1 + x2",
        truth=np.zeros_like,
        options={"cluster": "cluster", **options},
    )
    for what, treatment, options in (("treated", "a", {"by": "x1"}), ("dosed", "d", {}))
    for unit in ("cluster", "row")
)
