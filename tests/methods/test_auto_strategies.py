"""Auto on surveys, ridges, hierarchies and many modes: one run for each strategy, against exact values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ruq_jax as ruq
from experiments.invented import surveys
from ruq_jax.results.status import Status
from tests.support.methods import is_right, one_by_one

KEY = jax.random.key(0)
METHOD = ruq.Auto(target_cov=0.05)
READINGS = 1.3 * np.sin(np.arange(1, 61))


@pytest.fixture(scope="module")
def survey():
    entry = ruq.catalog.get("survey_60")
    return entry, ruq.estimate(KEY, entry.problem, METHOD, keep_samples=True)


def test_a_survey_is_whitened_and_gives_the_evidence_and_the_posterior(survey):
    entry, result = survey
    assert is_right(result, entry.reference) and result.calls + 3 * result.gradient_calls < 30_000
    assert result.strategy == "whitened" and "whitened" in repr(result)
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(READINGS, 0, 1.01**0.5).sum(), abs=4 * 0.05)
    weights = np.exp(result.posterior_samples.log_weights)
    error = 0.1 * np.sqrt(weights @ weights)
    np.testing.assert_allclose(
        weights @ result.posterior_samples.values["x"], READINGS / 1.01, atol=5 * error
    )


@pytest.mark.slow
def test_a_saved_survey_is_a_warm_start_for_a_bound(survey, tmp_path):
    entry, result = survey
    ruq.save(tmp_path / "survey.npz", result)
    mean, std = READINGS / 1.01, 101**-0.5
    bounded = entry.problem.observe(ruq.Bound("x[0]", at_most=mean[0]))
    first = np.linspace(-8, 0, 4001)
    weights = stats.norm.pdf(first)
    reference = weights @ special.ndtr((first - 3.5 * 60**0.5) / 59**0.5) / weights.sum()
    assert mean.sum() + 3.5 * std * 60**0.5 == pytest.approx(0.619869 * 60**0.5, rel=1e-5)
    assert is_right(ruq.estimate(KEY, bounded, METHOD, ruq.load(tmp_path / "survey.npz")), reference)


def test_a_survey_has_derivatives(survey):
    found = ruq.sensitivity(KEY, survey[0].problem, METHOD)
    exact = -stats.norm.pdf(3.5) / special.ndtr(-3.5) * 101**0.5
    assert found.derivatives["threshold"] == pytest.approx(exact, abs=4 * found.standard_errors["threshold"])


@pytest.mark.slow
def test_a_survey_needs_no_gradients(survey):
    entry, _ = survey
    result = ruq.estimate(KEY, entry.problem, ruq.Auto(target_cov=0.05, gradients=False))
    assert is_right(result, entry.reference) and result.gradient_calls == 0


def test_both_modes_of_a_surveyed_posterior_count(survey):
    """The first reading is of a square, so x[0] is near 1 or -1."""
    problem = ruq.Problem(
        survey[0].problem.inputs, lambda x: 0.25 + 0.1 * x["x"][0] - x["x"][1] + READINGS[1]
    )
    problem = problem.observe(
        ruq.Measurement(lambda x: x["x"][1:], value=READINGS[1:], std=0.1),
        ruq.Measurement(lambda x: x["x"][0] ** 2, value=1.0, std=0.1),
    )
    first = np.linspace(-3, 3, 6001)
    weights = stats.norm.pdf(first) * stats.norm.pdf(first**2, 1, 0.1)
    failing = stats.norm.sf(0.25 + 0.1 * first + READINGS[1], READINGS[1] / 1.01, 101**-0.5)
    assert is_right(ruq.estimate(KEY, problem, METHOD), weights @ failing / weights.sum())


def test_a_precise_gauge_is_followed_along_its_ridge():
    entry = ruq.catalog.get("product_gauge")
    # The ridge's Jacobian changes Pf by under a tenth here, which a coarser target would not show.
    result = ruq.estimate(KEY, entry.problem, ruq.Auto(target_cov=0.015))
    assert is_right(result, entry.reference) and result.strategy == "ridge"


def test_a_hierarchy_is_tempered_and_a_short_budget_gets_a_remedy():
    problem, reference = surveys.batch(20, 0.5, 21.0, 0.4)
    result = ruq.estimate(KEY, problem, ruq.Auto(target_cov=0.1, max_calls=2_000_000))
    assert is_right(result, reference) and result.strategy == "sequential Monte Carlo"
    assert result.calls + 3 * result.gradient_calls <= 2_000_000
    short = result.replace(status=np.int32(Status.TARGET_NOT_REACHED), cov=np.float64(0.2))
    # Half the COV takes four times the calls, and the remedy doubles that.
    short = short.replace(calls=np.int64(1_000_000), gradient_calls=np.int64(250_000))
    assert "Raise max_calls to about 20,000,000" in short.message
    in_float32 = result.replace(status=np.int32(Status.DEGENERATE_WEIGHTS), log_pf=np.float32(-5))
    assert "float64" in in_float32.message and "BUS" not in in_float32.message


@pytest.mark.slow
def test_the_default_budget_ends_early_on_a_hierarchy_and_names_a_larger_one():
    problem, _ = surveys.batch(20, 0.5, 21.0, 0.4)
    with pytest.warns(ruq.EstimateWarning, match=r"Raise max_calls to (about )?\d+,\d{3},\d{3}"):
        result = ruq.estimate(KEY, problem)
    assert not result.ok and result.calls + 3 * result.gradient_calls < 100_000


def test_equal_members_get_equal_shares_and_are_named():
    entry = ruq.catalog.get("series_60")
    result = ruq.estimate(KEY, entry.problem)
    assert is_right(result, entry.reference) and result.strategy == "design points"
    shares = np.asarray(result.details["mode_shares"])
    error = np.sqrt(1 / 60 / result.details["effective_size"])
    np.testing.assert_allclose(shares, 1 / 60, atol=4 * error)
    weakest = np.argmin(result.details["mode_points"]["R"][0])
    assert f"near R[{weakest}] = " in repr(result) and "further modes" in repr(result)


def test_the_target_applies_to_a_small_survival_probability():
    problem = ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: jnp.prod(x["u"]) - 8)
    study = one_by_one(problem, METHOD, 30)
    errors = -np.expm1(study.results.log_pf) / 4.419e-5 - 1
    reported = study.results.cov / -np.expm1(study.results.log_pf)
    assert np.all(study.results.ok) and np.all(np.abs(errors) <= 4 * reported)
    assert np.sqrt(np.mean(errors**2)) <= 0.05 * np.sqrt(stats.chi2.ppf(1 - 1e-4, 30) / 30)
