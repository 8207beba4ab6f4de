"""A curve's kernel and bandwidth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pycausal._checks import check_choice
from pycausal._errors import PycausalError
from pycausal._options import SmoothingOptions
from pycausal._types import Fact, Floats, Ints
from pycausal.inference.design import has_shared_clusters
from pycausal.smoothing.curve_bandwidth import cross_validate, reference_bandwidth
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.order import plain_quantiles
from pycausal.smoothing.plug_in import plug_in_bandwidth
from pycausal.smoothing.stretch import Stretch
from pycausal.smoothing.windows import Places, Window
from pycausal.targets.curves.domain import Domain
from pycausal.targets.facts import Bandwidth

_SILVERMAN = 0.9  # times the reference bandwidth


@dataclass(frozen=True)
class Search:
    """A target's default rule, and the multiples of the reference bandwidth to search between.

    The search has a ceiling because bias correction cannot restore a feature that the bandwidth
    has wiped out, and noisy cross-validation would now and then choose such a bandwidth.
    """

    rule: str
    narrowest: float
    widest: float


@dataclass(frozen=True)
class CurveSmoothing(Fact):
    """`rule` is "cv", "oscv", "rsw", "silverman" or "given". Groups alone have no bandwidth."""

    window: Window
    degree: int
    rule: str

    @property
    def bandwidth(self) -> Bandwidth:
        values = self.window.bandwidth.tolist()
        if not values:
            return None
        if len(values) == 1:
            return values[0]
        return tuple(values)


def choose_smoothing(
    domain: Domain,
    options: SmoothingOptions,
    search: Search,
    scores: Callable[[], Sequence[Floats]],
    weight: Floats,
    cluster: Ints | None,
) -> CurveSmoothing:
    """`scores` makes the responses to cross-validate on, if they are needed."""
    kernel = Kernel(options.kernel or "gaussian", options.order)
    given, dim = options.bandwidth, len(domain.numbers)
    if not dim:
        because = "by= holds only groups, which are not smoothed"
        options.refuse("bandwidth", "kernel", "order", "degree", "grid", because=because)
        return CurveSmoothing(Window(kernel, np.empty(0)), options.degree, "given")
    if given is not None and not isinstance(given, str):
        if isinstance(given, Mapping) or np.size(given) not in (1, dim):
            raise PycausalError(
                f"bandwidth needs one number, or one for each of {', '.join(domain.numbers)}."
            )
        bandwidth = np.ones(dim) * np.ravel(np.asarray(given, dtype=float))
        return CurveSmoothing(Window(kernel, bandwidth), options.degree, "given")

    rules, candidates = ["cv", "oscv", "rsw", "silverman"], 24
    if dim > 1:
        rules, candidates = ["cv", "silverman"], 10
    rule = check_choice("bandwidth", given or search.rule, rules)
    rows, ends, stretch = domain.rows, domain.central, None
    if given is None and dim == 1 and options.degree > 0:
        stretch = Stretch.of(ends[0, 0], float(plain_quantiles(rows.x[:, 0], 0.5)), ends[1, 0])
    if stretch is not None:
        rows, ends = Places(stretch.apply(rows.x), rows.group), stretch.apply(ends)
    reference = reference_bandwidth(rows, np.broadcast_to(1.0, len(weight)))
    if rule == "silverman":
        return CurveSmoothing(Window(kernel, _SILVERMAN * reference), options.degree, rule)
    if rule == "rsw":
        widths = [plug_in_bandwidth(rows.x[:, 0], score) for score in scores()]
        return CurveSmoothing(Window(kernel, np.array([min(widths)])), options.degree, rule)
    widest = search.widest * kernel.order / 2  # a higher order has less bias to fear
    bandwidth = cross_validate(
        rows=rows,
        responses=scores(),
        weight=weight,
        cluster=cluster if has_shared_clusters(cluster) else None,
        ends=ends,
        kernel=kernel,
        degree=options.degree,
        reference=reference,
        factors=np.geomspace(search.narrowest, widest, candidates),
        one_sided=rule == "oscv",
        stretch=stretch,
    )
    return CurveSmoothing(Window(kernel, bandwidth, stretch), options.degree, rule)
