"""Sites and smoothing, in words."""

import numpy as np

from pycausal._numbers import plural, significant
from pycausal._types import Floats
from pycausal.report.facts.line import Line, word
from pycausal.targets.curves.dose import DosesReported
from pycausal.targets.curves.window import CurveSmoothing
from pycausal.targets.l1.facts import (
    DensitySmoothing,
    SitesUsed,
    WithinSites,
)
from pycausal.targets.l1.transform import Ranks

_RULES = {
    "cv": "cross-validated",
    "oscv": "one-sided cross-validation",
    "rsw": "Ruppert, Sheather and Wand",
    "silverman": "Silverman",
    "given": "given",
}


def _widths(bandwidth: Floats) -> str:
    return " x ".join(map(significant, bandwidth))


@word.register
def _(fact: SitesUsed) -> Line:
    sizes = f"{fact.fewest_rows:,} to {fact.most_rows:,} rows each"
    return Line("Sites", f"{fact.count:,} of {fact.name}, {sizes}")


@word.register
def _(fact: WithinSites) -> Line:
    line = word(fact.fact)
    first_clause = line.text.split(",")[0].split(" (location")[0]
    return Line(line.label, f"{first_clause}, within each site")


@word.register
def _(fact: DensitySmoothing) -> Line:
    space = fact.space
    if not space.dim:
        return Line("Smoothing", f"none: {len(space.atoms)} discrete values")
    widths = _widths(space.bandwidth[0])
    if not space.common_bandwidth:
        by_arm = zip(fact.arms.labels, space.bandwidth, strict=True)
        widths = ", ".join(f"{_widths(own)} in {label}" for label, own in by_arm)
    text = f"{space.kernel}, bandwidth {widths} ({_RULES[space.rule]})"
    if space.transform is not None:
        text += f" on the {space.transform.name} scale"
    if len(space.atoms):
        text += f"; point mass at {', '.join(significant(atom, 6) for atom in space.atoms)}"
    ends = [significant(end, 6) for end in space.bounds if np.isfinite(end)]
    if space.whole:
        text += f"; over the whole numbers from {' to '.join(ends)}"
    elif ends and not isinstance(space.transform, Ranks):
        text += f"; reflected at {' and '.join(ends)}"
    return Line("Smoothing", text)


@word.register
def _(fact: CurveSmoothing) -> Line:
    window = fact.window
    if not len(window.bandwidth):
        return Line("Smoothing", "none: one estimate per group")
    fit = ("local constant", "local linear", "local quadratic")[fact.degree]
    text = f"{fit}, {window.kernel}, bandwidth {_widths(window.bandwidth)} ({_RULES[fact.rule]})"
    if window.stretch is not None:
        side = "above" if window.stretch.rate > 0 else "below"
        text += f" at the median, and wider {side} it"
    return Line("Smoothing", text)


@word.register
def _(fact: DosesReported) -> Line:
    parts = [
        f"point mass at {significant(mass, 6)} ({share:.0%} of the rows), estimated apart"
        for mass, share in fact.masses.items()
    ]
    reported = f"reported at {plural(fact.levels, 'discrete value')}"
    if fact.levels == fact.unsmoothed > 0:
        parts.append(f"{reported}, none smoothed")
    elif fact.levels:
        parts.append(f"{reported}, {fact.levels - fact.unsmoothed} smoothed for want of rows")
    return Line("Dose", "; ".join(parts) or "discrete, and smoothed between its values")
