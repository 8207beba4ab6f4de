"""Balancing weights, in words."""

from pycausal.balancing.facts import ExactBalance, GmmBalance, GmmDoses, LinearDoses, TiltedDoses
from pycausal.report.facts.line import Line, word

_GMM = {
    "gmm": "one-step GMM on each arm's moments",
    "cue": "continuously updated GMM on each arm's moments",
    "contrast": "GMM on contrasts: the arms match each other, not the population, so it needs a "
    "right propensity model or a constant effect",
}


@word.register
def _(fact: ExactBalance) -> Line:
    how = "linear propensity" if fact.linear else "exponential tilting"
    return Line("Balance", f"exact, by {how}; {fact.terms} terms")


@word.register
def _(fact: GmmBalance) -> Line:
    text, test = _GMM[fact.kind], fact.test
    if test is not None:
        text += f"; J = {test.statistic:.2f} on {test.df} df, p = {test.p_value:.3g}"
    return Line("Balance", f"{text}; {fact.terms} terms")


@word.register
def _(fact: TiltedDoses) -> Line:
    return Line("Balance", f"exact, by tilting on {fact.terms} terms, then at each dose")


@word.register
def _(fact: GmmDoses) -> Line:
    text = f"GMM at {fact.knots} quantiles of the dose, half-width {fact.half_width:.3g}"
    if not fact.as_printed:
        text = f"one step of {text}"
    return Line("Balance", text)


@word.register
def _(fact: LinearDoses) -> Line:
    return Line("Balance", f"exact, by a linear propensity in each of {fact.windows} dose windows")
