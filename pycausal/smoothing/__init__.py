"""Kernels, kernel sums, lattices, local polynomials and bandwidth rules."""
