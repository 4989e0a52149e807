"""Numerical kernels: arrays in, arrays out.

Points are columns: a sample of ``n`` points in ``d`` dimensions has shape ``(d, n)``, so that the long axis
is the contiguous one. Weights are logarithms, need not be normalised, and ``-inf`` masks a point out.
"""
