"""Design matrices of full rank, whitened so that no solver depends on a column's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import linalg

from pycausal._errors import some, warn
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask, Rows

# A column is redundant if the columns before it leave no more than this share of its variance.
_REDUNDANT = 1e-11
# A column is constant if its standard deviation is no more than this share of its mean, which is
# a few rounding errors of a float64.
_CONSTANT = 1e-15

# Gives the raw columns for some rows, so that a tall matrix never has to be held whole.
TakeRows: TypeAlias = Callable[[Rows], Floats]


def independent_columns(gram: Floats, size: Floats | None = None) -> Ints:
    """The columns that are not combinations of those before them.

    This is Cholesky's factorisation of the Gram matrix, which skips a column if its residual
    variance is negligible beside its `size`. By default the size is the column's own variance.
    """
    if size is None:
        size = np.diag(gram)
    cholesky = np.zeros_like(gram)
    kept = []
    for j in range(len(gram)):
        # Of column j with itself and each later column, given the columns kept so far.
        partial_covariances = gram[j:, j] - cholesky[j:, :j] @ cholesky[j, :j]
        residual_variance = partial_covariances[0]
        if size[j] > 0 and residual_variance > _REDUNDANT * size[j]:
            cholesky[j:, j] = partial_covariances / np.sqrt(residual_variance)
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def _shares(n: int, weight: Floats | None) -> Floats:
    """sᵢ, each row's share of the total weight."""
    if weight is None:
        return np.full(n, 1 / n)
    return weight / weight.sum()


def _weighted_mean(take: TakeRows, share: Floats) -> Floats:
    """x₁ + Σ sᵢ (xᵢ - x₁). Taking off the first row makes the mean of a constant exact."""
    first = take(slice(0, 1))[0]
    blocks = row_blocks(len(share), len(first))
    return first + sum(share[rows] @ (take(rows) - first) for rows in blocks)


def _weighted_covariance(take: TakeRows, share: Floats, mean: Floats) -> Floats:
    """Σ sᵢ (xᵢ - mean)(xᵢ - mean)', by blocks of rows, so that no centred copy is held whole."""
    covariance = np.zeros((len(mean), len(mean)))
    for rows in row_blocks(len(share), len(mean)):
        centred = take(rows) - mean
        covariance += (centred.T * share[rows]) @ centred
    return covariance


def _inverse_cholesky(covariance: Floats) -> Floats:
    """R⁻¹, where R is upper triangular and R'R is the covariance. x R⁻¹ has covariance I."""
    return linalg.solve_triangular(linalg.cholesky(covariance), np.eye(len(covariance)))


@dataclass(frozen=True)
class Whitener:
    """The map from raw columns to an intercept and uncorrelated columns of variance 1.

    A row x becomes (1, (x - centre) @ transform). `kept` lists the raw columns that are neither
    constant nor redundant; the others have rows of zeros in `transform`.
    """

    centre: Floats
    transform: Floats
    kept: Ints

    @classmethod
    def fit(cls, n: int, take: TakeRows, weight: Floats | None = None) -> "Whitener":
        share = _shares(n, weight)
        centre = _weighted_mean(take, share)
        covariance = _weighted_covariance(take, share, centre)
        variance = np.diag(covariance)
        varies = variance > (_CONSTANT * centre) ** 2
        kept = independent_columns(covariance, size=np.where(varies, variance, 0.0))
        transform = np.zeros((len(centre), len(kept)))
        if len(kept):
            transform[kept] = _inverse_cholesky(covariance[np.ix_(kept, kept)])
        return cls(centre=centre, transform=transform, kept=kept)

    def apply(self, n: int, take: TakeRows) -> Floats:
        white = np.empty((n, 1 + len(self.kept)), order="F")
        white[:, 0] = 1
        for rows in row_blocks(n, len(self.centre)):
            centred = take(rows) - self.centre
            # This is centred @ transform, computed so that it has the layout of `white`.
            white[rows, 1:] = (self.transform.T @ centred.T).T
        return white

    def __call__(self, raw: Floats) -> Floats:
        return self.apply(len(raw), lambda rows: raw[rows])


@dataclass(frozen=True, eq=False)
class Design:
    """`raw` has the user's units and no intercept; `white` spans the same space, with one.

    The design of a log-link model keeps its offsets out of both. `offset` is their sum.
    """

    raw: Floats
    white: Floats
    names: tuple[str, ...]
    whitener: Whitener
    offset: Floats | None = None
    offset_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, raw: Floats, names: Sequence[str], weight: Floats | None = None) -> "Design":
        """Whiten the columns, and drop the redundant ones."""
        whitener = Whitener.fit(len(raw), lambda rows: raw[rows], weight)
        kept = whitener.kept
        if len(kept) < len(names):
            note_redundant(names, kept, np.ptp(raw, axis=0) <= _CONSTANT * np.abs(raw[0]))
            raw = raw[:, kept]
            names = [names[j] for j in kept]
            whitener = Whitener(
                centre=whitener.centre[kept],
                transform=whitener.transform[kept],
                kept=np.arange(len(kept)),
            )
        return cls(
            raw=raw,
            white=whitener(raw),
            names=tuple(names),
            whitener=whitener,
        )

    @classmethod
    def with_offsets(cls, raw: Floats, names: Sequence[str], offsets: Sequence[int]) -> "Design":
        """The columns at the positions `offsets` are to have a coefficient of 1."""
        if not offsets:
            return cls.of(raw, names)
        free = [j for j in range(len(names)) if j not in offsets]
        return replace(
            cls.of(raw[:, free], [names[j] for j in free]),
            offset=raw[:, list(offsets)].sum(axis=1),
            offset_names=tuple(names[j] for j in offsets),
        )

    def offset_or_zeros(self) -> Floats:
        if self.offset is None:
            return np.zeros(len(self.raw))
        return self.offset

    def like(self, raw: Floats, names: Sequence[str]) -> "Design":
        """The same columns, for other values of the terms."""
        offset = None
        if self.offset_names:
            offset = raw[:, [names.index(name) for name in self.offset_names]].sum(axis=1)
        raw = raw[:, [names.index(name) for name in self.names]]
        return replace(self, raw=raw, white=self.whitener(raw), offset=offset)

    def take(self, rows: Rows) -> "Design":
        return replace(
            self,
            raw=take_rows(self.raw, rows),
            white=take_rows(self.white, rows),
            offset=None if self.offset is None else self.offset[rows],
        )


def take_rows(matrix: Floats, rows: Rows) -> Floats:
    """Select rows, and keep each column contiguous, which indexing by an array would not."""
    if isinstance(rows, slice):
        return matrix[rows]
    return matrix.T.take(rows, axis=1).T


def note_redundant(names: Sequence[str], kept: Ints, is_constant: Mask | None = None) -> None:
    dropped = [position for position in range(len(names)) if position not in kept]
    constant = [names[j] for j in dropped if is_constant is not None and is_constant[j]]
    repeated = [names[j] for j in dropped if names[j] not in constant]
    if constant:
        warn(
            f"Dropped from the model as constant in the rows used: {some(constant, 8)}. Nothing is "
            "adjusted for it. If it should vary, check its coding and any comparison in it."
        )
    if repeated:
        warn(
            f"Dropped from the model as a combination of other terms: {some(repeated, 8)}. The "
            "others span it, so this does not change the estimate."
        )
