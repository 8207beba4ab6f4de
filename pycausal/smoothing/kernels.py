"""Smoothing kernels. A bandwidth is always the standard deviation of the order-2 kernel."""

import math
from dataclasses import dataclass

import numpy as np

from pycausal._ext import kernel_sums
from pycausal._types import Floats, Ints

KERNELS = ("biweight", "epanechnikov", "gaussian")
ORDERS = (2, 4, 6)
_POWERS = {"gaussian": 0, "epanechnikov": 1, "biweight": 2}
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
_GAUSSIAN_REACH = 6.0
_FASTEST = kernel_sums.available_paths()[-1]


@dataclass(frozen=True)
class Kernel:
    name: str = "gaussian"
    order: int = 2

    @property
    def power(self) -> int:
        """The p of a compact kernel (1 - u²)^p, or 0 for the Gaussian."""
        return _POWERS[self.name]

    @property
    def polynomial(self) -> tuple[float, float, float]:
        return _POLYNOMIALS.get((self.name, self.order), (1.0, 0.0, 0.0))

    def width(self, dim: int = 1) -> float:
        """The unit of u, in bandwidths, for the radial kernel in `dim` dimensions."""
        return math.sqrt(dim + 2 + 2 * self.power) if self.power else 1.0

    def reach(self, dim: int = 1) -> float:
        """The distance, in bandwidths, past which the kernel is nil or negligible."""
        return self.width(dim) if self.power else _GAUSSIAN_REACH

    def profile(self, square: Floats) -> Floats:
        """The unnormalised kernel, as a function of u²."""
        if self.power:
            value = np.maximum(1 - square, 0) ** self.power
        else:
            value = np.exp(-0.5 * np.minimum(square, 1200)) * (square < 1200)
        if self.order > 2:
            c0, c1, c2 = self.polynomial
            value *= (c2 * square + c1) * square + c0
        return np.asarray(value)

    def product(self, x: Floats, points: Floats, bandwidth: Floats) -> Floats:
        """The unnormalised product kernel between each row of x and each point."""
        if not points.size:
            return np.ones((len(x), len(points)))
        unit = bandwidth * self.width()
        query, source = (np.ascontiguousarray((each - points[0]) / unit) for each in (x, points))
        return self.compiled(query, source, None, kernel_sums.block_boxes(source), None)

    def compiled(
        self, query: Floats, source: Floats, values: Floats | None, boxes: Floats, skip: Ints | None
    ) -> Floats:
        """Run the fastest loop that the processor has, on points in units of the width."""
        shape = (self.power, self.polynomial)
        return kernel_sums.sum_kernels(query, source, values, boxes, *shape, skip, _FASTEST)

    def mass(self, bandwidth: float) -> float:
        """The integral of the unnormalised kernel on the line."""
        return _MASSES[self.name] * self.width() * bandwidth

    def __str__(self) -> str:
        name = self.name if self.name == "biweight" else self.name.capitalize()
        return f"{name} kernel" + (f" of order {self.order}" if self.order > 2 else "")
