"""The population that an estimand refers to."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pycausal._errors import PycausalError
from pycausal._options import EstimandOptions
from pycausal._types import Floats
from pycausal.reading.columns import find_label
from pycausal.study.study import Arms, Study


@dataclass(frozen=True)
class Population:
    """All the rows, the members of the `focal` arm, or those with most overlap (the ATO)."""

    estimand: str = "ATE"
    focal: int | None = None

    @classmethod
    def of(cls, arms: Arms, options: EstimandOptions) -> "Population":
        if options.estimand == "ATT":
            return cls("ATT", _treated_arm(arms, options))
        options.refuse("focal", because='it names the arm of estimand="ATT"')
        if options.estimand == "ATC":
            return cls("ATC", arms.reference)
        return cls(options.estimand)

    @property
    def is_overlap(self) -> bool:
        return self.estimand == "ATO"

    def members(self, study: Study) -> Floats:
        """1 for each row in the population, else 0. The ATO's come from the propensity instead."""
        if self.focal is None:
            return np.broadcast_to(1.0, study.n)
        return (study.treatment == self.focal).astype(float)

    def keeping_overlap(self, trim: str) -> str:
        """The option that keeps the rows that overlap: `trim`, unless the population is an arm's.

        Trimming also drops that arm's unlikely rows, which have the most counterparts.
        """
        return trim if self.focal is None else "subset="

    def one_arm_instead(self, arms: Arms, lacking: Collection[int]) -> str | None:
        """The option for a population that needs no more rows of the `lacking` arms, if any.

        An arm's own rows need no counterpart in it. So there is one only if a single arm lacks
        rows, and the population is not an arm's already.
        """
        if len(lacking) > 1 or self.focal is not None:
            return None
        (arm,) = lacking
        if len(arms) > 2:
            return f'estimand="ATT" with focal={arms.labels[arm]!r}'
        if arm == arms.reference:
            return 'estimand="ATC"'
        return 'estimand="ATT"'


def _treated_arm(arms: Arms, options: EstimandOptions) -> int:
    if options.focal is not None:
        return find_label(options.focal, arms.labels, "focal")
    if len(arms) > 2:
        raise PycausalError(
            f"With {len(arms)} arms, the ATT needs to know who the treated are. "
            f"Pass focal=, such as focal={arms.labels[arms.others[0]]!r}."
        )
    return arms.others[0]
