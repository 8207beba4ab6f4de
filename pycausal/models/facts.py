"""What the working models report of themselves."""

from dataclasses import dataclass

from pycausal._types import Fact, Ints, Model
from pycausal.models import learners


@dataclass(frozen=True)
class ModelUsed:
    """`kind` is a link or family such as "logit", a learner's name, or a user's class name."""

    kind: str
    folds: int = 1

    @classmethod
    def of(cls, model: Model, link: str, folds: Ints | None) -> "ModelUsed":
        """`link` is the kind of the model if it is parametric."""
        kind = learners.name_of(model)
        if learners.is_parametric(model):
            kind = link
        if folds is None:
            return cls(kind)
        return cls(kind, folds=int(folds.max()) + 1)


KNOWN = ModelUsed("known")


@dataclass(frozen=True)
class PropensityFit(Fact):
    """`clipped` counts the rows raised to `clip`, and is None where clipping does not apply."""

    model: ModelUsed
    low: float
    high: float
    clipped: int | None = None
    clip: float = 0.0


@dataclass(frozen=True)
class OutcomeFit(Fact):
    """A model of the outcome's mean, or of the chances of its values."""

    model: ModelUsed
    pooled: bool = False


@dataclass(frozen=True)
class DoseDensityFit(Fact):
    """A family of densities or, if `residual_density`, a learner's mean with any residuals."""

    model: ModelUsed
    residual_density: bool = False


@dataclass(frozen=True)
class DoseOutcomeFit(Fact):
    """`terms` is None for a learner."""

    model: ModelUsed
    terms: int | None = None
