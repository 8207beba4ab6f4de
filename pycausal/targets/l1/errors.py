"""Draws of the error in an arm's density, or in the gap between two arms' densities."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pycausal import _limits
from pycausal._options import InferenceOptions
from pycausal._types import Floats, Mask
from pycausal.inference.covariance import covariance
from pycausal.inference.influence import Block
from pycausal.inference.uncertainty import (
    draws_covariance,
    gaussian_draws,
    spread_between,
    standard_normals,
)
from pycausal.targets.l1.density import Density
from pycausal.targets.l1.influence import density_influence
from pycausal.targets.l1.masses import mass_sizes, with_score_variances
from pycausal.targets.l1.nodes import Nodes

# A variance below this share of the largest is rounding, and so are its correlations.
_NEGLIGIBLE = 1e-6


class Draws(NamedTuple):
    values: Floats  # draws by nodes
    covariance: Floats


@dataclass
class Errors:
    """The arms' errors at the nodes, from influence functions or `refits` (draw, arm, node).

    Each site has a `stream` of random numbers of its own.
    """

    densities: list[Density]
    nodes: Nodes
    inference: InferenceOptions
    refits: Floats | None = None
    stream: int = 0
    _influence: dict[int, list[Block]] = field(default_factory=dict)
    _covariance: dict[int, Floats] = field(default_factory=dict)

    def of_arm(self, arm: int) -> Draws:
        if self.refits is not None:
            return _from_refits(self._refit_errors(arm))
        if arm not in self._covariance:
            self._covariance[arm] = self._joint_covariance([arm])
        return self._normal(self._covariance[arm])

    def of_gap(self, arm: int, versus: int) -> Draws:
        if self.refits is not None and not self.scores_masses:
            return _from_refits(self._refit_errors(arm) - self._refit_errors(versus))
        joint, size = self._joint_covariance([arm, versus]), len(self.nodes)
        first, second, cross = joint[:size, :size], joint[size:, size:], joint[:size, size:]
        self._covariance[arm], self._covariance[versus] = first, second
        spread = first + second - cross - cross.T
        if self.scores_masses:
            variances = [np.diag(first), np.diag(second)]
            pair = mass_sizes([self.densities[arm], self.densities[versus]], variances)
            spread = with_score_variances(spread, pair, np.diag(cross)[: self.nodes.masses])
        return self._normal(spread)

    def of_all_arms(self) -> list[Floats]:
        """Each arm's draws, made together."""
        arms = list(range(len(self.densities)))
        if self.refits is not None:
            return [self._refit_errors(arm) for arm in arms]
        _limits.check(
            len(arms) * len(self.nodes),
            _limits.PARAMETERS,
            "Arms times nodes, for a joint test",
            "Merge some arms, or use a larger bandwidth.",
        )
        normals = standard_normals(self.inference, len(arms) * len(self.nodes), self.stream)
        is_smooth = np.tile(self.nodes.is_smooth, len(arms))
        draws = normal_draws(self._joint_covariance(arms), is_smooth, normals)
        return np.hsplit(draws.values, len(arms))

    @property
    def scores_masses(self) -> bool:
        """Do the point masses get errors that hold for rare events?"""
        return self.nodes.masses > 0 and self.densities[0].fit.correction is not None

    def inflate_sparse_nodes(self, draws: Draws, arms: list[int]) -> Floats:
        """Draws of an error in these arms, scaled in place to be integrated in absolute value.

        A normal error has mean size 0.8 sd, but where one row makes the density it has 1 sd.
        Ignoring this makes the test reject too often with long tails or several outcomes. Each
        node is scaled up with k, the share of its squared variance that is the rows' fourth
        powers: by Edgeworth's k / 12 when k is small, rising to 1 / 0.8 for a single row. Those
        two ends are derived, and the term in k³ only joins them smoothly.
        """
        fourth = sum(self.densities[arm].fourth_moment(self.nodes) for arm in arms)
        squared = np.diag(draws.covariance) ** 2
        k = np.clip(fourth / np.where(squared > 0, squared, np.inf), 0, 1)
        if self.scores_masses:
            k[: self.nodes.masses] = 0  # their variances allow for few rows already
        inflation = 1 + k / 12 + (np.sqrt(np.pi / 2) - 13 / 12) * k**3
        return np.multiply(draws.values, inflation, out=draws.values)

    def _refit_errors(self, arm: int) -> Floats:
        errors = np.asarray(self.refits)[:, arm] - self.densities[arm].at(self.nodes)
        return errors * self.densities[arm].fit.refit_scale(arm)

    def _joint_covariance(self, arms: list[int]) -> Floats:
        if self.refits is not None:
            return draws_covariance(np.hstack([self._refit_errors(arm) for arm in arms]))
        for arm in arms:
            if arm not in self._influence:
                self._influence[arm] = density_influence(self.densities[arm], self.nodes)
        fit = self.densities[0].fit
        within = covariance([self._influence[arm] for arm in arms], fit.sampling)
        if not fit.other_splits:
            return within
        by_split = np.hstack([self.densities[arm].by_split(self.nodes) for arm in arms])
        return within + spread_between(by_split)

    def _normal(self, spread: Floats) -> Draws:
        return normal_draws(spread, self.nodes.is_smooth, self._normals)

    @cached_property
    def _normals(self) -> Floats:
        return standard_normals(self.inference, len(self.nodes), self.stream)


def normal_draws(spread: Floats, smooth: Mask, normals: Floats) -> Draws:
    variance = np.diag(spread)
    # Densities and probabilities have different units, so each has its own largest.
    largest = np.where(smooth, variance[smooth].max(initial=0), variance[~smooth].max(initial=0))
    return Draws(gaussian_draws(spread, normals, _NEGLIGIBLE * largest), spread)


def _from_refits(errors: Floats) -> Draws:
    return Draws(errors, draws_covariance(errors))
