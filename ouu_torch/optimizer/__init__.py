"""Minimize J by preconditioned L-BFGS on frozen samples."""
