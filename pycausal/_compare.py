"""`compare`: several fits side by side."""

from pycausal._errors import PycausalError
from pycausal.report.estimates import numbered, side_by_side
from pycausal.report.summary import Summary
from pycausal.results.base import Result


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
    return side_by_side(
        headings=[*numbered([each.method for each in results]), *named],
        records=[each._record for each in fits],
        columns=[each._cells() for each in fits],
    )
