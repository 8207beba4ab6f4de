"""Compiled kernels. Arrays in, arrays out, no random numbers."""
