"""BlackBox's inputs, retries and on_failure."""

import collections
import os
import threading
from concurrent import futures

import jax
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from ruq_jax.problem import crashes
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.revision import current
from ruq_jax.scheduling.fingerprints import fingerprint
from tests.support import solvers

INPUTS = ruq.Inputs(dict.fromkeys("ab", ruq.Normal(mean=0, std=1)))
PF = stats.norm.sf(np.sqrt(2))
KEY = jax.random.key(0)
MONTE_CARLO = ruq.MonteCarlo(samples=3000)


def problem_of(function, **settings):
    return ruq.Problem(INPUTS, lambda x: x["g"], ruq.BlackBox(function, ["g"], **settings))


def solve(box, values):
    rows = np.array(values, float)[:, None]
    return box._solve({"a": ()}, rows, np.ones(len(rows), bool))[0][:, 0]


def crashing(rate, seen=None):
    """The later digits of ``a`` decide, so a point that has crashed would crash again."""

    def solver(x):
        if seen is not None:
            seen.append(x)
        if abs(x["a"]) * 1e6 % 1 < rate(x):
            raise ArithmeticError("no mesh")
        return solvers.margin(x)

    return solver


def test_only_the_named_inputs_reach_the_solver_and_identify_a_call(tmp_path):
    seen = []

    def solver(x):
        seen.append(x)
        return {"g": x["a"]}

    ruq.BlackBox(solver, ["g"], journal=tmp_path / "journal")({"a": 1, "b": 5})
    problem = problem_of(solver, inputs=["a"], journal=tmp_path / "journal")
    integrand = Integrand(problem)
    values, counts = integrand.evaluate(np.array([[1.0, 2, 2], [7, 8, 9]]), integrand.new_counts())
    assert values.g.tolist() == [1, 2, 2] and counts.paid_calls == 1
    assert problem.model({"a": 2, "c": 0}) == {"g": 2}
    assert seen[1:] == [{"a": 1}, {"a": 2}]  # The first is the journal's spot check.


@pytest.mark.parametrize("where", ["here", "vectorized", "threads"])
def test_retries_repeat_only_failed_calls_and_record_the_last_outcome(tmp_path, where):
    attempts = collections.Counter()

    def failing_a_times(a):
        attempts[a] += 1
        return np.nan if attempts[a] <= a else a

    with futures.ThreadPoolExecutor(2) as pool:
        box = ruq.BlackBox(
            lambda x: {"g": [failing_a_times(a) for a in np.atleast_1d(x["a"]).tolist()]},
            ["g"],
            vectorized=where == "vectorized",
            executor=pool if where == "threads" else None,
            retries=2,
            journal=tmp_path / "journal",
        )
        np.testing.assert_array_equal(solve(box, range(4)), [0, 1, 2, np.nan])
    assert attempts == {0: 1, 1: 2, 2: 3, 3: 3} and len(box.failures) == 1
    assert len((tmp_path / "journal").read_text().splitlines()) == 5


def test_a_call_that_ends_its_worker_is_retried(tmp_path):
    def solver(x):
        if not (tmp_path / "crashed").exists():
            (tmp_path / "crashed").touch()
            os._exit(1)
        return {"g": 1}

    assert ruq.BlackBox(solver, ["g"], workers=1, retries=1)({"a": 0}) == {"g": 1}


def test_failures_that_merely_finish_first_do_not_stop_the_analysis():
    has_reached_the_last = threading.Event()

    def solver(x):
        if x["a"] == 19:
            has_reached_the_last.set()
        return {"g": has_reached_the_last.wait(60) if x["a"] == 0 else np.nan}

    with futures.ThreadPoolExecutor(2) as pool:
        assert solve(ruq.BlackBox(solver, ["g"], executor=pool, on_failure="ignore"), range(20))[0] == 1


def test_a_solver_that_never_works_is_not_taken_for_certain_failure():
    with pytest.raises(RuntimeError, match=r"(?s)first 5 calls.*KeyError: 'A'"):
        solve(ruq.BlackBox(lambda x: {"g": x["A"]}, ["g"], on_failure="failure"), range(9))


def test_one_bad_point_does_not_make_its_whole_batch_collapse():
    box = ruq.BlackBox(
        lambda x: {"g": [1 / a for a in x["a"].tolist()]}, ["g"], vectorized=True, on_failure="failure"
    )
    np.testing.assert_array_equal(solve(box, [1, 0, 2]), [1, np.nan, 0.5])


