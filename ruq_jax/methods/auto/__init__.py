"""The default method: explore, adapt, freeze, then estimate from fresh randomised Sobol' points."""

from ruq_jax.methods.auto.method import Auto

__all__ = ["Auto"]
