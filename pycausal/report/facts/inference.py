"""The source of the errors, in words."""

from pycausal._numbers import plural, significant
from pycausal.report.facts.line import Line, word
from pycausal.targets.facts import ErrorSource, InferenceUsed, IntervalForm

_SOURCES = {
    ErrorSource.SANDWICH: "sandwich",
    ErrorSource.MULTIPLIER: "multiplier bootstrap",
    ErrorSource.REFITS: "refit bootstrap",
    ErrorSource.BETWEEN_SITES: "between-site error",
}
# From this many degrees of freedom, a t interval is within about 1% of a normal one.
_FEW_DF = 100
_FORMS = {
    IntervalForm.SCORE: "score intervals, ",
    IntervalForm.PLAIN: "",
    IntervalForm.INVERTED: "inverted distribution functions, ",
    IntervalForm.BIAS_CORRECTED: "bias-corrected ",
    IntervalForm.CONTACT: "contact-set ",
    IntervalForm.TRIANGLE: "triangle interval, ",
    IntervalForm.BIAS_ADJUSTED: "bias-adjusted ",
}


@word.register
def _(fact: InferenceUsed) -> Line:
    parts = [_FORMS[fact.form] + _SOURCES[fact.source]]
    if fact.draws is not None:
        parts += [f"{fact.draws:,} draws", f"seed {fact.seed}"]
    if fact.clusters is not None:
        parts.append(f"{plural(fact.clusters, 'cluster')} of {fact.cluster_name}")
    if fact.strata is not None:
        parts.append(f"{fact.strata:,} strata of {fact.strata_name}")
    if fact.fpc_name is not None:
        parts.append(f"population counts in {fact.fpc_name}")
    if fact.weight_name is not None:
        parts.append(f"sampling weights {fact.weight_name}")
    skew = "; one side lengthened for a skewed outcome" if fact.skewed else ""
    return Line("Inference", ", ".join(parts) + _degrees_of_freedom(fact) + skew)


def _degrees_of_freedom(fact: InferenceUsed) -> str:
    if not fact.df:
        if fact.strata is None or min(fact.design_df) >= _FEW_DF:
            return ""
        ends = sorted({min(fact.design_df), max(fact.design_df)})
        return f"; t on the design's {' to '.join(f'{df:,.0f}' for df in ends)} degrees of freedom"
    text = "; small-sample correction"
    if min(fact.df) >= _FEW_DF:
        return text
    fewest, most = (significant(df, 2) for df in (min(fact.df), max(fact.df)))
    if fewest == most:
        return f"{text}, {fewest} degrees of freedom"
    if max(fact.df) >= _FEW_DF:
        return f"{text}, as few as {fewest} degrees of freedom"
    return f"{text}, {fewest} to {most} degrees of freedom"
