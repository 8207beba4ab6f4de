"""What the balancing methods report of themselves."""

from dataclasses import dataclass

from pycausal._types import Fact


@dataclass(frozen=True)
class ExactBalance(Fact):
    """Each arm was calibrated, by a `linear` propensity or else by exponential tilting."""

    terms: int
    linear: bool


@dataclass(frozen=True)
class JTest:
    """Hansen's test of the moments that the coefficients leave over."""

    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True)
class GmmBalance(Fact):
    """`kind` is "gmm", "cue" or "contrast"."""

    kind: str
    terms: int
    test: JTest | None = None


@dataclass(frozen=True)
class TiltedDoses(Fact):
    terms: int


@dataclass(frozen=True)
class GmmDoses(Fact):
    knots: int
    half_width: float
    as_printed: bool


@dataclass(frozen=True)
class LinearDoses(Fact):
    windows: int
