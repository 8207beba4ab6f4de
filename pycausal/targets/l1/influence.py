"""The influence function of one arm's density, at some nodes.

Below, K is a row's kernel about its own outcome, q is the estimate, and mu is the outcome model's
smoothed density given the row's covariates.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from pycausal._types import Floats
from pycausal.inference.first_stage import Smoother, first_stage
from pycausal.inference.influence import Block, Dense, Explicit, Lookup, Product, mean_of, take
from pycausal.models.distribution.regression import DistributionRegression
from pycausal.models.probabilities import Probabilities
from pycausal.targets.l1.density import AveragedDensity, Density
from pycausal.targets.l1.nodes import Nodes

# Gives the blocks of factor * mu, for any factor with a value in each row.
_TimesMu: TypeAlias = Callable[[Floats], list[Block]]


def density_influence(density: Density, nodes: Nodes) -> list[Block]:
    if isinstance(density, AveragedDensity):
        return mean_of([density_influence(each, nodes) for each in density.splits])
    if density.model.rest is not None:
        return _doubly_robust(density, nodes)
    if density.fit.normalised:
        return _hajek(density, nodes)
    return _horvitz_thompson(density, nodes)


def kernels(density: Density, weight: Floats, nodes: Nodes) -> list[Block]:
    """weight * K, where K at a point mass is the indicator of that value."""
    outcomes = density.fit.outcomes
    blocks: list[Block] = []
    if nodes.masses:
        indicators = np.eye(nodes.masses + 1, len(nodes))
        indicators[-1] = 0  # the category of the smoothed rows
        blocks.append(Lookup(outcomes.category, weight, indicators))
    if density.grid is not None:
        blocks.append(
            density.placed_outcomes.block(density.kernel, weight * outcomes.smooth, nodes)
        )
    return blocks


def _minus_estimate(density: Density, weight: Floats, nodes: Nodes) -> Block:
    """-weight * q."""
    return Dense(Product(weight), -density.at(nodes)[None])


def _hajek(density: Density, nodes: Nodes) -> list[Block]:
    """own * (K - q), and the error of the weights."""
    own, weighting = density.model.own, density.fit.weighting

    def centred(weight: Floats) -> list[Block]:
        return [*kernels(density, weight, nodes), _minus_estimate(density, weight, nodes)]

    return centred(own * density.fit.inflation) + first_stage(weighting.dependences, centred(own))


def _horvitz_thompson(density: Density, nodes: Nodes) -> list[Block]:
    """own * K - share * q, and the error of the weights."""
    own, weighting = density.model.own, density.fit.weighting
    return [
        *kernels(density, own * density.fit.inflation, nodes),
        _minus_estimate(density, density.fit.target, nodes),
        *first_stage(weighting.dependences, kernels(density, own, nodes)),
        *_error_of_population(density, _no_model, nodes),
    ]


def _no_model(factor: Floats) -> list[Block]:
    return []


def _error_of_population(density: Density, times_mu: _TimesMu, nodes: Nodes) -> list[Block]:
    """The overlap population is fitted. A row's share of it moves the estimate by mu - q."""
    population = density.fit.population
    if population is None or not population.dependences:
        return []
    ones = np.ones(density.fit.n)
    gradient = [*times_mu(ones), _minus_estimate(density, ones, nodes)]
    return first_stage(population.dependences, gradient)


class _Part(NamedTuple):
    """A part of mu, and the error that comes from fitting it."""

    times: _TimesMu
    fitting: list[Block]


def _doubly_robust(density: Density, nodes: Nodes) -> list[Block]:
    """own * K + rest * mu - share * q, and the errors of the outcome model and of the weights."""
    fit, own, conditional = density.fit, density.model.own, density.model.conditional
    parts = []
    if conditional.regression is not None:
        parts.append(_regression_part(density, conditional.regression, nodes))
    if conditional.smoother is not None:
        parts.append(_smoother_part(density, conditional.smoother, nodes))
    if conditional.chances is not None:
        parts.append(_mass_part(density, conditional.chances, nodes))
    if conditional.location:
        parts.append(_location_part(density, nodes))

    def times_mu(factor: Floats) -> list[Block]:
        return [block for part in parts for block in part.times(factor)]

    # With this, the inflation of `own` falls on the residual K - mu.
    inflated_rest = np.asarray(density.model.rest) - own * (fit.inflation - 1)
    by_log_weight = kernels(density, own, nodes) + times_mu(-own)
    return [
        *kernels(density, own * fit.inflation, nodes),
        *times_mu(inflated_rest),
        _minus_estimate(density, fit.target, nodes),
        *(block for part in parts for block in part.fitting),
        *first_stage(fit.weighting.dependences, by_log_weight),
        *_error_of_population(density, times_mu, nodes),
    ]


def _regression_part(density: Density, regression: DistributionRegression, nodes: Nodes) -> _Part:
    """mu is linear in the terms. The calibrated weights carry the coefficients' error already."""
    coefficients = regression.coefficients(kernels(density, regression.weight, nodes))
    return _Part(
        times=lambda factor: [regression.fitted(factor, coefficients)],
        fitting=regression.error_of_scores(np.asarray(density.model.rest), coefficients),
    )


def _smoother_part(density: Density, smoother: Smoother, nodes: Nodes) -> _Part:
    """mu is the smoothed K. The score is orthogonal to a cross-fitted learner's error."""
    mu = smoother.apply(take(kernels(density, np.ones(density.fit.n), nodes), slice(None)))
    return _Part(times=lambda factor: [Explicit(factor[:, None] * mu)], fitting=[])


def _mass_part(density: Density, chances: Probabilities, nodes: Nodes) -> _Part:
    """mu at a point mass is the model's chance of it."""
    rest = np.asarray(density.model.rest)
    mu = chances.values[:, : nodes.masses]
    to_nodes = np.eye(nodes.masses, len(nodes))
    fitting: list[Block] = []
    for mass in range(nodes.masses):
        by_chance = Dense(Product(rest), to_nodes[[mass]])
        fitting += first_stage(chances.column(mass).dependences, [by_chance])
    return _Part(times=lambda factor: [Dense(Product(factor, mu), to_nodes)], fitting=fitting)


def _location_part(density: Density, nodes: Nodes) -> _Part:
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

    return _Part(times, fitting)
