"""Sequential Monte Carlo: its error, its forecast of the budget, and the modes that tempering loses."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ruq_jax as ruq
from ruq_jax.methods.sequential import estimator
from tests.support.assertions import assert_share_holds
from tests.support.methods import is_right

KEY = jax.random.key(0)
METHOD = ruq.SequentialMonteCarlo(target_cov=0.1, gradients=False)
INPUTS = ruq.Inputs.standard_normal(2)


def test_the_error_of_sequential_monte_carlo_is_the_scatter_of_its_populations():
    """Whole runs cost too much to repeat, so the populations' unbiased integrals are simulated."""

    def estimate(evidences, passes):
        """Each population has an evidence, and from each pass a failure probability given the data."""
        logs = evidences[None] + passes
        state = types.SimpleNamespace(
            log_sums=jax.nn.logsumexp(jnp.stack([logs, 2 * logs]), axis=1),
            passes=jnp.int32(len(passes)),
            posterior=types.SimpleNamespace(log_integrals=evidences),
            has_mixed=jnp.asarray(True),
        )
        return estimator._estimate(state, 1.0)

    noise = 0.3 * np.random.default_rng(0).standard_normal((1000, 4, 16)) - 0.3**2 / 2
    found = jax.jit(jax.vmap(estimate))(noise[:, 0], noise[:, 1:] + np.log(1e-4))
    half_widths = stats.t.ppf(0.975, found.degrees_of_freedom) * found.cov
    assert_share_holds(np.abs(found.log_pf - np.log(1e-4)) <= half_widths)
    assert np.median(found.cov) < 1.5 * np.std(found.log_pf)


def test_a_light_mode_of_the_posterior_that_holds_much_of_the_failures_is_found():
    """It has 2e-5 of the posterior, so no particle stays there, and 30 % of Pf."""
    entry = ruq.catalog.get("bimodal_update")
    assert is_right(ruq.estimate(KEY, entry.problem, METHOD), entry.reference)


def test_a_correction_that_misses_a_heavy_tail_is_not_taken(monkeypatch):
    """On a hierarchy, the check's normals can take 15 % off a sound estimate, with a small COV."""

    def lowered(key, integrand, outcome, evidence, target_cov, counts, *further):
        return outcome._replace(log_pf=outcome.log_pf - 1), counts

    monkeypatch.setattr(estimator.mode_check, "corrected", lowered)
    entry = ruq.catalog.get("four_branch")
    assert is_right(ruq.estimate(KEY, entry.problem, METHOD), entry.reference)


def test_particles_in_separate_failure_modes_count_as_mixed():
    entry = ruq.catalog.get("four_branch")
    assert is_right(ruq.estimate(KEY, entry.problem, METHOD), entry.reference)


def test_a_failure_mode_on_a_steeper_margin_is_found():
    """It lies opposite the way that the particles take, and holds three quarters of Pf."""
    problem = ruq.Problem(INPUTS, lambda x: jnp.minimum(1000 * (5 + x["u"][0]), 5.2 - x["u"][0]))
    problem = problem.observe(ruq.Measurement("u[1]", value=0.0, std=3.0))
    exact = special.ndtr(-5) + special.ndtr(-5.2)
    assert is_right(ruq.estimate(KEY, problem, METHOD), exact)


@pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")
def test_a_narrow_mode_that_the_particles_never_reach_is_not_ok():
    """Half of the posterior is in a spike, which gains its mass only at the end of the tempering."""

    def log_likelihood(x):
        broad = -jnp.sum((x["u"] + 1) ** 2) / (2 * 0.2**2)
        spike = 2 * jnp.log(200.0) - 2 * jnp.log1p(jnp.sum((x["u"] - 1) ** 2) / (2 * 0.001**2))
        return jnp.logaddexp(broad, spike)

    problem = ruq.Problem(INPUTS, lambda x: x["u"][0] + 1.5).observe(ruq.LogLikelihood(log_likelihood))
    method = ruq.SequentialMonteCarlo(target_cov=0.1)
    assert ruq.estimate(KEY, problem, method).status == ruq.Status.MISSED_MODE


def test_a_budget_that_is_far_too_small_ends_early_and_names_one_that_does():
    problem = ruq.Problem(INPUTS, lambda x: 4.5 - x["u"][0]).observe(
        ruq.Measurement("u[1]", value=1.0, std=0.1)
    )
    with pytest.warns(ruq.EstimateWarning, match="Raise max_calls to about") as caught:
        short = ruq.estimate(
            KEY, problem, ruq.SequentialMonteCarlo(target_cov=0.02, max_calls=200_000, gradients=False)
        )
    assert short.status == ruq.Status.TARGET_NOT_REACHED and short.calls < 50_000
    low, high = short.interval(0.999)
    assert low < special.ndtr(-4.5) < high
    budget = int(re.search(r"about ([\d,]+\d)", str(caught[0].message))[1].replace(",", ""))
    enough = ruq.estimate(
        KEY, problem, ruq.SequentialMonteCarlo(target_cov=0.02, max_calls=budget, gradients=False)
    )
    assert is_right(enough, special.ndtr(-4.5)) and enough.calls > budget / 10


@pytest.mark.parametrize("settings", [{"target_cov": 0}, {"max_calls": 1000}, {"max_calls": 2**31}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ruq.SequentialMonteCarlo(**settings)
