"""Monte Carlo, importance sampling, subset simulation and Straub's inequality, checked over many runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import ruq_jax as ruq
from experiments import common, form, straub_spatial, tables
from ruq_jax import Status
from tests.support.assertions import RUNS, assert_covers

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")


def assert_unbiased_with_honest_intervals(study, reference, bias=0.0):
    """The bias is within four standard errors, and the intervals hold."""
    summary = study.summary(reference)
    assert np.all(np.abs(summary.bias) < bias + 4 * summary.cov / np.sqrt(summary.runs)), summary
    assert_covers(study, reference)
    return summary


def _plane(x):
    return x["limit"] - x["u"][0]


def plane(limit):
    return ruq.Problem(ruq.Inputs({"u": ruq.Normal(mean=np.zeros(2), std=1), "limit": limit}), _plane)


def test_monte_carlo_stops_at_its_target_or_says_that_it_could_not():
    method = ruq.MonteCarlo(target_cov=0.1, samples=30_001)
    study = ruq.replicate(KEY, plane(2.0), method, runs=400)
    summary = assert_unbiased_with_honest_intervals(study, ndtr(-2), bias=0.01)
    assert np.all(study.results.ok & (study.results.cov <= 0.1))
    assert summary.calls < 100 / ndtr(-2) + 1000
    short = ruq.replicate(KEY, plane(3.0), method, runs=400).results
    assert np.all(short.status == Status.TARGET_NOT_REACHED) and np.all(short.calls == 30_001)
    none = ruq.replicate(KEY, plane(9.0), method, runs=400).results
    np.testing.assert_allclose(none.interval()[1], 3.84 / 30_001, rtol=0.01)


def test_a_count_beyond_int32_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        ruq.estimate(KEY, plane(2.0), ruq.MonteCarlo(samples=3_000_000_000))


def test_weighted_monte_carlo_is_honest_with_few_effective_points():
    for std, all_ok in ((0.5, True), (0.003, False)):
        problem = plane(1.0).observe(ruq.Measurement("u[1]", value=1.0, std=std))
        study = ruq.replicate(KEY, problem, ruq.MonteCarlo(samples=2000), runs=300)
        assert_unbiased_with_honest_intervals(study, ndtr(-1))
        assert np.all(study.results.ok) if all_ok else not np.any(study.results.ok)


def test_a_full_reservoir_still_stands_for_all_points():
    problem = plane(0.0).observe(ruq.Measurement("u[0]", value=2.0, std=1.0))
    result = ruq.estimate(KEY, problem, ruq.MonteCarlo(samples=60_000), keep_samples=True)
    weights, values = np.exp(result.posterior_samples.log_weights), result.posterior_samples.values["u"][:, 0]
    assert len(weights) == 10_000 and 1 / (weights @ weights) > 9000
    assert abs(weights @ values - 1) < 4 * np.sqrt(0.5 * (1 / 9000 + 1 / result.details["effective_samples"]))
    # The best of so many points all but attains the peak, which is Straub's Eq. 18.
    np.testing.assert_allclose(result.details["log_c"], np.log(2 * np.pi) / 2, atol=1e-4)


@pytest.mark.parametrize(("constant", "share"), [({}, 1.0), ({"c": np.sqrt(np.pi / 2)}, 0.5)])
def test_the_equivalent_inequality_keeps_the_posterior(constant, share):
    problem = plane(1.5).observe(ruq.Measurement("u[0]", value=1.0, std=1.0), ruq.Bound("u[1]", at_most=0))
    study = ruq.replicate(KEY, ruq.as_inequality(problem, **constant), ruq.MonteCarlo(samples=2000), runs=200)
    assert_unbiased_with_honest_intervals(study, ndtr(-np.sqrt(2)))
    accepted = share * np.exp(-0.25) / np.sqrt(2) / 2
    assert abs(np.mean(np.exp(study.results.log_evidence)) - accepted) < 4 * np.sqrt(accepted / 400_000)


def test_as_inequality_says_what_it_lacks():
    measured = plane(1.0).observe(ruq.Measurement("u[0]", value=1, std=1))
    for problem, settings, message in (
        (plane(1.0), {}, "no measurement"),
        (plane(1.0).observe(ruq.LogLikelihood("u[0]")), {}, "no known maximum"),
        (measured, {"auxiliary": "u"}, "is taken"),
        (measured, {"c": -1}, "positive"),
        (measured, {"c": 1, "log_c": 0}, "either"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            ruq.as_inequality(problem, **settings)


def test_importance_sampling_covers_every_cut_set():
    entry = ruq.catalog.get("cantilever_bar")
    study = ruq.replicate(
        KEY, entry.problem, ruq.ImportanceSampling(target_cov=0.1, starts=2, check_modes=False), runs=RUNS
    )
    assert assert_unbiased_with_honest_intervals(study, entry.reference, bias=0.01).calls < 1000
    assert np.all(study.results.details["design_count"] == 3)


def test_one_call_gives_every_place_of_the_measured_field():
    entry = ruq.catalog.get("gaussian_process_a")
    result = ruq.estimate(KEY, entry.problem, ruq.ImportanceSampling(samples=20_000, starts=1))
    assert entry.reference.min() < 1e-9 and np.all(result.ok) and np.all(result.cov < 0.3)
    assert np.all(np.abs(result.log_pf - np.log(entry.reference)) < 4.5 * result.cov)


def test_a_given_sphere_needs_no_gradients_in_many_dimensions():
    problem = ruq.Problem(ruq.Inputs.standard_normal(50), lambda x: 10 - jnp.linalg.norm(x["u"]))
    method = ruq.ImportanceSampling(samples=500, proposal=ruq.OutsideSphere(radius=10), check_modes=False)
    result = ruq.estimate(KEY, problem, method)
    np.testing.assert_allclose(result.pf, jax.scipy.special.gammaincc(25, 50), rtol=2e-3)
    assert result.gradient_calls == 0


def test_a_proposal_of_the_wrong_shape_is_refused():
    proposal = ruq.CustomProposal(sample=lambda key: jnp.zeros(3), log_prob=jnp.sum)
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        ruq.estimate(KEY, plane(1.0), ruq.ImportanceSampling(proposal=proposal))


def test_a_proposal_sees_the_current_values_of_what_it_reads():
    shift = np.zeros(2)
    proposal = ruq.CustomProposal(
        sample=lambda key: shift + jax.random.normal(key, (2,)),
        log_prob=lambda u: jax.scipy.stats.norm.logpdf(u, shift),
    )
    method = ruq.ImportanceSampling(samples=500, proposal=proposal)
    assert ruq.estimate(KEY, plane(5.0), method).status == Status.NO_FAILURE_FOUND
    shift[0] = 5
    result = ruq.estimate(KEY, plane(5.0), method)
    assert result.ok and abs(result.pf / ndtr(-5) - 1) < 4 * result.cov


def test_the_subset_cov_counts_the_correlation():
    entry = ruq.catalog.get("parabola")
    study = ruq.replicate(KEY, entry.problem, ruq.SubsetSimulation(check_modes=False), runs=200)
    summary = assert_unbiased_with_honest_intervals(study, entry.reference)
    # Independent points would give 0.14.
    assert summary.reported_cov > 0.18
    assert summary.reported_cov == pytest.approx(summary.cov, rel=4 / np.sqrt(400))


def test_bus_lowers_a_constant_that_is_too_large():
    method, std = ruq.BUS(samples=500, p0=0.2, c=1.0, check_modes=False), 0.2
    problem = plane(2.4).observe(ruq.Measurement("u[0]", value=2.0, std=std))
    study = ruq.replicate(KEY, problem, method, runs=RUNS)
    variance = 1 + std**2
    assert_unbiased_with_honest_intervals(study, ndtr((2 / variance - 2.4) * np.sqrt(variance) / std))
    np.testing.assert_allclose(np.exp(study.results.details["log_c"]), std * np.sqrt(2 * np.pi), rtol=0.01)
    ratios = np.exp(study.results.log_evidence + 2 / variance) * np.sqrt(2 * np.pi * variance)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(RUNS)
    wide = ruq.replicate(
        KEY, plane(2.4).observe(ruq.Measurement("u[0]", value=2.0, std=1.0)), method, runs=RUNS
    )
    np.testing.assert_allclose(wide.results.details["log_c"], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (ruq.MonteCarlo, {"samples": 1e6}),
        (ruq.MonteCarlo, {"target_cov": 5}),
        (ruq.ImportanceSampling, {"proposal": "sphere"}),
        (ruq.OutsideSphere, {"radius": -1}),
        (ruq.SubsetSimulation, {"samples": 19}),
        (ruq.SubsetSimulation, {"p0": 1}),
        (ruq.BUS, {"c": 0}),
    ],
)
def test_bad_settings_are_refused(kind, settings):
    with pytest.raises((TypeError, ValueError), match=next(iter(settings))):
        kind(**settings)


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        (form, "2.9057, 3.0943"),
    ],
)
def test_the_experiment_runs(script, expected, capsys):
    script.main(["--quick"])
    assert expected in capsys.readouterr().out


def test_shinozukas_box_misses_what_lies_outside_it(capsys):
    tables.main(["box", "--quick"])
    cells = capsys.readouterr().out.splitlines()[-1].split("|")
    bias = float(cells[3])
    assert bias == pytest.approx(-float(cells[-2]), abs=2) and bias < -30


def test_straubs_figure_is_drawn(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(common, "OUTPUT", tmp_path)
    straub_spatial.main(["rejection", "--quick"])
    sampled, exact = map(float, capsys.readouterr().out.splitlines()[-1].split("|")[2:4])
    assert abs(sampled - exact) < 4 * np.sqrt(exact / 4000)
    assert (tmp_path / "straub-figure-1.png").stat().st_size > 0
