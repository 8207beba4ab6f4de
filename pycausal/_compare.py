"""`compare`: several fits side by side."""

from pycausal._errors import PycausalError
from pycausal.report.comparison import Column, ComparedFits, numbered, side_by_side
from pycausal.results.base import Result


def compare(*results: Result, **named: Result) -> ComparedFits:
    """Set fits side by side, a column each, with their errors and intervals below their estimates.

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
    headings = [*numbered([each.method for each in results]), *named]
    return side_by_side(
        [
            Column(heading, each._record, each._cells(), each.tidy(), each._quantity)
            for heading, each in zip(headings, fits, strict=True)
        ]
    )
