"""Design matrices of full rank, whitened so that no solver depends on a column's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pycausal._errors import some, warn
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows

_REDUNDANT = 1e-11  # the share of a column's variance that the columns before it leave


def independent_columns(gram: Floats, size: Floats | None = None) -> Ints:
    """The columns that are not combinations of those before them, to within `size`."""
    size = np.diag(gram) if size is None else size
    factor, kept = np.zeros_like(gram), []
    for j in range(len(gram)):
        left = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        if size[j] > 0 and left[0] > _REDUNDANT * size[j]:
            factor[j:, j] = left / np.sqrt(left[0])
            kept.append(j)
    return np.array(kept, dtype=np.intp)


@dataclass(frozen=True)
class Whitener:
    """The map from raw columns to an intercept and uncorrelated columns of variance 1."""

    centre: Floats
    transform: Floats
    kept: Ints

    @classmethod
    def fit(
        cls, n: int, take: Callable[[Rows], Floats], weight: Floats | None = None
    ) -> "Whitener":
        first = take(slice(0, 1))[0]
        share = np.full(n, 1 / n) if weight is None else weight / weight.sum()
        blocks = row_blocks(n, len(first))
        centre = first + sum(share[rows] @ (take(rows) - first) for rows in blocks)
        gram = np.zeros((len(first), len(first)))
        for rows in blocks:
            centred = take(rows) - centre
            gram += (centred.T * share[rows]) @ centred
        varies = np.diag(gram) > (1e-15 * centre) ** 2
        kept = independent_columns(gram, np.diag(gram) * varies)
        transform = np.zeros((len(first), len(kept)))
        if len(kept):
            transform[kept] = linalg.solve_triangular(
                linalg.cholesky(gram[np.ix_(kept, kept)]), np.eye(len(kept))
            )
        return cls(centre, transform, kept)

    def apply(self, n: int, take: Callable[[Rows], Floats]) -> Floats:
        white = np.empty((n, 1 + len(self.kept)), order="F")
        white[:, 0] = 1
        for rows in row_blocks(n, len(self.centre)):
            white[rows, 1:] = (self.transform.T @ (take(rows) - self.centre).T).T
        return white

    def __call__(self, raw: Floats) -> Floats:
        return self.apply(len(raw), raw.__getitem__)


@dataclass(frozen=True, eq=False)
class Design:
    """`raw` has the user's units and no intercept; `white` spans the same space, with one."""

    raw: Floats
    white: Floats
    names: tuple[str, ...]
    whitener: Whitener

    @classmethod
    def of(cls, raw: Floats, names: Sequence[str], weight: Floats | None = None) -> "Design":
        """Whiten the columns, and drop the redundant ones."""
        whitener = Whitener.fit(len(raw), raw.__getitem__, weight)
        kept = whitener.kept
        if len(kept) < len(names):
            note_redundant(names, kept)
            raw, names = raw[:, kept], [names[j] for j in kept]
            whitener = Whitener(
                whitener.centre[kept], whitener.transform[kept], np.arange(len(kept))
            )
        return cls(raw, whitener(raw), tuple(names), whitener)

    def like(self, raw: Floats, names: Sequence[str]) -> "Design":
        """The same columns, for other values of the terms."""
        raw = raw[:, [names.index(name) for name in self.names]]
        return replace(self, raw=raw, white=self.whitener(raw))

    def take(self, rows: Rows) -> "Design":
        return replace(self, raw=take_rows(self.raw, rows), white=take_rows(self.white, rows))


def take_rows(matrix: Floats, rows: Rows) -> Floats:
    """Select rows, and keep each column contiguous."""
    return matrix[rows] if isinstance(rows, slice) else matrix.T.take(rows, axis=1).T


def note_redundant(names: Sequence[str], kept: Ints) -> None:
    dropped = [name for position, name in enumerate(names) if position not in kept]
    if dropped:
        warn(
            f"Dropped from the model as constant, or as a combination of other terms: "
            f"{some(dropped, 8)}. This does not change the estimate."
        )
