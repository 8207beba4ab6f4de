"""Designs for means and distances."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pycausal._types import Floats
from pycausal.datasets._simulation import Designs, Simulation, assemble
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.lattice import Lattice

# A mixture of normals: (weight, mean, standard deviation) for each component.
Mixture = Sequence[tuple[float, float, float]]


def mixture_distance(first: Mixture, second: Mixture, bandwidth: float = 0.0) -> float:
    """The L1 distance between two mixtures, each smoothed by the biweight kernel."""
    lattice = Lattice(np.array([-20.48]), np.array([0.01]), (4096,))
    y = lattice.origin + lattice.step * np.arange(4096)
    signed = [*first, *((-weight, mean, sd) for weight, mean, sd in second)]
    gap = np.sum([w * np.exp(-(((y - m) / s) ** 2) / 2) / s for w, m, s in signed], axis=0)
    if bandwidth:
        kernel = lattice.radial_kernel(Kernel("biweight"), np.array([bandwidth]))
        gap = lattice.values(lattice.spectrum(gap) * lattice.spectrum(kernel)) * lattice.cell
    return float(np.abs(gap).sum() * lattice.cell / np.sqrt(2 * np.pi))


def _confounded(effects: Sequence[tuple[float, float]], n: int, rng: Generator) -> Simulation:
    """Y(0) is standard normal, and treatment adds one of a few values, each with its chance."""
    x = rng.normal(size=(n, 4))
    a = rng.random(n) < special.expit(x @ [0.5, -0.4, 0.3, 0.0])
    slopes = np.array([0.4, -0.3, 0.2, 0.1])
    untreated = x @ slopes + np.sqrt(1 - slopes @ slopes) * rng.normal(size=n)
    chances, values = np.array(effects).T
    treated = [(chance, value, 1.0) for chance, value in effects]
    truth = partial(mixture_distance, treated, [(1.0, 0.0, 1.0)])
    return assemble(untreated + a * rng.choice(values, n, p=chances), a.astype(int), x, truth)


def _shift(n: int, rng: Generator, *, shift: float = 1.0) -> Simulation:
    return _confounded([(1.0, shift)], n, rng)


def _site_parameters(uniform: Floats) -> Floats:
    return np.asarray([0.5, 1, 0.5, 0.5, 0.25] + uniform * [1, 4, 1, 1, 0.5])


@cache
def _mean_site_distance(bandwidth: float = 0.0) -> float:
    from scipy.stats import qmc

    sites = _site_parameters(qmc.Sobol(5, scramble=False).random(1024) + 0.5 / 1024)
    distances = [
        mixture_distance([(w, (1 - w) * gap, s1), (1 - w, -w * gap, s2)], [(1, 0, s0)], bandwidth)
        for s0, gap, s1, s2, w in sites
    ]
    return float(np.mean(distances))


def _sites(n: int, rng: Generator, *, sites: int = 50) -> Simulation:
    """Section 5.2 of Kim, Kim and Kennedy."""
    site = np.repeat(np.arange(sites), n)
    control_sd, gap, upper_sd, lower_sd, weight = _site_parameters(rng.random((sites, 5)))[site].T
    a, noise = rng.integers(2, size=len(site)), rng.normal(size=len(site))
    upper = rng.random(len(site)) < weight
    treated = np.where(
        upper, (1 - weight) * gap + upper_sd * noise, lower_sd * noise - weight * gap
    )
    y = np.where(a, treated, control_sd * noise)
    return assemble(y, a, np.empty((len(y), 0)), _mean_site_distance, site=site + 1)


def _four_arms(n: int, rng: Generator) -> Simulation:
    """Section 4.1 of Lee, Ma and de Luna, whose X1 is the intercept."""
    x = rng.normal(3, 2, size=(n, 4))
    slopes = np.zeros((4, 4))
    slopes[:2] = [[-0.2475, -0.275, 0.1875, 0.075], [-0.165, -0.15, 0.125, 0.05]]
    a = np.argmax(x @ slopes.T + rng.gumbel(size=(n, 4)), axis=1)
    y = 200 + 27.4 * x[:, 0] * (a > 0) + 13.7 * x[:, 1:].sum(axis=1) + rng.normal(size=n)
    return assemble(y, a, x, pd.Series(27.4 * 3, ["1 vs 0", "2 vs 0", "3 vs 0"]))


DESIGNS: Designs = {
    "l1_null": partial(_confounded, [(1.0, 0.0)]),
    "l1_shift": _shift,
    "l1_tail": partial(_confounded, [(0.9, 0.0), (0.1, 4.0)]),
    "l1_bimodal": partial(_confounded, [(0.5, -1.8), (0.5, 1.8)]),
    "l1_sites": _sites,
    "mean_four_arms": _four_arms,
}
