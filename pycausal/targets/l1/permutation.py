"""A small site's distance under no effect, by permutation.

Normal draws misjudge a small site's noise by a few percent. Unlike the noise itself, that does not
average out over sites. But the gap between two arms is Σ c K, where c is a row's weight, negative
in one arm, and K is its kernel. With no effect, the outcomes would be the same whichever rows had
which arm. So the gap's distribution is that of Σ c* K, over the weights c* that were as likely.

- In a trial, those are all the permutations of c, and the test is exact.
- With covariates, rows with the same propensity are as likely to have each other's arms, as in
  Rosenbaum, "Conditional permutation tests and the propensity score in observational studies". So c
  is permuted within blocks of similar propensity. He also holds each arm's covariate totals fixed,
  since the fitted weights depend on them. Here, c* keeps the part of c that a regression on the
  blocks and covariates explains, and the permuted remainder is given the length of c's own.
"""

import numpy as np
from scipy import linalg

from pycausal._types import Floats, Ints
from pycausal.inference.design import has_shared_clusters
from pycausal.inference.influence import take
from pycausal.inference.matrices import as_array
from pycausal.smoothing.descriptive import mid_ranks
from pycausal.targets.distribution.arms import Fitted
from pycausal.targets.l1.errors import Errors
from pycausal.targets.l1.influence import kernels
from pycausal.targets.l1.space import Space

# A larger site takes some normal draws, whose error falls with its size, and at twice this all.
_MOST_ROWS = 2_000


def _are_exchangeable(share: Floats, cluster: Ints | None) -> bool:
    return not has_shared_clusters(cluster) and not np.ptp(share)


def draws_to_permute(fit: Fitted, space: Space, draws: int) -> int:
    """They give way gradually, since under a real effect the two kinds of noise differ a little."""
    if not _can_permute(fit, space):
        return 0
    return round(draws * min(max(2 - fit.n / _MOST_ROWS, 0), 1))


def _can_permute(fit: Fitted, space: Space) -> bool:
    """Are the rows exchangeable, and is the estimate a weighted sum of their kernels?"""
    if not _are_exchangeable(fit.share, fit.cluster) or not space.common_bandwidth:
        return False
    if not fit.weighting.adjusts:
        return True
    first = fit.arms[0]
    is_weighted_sum = first.rest is None or first.conditional.regression is not None
    has_blocks = fit.weighting.propensity is not None and fit.covariates is not None
    return is_weighted_sum and has_blocks and not fit.other_splits


def permuted_distances(
    errors: Errors, arm: int, versus: int, estimate: float, draws: int
) -> Floats:
    density = errors.densities[arm]
    fit, outcomes = density.fit, density.fit.outcomes
    rows = np.flatnonzero(np.isin(fit.treatment, (arm, versus)))
    c = fit.arms[arm].own - fit.arms[versus].own
    # Sorted by what they hold, so that the order of the rows cannot matter.
    rows = rows[np.lexsort((c[rows].round(12), *outcomes.values[rows].T, outcomes.category[rows]))]
    rng = errors.inference.rng("permutations", errors.stream)
    if fit.weighting.adjusts:
        blocks = _blocks(np.asarray(fit.weighting.propensity)[rows], arm, versus)
        covariates = _balanced(fit, (arm, versus))[rows]
        shuffled = _within_blocks(c[rows], blocks, covariates, rng, draws)
    else:
        shuffled = _in_a_trial(fit.treatment[rows] == arm, rng, draws)

    row_kernels = take(kernels(density, np.ones(fit.n), errors.nodes), rows)
    distances = np.abs(np.vstack([c[rows], shuffled]) @ row_kernels) @ errors.nodes.volume
    # The nodes are coarser than the lattice, so the draws are put on the estimate's footing.
    return distances[1:] + estimate - min(distances[0], 2)


def _balanced(fit: Fitted, arms: tuple[int, int]) -> Floats:
    """The terms that the weights were fitted to: the propensity's, and any outcome model's."""
    regressions = [fit.arms[arm].conditional.regression for arm in arms]
    designs = [as_array(each.design) for each in regressions if each is not None]
    return np.hstack([np.asarray(fit.covariates), *designs])


def _in_a_trial(in_arm: Floats, rng: np.random.Generator, draws: int) -> Floats:
    """The smaller arm is the one that is drawn, so that the arms' labels cannot matter."""
    size, smaller = len(in_arm), int(min(in_arm.sum(), (~in_arm).sum()))
    drawn = rng.permuted(np.tile(np.arange(size) < smaller, (draws, 1)), axis=1)
    return np.where(drawn, 1 / smaller, -1 / (size - smaller))


def _blocks(propensity: Floats, arm: int, versus: int) -> Ints:
    """About √n blocks, so that both their number and their size grow. Ties stay together."""
    chance = propensity[:, arm] / (propensity[:, arm] + propensity[:, versus])
    ranks = mid_ranks(chance.round(9), np.ones(len(chance)))
    return np.unique((ranks * round(np.sqrt(len(ranks)))).astype(np.intp), return_inverse=True)[1]


def _within_blocks(
    c: Floats, blocks: Ints, covariates: Floats, rng: np.random.Generator, draws: int
) -> Floats:
    shuffled = np.tile(c, (draws, 1))
    in_block = blocks[:, None] == np.arange(blocks.max() + 1)
    for members in in_block.T:
        shuffled[:, members] = rng.permuted(shuffled[:, members], axis=1)

    held = in_block.astype(float)
    basis = linalg.orth(np.hstack([held, covariates]), rcond=1e-9)
    if basis.shape[1] >= len(c) - 1:  # that would leave nothing to permute
        basis = linalg.orth(held)
    explained = basis @ (c @ basis)
    shuffled -= (shuffled @ basis) @ basis.T
    lengths = np.maximum(np.linalg.norm(shuffled, axis=1, keepdims=True), 1e-300)
    return explained + shuffled * (np.linalg.norm(c - explained) / lengths)
