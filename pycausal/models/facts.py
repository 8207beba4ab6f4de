"""What the working models report of themselves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass

from pycausal._types import Fact, Floats, Ints, Label, Model
from pycausal.models import learners
from pycausal.study.design import Whitener
from pycausal.study.dose_basis import DoseShape


@dataclass(frozen=True)
class Subject:
    """What a model is of: its `role`, the `arms` of its equations, and `where` it is fitted."""

    role: str  # "propensity" or "outcome"
    arms: tuple[Label, ...] = (None,)
    where: str = ""


@dataclass(frozen=True)
class ModelFit:
    """One equation's coefficients, or a learner's held-out scores, by name."""

    role: str
    arm: Label
    terms: tuple[str, ...]
    values: tuple[float, ...]

    @classmethod
    def linear(
        cls, role: str, arm: Label, names: Sequence[str], whitener: Whitener, white: Floats
    ) -> "ModelFit":
        """In the terms' own units, from the coefficients on their whitened form."""
        slopes = whitener.transform @ white[1:]
        intercept = float(white[0] - whitener.centre @ slopes)
        terms = [names[place] for place in whitener.kept]
        return cls(role, arm, ("Intercept", *terms), (intercept, *slopes[whitener.kept].tolist()))


@dataclass(frozen=True)
class ModelUsed:
    """`kind` is a link or family such as "logit", a learner's name, or a user's class name."""

    kind: str
    folds: int = 1
    fits: tuple[ModelFit, ...] = ()

    @classmethod
    def of(
        cls, model: Model, link: str, folds: Ints | None, fits: Sequence[ModelFit]
    ) -> "ModelUsed":
        """`link` is the kind of the model if it is parametric."""
        kind = learners.name_of(model)
        if learners.is_parametric(model):
            kind = link
        count = 1 if folds is None else int(folds.max()) + 1
        return cls(kind, count, tuple(fits))


def models_in(fact: Fact) -> Iterator[ModelUsed]:
    """The working models that a fact reports, itself or in the facts that it holds."""
    if not is_dataclass(fact):
        return
    for value in (getattr(fact, each.name) for each in fields(fact)):
        if isinstance(value, ModelUsed):
            yield value
        elif isinstance(value, Fact):
            yield from models_in(value)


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
    """A family of densities or, if `residual_density`, a learner's mean with any residuals.

    An ordered model has `bins`.
    """

    model: ModelUsed
    residual_density: bool = False
    bins: int = 0
    spread_varies: bool = False


@dataclass(frozen=True)
class DoseMassesFit(Fact):
    """The model of which point mass a row's dose is at, if any."""

    model: ModelUsed


@dataclass(frozen=True)
class DoseOutcomeFit(Fact):
    """`terms` is None for a learner. `shape` has any default terms beyond the cubic."""

    model: ModelUsed
    terms: int | None = None
    shape: DoseShape | None = None
