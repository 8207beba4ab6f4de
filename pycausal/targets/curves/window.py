"""A curve's kernel and bandwidth, from the options."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pycausal._checks import check_choice
from pycausal._errors import PycausalError
from pycausal._options import Options
from pycausal._types import Floats, Ints
from pycausal.report.numbers import significant
from pycausal.smoothing.curve_bandwidth import cross_validate, reference_bandwidth
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.local_polynomial import Window
from pycausal.targets.curves.domain import Domain

_RULES = {"cv": "cross-validated", "oscv": "one-sided cross-validation", "silverman": "Silverman"}


def choose_window(
    domain: Domain,
    options: Options,
    defaults: tuple[str, str, float, float],
    scores: Callable[[], Sequence[Floats]],
    weight: Floats,
    cluster: Ints | None,
) -> tuple[Window, str]:
    """`defaults` is the kernel, the rule, and the multiples of the reference to search between.

    The search has a ceiling because bias correction cannot restore a feature that the bandwidth
    has wiped out, and noisy cross-validation would now and then choose such a bandwidth.
    """
    name, rule, narrowest, widest = defaults
    kernel, given, dim = (
        Kernel(options.kernel or name, options.order),
        options.bandwidth,
        len(domain.numbers),
    )
    if not dim:
        options.refuse(
            "bandwidth kernel order degree grid", "by= holds only groups, which are not smoothed"
        )
        return Window(kernel, np.empty(0)), "none: one estimate per group"
    if given is None or isinstance(given, str):
        rule = check_choice(
            "bandwidth",
            given or rule,
            ("cv", "oscv", "silverman") if dim == 1 else ("cv", "silverman"),
        )
        bandwidth, how = reference_bandwidth(domain.rows, np.ones(len(weight))), _RULES[rule]
        if rule == "silverman":
            bandwidth = 0.9 * bandwidth
        else:
            factors = np.geomspace(narrowest, widest * kernel.order / 2, 24 if dim == 1 else 10)
            bandwidth = cross_validate(
                domain.rows, scores(), weight, cluster, domain.central, kernel, options.degree,
                bandwidth, factors, rule == "oscv",
            )  # fmt: skip
    elif isinstance(given, Mapping) or np.size(given) not in (1, dim):
        raise PycausalError(
            f"bandwidth needs one number, or one for each of {', '.join(domain.numbers)}."
        )
    else:
        bandwidth, how = np.ones(dim) * np.ravel(np.asarray(given, dtype=float)), "given"
    fit = ("local constant", "local linear", "local quadratic")[options.degree]
    text = f"{fit}, {kernel}, bandwidth {' x '.join(map(significant, bandwidth))} ({how})"
    return Window(kernel, bandwidth), text


def reported(window: Window | None) -> Any:
    """The bandwidth as a result shows it."""
    values = () if window is None else tuple(window.bandwidth.tolist())
    return values[0] if len(values) == 1 else values or None
