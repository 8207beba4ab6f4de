"""What a distance reports of itself."""

from dataclasses import dataclass

from pycausal._types import Fact
from pycausal.models.facts import OutcomeFit
from pycausal.study.population import Population
from pycausal.study.study import Arms
from pycausal.targets.l1.space import Space


@dataclass(frozen=True)
class LocationFit(Fact):
    location: OutcomeFit
    has_masses: bool


@dataclass(frozen=True)
class DensitySmoothing(Fact):
    space: Space
    arms: Arms


@dataclass(frozen=True)
class SitesUsed(Fact):
    name: str
    count: int
    fewest_rows: int
    most_rows: int


@dataclass(frozen=True)
class WithinSites(Fact):
    """A model that was fitted in each site. Only its kind holds for them all."""

    fact: Fact


@dataclass(frozen=True)
class DistanceEstimand(Fact):
    smoothed: bool
    over_sites: bool
    horvitz_thompson: bool
    population: Population
    arms: Arms
