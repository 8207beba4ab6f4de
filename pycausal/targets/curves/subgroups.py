"""Effects in subgroups, with the small-sample intervals of mean effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, special

from pycausal._errors import DataError
from pycausal._options import InferenceOptions
from pycausal._types import Floats
from pycausal.inference.risks import adjusted_variance
from pycausal.inference.uncertainty import (
    Confidence,
    gaussian_draws,
    largest_deviation,
    standard_normals,
    std_errors,
)
from pycausal.smoothing.windows import Places
from pycausal.study.study import Study
from pycausal.targets.curves.bands import Banded, flatness, precision_weights
from pycausal.targets.curves.curves import Effects
from pycausal.targets.curves.domain import ESTIMATES, Domain
from pycausal.targets.facts import InferenceUsed, IntervalForm
from pycausal.targets.mean.comparison import Comparison
from pycausal.targets.mean.errors import GroupMeans


@dataclass(frozen=True)
class _Term:
    """One contrast of arms: its tidy row in each group, their covariance, and their df.

    The covariance of ratios is that of their logarithms.
    """

    rows: pd.DataFrame
    covariance: Floats
    df: Floats

    def estimates(self, scale: str) -> Floats:
        """On the scale of the covariance."""
        estimates = self.rows["estimate"].to_numpy()
        return estimates if scale == "difference" else np.log(estimates)

    def df_of(self, combinations: Floats) -> Floats:
        """Satterthwaite's, for each row of coefficients on the groups."""
        parts = combinations**2 * np.diag(self.covariance)
        parts = parts / np.maximum(parts.sum(axis=1, keepdims=True), 1e-300)
        return 1 / np.maximum((parts**2 / self.df).sum(axis=1), 1e-300)


@dataclass(frozen=True)
class _BandedTerm:
    """A contrast, draws of its errors, and its tidy rows with their band."""

    term: _Term
    draws: Floats
    table: pd.DataFrame


@dataclass(frozen=True)
class Subgroups(Effects):
    """`comparisons` has one for each group, and `covariance` is that of every group's arms."""

    by_term: Sequence[_Term]
    comparisons: list[Comparison]
    covariance: Floats

    def columns_at_its_level(self, inference: InferenceOptions) -> pd.DataFrame:
        comparisons = [replace(each, confidence=self.confidence) for each in self.comparisons]
        by_pair = _band_each(comparisons, self.covariance, inference)
        return pd.concat([each.table for each in by_pair], ignore_index=True)

    def joint_covariance(self, points: Places) -> Floats:
        gradient = linalg.block_diag(*(each.gradient() for each in self.comparisons))
        return np.asarray(gradient @ self.covariance @ gradient.T)

    def pointwise(self, term: int, points: Places) -> pd.DataFrame:
        return self.by_term[term].rows.iloc[np.asarray(points.group)].reset_index(drop=True)

    def contrast(self, term: int, pair: Places) -> dict[str, Floats] | None:
        if not self.domain.holds(pair).all():
            return None
        found = self.by_term[term]
        first, second = np.eye(len(found.df))[np.asarray(pair.group)]
        signs = (first - second)[None]
        std_error = std_errors(signs @ found.covariance @ signs.T)
        estimate = signs @ found.estimates(self.scale)
        return self.on_scale(self.confidence.columns(estimate, std_error, found.df_of(signs)))


