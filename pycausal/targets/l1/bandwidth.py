"""Choose the bandwidth by the held-out doubly robust pseudo-risk (Remark 4)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pycausal._errors import warn
from pycausal._options import SmoothingOptions
from pycausal._types import Floats, Ints
from pycausal.targets.distribution.arms import Fitted
from pycausal.targets.l1.density import Density, arm_densities
from pycausal.targets.l1.grid import make_grid
from pycausal.targets.l1.space import Space


@dataclass(frozen=True)
class _Search:
    factors: Floats  # the multiples of Silverman's rule to try
    steps: float  # of the lattice, in the narrowest bandwidth
    folds: int


_BY_DIMENSION = {
    1: _Search(factors=np.geomspace(0.05, 2.5, 30), steps=4, folds=10),
    2: _Search(factors=np.geomspace(0.25, 2, 10), steps=1.5, folds=5),
    3: _Search(factors=np.geomspace(0.6, 2, 6), steps=1.5, folds=5),
}


def cross_validate(space: Space, fits: Sequence[Fitted], smoothing: SmoothingOptions) -> Space:
    """Minimise, over the arms together, ∫ q² - 2 ∫ q dQ, with Q estimated from held-out rows."""
    search = _BY_DIMENSION[space.dim]
    factors = search.factors[search.factors >= _least_factor(space, fits)]
    # One lattice must resolve the narrowest kernel, and have room for the widest.
    extremes = replace(space, bandwidth=np.outer(factors[[0, -1]], space.bandwidth[0]))
    risk = np.zeros(len(factors))
    for fit in fits:
        grid = make_grid(extremes, [fit], search.steps)
        assert grid is not None
        kernels = [
            grid.lattice.radial_kernel(space.kernel, factor * space.bandwidth[0], not space.whole)
            for factor in factors
        ]
        spectra = [grid.lattice.spectrum(kernel) for kernel in kernels]
        folds = random_folds(fit, search.folds, smoothing.rng("bandwidth"))
        for density in arm_densities(space, fit, grid):
            risk += _held_out_risk(density, spectra, folds)
    best = int(risk.argmin())
    if best == 0:
        warn(
            f"Cross-validation chose the smallest bandwidth that it tried, {factors[0]:.2g} times "
            "Silverman's. The outcome may have ties or spikes: see atoms= and plot('bandwidth')."
        )
    return replace(space.scaled(factors[best]), rule="cv")


def _least_factor(space: Space, fits: Sequence[Fitted]) -> float:
    """Below the spacing of rounded data the risk falls without end, fitting the rounding."""
    values = np.vstack([fit.outcomes.values[fit.outcomes.smooth] for fit in fits])
    spacing = np.zeros(space.dim)
    for axis, column in enumerate(values.T):
        if np.ptp(column):
            spacing[axis] = np.median(np.diff(np.unique(column)))
    return float(min(np.max(spacing / space.bandwidth[0]), 1))


def _held_out_risk(density: Density, kernels: list[Floats], folds: Ints) -> Floats:
    """One arm's risk under each kernel's spectrum, with each fold weighted by its share."""
    grid, lattice = density.smooth_grid, density.lattice
    volume, whole = grid.inside(), density.unsmoothed_spectrum()
    risk = np.zeros(len(kernels))
    for fold in range(folds.max() + 1):
        held = density.unsmoothed_spectrum(folds == fold)
        share = density.fit.share[folds == fold].sum()
        held_density = grid.fold(lattice.values(held)) / lattice.cell
        for place, kernel in enumerate(kernels):
            trained = grid.fold(lattice.values((whole - held) * kernel)) / (1 - share)
            risk[place] += np.sum(volume * trained * (share * trained - 2 * held_density))
    return risk


def random_folds(fit: Fitted, count: int, rng: np.random.Generator) -> Ints:
    unit = fit.cluster
    if unit is None:
        # Rows are numbered by their values, so that their order cannot matter.
        keys = (fit.weighting.values.round(6), *fit.outcomes.values.T, fit.outcomes.category)
        unit = np.argsort(np.lexsort(keys))
    return rng.permutation(unit.max() + 1)[unit] % count
