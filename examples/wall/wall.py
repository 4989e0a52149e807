"""A pipe wall that corrodes once its coating has failed. Thicknesses are in mm, and times in years."""

import jax.numpy as jnp

import ruq_jax as ruq

inputs = ruq.Inputs(
    {
        "rate": ruq.LogNormal(mean=0.1, cov=0.5),  # The loss of thickness in a year.
        "coating": ruq.LogNormal(mean=5, cov=0.4),  # The life of the coating.
        "strength": ruq.LogNormal(mean=1, cov=0.08),  # The burst pressure of one mm, in MPa.
        "pressure": ruq.Gumbel(mean=5, std=0.5),  # One year's highest.
        "t": 0.0,  # The age, which the analysis sets.
    }
)


def corrosion(x):
    return {"thickness": 12 - x["rate"] * jnp.maximum(x["t"] - x["coating"], 0)}


problem = ruq.Problem(inputs, lambda x: x["strength"] * x["thickness"] - x["pressure"], model=corrosion)
units = {"rate": "mm/a", "coating": "a", "strength": "MPa/mm", "pressure": "MPa", "thickness": "mm", "t": "a"}
gauge = ruq.Inspection("thickness", cost=1, std=0.3)
