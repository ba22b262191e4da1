"""Compiling the kernels with numba, and caching their machine code."""
