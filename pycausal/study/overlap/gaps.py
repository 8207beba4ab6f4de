"""Stretches of a covariate, or of an index of them all, in which an arm has no rows.

Each term is searched, which finds a = (x > 0) and a = (|x| > 1). So is the index of a logit, for
a = (x + z > 0), and that of a logit with squares and products, for a = (x z > 0).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pycausal._errors import OverlapError, warn
from pycausal._ext import buckets, elementary
from pycausal._numbers import significant
from pycausal._types import LARGEST_EXPONENT, Floats, Ints, Mask
from pycausal.inference.matrices import gram, take_rows
from pycausal.study.overlap import terms
from pycausal.study.overlap.scope import MANY, NEARLY_ALL, Scope, log_chance_of_none, log_choose
from pycausal.study.sparse_terms import Column

# With many arms, each still needs enough rows for a gap in it to mean a propensity below 0.01.
_FEWEST_ROWS_OF_AN_ARM = 500
# A gap counts if it holds this share of the rows that need a counterpart. Narrower ones arise
# between the rows of an arm whose propensity is merely low.
_WIDE = 0.05
# Gaps that are each under a tenth of the target matter if they add up to this. The two thin tails
# of a strong but smooth propensity, such as expit(2x), seldom do.
_MANY_IN_ALL = 0.25
# Ordinary confounding thins an arm's tail beyond what chance would, so the bar is far above the
# usual levels: about 20 of the arm's rows were to be expected in the gap.
_LOG_BEYOND_CHANCE = np.log(1e-9)
# Complete separation is worth a warning on less evidence, which is all that 30 rows can give.
_LOG_UNLIKELY = np.log(1e-4)
# A logit takes the terms whose means differ most, so that its time does not grow with their number.
_MOST_TERMS = 50
# Newton's method has the index's direction long before this, even where the arms are separated.
_MOST_STEPS = 15
# It stops once a step lowers the mean loss by less than this, too little to reorder the rows.
_LEAST_GAIN = 1e-4
# Keeps the curvature invertible once separated rows have dropped out of it.
_RIDGE = 1e-9
# A user who clips knows that the tails lack overlap, but perhaps not that this share of rows does.
_BEYOND_CLIPPING = 0.25


@dataclass(frozen=True)
class _Rows:
    """The rows searched, with each one's arm and its share of the target population."""

    positions: Ints
    arm: Ints
    share: Floats

    def needing(self, arm: int) -> Mask:
        """The rows that need a counterpart in the arm."""
        return np.asarray((self.share > 0) & (self.arm != arm))

    @cached_property
    def needed(self) -> list[int]:
        """For each arm, the number of those rows."""
        return [int(self.needing(arm).sum()) for arm in range(self.arm.max() + 1)]


@dataclass(frozen=True)
class _Score:
    """A term, or else an index with `fitted` slopes, which has no name."""

    values: Floats
    name: str | None = None
    fitted: int = 0


@dataclass(frozen=True)
class _Gap:
    """The `rows` that lie between two neighbouring values of an arm, or beyond them all."""

    arm: int
    rows: Mask
    log_chance: float
    log_chance_by_value: float  # if rows that tie were assigned together, as clusters are


@dataclass(frozen=True)
class _Finding:
    score: _Score
    gaps: list[_Gap]
    share: float  # of the target population that is in them


def check_gaps(scope: Scope) -> None:
    """Stop if the covariates decide the arm, and warn if they rule one out for many rows."""
    columns = terms.terms_of(scope.study)
    if not columns:
        return
    rows = _draw(scope)
    findings = []
    for score in _scores(scope, rows, columns):
        gaps = _wide_gaps(scope, rows, score)
        if not gaps:
            continue
        if _share_in(rows, gaps) >= NEARLY_ALL:
            if scope.may_refuse and _is_decisive(rows, score, gaps):
                raise _separated(scope, score)
            is_cut_by_index = score.fitted and not _arms_alternate(rows, gaps)
            if is_cut_by_index or min(gap.log_chance for gap in gaps) < _LOG_UNLIKELY:
                findings.append(_Finding(score, gaps, share=1.0))
        elif not scope.population.is_overlap:
            gaps = [gap for gap in gaps if gap.log_chance < _LOG_BEYOND_CHANCE]
            share = _share_in(rows, gaps)
            if share >= _MANY_IN_ALL or any(rows.share @ gap.rows >= MANY for gap in gaps):
                findings.append(_Finding(score, gaps, share))

    if findings:
        # A term is easier to act on than an index, so it is named unless it shows much less.
        most = max(finding.share for finding in findings)
        named = [each for each in findings if each.score.name and each.share > most / 2]
        _warn_of(scope, rows, max(named or findings, key=lambda finding: finding.share))


