"""Inference on a distance: the contact and triangle intervals, and the test of no effect."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from pycausal._options import Options
from pycausal._types import Floats
from pycausal.inference.influence import Block, covariance
from pycausal.inference.uncertainty import (
    Confidence,
    draws_covariance,
    exceedance,
    gaussian_draws,
    standard_normals,
    std_errors,
)
from pycausal.study.study import Arms
from pycausal.targets.l1.density import Density, l1_distance
from pycausal.targets.l1.grid import Nodes

_COLUMNS = ("estimate", "std_error", "conf_low", "conf_high", "p_value")


@dataclass
class Errors:
    """The arms' errors at the nodes, from influence functions or `refits` (draw, arm, node)."""

    densities: list[Density]
    nodes: Nodes
    options: Options
    refits: Floats | None = None
    stream: int = 0
    _influence: dict[int, list[Block]] = field(default_factory=dict)
    _covariance: dict[int, Floats] = field(default_factory=dict)

    def influence(self, arm: int) -> list[Block]:
        if arm not in self._influence:
            self._influence[arm] = self.densities[arm].influence(self.nodes)
        return self._influence[arm]

    def draw(self, arm: int, versus: int | None = None) -> tuple[Floats, Floats]:
        """Draws of an arm's error, or of a difference's, and their covariance."""
        arms = [arm] if versus is None else [arm, versus]
        if self.refits is not None:
            errors = [self.refits[:, k] - self.densities[k].at(self.nodes) for k in arms]
            draws = errors[0] if versus is None else errors[0] - errors[1]
            return draws, draws_covariance(draws)
        fit, size = self.densities[0].fit, len(self.nodes)
        if versus is None and arm in self._covariance:
            spread = self._covariance[arm]
        else:
            joint = covariance([self.influence(k) for k in arms], fit.n, fit.cluster)
            first, second, cross = joint[:size, :size], joint[-size:, -size:], joint[:size, size:]
            self._covariance |= {arms[0]: first, arms[-1]: second}
            spread = first if versus is None else first + second - cross - cross.T
        smooth = np.arange(size) >= self.nodes.masses
        largest = [np.diag(spread)[part].max(initial=0) for part in (smooth, ~smooth)]
        return gaussian_draws(spread, self._normals, 1e-6 * np.where(smooth, *largest)), spread

    @cached_property
    def _normals(self) -> Floats:
        return standard_normals(self.options, len(self.nodes), self.stream)

    def size_draws(self, arm: int, versus: int | None = None) -> tuple[Floats, Floats]:
        """Draws to integrate in absolute value, and their covariance.

        A normal error has mean size 0.8 sd, but where one row makes the density it has 1 sd.
        Ignoring this makes the test reject too often with long tails or several outcomes. Each
        node is scaled up with k, the share of its squared variance that is the rows' fourth
        powers: by Edgeworth's k / 12 when k is small, rising to 1 / 0.8 for a single row.
        """
        draws, spread = self.draw(arm, versus)
        arms = [arm] if versus is None else [arm, versus]
        fourth = sum(self.densities[k].fourth_moment(self.nodes) for k in arms)
        squared = np.diag(spread) ** 2
        k = np.clip(fourth / np.where(squared > 0, squared, np.inf), 0, 1)
        return draws * (1 + k / 12 + (np.sqrt(np.pi / 2) - 13 / 12) * k**3), spread


@dataclass(frozen=True)
class Distance:
    """A distance, with draws of what noise alone gives, and of its excess over the truth."""

    estimate: float
    std_error: float
    noise: Floats
    excess: Floats
    arm_noise: tuple[Floats, ...]

    def row(self, confidence: Confidence, testable: bool) -> dict[str, float]:
        widen = confidence.critical / Confidence(confidence.level).critical
        if self.arm_noise:
            below = above = widen * sum(np.quantile(a, 1 - confidence.tail) for a in self.arm_noise)
        else:
            below = max(0.0, widen * np.quantile(self.excess, 1 - confidence.tail))
            above = confidence.critical * self.std_error
        # Few clusters enlarge the noise as they would a 95% interval, whatever the level is.
        enlarged = self.noise * confidence.widen(1.96) / 1.96
        p_value = exceedance(enlarged, self.estimate) if testable else np.nan
        return tidy_row(self.estimate, self.std_error, below, above, p_value, self.noise.mean())


def tidy_row(
    estimate: float, std_error: float, below: float, above: float, p_value: float, floor: float
) -> dict[str, float]:
    values = (estimate, std_error, max(estimate - below, 0.0), min(estimate + above, 2.0), p_value)
    extra = {"total_variation": estimate / 2, "noise_floor": floor}
    return {
        name: float(v) for name, v in (dict(zip(_COLUMNS, values, strict=True)) | extra).items()
    }


def measure_distance(errors: Errors, arm: int, versus: int, rows: int) -> Distance:
    """In the contact set, where the gap is within sqrt(log rows) errors, it counts as 0."""
    first, second, volume = errors.densities[arm], errors.densities[versus], errors.nodes.volume
    draws, spread = errors.size_draws(arm, versus)
    gap = first.at(errors.nodes) - second.at(errors.nodes)
    signed = np.sign(gap) * volume
    clear = np.where(np.abs(gap) > np.sqrt(np.log(rows)) * std_errors(spread), gap, 0)
    # Normal draws are used with both signs, so that swapping the arms changes nothing.
    signs = (1, -1) if errors.refits is None else (1,)
    excess = np.concatenate([np.abs(draws + s * clear) @ volume for s in signs])
    triangle = (arm, versus) if errors.options.interval == "triangle" else ()
    return Distance(
        estimate=l1_distance(first, second),
        std_error=float(np.sqrt(max(signed @ spread @ signed, 0))),
        noise=np.abs(draws) @ volume,
        excess=excess - np.abs(clear) @ volume,
        arm_noise=tuple(np.abs(errors.size_draws(k)[0]) @ volume for k in triangle),
    )


def distance_table(errors: Errors, arms: Arms) -> pd.DataFrame:
    """The tidy row of each contrast."""
    fit, testable = errors.densities[0].fit, errors.densities[0].space.common_bandwidth
    confidence = Confidence.of(errors.options.level, fit.cluster)
    return pd.DataFrame(
        {"term": arms.term(arm)}
        | measure_distance(errors, arm, arms.reference, fit.n).row(confidence, testable)
        for arm in arms.others
    )
