"""Tables of our time and memory beside those of Python peers."""

import os
from functools import partial
from pathlib import Path

from benchmarks import learners, ours, peers
from benchmarks.cells import at_least, at_most, duration, not_run
from benchmarks.measure import race, take_turns, turn_of
from tools.tables import judged

LEAST_TIMES_FASTER = 1
LEAST_GAIN_FROM_TWO_THREADS = 1.7
MOST_IMPORT_RATIO = 1.5


def _row(job, peer, own, theirs):
    return {
        "job": job,
        "peer": peer,
        "ours": f"{duration(own.seconds)}, {own.process_mb:,.0f} MB",
        "theirs": f"{duration(theirs.seconds)}, {theirs.process_mb:,.0f} MB",
        "times faster": at_least(theirs.seconds / own.seconds, LEAST_TIMES_FASTER),
    }


def _race(job, n, own_job, peer, their_job):
    own, theirs = race(n, own_job, their_job)
    return _row(f"{job}, {n:,} rows", peer, own, theirs)


def _default_race(name, n, peer, their_job):
    return _race(f"`{name}`", n, partial(ours.method, name=name), peer, their_job)


def estimators():
    yield _default_race("dr_l1", 20_000, "dte-adj", peers.dte_adj)
    yield _default_race("dr_quantile", 5_000, "`DoubleMLQTE`", peers.double_ml_quantiles)
    yield _default_race("dr_mean", 20_000, "statsmodels `aipw`", peers.aipw)
    yield _race(
        job="`cb_mean`",
        n=10_000,
        own_job=ours.four_arms,
        peer="cbps, exact",
        their_job=partial(peers.cbps, method="exact"),
    )
    yield _race(
        job='`cb_mean`, `"cue"`',
        n=10_000,
        own_job=partial(ours.four_arms, balance="cue"),
        peer="cbps, over-identified",
        their_job=partial(peers.cbps, method="over"),
    )
    yield _default_race("dr_cate", 20_000, "DoubleML", peers.double_ml)
    yield _default_race("cb_dose", 20_000, "causal-curve", peers.causal_curve)


def flexible():
    for model, peer in zip(("boosting", "forest"), learners.PEERS, strict=True):
        for n in (10_000, 100_000):
            yield _race(
                job=f'`dr_mean`, `"{model}"`',
                n=n,
                own_job=partial(learners.ours, model=model),
                peer=peer,
                their_job=partial(learners.theirs, peer=peer),
            )


def kernels(n=20_000, search_rows=1_000):
    own, kernel_reg, keops = race(n, ours.kernel, peers.kernel_reg, peers.keops)
    label = f"regression, one thread ({own.seconds / n**2 * 1e9:.2f} ns a pair)"
    yield _row(label, "statsmodels `KernelReg`", own, kernel_reg)
    yield _row("the same", "pykeops", own, keops)

    own, cv_ls = race(search_rows, ours.search, peers.cv_ls)
    label = f"bandwidth search (test error {judged(own.value, high=cv_ls.value)})"
    yield _row(label, f'`bw="cv_ls"` (test error {cv_ls.value:.3f})', own, cv_ls)

    path = Path(os.environ.get("PYCAUSAL_DATA", "."), "actg175.csv")
    if path.exists():
        (own,) = race(2139, partial(ours.mave, path=path))
        yield _row("MAVE on ACTG 175", "that search", own, cv_ls)
    else:
        yield {"job": "MAVE on ACTG 175", "peer": not_run("PYCAUSAL_DATA lacks actg175.csv")}


def threads(n=20_000):
    turns = {count: turn_of(ours.kernel(n, n_jobs=count)) for count in (1, 2)}
    best = take_turns(turns, enough=10)
    yield {
        "one": duration(best[1]),
        "two": duration(best[2]),
        "times faster": at_least(best[1] / best[2], LEAST_GAIN_FROM_TWO_THREADS),
    }


def importing():
    turns = {names: turn_of(ours.imports(names)) for names in ("pycausal", "pandas, formulaic")}
    own, base = take_turns(turns, enough=10).values()
    yield {
        "`import pycausal`": duration(own),
        "`import pandas, formulaic`": duration(base),
        "ratio": at_most(own / base, MOST_IMPORT_RATIO),
    }
