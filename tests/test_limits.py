"""Input past each limit is refused before memory is allocated."""

import subprocess
import sys

import pytest

from pycausal import _limits

SCRIPT = """
import resource
import numpy as np, pandas as pd
from pycausal import PycausalError, fit
from pycausal.models import KernelRegressor

resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30))
n, rng = 100_000, np.random.default_rng(0)
d = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("yuvwx"))
d = d.assign(a=d.index % 2, many=d.index % 25, id=d.index.astype(str).map("p{}".format))
d = d.assign(g=d.index % 400, h=d.index // 250, text=(d.index % 200).map("t{}".format))
tall = pd.concat([d[["y", "a", "g", "h"]]] * 8)
full = "C(g, contr.helmert) + C(h, contr.helmert)"
big = rng.normal(size=(500_000, 4))
calls = {
    "ARMS": lambda: fit("y ~ g", d, method="dr_mean"),
    "GRID_POINTS": lambda: fit("y ~ a", d, method="dr_l1", grid=10**10),
    "DRAWS": lambda: fit("y ~ a", d, method="dr_l1", n_boot=10**10),
    "LEVELS": lambda: fit("y ~ a | id", d, method="dr_mean"),
    "TERMS": lambda: fit("y ~ a | C(g):C(h)", d, method="dr_mean"),
    "PARAMETERS": lambda: fit("y ~ many | C(g)", d.head(5000), method="dr_mean"),
    "DESIGN_CELLS": lambda: fit(f"y ~ a | {full}", tall, method="dr_mean"),
    "KERNEL_PAIRS": lambda: KernelRegressor(1.0).fit(big, big[:, 0]).predict(big),
    "LATTICE_NODES": lambda: fit("y + u + v ~ a", d, method="rct_l1", bandwidth=0.001),
    "OUTCOME_DIMENSIONS": lambda: fit("y + u + v + w ~ a", d, method="rct_l1"),
    "OUTCOME_LEVELS": lambda: fit("text ~ a", d, method="rct_l1"),
    "QUANTILES": lambda: fit("y ~ a", d, method="rct_quantile", quantiles=rng.random(500)),
    "REPEATS": lambda: fit("y ~ a | x", d, method="dr_mean", folds=2, repeats=10**6),
    "RUN_LENGTH": lambda: fit("y ~ a", d, method="dr_changepoint", time="h", baseline=9, arl=1e9),
}
many = pd.DataFrame({"y": rng.normal(size=10**6), "a": np.arange(10**6) % 2})
many = many.assign(id=many.index.astype(str).map("p{}".format), g=many.index % 999)
product = " * ".join(f"scale(x + {k})" for k in range(22))
calls |= {
    "computed_factor": lambda: fit("y ~ a | factor(floor(x * 1e4))", d, method="dr_mean"),
    "computed_product": lambda: fit("y ~ a | C(g + 0):C(h + 0)", d, method="dr_mean"),
    "product": lambda: fit(f"u ~ a | {product}", d, method="dr_mean"),
    "draws_by_points": lambda: fit("y ~ a", d, method="rct_l1", n_boot=100_000, grid=4096),
    "text_factor": lambda: fit("y ~ a | id", many, method="dr_mean"),
    "cells": lambda: fit("y ~ a | C(g, contr.helmert)", many.head(300_000), method="dr_mean"),
}
for name, call in calls.items():
    try:
        call()
    except PycausalError as error:
        print(name, error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_each_limit_holds_under_a_memory_cap():
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", SCRIPT], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    refusals = dict(line.split(" ", 1) for line in done.stdout.splitlines())
    limits = {
        name: value for name, value in vars(_limits).items() if name.isupper() and name[0] != "_"
    }
    others = {name: text for name, text in refusals.items() if name.islower()}
    assert refusals.keys() - others.keys() == limits.keys()
    assert len(others) == 6 and all("limit" in text for text in others.values())
    for name, value in limits.items():
        assert f"{value:,}" in refusals[name]
    assert "'id'" in refusals["LEVELS"] and "identifier" in refusals["LEVELS"]
