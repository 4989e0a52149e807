import dataclasses
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from experiments import common, geyer_cross_entropy, lectures_cross_entropy
from experiments.geyer_cross_entropy import EXAMPLES, one_of
from tests.support.assertions import RUNS, assert_covers, assert_unbiased

KEY = jax.random.key(0)


def study_of(problem, method, runs):
    """Without the mode check, which would correct what these tests are to find."""
    method = dataclasses.replace(method, check_modes=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ruq.EstimateWarning)
        return ruq.replicate(KEY, problem, method, runs=runs)


def check(name, method, runs=2 * RUNS, allowance=0.0):
    entry = ruq.catalog.get(name)
    study = study_of(one_of(EXAMPLES, name, 2) if name in EXAMPLES else entry.problem, method, runs)
    assert_unbiased(study, entry.reference, allowance, spread=0.2)
    assert_covers(study, entry.reference, 0.92)
    assert np.mean(study.results.ok) > 0.95
    return study


@pytest.mark.parametrize("name", EXAMPLES)
def test_one_gaussian(name):
    check(name, ruq.CrossEntropy())


@pytest.mark.parametrize(("name", "modes"), [("parabola", 2), ("four_branch", 4)])
def test_dbscan_mixture_keeps_every_mode(name, modes):
    study = check(name, ruq.CrossEntropy(family=ruq.GaussianMixture()))
    assert np.median(study.results.details["components"]) == modes
    assert study.summary().cov < 0.08


def test_a_plain_fit_stalls_on_a_plane_and_says_so():
    method = ruq.CrossEntropy(family=ruq.Gaussian(safeguarded=False))
    results = study_of(one_of(EXAMPLES, "linear_2", 2), method, 64).results
    stalled = np.asarray(results.status) == ruq.Status.STALLED
    assert 4 < stalled.sum() < 48
    assert stalled[np.asarray(results.pf) == 0].all()
    assert np.max(results.levels) < method.max_levels / 2


def two_sided(x):
    return 3 - abs(x["u"].sum()) / np.sqrt(x["u"].size)


def test_cones_find_both_halves_in_many_dimensions():
    method = ruq.CrossEntropy(family=ruq.VonMisesFisherMixture(components=2, radius="chi"))
    study = study_of(ruq.Problem(ruq.Inputs.standard_normal(40), two_sided), method, RUNS)
    assert_unbiased(study, 2 * stats.norm.sf(3), spread=0.2)
    assert_covers(study, 2 * stats.norm.sf(3))


def test_a_fixed_radius_estimates_the_share_of_its_sphere_and_gives_no_interval():
    method = ruq.CrossEntropy(family=ruq.VonMisesFisherMixture(components=1, radius="fixed"), samples=2000)
    result = ruq.estimate(KEY, ruq.catalog.get("linear_100").problem, method, keep_samples=True)
    np.testing.assert_allclose(np.linalg.norm(result.failure_samples.standard, axis=1), 10)
    share = stats.beta(49.5, 49.5).sf((1 + 3.5 / 10) / 2)
    assert abs(result.pf / share - 1) < 4 * result.cov < 0.3
    assert result.interval() == (0, 1)


def test_degenerate_weights_are_reported():
    results = study_of(ruq.catalog.get("linear_60").problem, ruq.CrossEntropy(samples=100), 8).results
    assert not np.any(results.ok)


@pytest.mark.slow
def test_improved_method_keeps_the_mode_that_only_the_data_favour():
    check("bimodal_update", ruq.ImprovedCrossEntropy())


def test_samples_history_and_evidence_with_data():
    problem = ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: 3 - x["u"][0]).observe(
        ruq.Measurement(lambda x: x["u"][0], value=1.0, std=1.0), ruq.Inequality(lambda x: 2 - x["u"][1])
    )
    result = ruq.estimate(KEY, problem, ruq.CrossEntropy(), keep_samples=True, keep_history=True)
    assert result.ok
    assert abs(result.pf / stats.norm.sf(3, 0.5, 0.5**0.5) - 1) < 4 * result.cov < 0.4
    assert abs(result.log_evidence - stats.norm.logpdf(1, 0, 2**0.5) - stats.norm.logsf(2)) < 4 * result.cov
    posterior = result.posterior_samples
    mean = np.exp(posterior.log_weights) @ np.asarray(posterior.standard)
    np.testing.assert_allclose(mean, [0.5, stats.truncnorm(2, np.inf).mean()], atol=0.15)
    history = jax.tree.map(lambda rows: np.asarray(rows)[np.asarray(result.history.used)], result.history)
    np.testing.assert_allclose(history.g, 3 - history.points[:, 0], atol=1e-12)
    assert history.threshold[-1] == 0 and history.likelihood_power[-1] == 1
    assert history.proposal.means[-1, 0, 0] > 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ruq.CrossEntropy(family=ruq.Gaussian), "with the brackets"),
        (lambda: ruq.CrossEntropy(quantile=1), "quantile"),
        (lambda: ruq.CrossEntropy(samples=100, quantile=0.001), "something to fit"),
        (lambda: ruq.CrossEntropy(samples=1e3), "whole number"),
        (lambda: ruq.ImprovedCrossEntropy(weight_cov=0), "weight_cov"),
        (lambda: ruq.GaussianMixture(components=0), "components"),
        (lambda: ruq.VonMisesFisherMixture(radius="gamma"), "nakagami"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_experiments(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(common, "OUTPUT", tmp_path)
    geyer_cross_entropy.main(["errors", "figures_3_4", "--quick"])
    assert "(2.99)" in capsys.readouterr().out
    assert (tmp_path / "geyer-series.png").exists()
    lectures_cross_entropy.main(["gaussian", "--quick"])
    assert "| parabola | Gaussian |" in capsys.readouterr().out
