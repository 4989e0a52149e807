import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from ruq_jax.markov import tempering
from ruq_jax.markov.tempering import Temperature
from ruq_jax.problem.integrand import Values

U = np.random.default_rng(0).normal(size=(2, 2000))


@jax.jit
def first_step(g, log_likelihood):
    values = Values(g, log_likelihood, None, None, jnp.zeros(len(g), bool))
    return tempering.advance(values, Temperature.start(), jnp.zeros(len(g)), 1.0)


def cov(weights):
    return weights.std() / weights.mean()


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_indicator_takes_half_of_the_cov_and_the_likelihood_the_rest(scale):
    g, log_likelihood = scale * (4 - U[0]), -50 * (U[1] - 1) ** 2
    found = first_step(g, log_likelihood)
    smoothed = special.ndtr(-found.sharpness * g)
    assert cov(smoothed) == pytest.approx(0.5, rel=0.02)
    assert cov(smoothed * np.exp(found.power * log_likelihood)) == pytest.approx(1.0, rel=0.02)


def test_an_easy_path_is_finished_in_one_step():
    found = first_step(-2 - U[0], -0.01 * U[1] ** 2)
    assert (found.sharpness, found.power) == (np.inf, 1)


@pytest.mark.parametrize("g", [np.ones(2000), np.zeros(2000), np.full(2000, np.inf), np.exp(30 * U[0])])
def test_flat_infinite_and_wild_limit_states_give_no_nan(g):
    assert not np.isnan(first_step(g, np.where(U[1] > 0, 0, -np.inf))).any()
