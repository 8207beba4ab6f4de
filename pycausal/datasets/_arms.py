"""Designs for means and distances."""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pycausal._types import Floats
from pycausal.datasets._simulation import Designs, Simulation, assemble, bernoulli
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.lattice import Lattice

# A mixture of normals: (weight, mean, standard deviation) for each component.
Mixture = Sequence[tuple[float, float, float]]

# True distances are sums over this grid, which is centred on zero.
_GRID_POINTS = 4096
_GRID_STEP = 0.01
_GRID_START = -20.48
# The mean distance over sites is an average over this many of Sobol's points.
_SOBOL_POINTS = 1024


class _Normal(NamedTuple):
    """A component of a mixture."""

    weight: float
    mean: float
    sd: float


def mixture_distance(first: Mixture, second: Mixture, bandwidth: float = 0.0) -> float:
    """∫ |K_h * (p - q)|: the L1 distance between two mixtures smoothed by the biweight kernel."""
    lattice = Lattice(np.array([_GRID_START]), np.array([_GRID_STEP]), (_GRID_POINTS,))
    y = lattice.origin + lattice.step * np.arange(_GRID_POINTS)
    negated = [(-weight, mean, sd) for weight, mean, sd in second]
    # The normal density's factor 1 / √(2π) is applied once, at the end.
    components = [
        weight * np.exp(-(((y - mean) / sd) ** 2) / 2) / sd
        for weight, mean, sd in [*first, *negated]
    ]
    difference = np.sum(components, axis=0)
    if bandwidth:
        kernel = lattice.radial_kernel(Kernel("biweight"), np.array([bandwidth]))
        convolved = lattice.values(lattice.spectrum(difference) * lattice.spectrum(kernel))
        difference = convolved * lattice.cell
    return float(np.abs(difference).sum() * lattice.cell / np.sqrt(2 * np.pi))


class _Effect(NamedTuple):
    """A value that treatment may add to the outcome, and the chance that it does."""

    chance: float
    size: float


def _confounded(effects: Sequence[_Effect], n: int, rng: Generator) -> Simulation:
    """Y(0) is standard normal, and treatment adds one of a few values, each with its chance."""
    x = rng.normal(size=(n, 4))
    a = bernoulli(special.expit(x @ [0.5, -0.4, 0.3, 0.0]), rng)
    slopes = np.array([0.4, -0.3, 0.2, 0.1])
    residual_sd = np.sqrt(1 - slopes @ slopes)
    untreated = x @ slopes + residual_sd * rng.normal(size=n)
    chances, sizes = np.array(effects).T
    y = untreated + a * rng.choice(sizes, n, p=chances)

    treated_law = [_Normal(weight=effect.chance, mean=effect.size, sd=1.0) for effect in effects]
    control_law = [_Normal(weight=1.0, mean=0.0, sd=1.0)]
    return assemble(y, a, x, truth=partial(mixture_distance, treated_law, control_law))


def _null(n: int, rng: Generator) -> Simulation:
    return _confounded([_Effect(chance=1.0, size=0.0)], n, rng)


def _shift(n: int, rng: Generator, *, shift: float = 1.0) -> Simulation:
    return _confounded([_Effect(chance=1.0, size=shift)], n, rng)


def _tail(n: int, rng: Generator) -> Simulation:
    return _confounded([_Effect(chance=0.9, size=0.0), _Effect(chance=0.1, size=4.0)], n, rng)


def _bimodal(n: int, rng: Generator) -> Simulation:
    return _confounded([_Effect(chance=0.5, size=-1.8), _Effect(chance=0.5, size=1.8)], n, rng)


class _SiteLaws(NamedTuple):
    """The outcome's laws at some sites, with one entry in each field for each site.

    Controls are N(0, control_sd²). The treated are a mixture of an upper and a lower normal, whose
    mean is also zero.
    """

    control_sd: Floats
    upper_weight: Floats
    upper_mean: Floats
    upper_sd: Floats
    lower_mean: Floats
    lower_sd: Floats


_SITE_PARAMETERS = 5


