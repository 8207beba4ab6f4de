"""One arm's counterfactual distribution: equation 5, as `ArmModel` writes it.

Every term is the kernel convolved with some weighted points. So the points are binned on the
lattice, and a convolution is a product of two spectra (Fourier transforms).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pycausal._types import Floats, Ints, Mask
from pycausal.smoothing.lattice import Lattice
from pycausal.targets.distribution.arms import ArmModel, Fitted
from pycausal.targets.l1.grid import Grid
from pycausal.targets.l1.nodes import Nodes, Placed
from pycausal.targets.l1.space import Space


@dataclass(frozen=True)
class Density:
    """`grid` is None for a discrete outcome."""

    space: Space
    fit: Fitted
    arm: int
    grid: Grid | None

    @property
    def model(self) -> ArmModel:
        return self.fit.arms[self.arm]

    @property
    def smooth_grid(self) -> Grid:
        assert self.grid is not None
        return self.grid

    @property
    def lattice(self) -> Lattice:
        return self.smooth_grid.lattice

    @cached_property
    def masses(self) -> Floats:
        """The probability of each point mass."""
        return self.masses_from(None)

    def masses_from(self, included: Mask | None) -> Floats:
        """The part of that due to some rows, or to all."""
        model = self.model
        count, chances = len(self.space.atoms), model.conditional.chances
        if not count:
            return np.empty(0)
        weights = model.on_outcomes if included is None else model.on_outcomes_from(included)
        masses = np.bincount(self.fit.outcomes.category, weights, count + 1)[:count]
        if chances is not None:
            rest = model.rest if included is None else model.rest * included
            masses = masses + rest @ chances.values[:, :count]
        return masses

    @cached_property
    def on_lattice(self) -> Floats | None:
        """The density of the other values, before it is folded at any bounds."""
        if self.grid is None:
            return None
        return self.smoothed(self.unsmoothed_spectrum())

    @cached_property
    def folded(self) -> Floats:
        return self.smooth_grid.fold(np.asarray(self.on_lattice))

    def at(self, nodes: Nodes) -> Floats:
        return nodes.read(self.on_lattice, self.masses)

    def by_split(self, nodes: Nodes) -> Floats:
        """A row for each split of the cross-fitting."""
        return self.at(nodes)[None]

    def unsmoothed_spectrum(self, included: Mask | None = None) -> Floats:
        """Equation 5 before the kernel is applied, from all the rows or from some."""
        outcomes, model = self.fit.outcomes, self.model
        weights = model.on_outcomes if included is None else model.on_outcomes_from(included)
        rows = self._rows
        if model.conditional.smoother is not None:
            rows = np.flatnonzero(outcomes.smooth)  # a pooled model draws on every arm
        spectrum = np.zeros_like(self._kernel_spectrum)
        if len(rows):
            spectrum = self._spectrum(self.lattice.position(outcomes.values[rows]), weights[rows])
        if not model.conditional.location:
            return spectrum
        locations = self.location_spectrum
        if included is not None:
            locations = self._spectrum_of_locations(model.rest * included)
        return spectrum + locations * self.residual_spectrum

    def smoothed(self, spectrum: Floats) -> Floats:
        """Apply the kernel, and return values on the lattice."""
        return self.lattice.values(spectrum * self._kernel_spectrum)

    @cached_property
    def residual_spectrum(self) -> Floats:
        """Of a location model's residuals."""
        rows, conditional = self._rows, self.model.conditional
        residual = self.fit.outcomes.values[rows] - conditional.locations()[rows]
        share = np.asarray(conditional.residual_share)[rows]
        return self._spectrum(residual / self.lattice.step, share)

    @cached_property
    def location_spectrum(self) -> Floats:
        """Of every row's location, weighted by `rest`."""
        return self._spectrum_of_locations(np.asarray(self.model.rest))

    @cached_property
    def kernel(self) -> Floats:
        return self.lattice.radial_kernel(self.space.kernel, self.space.bandwidth[self.arm])

    @cached_property
    def placed_outcomes(self) -> Placed:
        return self.smooth_grid.place(self.lattice.position(self.fit.outcomes.values))

    def fourth_moment(self, nodes: Nodes) -> Floats:
        """The sum of the fourth powers of the rows' own terms, which shows where rows are few."""
        outcomes, count, rows = self.fit.outcomes, len(self.space.atoms), self._rows
        masses: Floats = np.empty(0)
        if count:
            masses = np.bincount(outcomes.category, _fourth_power(self.model.own), count + 1)[
                :count
            ]
        if self.grid is None or not len(rows):
            return nodes.read(None, masses)
        nearest = np.rint(self.lattice.position(outcomes.values[rows]))
        binned = self._spectrum(nearest, _fourth_power(self.model.own[rows]))
        kernel_power = self.lattice.spectrum(_fourth_power(self.kernel))
        return nodes.read(self.lattice.values(binned * kernel_power), masses)

    @property
    def _rows(self) -> Ints:
        """The arm's rows that are smoothed."""
        return np.flatnonzero(self.fit.outcomes.smooth & (self.fit.treatment == self.arm))

    @cached_property
    def _kernel_spectrum(self) -> Floats:
        bandwidth, binned = self.space.bandwidth[self.arm], not self.space.whole
        kernel = self.lattice.radial_kernel(self.space.kernel, bandwidth, binned)
        return self.lattice.spectrum(kernel)

    def _spectrum(self, position: Floats, weight: Floats) -> Floats:
        return self.lattice.spectrum(self.lattice.bin(position, weight))

    def _spectrum_of_locations(self, rest: Floats) -> Floats:
        conditional = self.model.conditional
        position = self.lattice.position(conditional.locations())
        return self._spectrum(position, conditional.smoothed_part(rest))


def _fourth_power(values: Floats) -> Floats:
    squares = np.square(values)
    return np.square(squares, out=squares)


class AveragedDensity(Density):
    """The mean over repeated splits. Whatever else is asked of it is the first split's."""

    @cached_property
    def splits(self) -> list[Density]:
        fits = (self.fit, *self.fit.other_splits)
        return [Density(self.space, fit, self.arm, self.grid) for fit in fits]

    def masses_from(self, included: Mask | None) -> Floats:
        return np.mean([each.masses_from(included) for each in self.splits], axis=0)

    def by_split(self, nodes: Nodes) -> Floats:
        return np.array([each.at(nodes) for each in self.splits])

    def unsmoothed_spectrum(self, included: Mask | None = None) -> Floats:
        return np.mean([each.unsmoothed_spectrum(included) for each in self.splits], axis=0)


def density_of(space: Space, fit: Fitted, arm: int, grid: Grid | None) -> Density:
    if fit.other_splits:
        return AveragedDensity(space, fit, arm, grid)
    return Density(space, fit, arm, grid)


def arm_densities(space: Space, fit: Fitted, grid: Grid | None) -> list[Density]:
    return [density_of(space, fit, arm, grid) for arm in range(len(fit.arms))]


def choose_nodes(densities: list[Density]) -> Nodes:
    first = densities[0]
    if first.grid is None:
        return Nodes.of_masses(len(first.space.atoms))
    return first.grid.choose_nodes(np.asarray(sum(np.abs(each.folded) for each in densities)))


def l1_distance(first: Density, second: Density) -> float:
    """Equation 6: the integral of |first - second|, on the whole lattice, and at most 2."""
    total = np.abs(first.masses - second.masses).sum()
    if first.grid is not None:
        total += np.sum(np.abs(first.folded - second.folded) * first.grid.inside())
    return float(min(total, 2))
