"""A concrete deck of 40 m by 10 m, whose cover a front passes. Depths are in mm, and times in years."""

import jax.numpy as jnp

import ruq_jax as ruq

centres = [(0.2 + 0.4 * along, 0.25 + 0.5 * across) for along in range(100) for across in range(20)]
inputs = ruq.Inputs(
    {
        "cover": ruq.RandomField(ruq.LogNormal(mean=50, cov=0.2), places=centres, length=4),
        "k": ruq.LogNormal(mean=18, cov=0.2),  # The depth of the front in year 30.
        "t": 30.0,
    }
)


def cover_left(x):
    return x["cover"] - x["k"] * jnp.sqrt(x["t"] / 30)


problem = ruq.Problem(inputs, cover_left)
repair = ruq.Problem(inputs, ruq.failed_share(cover_left, 0.1))
units = {"cover": "mm", "k": "mm", "t": "years"}
