"""What was done about missing values, and what that assumes."""

from pycausal.adjustments.nonresponse import ResponseFit
from pycausal.models.overlap import describe_range
from pycausal.report.facts.line import Line, word
from pycausal.study.missing import Filled


@word.register
def _(fact: Filled) -> Line:
    counts = ", ".join(f"{name} {count:,}" for name, count in fact.counts.items())
    text = f"filled and flagged ({counts})"
    if fact.unflagged:
        text += f", with too few to flag in {', '.join(fact.unflagged)}"
    return Line("Gaps", f"{text}. This assumes that a value confounds only where it was recorded")


@word.register
def _(fact: ResponseFit) -> Line:
    return Line(
        "No outcome",
        f"{fact.unobserved:,} rows, weighted for by a logistic chance of being observed, "
        f"{describe_range(fact.low, fact.high)}. This assumes that outcomes are missing at random "
        "given the treatment and covariates, and that this model is right",
    )
