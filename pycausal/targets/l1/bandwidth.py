"""Choose the bandwidth by the held-out doubly robust pseudo-risk (Remark 4)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pycausal._errors import warn
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.targets.l1.density import arm_densities
from pycausal.targets.l1.grid import make_grid
from pycausal.targets.l1.model import Fitted
from pycausal.targets.l1.space import Space

# By dimension: multiples of Silverman's rule to try, lattice steps in the least, and folds.
_SEARCH = {
    1: (np.geomspace(0.05, 2.5, 30), 4, 10),
    2: (np.geomspace(0.25, 2, 10), 1.5, 5),
    3: (np.geomspace(0.6, 2, 6), 1.5, 5),
}


def cross_validate(space: Space, fits: Sequence[Fitted], options: Options) -> Space:
    """Minimise, over the arms together, ∫ q² - 2 ∫ q dQ, with Q estimated from held-out rows."""
    factors, steps, count = _SEARCH[space.dim]
    # Below the spacing of rounded data the risk falls without end, fitting the rounding.
    values = np.vstack([fit.values[fit.smooth] for fit in fits])
    spacing = [np.median(np.diff(np.unique(x))) if np.ptp(x) else 0 for x in values.T]
    factors = factors[factors >= min(np.max(spacing / space.bandwidth[0]), 1)]
    extremes = replace(space, bandwidth=np.outer(factors[[0, -1]], space.bandwidth[0]))
    risk = np.zeros(len(factors))
    for fit in fits:
        grid = make_grid(extremes, [fit], steps)
        lattice, inside = grid.lattice, grid.inside()
        kernels = [
            lattice.spectrum(lattice.radial_kernel(space.kernel, f * space.bandwidth[0], True))
            for f in factors
        ]
        folds = _folds(fit, count, options)
        for density in arm_densities(space, fit, grid):
            whole = density.measure()[1]
            for fold in range(folds.max() + 1):
                held, share = (
                    np.asarray(density.measure(folds == fold)[1]),
                    fit.share[folds == fold].sum(),
                )
                test = grid.fold(lattice.values(held)) / lattice.cell
                for place, kernel in enumerate(kernels):
                    trained = grid.fold(lattice.values((whole - held) * kernel)) / (1 - share)
                    risk[place] += np.sum(inside * trained * (share * trained - 2 * test))
    best = int(risk.argmin())
    if best == 0:
        warn(
            f"Cross-validation chose the smallest bandwidth that it tried, {factors[0]:.2g} times "
            "Silverman's. The outcome may have ties or spikes: see atoms= and plot('bandwidth')."
        )
    return replace(space.scaled(factors[best]), rule="cross-validated")


def _folds(fit: Fitted, count: int, options: Options) -> Floats:
    unit = fit.cluster
    if unit is None:
        unit = np.argsort(np.lexsort((fit.weighting.values.round(6), *fit.values.T, fit.category)))
    return np.asarray(options.rng("bandwidth").permutation(unit.max() + 1)[unit] % count)
