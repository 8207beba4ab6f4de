"""A periodic lattice, on which weighted points are binned and convolved by FFT."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from pycausal._ext import binning
from pycausal._types import Floats, Ints
from pycausal.smoothing.kernels import Kernel


@dataclass(frozen=True)
class Lattice:
    origin: Floats
    step: Floats
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, low: Floats, high: Floats, step: Floats) -> "Lattice":
        counts = np.ceil((high - low) / step).astype(int) + 2
        return cls(low, step, tuple(fft.next_fast_len(int(count), True) for count in counts))

    @property
    def sizes(self) -> Ints:
        return np.array(self.shape, dtype=np.intp)

    @property
    def cell(self) -> float:
        return float(np.prod(self.step))

    def position(self, points: Floats) -> Floats:
        """Convert points to lattice units."""
        return np.asarray((points - self.origin) / self.step)

    def bin(self, position: Floats, weight: Floats) -> Floats:
        """Bin weights linearly. A matrix of weights gives a last axis with its columns."""
        total = binning.linear_bin(position, weight.reshape(len(weight), -1), self.sizes)
        return total.reshape(self.shape + weight.shape[1:])

    def spectrum(self, values: Floats) -> Floats:
        return np.asarray(fft.rfftn(values, axes=range(len(self.shape))))

    def values(self, spectrum: Floats) -> Floats:
        return np.asarray(fft.irfftn(spectrum, self.shape, axes=range(len(self.shape))))

    def offsets(self) -> list[Floats]:
        """Each axis's signed distance from node 0, shaped to broadcast over the lattice."""
        axes = [fft.fftfreq(size, 1 / size) for size in self.shape]
        return list(np.ix_(*(axis * step for axis, step in zip(axes, self.step, strict=True))))

    def radial_kernel(self, kernel: Kernel, bandwidth: Floats, binned: bool = False) -> Floats:
        """The kernel as a density centred on node 0.

        Linear binning adds step² / 6 to the variance; `binned` takes as much out of the kernel.
        """
        if binned and kernel.order == 2:
            bandwidth = np.sqrt(bandwidth**2 - self.step**2 / 6)
        units = bandwidth * kernel.width(len(self.shape))
        square = np.zeros(self.shape)
        for offset, unit in zip(self.offsets(), units, strict=True):
            square += (offset / unit) ** 2
        values = kernel.profile(square)
        return np.asarray(values / (values.sum() * self.cell))

    def slope(self, values: Floats, axis: int) -> Floats:
        """The derivative along one axis, by central differences."""
        change = np.roll(values, -1, axis) - np.roll(values, 1, axis)
        return np.asarray(change / (2 * self.step[axis]))

    def interpolate(self, values: Floats, position: Floats) -> Floats:
        """Read values off the lattice linearly: the transpose of `bin`."""
        below = np.floor(position).astype(np.intp)
        above = position - below
        trailing = values.shape[len(self.shape) :]
        total = np.zeros((len(position), *trailing))
        for corner in np.ndindex(*[2] * len(self.shape)):
            share = np.where(corner, above, 1 - above).prod(axis=1)
            at = values[tuple(((below + corner) % self.sizes).T)]
            total += share.reshape(-1, *[1] * len(trailing)) * at
        return total
