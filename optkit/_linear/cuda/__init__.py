"""Sums over rows by CUDA kernels of our own, for data in CuPy arrays."""
