"""Every target on narrow and wide data, with and without clusters and weights."""

import io

import matplotlib
from matplotlib import pyplot

import pycausal
from benchmarks import ours, peers
from benchmarks.cells import at_most, duration
from benchmarks.data import METHODS, clusters, sampling_weights, study_for, target_of
from benchmarks.measure import take_turns, timed, turn_of

# The options of `fit` that each column of the table sets.
SAMPLES = {
    "plain": (),
    "clusters": ("cluster",),
    "weights": ("sampling_weights",),
    "both": ("cluster", "sampling_weights"),
}
# Limits, in `Logit` fits.
MOST_FOR_PRINTING = 0.1
MOST_FOR_PLOTTING = 1


class Analysis:
    """A fit, then its report, then its plot. A result caches, so each is shown only once."""

    def __init__(self, work):
        self._work = work
        self._result = None

    def fit(self):
        seconds, self._result = timed(self._work)
        return seconds

    def print(self):
        return timed(lambda: str(self._result))[0]

    def plot(self):
        seconds, _ = timed(self._draw)
        self._result = None
        return seconds

    def _draw(self):
        figure = self._result.plot()
        figure.savefig(io.BytesIO(), format="png")
        pyplot.close(figure)


def _analyses(name, n, covariates):
    """One for each column whose options the method takes."""
    rows = study_for(name, n, covariates)
    values = {"cluster": clusters(rows.data), "sampling_weights": sampling_weights(rows.data)}
    taken = set(pycausal.methods().set_index("method").options[name])
    analyses = {}
    for sample, needed in SAMPLES.items():
        if taken.issuperset(needed):
            options = {option: values[option] for option in needed}
            analyses[sample] = Analysis(ours.fitting(name, rows, **options))
    return analyses


def _warm_up(name):
    analysis = Analysis(ours.method(ours.SMALL_FIT_ROWS, name))
    analysis.fit()
    analysis.print()
    analysis.plot()


def _table(n, covariates, limit_of, fewest_rounds=1):
    matplotlib.use("Agg")
    logit = turn_of(peers.logit(n, covariates))
    for name in METHODS:
        _warm_up(name)
        analyses = _analyses(name, n, covariates)
        turns = {"logit": logit}
        for sample, analysis in analyses.items():
            turns[sample, "fit"] = analysis.fit
            turns[sample, "print"] = analysis.print
            turns[sample, "plot"] = analysis.plot
        best = take_turns(turns, fewest_rounds=fewest_rounds)

        unit = best["logit"]
        row = {"method": f"`{name}`", "one `Logit`": duration(unit)}
        row |= dict.fromkeys(SAMPLES, "no such option")
        for sample in analyses:
            row[sample] = at_most(best[sample, "fit"] / unit, limit_of(name, sample))
        printing = max(best[sample, "print"] for sample in analyses)
        plotting = max(best[sample, "plot"] for sample in analyses)
        row["printing"] = at_most(printing / unit, MOST_FOR_PRINTING)
        row["plotting"] = at_most(plotting / unit, MOST_FOR_PLOTTING)
        yield row


def _narrow_limit(name, sample):
    if sample == "plain" and target_of(name) != "dose":
        return 2
    return 3


def _wide_limit(name, _sample):
    if target_of(name) == "dose":
        return 6
    return 3


def narrow(n=1_000_000):
    """These fits are long, and the best of only two turns would follow the machine's noise."""
    return _table(n, covariates=4, limit_of=_narrow_limit, fewest_rounds=5)


def wide(n=100_000):
    return _table(n, covariates=60, limit_of=_wide_limit)
