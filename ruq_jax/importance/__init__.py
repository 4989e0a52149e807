"""Sums of importance weights, sampling from a fixed density, and the ratio of two integrals."""
