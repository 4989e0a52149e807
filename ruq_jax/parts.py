"""The parts from which to assemble an importance sampler of your own. The architecture page has an example."""

from ruq_jax.methods.assembled.density import Density
from ruq_jax.methods.assembled.integrand import Integrand
from ruq_jax.methods.assembled.method import ImportanceSampler

__all__ = ["Density", "ImportanceSampler", "Integrand"]
