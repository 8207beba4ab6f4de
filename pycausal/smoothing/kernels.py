"""Smoothing kernels. A bandwidth is always the standard deviation of the order-2 kernel."""

import math
from dataclasses import dataclass

import numpy as np

from pycausal._ext import kernel_sums
from pycausal._types import Floats, Ints

KERNELS = ("biweight", "epanechnikov", "gaussian")
ORDERS = (2, 4, 6)
_POWERS = {"gaussian": 0, "epanechnikov": 1, "biweight": 2}
# The integral over u of exp(-u² / 2), or of (1 - u²)^p on [-1, 1].
_MASSES = {"gaussian": math.sqrt(2 * math.pi), "epanechnikov": 4 / 3, "biweight": 16 / 15}
# Coefficients of 1, u² and u⁴ that cancel the kernel's second, then fourth, moment.
_POLYNOMIALS = {
    ("gaussian", 4): (3 / 2, -1 / 2, 0.0),
    ("gaussian", 6): (15 / 8, -10 / 8, 1 / 8),
    ("epanechnikov", 4): (15 / 8, -35 / 8, 0.0),
    ("epanechnikov", 6): (175 / 64, -1050 / 64, 1155 / 64),
    ("biweight", 4): (7 / 4, -21 / 4, 0.0),
    ("biweight", 6): (315 / 128, -2310 / 128, 3003 / 128),
}
_NO_POLYNOMIAL = (1.0, 0.0, 0.0)
# In bandwidths. The Gaussian there is exp(-18), or 1.5e-8, of its peak.
_GAUSSIAN_REACH = 6.0
# From this u² on, the Gaussian is taken as 0, which keeps subnormal numbers out of the sums.
# _ext/kernel_loop.h has the same cut-off.
_GAUSSIAN_CUTOFF = 1200
_FASTEST_PATH = kernel_sums.available_paths()[-1]


@dataclass(frozen=True)
class Kernel:
    """exp(-u² / 2) or (1 - u²)^p, times a polynomial in u² if the order is above 2.

    u is the distance over (bandwidth * `width()`). "Unnormalised" means just this function, not
    divided by its integral.
    """

    name: str = "gaussian"
    order: int = 2

    @property
    def power(self) -> int:
        """The p of a compact kernel (1 - u²)^p, or 0 for the Gaussian."""
        return _POWERS[self.name]

    @property
    def polynomial(self) -> tuple[float, float, float]:
        """The coefficients of 1, u² and u⁴ in the factor that raises the order."""
        return _POLYNOMIALS.get((self.name, self.order), _NO_POLYNOMIAL)

    def width(self, dim: int = 1) -> float:
        """The unit of u, in bandwidths, for the radial kernel in `dim` dimensions."""
        if self.name == "gaussian":
            return 1.0
        # Under (1 - |u|²)^p, each coordinate of u has variance 1 / (dim + 2 + 2p).
        return math.sqrt(dim + 2 + 2 * self.power)

    def reach(self, dim: int = 1) -> float:
        """The distance, in bandwidths, past which the kernel is nil or negligible."""
        if self.name == "gaussian":
            return _GAUSSIAN_REACH
        return self.width(dim)

    def profile(self, square: Floats) -> Floats:
        """The unnormalised kernel, as a function of u²."""
        if self.name == "gaussian":
            value = np.exp(-0.5 * np.minimum(square, _GAUSSIAN_CUTOFF))
            value *= square < _GAUSSIAN_CUTOFF
        else:
            value = np.maximum(1 - square, 0) ** self.power
        if self.order > 2:
            c0, c1, c2 = self.polynomial
            value *= (c2 * square + c1) * square + c0
        return np.asarray(value)

    def product(self, x: Floats, points: Floats, bandwidth: Floats) -> Floats:
        """The unnormalised product kernel between each row of x and each point."""
        if not points.size:
            return np.ones((len(x), len(points)))
        unit = bandwidth * self.width()
        origin = points[0]  # near the data, so that a large offset costs no digits
        query = np.ascontiguousarray((x - origin) / unit)
        source = np.ascontiguousarray((points - origin) / unit)
        boxes = kernel_sums.block_boxes(source)
        return self.compiled(query, source, values=None, boxes=boxes, skip=None)

    def compiled(
        self, query: Floats, source: Floats, values: Floats | None, boxes: Floats, skip: Ints | None
    ) -> Floats:
        """Run the fastest loop that the processor has, on points in units of the width.

        It gives each query's kernel-weighted sum of `values` or, with no values, the kernel matrix.
        """
        return kernel_sums.sum_kernels(
            query, source, values, boxes, self.power, self.polynomial, skip, _FASTEST_PATH
        )

    def mass(self, bandwidth: float) -> float:
        """The integral of the unnormalised kernel on the line."""
        return _MASSES[self.name] * self.width() * bandwidth

    def __str__(self) -> str:
        name = self.name
        if name != "biweight":  # the others are named after people
            name = name.capitalize()
        if self.order > 2:
            return f"{name} kernel of order {self.order}"
        return f"{name} kernel"
