"""The influence function of one arm's density, at some nodes.

Below, K is a row's kernel about its own outcome, q is the estimate, and mu is the outcome model's
smoothed density given the row's covariates.
"""

import numpy as np

from pycausal._types import Floats
from pycausal.inference.first_stage import first_stage
from pycausal.inference.influence import Block, Dense, Lookup, Product, mean_of
from pycausal.models.probabilities import Probabilities
from pycausal.targets.distribution.influence import Part, Responses, arm_influence
from pycausal.targets.l1.density import AveragedDensity, Density
from pycausal.targets.l1.nodes import Nodes


def density_influence(density: Density, nodes: Nodes) -> list[Block]:
    if isinstance(density, AveragedDensity):
        return mean_of([density_influence(each, nodes) for each in density.splits])
    conditional, parts = density.model.conditional, []
    if conditional.chances is not None:
        parts.append(_mass_part(density, conditional.chances, nodes))
    if conditional.location:
        parts.append(_location_part(density, nodes))
    responses = Responses(lambda weight: kernels(density, weight, nodes), density.at(nodes))
    return arm_influence(density.fit, density.arm, responses, parts)


def kernels(density: Density, weight: Floats, nodes: Nodes) -> list[Block]:
    """weight * K, where K at a point mass is the indicator of that value."""
    outcomes = density.fit.outcomes
    blocks: list[Block] = []
    if nodes.masses:
        indicators = np.eye(nodes.masses + 1, len(nodes))
        indicators[-1] = 0  # the category of the smoothed rows
        blocks.append(Lookup(outcomes.category, weight, indicators))
    if density.grid is not None:
        if not outcomes.smooth.all():
            weight = weight * outcomes.smooth
        blocks.append(density.placed_outcomes.block(density.kernel, weight, nodes))
    return blocks


def _mass_part(density: Density, chances: Probabilities, nodes: Nodes) -> Part:
    """mu at a point mass is the model's chance of it."""
    rest = np.asarray(density.model.rest)
    mu = chances.values[:, : nodes.masses]
    to_nodes = np.eye(nodes.masses, len(nodes))
    fitting: list[Block] = []
    for mass in range(nodes.masses):
        by_chance = Dense(Product(rest), to_nodes[[mass]])
        fitting += first_stage(chances.column(mass).dependences, [by_chance])
    return Part(times=lambda factor: [Dense(Product(factor, mu), to_nodes)], fitting=fitting)


def _location_part(density: Density, nodes: Nodes) -> Part:
    """mu(y) is the smoothed density of the residuals, at y less the row's location."""
    grid, lattice, conditional = density.smooth_grid, density.lattice, density.model.conditional
    rest = np.asarray(density.model.rest)
    residual_share = np.asarray(conditional.residual_share)
    residual = density.fit.outcomes.values - conditional.locations()
    at_locations = grid.place(lattice.position(conditional.locations()))
    at_residuals = grid.place(residual * (residual_share > 0)[:, None] / lattice.step)
    # The model's term is a sum over pairs of a location and a residual. Each of these two
    # functions has summed over one of them.
    of_residuals = density.smoothed(density.residual_spectrum)
    of_locations = density.smoothed(density.location_spectrum)

    fitting: list[Block] = []
    if conditional.chances is not None:
        by_chance = at_locations.block(of_residuals, rest, nodes)
        fitting += first_stage(conditional.chances.column(-1).dependences, [by_chance])
    # The residual density is itself a mean over the arm's rows.
    whole_term = density.smoothed(density.location_spectrum * density.residual_spectrum)
    fitting.append(at_residuals.block(of_locations, residual_share, nodes))
    fitting.append(Dense(Product(residual_share), -nodes.read(whole_term)[None]))
    # A change in the fitted mean moves a row's location one way, and its residual the other.
    smoothed_rest = conditional.smoothed_part(rest)
    for axis, location in enumerate(conditional.location):
        if location.dependences:
            by_location = [
                at_locations.block(-lattice.slope(of_residuals, axis), smoothed_rest, nodes),
                at_residuals.block(lattice.slope(of_locations, axis), residual_share, nodes),
            ]
            fitting += first_stage(location.dependences, by_location)

    def times(factor: Floats) -> list[Block]:
        return [at_locations.block(of_residuals, conditional.smoothed_part(factor), nodes)]

    return Part(times, fitting)
