"""A model that closes over a large array gets the result for that array, and not for an earlier one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import ruq_jax as ruq

KEY = jax.random.key(0)
METHOD = ruq.MonteCarlo(samples=8000)
INPUTS = ruq.Inputs({"R": ruq.Normal(mean=5, std=1)})


def directly(table):
    return lambda x: x["R"] - jnp.max(table)


def in_a_jitted_helper_in_a_loop(table):
    helper = jax.jit(lambda r: r - jnp.max(table))
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, r: helper(r), x["R"])


def problem(reading, peak):
    return ruq.Problem(INPUTS, reading(np.linspace(0, peak, 300)))


def assert_right(result, peak):
    assert np.all(np.abs(result.pf / special.ndtr(peak - 5) - 1) < 4 * result.cov)


@pytest.mark.parametrize("reading", [directly, in_a_jitted_helper_in_a_loop])
def test_an_estimate_reads_its_own_table(reading):
    for peak in (3, 4):
        assert_right(ruq.estimate(KEY, problem(reading, peak), METHOD), peak)


def test_a_study_reads_its_own_table():
    for peak in (3, 4):
        assert_right(ruq.replicate(KEY, problem(directly, peak), METHOD, runs=2).results, peak)
