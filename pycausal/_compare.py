"""`compare`: several fits side by side."""

from collections import Counter

from pycausal._errors import PycausalError
from pycausal.report.numbers import percent
from pycausal.report.summary import Summary, Table
from pycausal.targets.result import Result


def compare(*results: Result, **named: Result) -> Summary:
    """Set fits side by side, a column each, with their intervals below their estimates.

    Parameters
    ----------
    *results : Result
        Headed by their methods.
    **named : Result
        Headed by the names given.

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> data = datasets.load("nhefs")
    >>> raw = fit("wt82_71 ~ qsmk", data, method="rct_mean")
    >>> by_age = fit("wt82_71 ~ qsmk | age", data, method="dr_mean")
    >>> "adjusted" in str(compare(raw, adjusted=by_age))
    True
    """
    fits = [*results, *named.values()]
    if not fits or not all(isinstance(each, Result) for each in fits):
        raise PycausalError(
            "compare takes one or more results of fit, as in compare(first, second)."
        )
    repeats = Counter(each.method for each in results)
    headings = [r.method + f" ({k})" * (repeats[r.method] > 1) for k, r in enumerate(results, 1)]
    headings += named
    columns = [each._compared() for each in fits]
    rows = []
    for label in dict.fromkeys(label for column in columns for label in column):
        cells = [column.get(label, ("", "")) for column in columns]
        rows.append([label, *(cell[0] for cell in cells)])
        rows += [["", *(cell[1] for cell in cells)]] if any(cell[1] for cell in cells) else []
    rows.append(["Rows", *(f"{each.nobs:,}" for each in fits)])

    facts = []
    described = [{"Formula": each.formula, **dict(each._record.facts)} for each in fits]
    for label in ("Formula", "Estimand"):
        sharing: dict[str, list[str]] = {}
        for heading, each in zip(headings, described, strict=True):
            sharing.setdefault(each[label], []).append(heading)
        for place, (text, group) in enumerate(sharing.items()):
            facts.append(
                ("" if place else label, f"{', '.join(group)}: " * (len(sharing) > 1) + text)
            )
    levels = " or ".join(map(percent, sorted({each._record.level for each in fits})))
    remarks = [f"Brackets hold {levels} intervals."]
    remarks = remarks if any(cell[1] for column in columns for cell in column.values()) else []
    remarks += [
        f"Warning, {h}: {note}"
        for h, each in zip(headings, fits, strict=True)
        for note in each.notes
    ]
    return Summary("Comparison of fits", facts, [Table(["", *headings], rows)], remarks)
