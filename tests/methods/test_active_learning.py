"""ActiveLearning: its estimates and intervals, its statuses, and the calls that it reuses."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import ruq_jax as ruq
from experiments.active_learning import Shifted
from ruq_jax import Status
from ruq_jax.methods.active_learning import audit
from tests.support.methods import one_by_one

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
unwarned = pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")

KEY = jax.random.key(0)
METHOD = ruq.ActiveLearning()
PLANE = ruq.Inputs.standard_normal(2)
PARABOLA = ruq.catalog.get("parabola")


def holds(result, reference, level=0.999):
    low, high = result.interval(level)
    return (low <= reference) & (reference <= high)


class Solver:
    """ln stress = (a + b) / 4 and strain = a. It notes its calls, and can be stopped as by Ctrl-C."""

    def __init__(self, stop_after=np.inf):
        self.points = []
        self.stop_after = stop_after

    def __call__(self, x):
        if len(self.points) >= self.stop_after:
            raise KeyboardInterrupt
        self.points.append((x["a"], x["b"]))
        return {"stress": x["factor"] * np.exp((x["a"] + x["b"]) / 4), "strain": x["a"]}


def overstress(x):
    return np.e - x["stress"]


def stressed(solver=None, factor=1.0, mean=0.0, **options):
    inputs = ruq.Inputs({"a": ruq.Normal(mean=mean, std=1), "b": ruq.Normal(mean=0, std=1), "factor": factor})
    return ruq.Problem(inputs, overstress, ruq.BlackBox(solver or Solver(), ["stress", "strain"], **options))


STRESSED = ndtr(-4 / np.sqrt(2))
INSPECTION = ruq.Measurement("strain", value=1.0, std=1.0)
INSPECTED = ndtr(-3.5 / np.sqrt(1.5))


@functools.cache
def first_result():
    return ruq.estimate(KEY, stressed(), METHOD)


def reused(result):
    return np.sum(result.details["training_purposes"] == 0)


def test_few_calls_give_the_target_error():
    results = one_by_one(PARABOLA.problem, METHOD, runs=10).results
    assert results.ok.all() and results.calls.mean() <= 80
    assert np.sqrt(np.mean((results.pf / PARABOLA.reference - 1) ** 2)) < 0.024
    assert holds(results, PARABOLA.reference, 0.9999).all()


@pytest.mark.slow
def test_the_reported_error_is_the_scatter_of_the_runs():
    entry = ruq.catalog.get("four_branch")
    results = one_by_one(entry.problem, METHOD, runs=24).results
    scores = (results.pf / entry.reference - 1) / results.cov
    normal_scores = stats.norm.ppf(stats.t.cdf(scores, results.error_terms.count))
    assert np.sum(normal_scores**2) < stats.chi2.isf(1e-4, len(scores))


def test_the_interval_claims_no_more_degrees_of_freedom_than_the_replicates_give(monkeypatch):
    """With an exact surrogate all error comes from sampling it, and the scatter of a few replicates measures that."""
    sample = mock.Mock(wraps=audit.importance_sample)
    monkeypatch.setattr(audit, "importance_sample", sample)
    result = ruq.estimate(KEY, ruq.catalog.get("four_branch").problem, METHOD)
    assert 20 <= result.error_terms.count < sample.call_args.args[1].scheme.replicates


def test_a_small_budget_means_the_same_in_a_study_and_says_so_where_it_cannot():
    method = ruq.Auto(target_cov=0.1, max_calls=1000)
    alone = ruq.estimate(KEY, PARABOLA.problem, method)
    study = ruq.replicate(KEY, PARABOLA.problem, method, runs=2)
    assert [alone.strategy, *study.results.strategy] == ["active learning"] * 3
    with pytest.warns(UserWarning, match="learn a surrogate.*Auto samples here"):
        jax.eval_shape(lambda key: ruq.estimate(key, PARABOLA.problem, method).pf, KEY)


@unwarned
@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_the_audit_corrects_a_confident_and_wrong_surrogate(factor):
    results = one_by_one(PARABOLA.problem, Shifted(factor=factor), runs=4).results
    np.testing.assert_allclose(
        np.exp(results.details["surrogate_log_pf"]) / PARABOLA.reference, factor, rtol=0.1
    )
    assert holds(results, PARABOLA.reference, 0.95).all() and not results.ok.any()
    assert abs(results.pf.mean() / PARABOLA.reference - 1) < 0.1


CASES = {
    "rare": (ruq.Problem(PLANE, lambda x: 6 - x["u"][0]), ndtr(-6)),
    "system": (ruq.catalog.get("four_branch").problem, ruq.catalog.get("four_branch").reference),
    "vector": (ruq.Problem(PLANE, lambda x: jnp.array([2.0, 4.0]) - x["u"]), ndtr(-np.array([2.0, 4.0]))),
    "hidden mode": (
        ruq.Problem(PLANE, lambda x: jnp.minimum(5.5 + x["u"][0], 30 * (3.5 - x["u"][0]))),
        ndtr(-3.5) + ndtr(-5.5),
    ),
    "inequality": (
        ruq.Problem(PLANE, lambda x: 2 - x["u"][0]).observe(ruq.Inequality(lambda x: 1 - x["u"][0])),
        ndtr(-2) / ndtr(-1),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_kinds_of_problem(name):
    problem, reference = CASES[name]
    result = ruq.estimate(KEY, problem, METHOD)
    assert result.ok.all() and holds(result, reference).all()


def test_certain_failure_is_one():
    assert ruq.estimate(KEY, ruq.Problem(PLANE, lambda x: x["u"][0] - 5000), METHOD).pf == 1


def test_measured_responses_give_the_posterior_the_evidence_and_samples():
    result = ruq.estimate(KEY, stressed().observe(INSPECTION), METHOD, keep_samples=True)
    assert result.ok and holds(result, INSPECTED)
    assert abs(result.log_evidence - (-0.25 - np.log(4 * np.pi) / 2)) < 0.03
    samples = result.posterior_samples
    assert abs(np.exp(samples.log_weights) @ samples.values["a"] - 0.5) < 0.06


@unwarned
def test_calls_come_in_batches_and_stay_within_the_budget():
    sizes = []

    def solver(x):
        sizes.append(len(x["u"]))
        return {"g": 3 - x["u"][:, 0] + np.sin(3 * x["u"][:, 1])}

    problem = ruq.Problem(PLANE, lambda x: x["g"], ruq.BlackBox(solver, ["g"], vectorized=True))
    result = ruq.estimate(KEY, problem, ruq.ActiveLearning(target_cov=0.005, max_calls=50))
    assert result.calls == sum(sizes) == 50 and not result.ok
    assert max(sizes) == np.median(sizes) == 4


def test_a_study_repeats_single_runs():
    results = ruq.replicate(KEY, PARABOLA.problem, METHOD, runs=2).results
    assert results.log_pf[0] != results.log_pf[1]
    assert ruq.estimate(ruq.Study(results)[1].key, PARABOLA.problem, METHOD).log_pf == results.log_pf[1]


def test_a_saved_result_supplies_training_points_for_new_data_and_distributions(tmp_path):
    ruq.save(tmp_path / "first.npz", first_result())
    loaded = ruq.load(tmp_path / "first.npz")
    assert loaded.method == METHOD
    for problem, reference in [
        (stressed().observe(INSPECTION), INSPECTED),
        (stressed(mean=0.5), ndtr(-3.5 / 2**0.5)),
    ]:
        result = ruq.estimate(jax.random.key(1), problem, METHOD, loaded)
        assert result.ok and holds(result, reference)
        assert reused(result) == loaded.calls > result.calls


def test_a_warm_start_from_a_changed_model_is_noticed():
    with pytest.warns(ruq.EstimateWarning, match="values of stress, so"):
        result = ruq.estimate(KEY, stressed(factor=np.exp(0.1)), METHOD, first_result())
    assert result.ok and holds(result, ndtr(-3.6 / np.sqrt(2)))


@pytest.mark.parametrize("stop_after", [2, 18, 35])
def test_a_killed_run_resumes_from_its_journal_and_repeats_no_call(tmp_path, stop_after):
    journal = tmp_path / "calls.jsonl"
    with pytest.raises(KeyboardInterrupt):
        ruq.estimate(KEY, stressed(Solver(stop_after), journal=journal), METHOD)
    solver = Solver()
    with pytest.warns(UserWarning, match="changed solver"):
        problem = stressed(solver, journal=journal, accept_changed_solver=True)
    result = ruq.estimate(KEY, problem, METHOD)
    assert result.log_pf == first_result().log_pf
    assert result.calls == len(solver.points) == first_result().calls - stop_after


def test_a_journal_supplies_training_points_for_any_key_and_a_repeated_run_is_free(tmp_path):
    problem = stressed(journal=tmp_path / "calls.jsonl")
    paid = ruq.estimate(KEY, problem, METHOD).calls
    for key in (KEY, jax.random.key(1)):
        result = ruq.estimate(key, problem.observe(INSPECTION), METHOD)
        assert result.ok and holds(result, INSPECTED)
        assert reused(result) == paid and result.calls < first_result().calls
        again = ruq.estimate(key, problem.observe(INSPECTION), METHOD)
        assert again.calls == 0 and again.log_pf == result.log_pf
        paid += result.calls
    other_constant = stressed(factor=np.exp(0.1)).replace(model=problem.model)
    assert reused(ruq.estimate(KEY, other_constant, METHOD)) == 0


@unwarned
@pytest.mark.parametrize("crashes_above, is_narrow", [(4.5, True), (2.0, False)])
def test_failed_calls_widen_the_interval_by_their_probability(crashes_above, is_narrow):
    problem = ruq.Problem(PLANE, lambda x: jnp.where(x["u"][1] > crashes_above, jnp.nan, 2.5 - x["u"][0]))
    result = ruq.estimate(KEY, problem, ruq.ActiveLearning(max_calls=100))
    low, high = result.interval()
    assert result.status == (Status.INVALID_MODEL_OUTPUT if result.invalid_calls else Status.OK)
    assert low <= ndtr(-2.5) * ndtr(crashes_above) and 1 - ndtr(2.5) * ndtr(crashes_above) <= high
    assert (high < 2 * low) == is_narrow


@unwarned
@pytest.mark.parametrize(
    "limit_state, status",
    [(lambda x: jnp.nan * x["u"][0], Status.INVALID_MODEL_OUTPUT), (lambda x: 1.0, Status.NO_FAILURE_FOUND)],
)
def test_nothing_to_learn_gives_no_interval(limit_state, status):
    result = ruq.estimate(KEY, ruq.Problem(PLANE, limit_state), ruq.ActiveLearning(max_calls=60))
    assert result.status == status and result.interval() == (0, 1)


def test_bad_requests_are_refused():
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(lambda key: ruq.estimate(key, PARABOLA.problem, METHOD).pf)(KEY)
    with pytest.raises(ValueError, match="keeps no training points"):
        ruq.estimate(KEY, stressed(), METHOD, first_result().replace(details={}))
    with pytest.raises(ValueError, match="from another problem"):
        ruq.estimate(KEY, PARABOLA.problem, METHOD, first_result())
    for settings in ({"max_calls": 10}, {"batch_size": 0}, {"batch_size": 200}, {"target_cov": 2}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            ruq.ActiveLearning(**settings)
