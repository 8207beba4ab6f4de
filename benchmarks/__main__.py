"""python -m benchmarks [table ...]"""

import argparse
import os
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np
import pandas as pd

from benchmarks import learners, ours, peers
from benchmarks.measure import measure
from tools.tables import judged, publish

DEFAULTS = ("dr_mean", "cb_mean", "dr_l1", "dr_quantile", "dr_cate", "cb_dose")


def duration(seconds):
    return f"{seconds:,.1f} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def race(job, peer, own, theirs, goal):
    return {
        "job": job,
        "peer": peer,
        "ours": f"{duration(own.seconds)}, {own.process_mb:,.0f} MB",
        "theirs": f"{duration(theirs.seconds)}, {theirs.process_mb:,.0f} MB",
        "times faster": judged(theirs.seconds / own.seconds, goal, digits=2 if goal < 2 else 1),
        "goal": f"{goal:.2g}",
    }


def estimators():
    four = {"design": "mean_four_arms"}
    races = [
        ("dr_l1", {}, 1_000_000, "one statsmodels `Logit`", peers.logit, 1 / 3),
        ("dr_l1", {}, 20_000, "dte-adj", peers.dte_adj, 15),
        ("dr_quantile", {}, 1_000_000, "one statsmodels `Logit`", peers.logit, 1 / 4),
        ("dr_quantile", {}, 20_000, "`DoubleMLQTE`", peers.double_ml_quantiles, 30),
        ("dr_mean", {}, 20_000, "statsmodels `aipw`", peers.aipw, 50),
        ("cb_mean", four, 10_000, "cbps, exact", partial(peers.cbps, method="exact"), 50),
        (
            "cb_mean",
            four | {"balance": "cue"},
            10_000,
            "cbps, over-identified",
            partial(peers.cbps, method="over"),
            20,
        ),
        ("dr_cate", {}, 20_000, "DoubleML", peers.double_ml, 1),
        ("cb_dose", {}, 20_000, "causal-curve", peers.causal_curve, 40),
    ]
    for name, options, n, peer, job, goal in races:
        label = f"`{name}`" + ', `"cue"`' * ("balance" in options) + f", {n:,} rows"
        own = measure(ours.method, n, name=name, **options)
        yield race(label, peer, own, measure(job, n), goal)


def shapes():
    """Tall and wide data, with and without clusters, in units of one `Logit` fit on one thread."""
    goals = {
        (1_000_000, 4): [
            ("dr_l1", 2),
            ("dr_l1", 3),
            ("dr_cate", 2),
            ("cb_dose", 3),
            ("dr_dose", 3),
        ],
        (100_000, 60): [("dr_l1", None), ("dr_l1", 3), ("cb_dose", 6)],
    }
    for (n, covariates), jobs in goals.items():

        def seconds(job, n=n, covariates=covariates, **settings):
            return measure(_limited(job), n, covariates=covariates, **settings).seconds

        unit, shape = seconds(peers.logit), f"{n:,} rows, {covariates} covariates"
        for place, (name, goal) in enumerate(jobs):
            clustered = place == 1
            ratio = seconds(ours.method, name=name, clustered=clustered, n_jobs=1) / unit
            yield _in_logits(f"`{name}`" + ", with `cluster=`" * clustered, shape, ratio, goal)
    yield _in_logits("printing that", shape, seconds(ours.printing, name="cb_dose") / unit, 0.1)


def _limited(job):
    return partial(ours.on_one_thread, job=job)


def _in_logits(job, shape, ratio, goal):
    fits = judged(ratio, high=goal or np.inf, digits=2 if ratio < 1 else 1)
    return {"job": job, "data": shape, "`Logit` fits": fits, "goal": goal or ""}


def flexible():
    for model, peer in zip(("boosting", "forest"), learners.PEERS, strict=True):
        for n in (10_000, 100_000):
            own = measure(learners.ours, n, model=model)
            theirs = measure(learners.theirs, n, peer=peer)
            yield race(f'`dr_mean`, `"{model}"`, {n:,} rows', peer, own, theirs, 1)


def kernels():
    n = 20_000
    one = measure(ours.kernel, n)
    label = f"regression, one thread ({one.seconds / n**2 * 1e9:.2f} ns a pair)"
    yield race(label, "statsmodels `KernelReg`", one, measure(peers.kernel_reg, n), 40)
    yield race("the same", "pykeops", one, measure(peers.keops, n), 5)
    own, theirs = measure(ours.search, 1000), measure(peers.cv_ls, 1000)
    label = f"bandwidth search (test error {judged(own.value, 0, theirs.value)})"
    yield race(label, f'`bw="cv_ls"` (test error {theirs.value:.3f})', own, theirs, 200)
    path = Path(os.environ.get("PYCAUSAL_DATA", "."), "actg175.csv")
    if path.exists():
        yield race(
            "MAVE on ACTG 175", "that search", measure(ours.mave, 2139, path=path), theirs, 1
        )
    else:
        yield {"job": "MAVE on ACTG 175", "peer": "not run: PYCAUSAL_DATA lacks actg175.csv"}


def threads():
    """The two settings take turns, so that a slow spell of the machine falls on both."""
    jobs = [ours.kernel(20_000, n_jobs) for n_jobs in (1, 2)]
    one, two = np.min([[timeit(job, number=1) for job in jobs] for _ in range(20)], axis=0)
    yield {
        "one": duration(one),
        "two": duration(two),
        "times faster": judged(one / two, 1.7, digits=2),
    }


def _tenfold(small, large):
    return {
        "time ×": judged(large.seconds / small.seconds, 0, 12, 1),
        "memory ×": judged(large.allocated_mb / small.allocated_mb, 0, 12, 1),
    }


def growth():
    for name in DEFAULTS:
        runs = {
            n: measure(ours.method, n, 20_000 < n < 10**7, name=name, covariates=5)
            for n in (2_000, 20_000, 10**5, 10**6, 10**7)
        }
        row = {"method": f"`{name}`", **{f"{n:,}": duration(r.seconds) for n, r in runs.items()}}
        peak = judged(runs[10**7].process_mb / 1000, 0, 2.5, 1)
        yield row | _tenfold(runs[10**5], runs[10**6]) | {"peak GB": peak}


def streams():
    short, long = (measure(ours.detector, periods, True) for periods in (300, 3000))
    young, old = (measure(ours.updates, age).seconds / 20 for age in (100, 10_000))
    yield {
        "300 periods": duration(short.seconds),
        "3,000": duration(long.seconds),
        **_tenfold(short, long),
        "update at period 100": duration(young),
        "at 10,000": duration(old),
    }


def importing():
    own, base = (measure(ours.imports, 1, modules=m) for m in ("pycausal", "pandas, formulaic"))
    yield {
        "`import pycausal`": duration(own.seconds),
        "`import pandas, formulaic`": duration(base.seconds),
        "ratio": judged(own.seconds / base.seconds, 0, 1.5, 2),
    }


def main():
    timings = (estimators, shapes, flexible, kernels, threads, growth, streams, importing)
    tables = {each.__name__: ("performance.md", each) for each in timings}
    tables["peer_coverage"] = ("validation.md", learners.peer_coverage)
    parser = argparse.ArgumentParser(description="Time jobs, and rewrite their tables.")
    parser.add_argument("tables", nargs="*", help=f"from: {', '.join(tables)} (default: all)")
    chosen = parser.parse_args().tables
    for name in set(chosen) - set(tables):
        parser.error(f"there is no table {name!r}")
    for name in chosen or tables:
        page, rows = tables[name]
        publish(page, name, pd.DataFrame(rows()))


if __name__ == "__main__":
    main()
