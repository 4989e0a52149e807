"""Plots of results and studies. Each function returns a Matplotlib figure, and most draw into a given ``ax``."""

from ruq_jax.plots.active_learning import learning
from ruq_jax.plots.comparisons import comparison
from ruq_jax.plots.contours import contour
from ruq_jax.plots.estimates import beta_profile, stages
from ruq_jax.plots.maps import beta_map
from ruq_jax.plots.planning import plan
from ruq_jax.plots.runs import levels, prior_and_posterior
from ruq_jax.plots.service_life import lifetime
from ruq_jax.plots.studies import distribution, error_against_calls, fragility, sensitivities, study
from ruq_jax.plots.summary import overview
from ruq_jax.plots.tails import exceedance

__all__ = [
    "beta_map",
    "beta_profile",
    "comparison",
    "contour",
    "distribution",
    "error_against_calls",
    "exceedance",
    "fragility",
    "learning",
    "levels",
    "lifetime",
    "overview",
    "plan",
    "prior_and_posterior",
    "sensitivities",
    "stages",
    "study",
]
