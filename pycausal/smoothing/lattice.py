"""A periodic lattice, on which weighted points are binned and convolved by FFT."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import fft

from pycausal._ext import binning
from pycausal._types import Floats, Ints
from pycausal.smoothing.kernels import Kernel


@dataclass(frozen=True)
class Lattice:
    """Nodes at origin + k * step, for k from 0 to shape - 1 along each axis.

    Each axis wraps round, so a caller leaves room for the kernel's reach beyond the data.
    """

    origin: Floats
    step: Floats
    shape: tuple[int, ...]

    @classmethod
    def covering(cls, low: Floats, high: Floats, step: Floats) -> "Lattice":
        """A lattice from `low` to beyond `high`, of a size that the FFT handles quickly."""
        counts = np.ceil((high - low) / step).astype(int) + 2
        shape = tuple(fft.next_fast_len(int(count), real=True) for count in counts)
        return cls(origin=low, step=step, shape=shape)

    @property
    def sizes(self) -> Ints:
        """The shape as an array, as the compiled loops take it."""
        return np.array(self.shape, dtype=np.intp)

    @property
    def cell(self) -> float:
        """The volume of one cell."""
        return float(np.prod(self.step))

    def position(self, points: Floats) -> Floats:
        """Convert points to lattice units."""
        position = np.subtract(points, self.origin, dtype=float)
        position /= self.step
        return position

    def bin(self, position: Floats, weight: Floats) -> Floats:
        """Bin weights linearly. A matrix of weights gives a last axis with its columns."""
        total = binning.linear_bin(position, weight.reshape(len(weight), -1), self.sizes)
        return total.reshape(self.shape + weight.shape[1:])

    def spectrum(self, values: Floats) -> Floats:
        """The Fourier transform. A product of spectra is the spectrum of a convolution."""
        return np.asarray(fft.rfftn(values, axes=range(len(self.shape))))

    def values(self, spectrum: Floats) -> Floats:
        """The inverse of `spectrum`."""
        return np.asarray(fft.irfftn(spectrum, self.shape, axes=range(len(self.shape))))

    def offsets(self) -> list[Floats]:
        """Each axis's signed distance from node 0, shaped to broadcast over the lattice."""
        offsets = []
        for axis, size in enumerate(self.shape):
            steps = fft.fftfreq(size, 1 / size)  # 0, 1, 2, ..., -2, -1
            along_axis = [1] * len(self.shape)
            along_axis[axis] = size
            offsets.append((steps * self.step[axis]).reshape(along_axis))
        return offsets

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
        dim = len(self.shape)
        below = np.floor(position).astype(np.intp)
        fraction = position - below
        value_shape = values.shape[dim:]  # of what one node holds
        per_row = (-1,) + (1,) * len(value_shape)
        total = np.zeros((len(position), *value_shape))
        for corner in product((0, 1), repeat=dim):
            share = np.where(corner, fraction, 1 - fraction).prod(axis=1)
            at_corner = values[tuple(((below + corner) % self.sizes).T)]
            total += share.reshape(per_row) * at_corner
        return total