def test_a_crash_can_mean_collapse_with_data_on_the_inputs_only():
    problem = problem_of(crashing(lambda x: x["a"] + x["b"] < -1), on_failure="failure")
    result = ruq.estimate(KEY, problem.observe(ruq.Measurement("a", value=0, std=1)), MONTE_CARLO)
    exact = stats.norm.sf(np.array([1, 2]) / np.sqrt(1.5)).sum()
    assert result.ok and result.invalid_calls == 0 and abs(result.pf / exact - 1) < 4 * result.cov < 0.2
    with pytest.raises(ValueError, match="likelihood unknown"):
        ruq.estimate(KEY, problem.observe(ruq.Inequality(lambda x: jax.numpy.where(x["g"] > 0, 1, -1))))


@pytest.mark.filterwarnings("error::ruq_jax.EstimateWarning")
def test_ignored_crashes_change_neither_estimate_nor_interval_and_a_run_resumes(tmp_path):
    seen = []
    solver = crashing(lambda x: 0.1, seen)
    settings = {"on_failure": "ignore", "journal": tmp_path / "journal"}
    problem = problem_of(solver, **settings)
    result = ruq.estimate(KEY, problem, MONTE_CARLO)
    clean = ruq.estimate(KEY, problem_of(solvers.margin), MONTE_CARLO)
    # Counting the crashes as safe would lose a tenth. A replacement crosses the limit state once in 7,000 times.
    np.testing.assert_allclose(result.interval(), clean.interval(), rtol=0.01)
    assert result.calls == len(seen) == 3000 + len(problem.model.failures) > 3250
    assert result.ok and result.invalid_calls == 0 and "crashes ignored" in repr(result)
    resumed = ruq.estimate(KEY, problem_of(solver, **settings), MONTE_CARLO)
    assert resumed.calls == 0 and resumed.log_pf == result.log_pf


def test_replacements_of_standard_normal_points_are_standard_normal(monkeypatch):
    monkeypatch.setattr(crashes, "_STEP", 0.8)
    u = np.random.default_rng(0).normal(size=(2, 20_000))
    v = jax.jit(crashes.close_by.__wrapped__)(u, np.uint32(0))
    expected = np.kron([[1, 0.6], [0.6, 1]], np.eye(2))
    np.testing.assert_allclose(np.cov(np.vstack([u, v])), expected, atol=4 * np.sqrt(2 / 20_000))


def test_replacement_is_the_same_under_jit_and_vmap():
    integrand = Integrand(problem_of(crashing(lambda x: 0.2), on_failure="ignore"))
    points = np.random.default_rng(1).normal(size=(2, 2, 20))
    values, counts = jax.jit(jax.vmap(lambda u: integrand.evaluate(u, integrand.new_counts())))(points)
    assert counts.paid_calls.sum() == 40 + len(integrand.problem.model.failures) > 40
    np.testing.assert_allclose(values.g, 2 - points.sum(axis=1), atol=0.01)
    np.testing.assert_allclose(integrand.evaluate(points[0], integrand.new_counts())[0].g, values.g[0])


def test_a_region_that_always_crashes_is_not_ignored():
    problem = problem_of(crashing(lambda x: x["a"] > 1.5), on_failure="ignore")
    with pytest.warns(ruq.EstimateWarning, match="failures depend on the state"):
        result = ruq.estimate(KEY, problem, MONTE_CARLO)
    low, high = result.bounds
    assert result.status == ruq.Status.INVALID_MODEL_OUTPUT and low < result.pf < 0.8 * PF < PF < high


def test_crashes_that_are_more_frequent_at_failure_are_reported_and_cause_no_bias():
    problem = problem_of(crashing(lambda x: 0.2 if x["a"] + x["b"] > 2 else 0.01), on_failure="ignore")
    with pytest.warns(ruq.EstimateWarning, match="crashes depend on the state"):
        result = ruq.estimate(KEY, problem, MONTE_CARLO)
    clean = ruq.estimate(KEY, problem_of(solvers.margin), MONTE_CARLO)
    assert result.pf == pytest.approx(float(clean.pf), rel=0.01) and "depend on the state" in repr(result)


def test_a_checkpoint_tells_the_meanings_of_a_failure_apart():
    problems = [problem_of(solvers.margin, on_failure=one) for one in ("bounds", "failure", "ignore")]
    assert len({str(fingerprint(KEY, current(problem), MONTE_CARLO)) for problem in problems}) == 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: problem_of(solvers.margin, inputs="a"), "must list the names"),
        (lambda: problem_of(solvers.margin, inputs=["A"]), "Did you mean 'a'"),
        (lambda: problem_of(solvers.margin, retries=-1), "at least 0"),
        (lambda: problem_of(solvers.margin, on_failure="skip"), '"bounds", "failure" or "ignore"'),
        (lambda: ruq.estimate(KEY, problem_of(solvers.margin, on_failure="ignore"), ruq.SORM()), "retries="),
    ],
)
def test_misuse_is_refused_with_the_cure(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