def _draw(scope: Scope) -> _Rows:
    """As many rows of each arm, so that a rare arm is kept whole."""
    study = scope.study
    most = max(terms.ROWS_SEARCHED // len(study.arms), _FEWEST_ROWS_OF_AN_ARM)
    positions, weights = [], []
    for arm in range(len(study.arms)):
        own = np.flatnonzero(study.treatment == arm)
        drawn = own[terms.draw_rows(len(own), most)]
        positions.append(drawn)
        weights.append(study.weight[drawn] * scope.in_target[arm] * len(own) / len(drawn))
    position, weight = np.concatenate(positions), np.concatenate(weights)
    return _Rows(positions=position, arm=study.treatment[position], share=weight / weight.sum())


def _scores(scope: Scope, rows: _Rows, columns: dict[str, Column]) -> Iterator[_Score]:
    values = np.array([column[rows.positions] for column in columns.values()]).T
    is_at_an_end = (values == values.min(axis=0)) | (values == values.max(axis=0))
    for name, column, has_two_values in zip(
        columns, values.T, is_at_an_end.all(axis=0), strict=True
    ):
        if not has_two_values:  # those are checked as levels
            yield _Score(column, name=name)

    arms = [arm for arm in range(len(scope.study.arms)) if rows.needed[arm]]
    if len(scope.study.arms) == 2:
        arms = arms[:1]  # one index serves both
    for arm in arms:
        inside, outside = rows.arm == arm, rows.needing(arm)
        linear = terms.whitened(_most_different(values, inside, outside))
        if linear.shape[1] > 2:
            yield _logit_index(linear, inside, outside)
            quadratic = terms.with_products(linear, min(inside.sum(), outside.sum()))
            if quadratic is not None:
                yield _logit_index(quadratic, inside, outside)


def _most_different(values: Floats, inside: Mask, outside: Mask) -> Floats:
    if values.shape[1] <= _MOST_TERMS:
        return values
    difference = np.abs(values[inside].mean(axis=0) - values[outside].mean(axis=0))
    spread = values.std(axis=0)
    standardised = difference / np.where(spread > 0, spread, np.inf)
    return values[:, np.argsort(-standardised)[:_MOST_TERMS]]


def _logit_index(white: Floats, inside: Mask, outside: Mask) -> _Score:
    """A rough logit of `inside` against `outside`. Only its order of the rows is used."""
    design, response = white, inside
    if not (inside | outside).all():
        design, response = (
            take_rows(white, np.flatnonzero(inside | outside)),
            inside[inside | outside],
        )
    n, size = design.shape
    codes, share, ridge = response.astype(np.intp), np.full(n, 1 / n), _RIDGE * np.eye(size)
    coefficients, loss = np.zeros(size), np.log(2)
    residual, weight = (codes - 0.5) / n, share / 4
    for _ in range(_MOST_STEPS):
        _, _, step, is_singular = lapack.dgesv(gram(design, weight) + ridge, residual @ design)
        if is_singular:
            break
        trial = coefficients + step
        value, residual, weight = elementary.logit_terms(
            design @ trial, codes, share, LARGEST_EXPONENT
        )
        gain = loss + value
        if gain > 0:
            coefficients, loss = trial, loss - gain
        if gain < _LEAST_GAIN:
            break
    return _Score(terms.index_of(white, coefficients), fitted=size - 1)


def _may_have_long_run(rows: _Rows, score: _Score) -> bool:
    """In the score's order, may an arm be absent for as long as a wide gap takes? Seldom."""
    longest = buckets.longest_absences(score.values, rows.arm, len(rows.needed)).tolist()
    return any(0 < _WIDE * needed <= run for needed, run in zip(rows.needed, longest, strict=True))


def _wide_gaps(scope: Scope, rows: _Rows, score: _Score) -> list[_Gap]:
    if not _may_have_long_run(rows, score):
        return []
    distinct, rank = np.unique(score.values, return_inverse=True)
    gaps = []
    for arm in range(len(scope.study.arms)):
        own, needing = rows.arm == arm, rows.needing(arm)
        is_taken = np.bincount(rank[own], minlength=len(distinct)) > 0
        # Rows share a gap if as many of the arm's values lie below them.
        gap_of_row = np.cumsum(is_taken)[rank]
        is_alone = needing & ~is_taken[rank]
        sizes = np.bincount(gap_of_row[is_alone])
        arm_size, n = int(own.sum()), int((own | needing).sum())
        wide = np.flatnonzero(sizes >= _WIDE * needing.sum())
        if not len(wide):
            continue
        # A gap may start at any of the arm's rows. An index has had more freedom than that: there
        # are about C(n, d) ways to cut n rows with d slopes (Cover 1965).
        units = min(n, scope.assignments)
        log_tries = np.log(min(arm_size, units) + 1)
        if score.fitted:
            log_tries = log_choose(units, min(score.fitted, units // 2))
        by_row = log_tries + log_chance_of_none(sizes[wide], arm_size, n, units)
        by_value = log_tries + log_chance_of_none(
            sizes[wide], arm_size, n, min(units, len(distinct))
        )
        for k, gap in enumerate(wide):
            gaps.append(_Gap(arm, is_alone & (gap_of_row == gap), by_row[k], by_value[k]))
    return gaps


def _share_in(rows: _Rows, gaps: list[_Gap]) -> float:
    if not gaps:
        return 0.0
    return float(rows.share @ np.any([gap.rows for gap in gaps], axis=0))


def _arms_alternate(rows: _Rows, gaps: list[_Gap]) -> bool:
    """Does it take more than each arm's widest gap to separate them?"""
    by_width = sorted(gaps, key=lambda gap: rows.share @ gap.rows)
    widest = {gap.arm: gap for gap in by_width}
    return _share_in(rows, list(widest.values())) < NEARLY_ALL


def _is_decisive(rows: _Rows, score: _Score, gaps: list[_Gap]) -> bool:
    """Is complete separation beyond chance?

    A term that is measured on a few clusters has one arm at each value, but the arms alternate
    along it, and a model can fairly interpolate. So alternating arms are judged by the term's
    distinct values, which an index hides.
    """
    if not _arms_alternate(rows, gaps):
        return bool(min(gap.log_chance for gap in gaps) < _LOG_BEYOND_CHANCE)
    if score.fitted:
        return False
    return bool(min(gap.log_chance_by_value for gap in gaps) < _LOG_BEYOND_CHANCE)


def _separated(scope: Scope, score: _Score) -> OverlapError:
    cause = "The covariates together predict"
    if score.name is not None:
        cause = f"{score.name!r} predicts"
    return OverlapError(
        f"{cause} {scope.study.arms.name!r} almost perfectly, so next to no rows have a "
        f"counterpart in every other arm, and the {scope.population.estimand} would be all "
        "extrapolation. Remove a covariate that follows from the treatment. If one decides it, "
        "these data cannot tell their effects apart, except in a subset= where every arm occurs."
    )


def _warn_of(scope: Scope, rows: _Rows, finding: _Finding) -> None:
    if scope.is_clipped and finding.share < _BEYOND_CLIPPING:
        return
    widest = max(finding.gaps, key=lambda gap: rows.share @ gap.rows)
    arm, score = scope.study.arms.describe(widest.arm), finding.score
    if score.name is None:
        where = f"the covariates together set many apart from the rows with {arm}"
    else:
        inside = score.values[widest.rows]
        stretch = significant(inside.min())
        if inside.max() > inside.min():
            stretch = f"{stretch} to {significant(inside.max())}"
        where = f"{arm} is all but absent where {score.name} is {stretch}"
    remedy = "Remove any covariate that follows from the treatment."
    if scope.study.cluster is None and _arms_alternate(rows, finding.gaps):
        remedy += " If whole groups were assigned to arms, name them in cluster=."
    if finding.share < NEARLY_ALL:
        remedy = "Keep the rows where the arms overlap with subset=."
        if scope.takes_estimand and not scope.population.is_overlap:
            estimand = scope.other_estimand({gap.arm for gap in finding.gaps})
            remedy = f"Keep the rows where the arms overlap with subset=, or use {estimand}."
    warn(
        f"Overlap is poor: about {finding.share:.0%} of the target population has no counterpart "
        f"in some arm, as {where}. The effect there is an extrapolation, which the interval does "
        f"not allow for. {remedy}"
    )
