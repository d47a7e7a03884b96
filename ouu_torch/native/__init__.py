"""Compiled CPU kernels: Numba, run on torch's own threads, over vectors of eight samples."""