def band_subgroups(
    study: Study,
    means: GroupMeans,
    domain: Domain,
    scale: str,
    inference: InferenceOptions,
    group_df: Floats | None,
) -> Banded:
    comparisons = means.comparisons(study, scale, inference.level)
    if group_df is not None:
        comparisons = list(map(_on_at_most, comparisons, group_df))
    _check_scale(comparisons, domain)
    confidence, arms = Confidence(inference.level, study.sampling.df), study.arms
    by_pair = _band_each(comparisons, means.covariance, inference)
    groups = domain.frame(domain.grid(None))
    terms, tables, tests = [], [], []
    for arm, banded in zip(arms.others, by_pair, strict=True):
        term, draws = banded.term, banded.draws
        tables.append(pd.concat([groups, banded.table], axis=1))
        tables[-1].insert(0, "term", arms.term(arm))

        gaps = np.eye(len(term.df)) - precision_weights(term.covariance)
        test = flatness(term.estimates(scale), term.covariance, draws, confidence, term.df_of(gaps))
        tests.append({"term": arms.term(arm), **test._asdict()})
        terms.append(term)

    form = IntervalForm.SCORE if comparisons[0].risks else IntervalForm.PLAIN
    skewed = any(each.is_skewed for each in comparisons)
    df = [float(each) for term in terms for each in term.df]
    return Banded(
        curves=Subgroups(
            domain=domain,
            terms=[arms.term(arm) for arm in arms.others],
            confidence=confidence,
            probability=False,
            by_term=terms,
            comparisons=comparisons,
            covariance=means.covariance,
            scale=scale,
            group_df=group_df,
        ),
        tidy=pd.concat(tables, ignore_index=True),
        flatness=pd.DataFrame(tests),
        effective_size=None,
        used=InferenceUsed.of(
            study, inference, means.source, means.draws, form, df, group_df, skewed
        ),
    )


def _on_at_most(comparison: Comparison, df: float) -> Comparison:
    own = np.full(comparison.covariance.shape, df) if comparison.df is None else comparison.df
    return replace(comparison, df=np.minimum(own, df))


def _band_each(
    comparisons: list[Comparison], covariance: Floats, inference: InferenceOptions
) -> list[_BandedTerm]:
    """Each arm against the reference. All the bands come from the same normal draws."""
    normals, by_pair = standard_normals(inference, len(comparisons)), []
    for pair in comparisons[0].reference_pairs:
        term = _term(comparisons, covariance, pair)
        draws = gaussian_draws(term.covariance, normals)
        band = _band(comparisons, pair, largest_deviation(draws, std_errors(term.covariance)))
        by_pair.append(_BandedTerm(term, draws, term.rows.join(band)))
    return by_pair


def _check_scale(comparisons: list[Comparison], domain: Domain) -> None:
    for group, comparison in enumerate(comparisons):
        try:
            comparison.slopes()
        except DataError as error:
            raise DataError(
                f"In the group {domain.describe(group)}: {error} Or merge the group with another."
            ) from None


def _term(comparisons: list[Comparison], covariance: Floats, pair: tuple[int, int]) -> _Term:
    """`covariance` is that of every group's arms."""
    covariance = covariance.copy()
    if comparisons[0].risks is not None:
        # Comparisons between groups are Wald's, and an arm with no events must not look certain.
        adjusted = [adjusted_variance(c.means, c.risks.size) for c in comparisons if c.risks]
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), np.concatenate(adjusted)))
    identity = np.eye(len(comparisons[0].means))
    signs = np.kron(np.eye(len(comparisons)), identity[pair[0]] - identity[pair[1]])
    signs *= np.concatenate([each.slopes() for each in comparisons])
    return _Term(
        rows=_rows(comparisons, pair)[list(ESTIMATES)],
        covariance=signs @ covariance @ signs.T,
        df=np.array([each.df_of(*pair) for each in comparisons]),
    )


def _rows(comparisons: list[Comparison], pair: tuple[int, int]) -> pd.DataFrame:
    return pd.concat([each.of_pairs([pair]) for each in comparisons], ignore_index=True)


def _band(comparisons: list[Comparison], pair: tuple[int, int], largest: Floats) -> pd.DataFrame:
    """Each group's own interval, at the higher level that holds them all at once."""
    confidence = comparisons[0].confidence
    critical = max(float(np.quantile(largest, confidence.level)), confidence.normal)
    joint = replace(confidence, level=float(1 - 2 * special.ndtr(-critical)))
    rows = _rows([replace(each, confidence=joint) for each in comparisons], pair)
    return pd.DataFrame({"band_low": rows["conf_low"], "band_high": rows["conf_high"]})