def _site_laws(uniform: Floats) -> _SiteLaws:
    """Turn each row of five standard uniforms into Kim, Kim and Kennedy's u1, ..., u4 and w.

    The treated are w N((1 - w) u2, u3²) + (1 - w) N(-w u2, u4²), and the controls N(0, u1²).
    """
    for_control_sd, for_gap, for_upper_sd, for_lower_sd, for_weight = uniform.T
    gap = _between(1, 5, for_gap)
    weight = _between(0.25, 0.75, for_weight)
    return _SiteLaws(
        control_sd=_between(0.5, 1.5, for_control_sd),
        upper_weight=weight,
        upper_mean=(1 - weight) * gap,
        upper_sd=_between(0.5, 1.5, for_upper_sd),
        lower_mean=-weight * gap,
        lower_sd=_between(0.5, 1.5, for_lower_sd),
    )


def _between(low: float, high: float, uniform: Floats) -> Floats:
    return low + uniform * (high - low)


@cache
def _mean_site_distance(bandwidth: float = 0.0) -> float:
    """The mean over the population of sites of the distance between a site's arms."""
    from scipy.stats import qmc

    # Sobol's points are the lower corners of their cells. Half a step moves them to the middles.
    corners = qmc.Sobol(_SITE_PARAMETERS, scramble=False).random(_SOBOL_POINTS)
    laws = _site_laws(corners + 0.5 / _SOBOL_POINTS)
    distances = []
    for site, weight in enumerate(laws.upper_weight):
        upper = _Normal(weight=weight, mean=laws.upper_mean[site], sd=laws.upper_sd[site])
        lower = _Normal(weight=1 - weight, mean=laws.lower_mean[site], sd=laws.lower_sd[site])
        control = _Normal(weight=1, mean=0, sd=laws.control_sd[site])
        distances.append(mixture_distance([upper, lower], [control], bandwidth))
    return float(np.mean(distances))


def _sites(n: int, rng: Generator, *, sites: int = 50) -> Simulation:
    """Section 5.2 of Kim, Kim and Kennedy."""
    site = np.repeat(np.arange(sites), n)
    laws = _site_laws(rng.random((sites, _SITE_PARAMETERS)))
    a = rng.integers(2, size=len(site))
    noise = rng.normal(size=len(site))
    treated = np.where(
        bernoulli(laws.upper_weight[site], rng),
        laws.upper_mean[site] + laws.upper_sd[site] * noise,
        laws.lower_mean[site] + laws.lower_sd[site] * noise,
    )
    y = np.where(a, treated, laws.control_sd[site] * noise)
    no_covariates = np.empty((len(y), 0))
    return assemble(y, a, no_covariates, truth=_mean_site_distance, site=site + 1)


def _four_arms(n: int, rng: Generator) -> Simulation:
    """Section 4.1 of Lee, Ma and de Luna, whose X1 is the intercept."""
    covariate_mean = 3
    effect_slope = 27.4  # in each arm but the first, the effect is this times x1
    x = rng.normal(covariate_mean, 2, size=(n, 4))
    logit_slopes = np.array(
        [
            [-0.2475, -0.275, 0.1875, 0.075],
            [-0.165, -0.15, 0.125, 0.05],
            [0, 0, 0, 0],
            [0, 0, 0, 0],
        ]
    )
    # The arm with the largest logit plus Gumbel noise is a draw from the multinomial logit.
    a = np.argmax(x @ logit_slopes.T + rng.gumbel(size=(n, 4)), axis=1)
    effect = np.where(a > 0, effect_slope * x[:, 0], 0.0)
    y = 200 + effect + 13.7 * x[:, 1:].sum(axis=1) + rng.normal(size=n)
    contrasts = pd.Series(effect_slope * covariate_mean, index=["1 vs 0", "2 vs 0", "3 vs 0"])
    return assemble(y, a, x, truth=contrasts)


DESIGNS: Designs = {
    "l1_null": _null,
    "l1_shift": _shift,
    "l1_tail": _tail,
    "l1_bimodal": _bimodal,
    "l1_sites": _sites,
    "mean_four_arms": _four_arms,
}
