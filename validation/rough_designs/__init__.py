"""Designs with what real data have: skew, small arms, few clusters, point masses, many covariates.

The covariates x1, x2, ... and the noise e are independent and standard normal. There are two
covariates unless a design says otherwise.
"""

from validation.rough_designs.curves import CURVES
from validation.rough_designs.design import ArmMeans, Design
from validation.rough_designs.distances import DISTANCES
from validation.rough_designs.flexible import FLEXIBLE
from validation.rough_designs.means import MEANS
from validation.rough_designs.streams import STREAMS

__all__ = ["CURVES", "DISTANCES", "FLEXIBLE", "MEANS", "STREAMS", "ArmMeans", "Design"]
