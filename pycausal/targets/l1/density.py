"""One arm's counterfactual distribution (equation 5), and its influence function."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pycausal._types import Floats
from pycausal.inference.first_stage import first_stage
from pycausal.inference.influence import Block, Dense, Explicit, Lookup, Product, take
from pycausal.targets.l1.grid import Grid, Nodes, Placed
from pycausal.targets.l1.model import ArmModel, Fitted
from pycausal.targets.l1.space import Space


@dataclass(frozen=True)
class Density:
    """`grid` is None for a discrete outcome. Lattice values are not yet folded at the bounds."""

    space: Space
    fit: Fitted
    arm: int
    grid: Grid | None

    @property
    def model(self) -> ArmModel:
        return self.fit.arms[self.arm]

    @property
    def _grid(self) -> Grid:
        assert self.grid is not None
        return self.grid

    @cached_property
    def _kernel(self) -> Floats:
        return self._grid.lattice.radial_kernel(self.space.kernel, self.space.bandwidth[self.arm])

    @cached_property
    def kernel_spectrum(self) -> Floats:
        lattice, bandwidth = self._grid.lattice, self.space.bandwidth[self.arm]
        return lattice.spectrum(lattice.radial_kernel(self.space.kernel, bandwidth, binned=True))

    def _spectrum(self, position: Floats, weight: Floats) -> Floats:
        return self._grid.lattice.spectrum(self._grid.lattice.bin(position, weight))

    @cached_property
    def _rows(self) -> Floats:
        """The arm's rows that are smoothed."""
        return np.flatnonzero(self.fit.smooth & (self.fit.treatment == self.arm))

    @cached_property
    def _residual_spectrum(self) -> Floats:
        rows, model = self._rows, self.model
        residual = (self.fit.values[rows] - model.locations()[rows]) / self._grid.lattice.step
        return self._spectrum(residual, np.asarray(model.residual_share)[rows])

    def _smooth_rest(self, rest: Floats) -> Floats:
        chances = self.model.chances
        return rest if chances is None else rest * chances.values[:, -1]

    def _location_spectrum(self, rest: Floats) -> Floats:
        position = self._grid.lattice.position(self.model.locations())
        return self._spectrum(position, self._smooth_rest(rest))

    @cached_property
    def _all_locations(self) -> Floats:
        return self._location_spectrum(np.asarray(self.model.rest))

    def measure(self, included: Floats | None = None) -> tuple[Floats, Floats | None]:
        """The unsmoothed estimate from some rows: its masses, and the spectrum of the rest."""
        model, fit, count = self.model, self.fit, len(self.space.atoms)
        own, rest = model.own, model.rest
        if included is not None:
            own, rest = own * included, None if rest is None else rest * included
        if model.smoother is not None and rest is not None:
            own = own + model.smoother.transpose(rest[:, None])[:, 0]
        masses = np.bincount(fit.category, own, count + 1)[:count] if count else np.empty(0)
        if model.chances is not None and rest is not None:
            masses = masses + rest @ model.chances.values[:, :count]
        if self.grid is None:
            return masses, None
        rows = self._rows if model.smoother is None else np.flatnonzero(fit.smooth)
        position = self.grid.lattice.position(fit.values[rows])
        spectrum = self._spectrum(position, own[rows]) if len(rows) else 0 * self.kernel_spectrum
        if model.location and rest is not None:
            located = self._all_locations if included is None else self._location_spectrum(rest)
            spectrum = spectrum + located * self._residual_spectrum
        return masses, spectrum

    @cached_property
    def estimate(self) -> tuple[Floats, Floats | None]:
        """The probability of each point mass, and the density on the lattice."""
        masses, spectrum = self.measure()
        if spectrum is None:
            return masses, None
        return masses, self._grid.lattice.values(spectrum * self.kernel_spectrum)

    @cached_property
    def folded(self) -> Floats:
        return self._grid.fold(np.asarray(self.estimate[1]))

    def at(self, nodes: Nodes) -> Floats:
        return nodes.read(self.estimate[1], self.estimate[0])

    def fourth_moment(self, nodes: Nodes) -> Floats:
        """The sum of the fourth powers of the rows' own terms, which shows where rows are few."""
        fit, count = self.fit, len(self.space.atoms)
        power = np.square(np.square(self.model.own))
        masses = np.bincount(fit.category, power, count + 1)[:count] if count else 0.0
        if self.grid is None or not len(self._rows):
            return nodes.read(None, masses)
        lattice = self.grid.lattice
        binned = self._spectrum(
            np.rint(lattice.position(fit.values[self._rows])), power[self._rows]
        )
        return nodes.read(
            lattice.values(binned * lattice.spectrum(np.square(np.square(self._kernel)))), masses
        )

    @cached_property
    def _placed(self) -> Placed:
        return self._grid.place(self._grid.lattice.position(self.fit.values))

    def kernels(self, weight: Floats, nodes: Nodes) -> list[Block]:
        """weight * (each row's kernel, or the indicator of its point mass)."""
        blocks: list[Block] = []
        if nodes.masses:
            table = np.eye(nodes.masses + 1, len(nodes))
            table[-1] = 0
            blocks.append(Lookup(self.fit.category, weight, table))
        if self.grid is not None:
            blocks.append(self._placed.block(self._kernel, weight * self.fit.smooth, nodes))
        return blocks

    def influence(self, nodes: Nodes) -> list[Block]:
        model, fit, weighting = self.model, self.fit, self.fit.weighting
        own, estimate = model.own, self.at(nodes)[None]
        if model.rest is None:
            # Normalised weights centre each row on the estimate; others centre the whole sum.
            def centred(weight: Floats) -> list[Block]:
                centre = [Dense(Product(weight), -estimate)] if fit.normalised else []
                return [*self.kernels(weight, nodes), *centre]

            blocks = centred(own * weighting.inflation)
            blocks += [] if fit.normalised else [Dense(Product(fit.share), -estimate)]
            return blocks + (first_stage(weighting.dependences, centred(own)))
        kernels = self.kernels(own, nodes)
        given_own, given_rest, fitting = self._model_terms(nodes)
        blocks = [*kernels, *given_rest, Dense(Product(fit.share), -estimate), *fitting]
        return blocks + first_stage(weighting.dependences, kernels + given_own)

    def _model_terms(self, nodes: Nodes) -> tuple[list[Block], list[Block], list[Block]]:
        """The model's density times -own and times rest, and the error from fitting it."""
        model, fit = self.model, self.fit
        weights = (-model.own, np.asarray(model.rest))
        if model.smoother is not None:
            given = model.smoother.apply(take(self.kernels(np.ones(fit.n), nodes), slice(None)))
            return (
                [Explicit(weights[0][:, None] * given)],
                [Explicit(weights[1][:, None] * given)],
                [],
            )
        terms: tuple[list[Block], list[Block]] = ([], [])
        fitting: list[Block] = []
        rest, chances = weights[1], model.chances
        if chances is not None:
            table = np.eye(nodes.masses, len(nodes))
            for blocks, weight in zip(terms, weights, strict=True):
                blocks.append(Dense(Product(weight, chances.values[:, : nodes.masses]), table))
            for mass in range(nodes.masses):
                gradient = Dense(Product(rest), table[[mass]])
                fitting += first_stage(chances.column(mass).dependences, [gradient])
        if not model.location:
            return *terms, fitting

        grid, lattice, share = self._grid, self._grid.lattice, np.asarray(model.residual_share)
        location = grid.place(lattice.position(model.locations()))
        residual = grid.place(
            (fit.values - model.locations()) * (share > 0)[:, None] / lattice.step
        )
        about_location = lattice.values(self._residual_spectrum * self.kernel_spectrum)
        about_residual = lattice.values(self._all_locations * self.kernel_spectrum)
        for blocks, weight in zip(terms, weights, strict=True):
            blocks.append(location.block(about_location, self._smooth_rest(weight), nodes))
        if chances is not None:
            gradient_blocks = [location.block(about_location, rest, nodes)]
            fitting += first_stage(chances.column(-1).dependences, gradient_blocks)
        # The residual density is itself a mean over the arm's rows.
        whole = lattice.values(self._all_locations * self._residual_spectrum * self.kernel_spectrum)
        fitting += [residual.block(about_residual, share, nodes)]
        fitting += [Dense(Product(share), -nodes.read(whole)[None])]
        for axis, fitted in enumerate(model.location):
            if fitted.dependences:
                moved = [
                    location.block(
                        -lattice.slope(about_location, axis), self._smooth_rest(rest), nodes
                    ),
                    residual.block(lattice.slope(about_residual, axis), share, nodes),
                ]
                fitting += first_stage(fitted.dependences, moved)
        return *terms, fitting


def arm_densities(space: Space, fit: Fitted, grid: Grid | None) -> list[Density]:
    return [Density(space, fit, arm, grid) for arm in range(len(fit.arms))]


def choose_nodes(densities: list[Density]) -> Nodes:
    first = densities[0]
    if first.grid is None:
        return Nodes.of_masses(len(first.space.atoms))
    return first.grid.choose_nodes(np.asarray(sum(np.abs(each.folded) for each in densities)))


def l1_distance(first: Density, second: Density) -> float:
    """Equation 6, on the full lattice."""
    total = np.abs(first.estimate[0] - second.estimate[0]).sum()
    if first.grid is not None:
        total += np.sum(np.abs(first.folded - second.folded) * first.grid.inside())
    return float(min(total, 2))
