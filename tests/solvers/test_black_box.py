"""BlackBox: exact call counts, failures, executors and the journal."""

import functools
import json
import multiprocessing
import os
import pathlib
import subprocess
import sys
import threading
import time
from concurrent import futures

import jax
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from experiments import black_box as experiment
from ruq_jax.problem.integrand import Integrand
from tests.support import solvers

INPUTS = ruq.Inputs({"b": ruq.Normal(mean=0, std=1), "a": ruq.Normal(mean=0, std=1), "third": 1 / 3})
PF = stats.norm.sf(np.sqrt(2))
SMALL = ruq.MonteCarlo(samples=60)


def problem_of(box, inputs=INPUTS):
    return ruq.Problem(inputs, lambda x: x["g"], box)


class Counted:
    def __init__(self, function=solvers.margin):
        self.function, self.points = function, []

    def __call__(self, x):
        self.points.append(x)
        return self.function(x)

    def take_count(self):
        """The calls since last asked, all of which must have been at different points."""
        points, self.points = self.points, []
        assert len({(x["a"], x["b"]) for x in points}) == len(points)
        return len(points)


def on_host(box, points):
    """One batch, without compiling anything."""
    values, charged = box._solve({"a": (), "b": ()}, np.asarray(points, float), np.ones(len(points), bool))
    return values[:, 0], charged


@pytest.fixture(scope="module")
def shared():
    """One compiled estimate serves many tests, which swap the function behind it."""
    solver = Counted()
    return solver, problem_of(ruq.BlackBox(solver, ["g"])), ruq.MonteCarlo(samples=9000)


def test_calls_are_exact_in_every_estimate_and_never_repeated(shared):
    solver, problem, method = shared
    solver.function = solvers.margin
    results = []
    for seed, calls in ((0, 9000), (1, 9000), (0, 0)):
        results.append(ruq.estimate(jax.random.key(seed), problem, method))
        assert results[-1].calls == solver.take_count() == calls
    assert results[0].log_pf == results[2].log_pf
    assert results[0].pf == pytest.approx(PF, abs=4 * np.sqrt(PF / 9000))


def test_failures_are_counted_reported_and_bounded_also_when_remembered(shared):
    solver, problem, method = shared

    def flaky(x):
        if x["a"] > 2:
            raise RuntimeError("mesh distorted")
        return {"g": np.nan} if x["b"] > 2.5 else solvers.margin(x)

    solver.function = flaky
    with pytest.warns(ruq.EstimateWarning, match=r"At a = .*(mesh distorted|NaN in g)"):
        result = ruq.estimate(jax.random.key(2), problem, method)
    bad = sum(x["a"] > 2 or x["b"] > 2.5 for x in solver.points)
    assert result.calls == solver.take_count() and result.status == ruq.Status.INVALID_MODEL_OUTPUT
    assert result.invalid_calls == bad == len(problem.model.failures)
    for x, error in problem.model.failures:
        assert error == ("RuntimeError: mesh distorted" if x["a"] > 2 else "NaN in g")
    low, high = result.bounds
    assert low < result.pf < 0.85 * PF < PF < high
    with pytest.warns(ruq.EstimateWarning, match="At a = "):
        again = ruq.estimate(jax.random.key(2), problem, method)
    assert (again.calls, again.invalid_calls, again.bounds) == (0, bad, result.bounds)


def test_ctrl_c_ends_the_analysis_and_loses_no_call(shared):
    solver, problem, method = shared

    presses = [KeyboardInterrupt]

    def interrupted(x):
        if len(solver.points) == 101 and presses:
            raise presses.pop()
        return solvers.margin(x)

    solver.function = interrupted
    with pytest.raises(KeyboardInterrupt):
        ruq.estimate(jax.random.key(3), problem, method)
    assert solver.take_count() == 101
    assert ruq.estimate(jax.random.key(3), problem, method).calls == solver.take_count() == 8900


def test_finished_lanes_and_padding_cost_nothing():
    solver = Counted(lambda x: {"g": 3.3 - x["a"] - x["b"]})
    problem, method = problem_of(ruq.BlackBox(solver, ["g"])), ruq.SubsetSimulation(samples=100)
    results = ruq.replicate(jax.random.key(0), problem, method, runs=11, batch_size=4).results
    assert len(set(results.levels.tolist())) > 1
    assert results.calls.sum() == solver.take_count()


def test_under_jit_and_vmap_inputs_and_vector_outputs_arrive_exactly(precision):
    def fn(x):
        seen.append(x)
        return {"g": x["v"][:, 0] / 7, "pair": x["v"] * x["third"][:, None], "unused": "text"}

    seen = []
    box = ruq.BlackBox(fn, {"g": (), "pair": 2}, vectorized=True, batch_size=3)
    inputs = ruq.Inputs({"v": ruq.Normal(mean=[0, 0], std=1), "third": 1 / 3})
    integrand = Integrand(ruq.Problem(inputs, lambda x: jax.numpy.append(x["pair"], x["g"]), box))
    points = np.random.default_rng(0).normal(size=(2, 2, 3)).astype(precision)
    points[1, :, 0] = points[0, :, 0]
    active = np.array([[True, True, True], [True, False, True]])
    evaluate = jax.jit(jax.vmap(lambda u, on: integrand.evaluate(u, integrand.new_counts(), active=on)))
    values, counts = evaluate(points, active)
    assert counts.paid_calls.tolist() == [3, 1] and [len(x["v"]) for x in seen] == [3, 1]
    assert (seen[0]["v"] == points[0].T).all() and seen[0]["v"].dtype == np.float64
    exact = np.vstack([points[0] * seen[0]["third"], points[0, 0].astype(float) / 7])
    assert (values.g[0] == exact.astype(precision)).all() and np.isposinf(values.g[1, :, 1]).all()


@pytest.mark.parametrize(
    ("fn", "error"),
    [
        (lambda x: sys.exit(3), "SystemExit: 3"),
        (lambda x: {"g": x["A"]}, "KeyError: 'A' (the inputs are a, b)"),
        (lambda x: {"G": 1}, "Did you mean 'G'"),
        (lambda x: 1.0, "must return a dict"),
        (lambda x: {"g": [1, 2]}, "has the shape (2,), not ()"),
        (lambda x: {"g": None}, "NaN in g"),
        (lambda x: {"g": (-1) ** 0.5}, "complex"),
        (lambda x: time.sleep(30), "no result after 0.5 s"),
    ],
)
def test_whatever_the_function_does_becomes_a_failure(fn, error):
    box = ruq.BlackBox(fn, ["g"], timeout=0.5 if "no result" in error else None)
    assert np.isnan(box({"a": 1, "b": 2})["g"])
    ((x, text),) = box.failures
    assert x == {"a": 1, "b": 2} and error in text


def check_parallel(executor, log):
    box = ruq.BlackBox(
        functools.partial(solvers.logged_margin, str(log)), ["g"], executor=executor, timeout=2
    )
    with pytest.warns(ruq.EstimateWarning):
        result = ruq.estimate(jax.random.key(0), problem_of(box), SMALL)
    lines = [line.split() for line in log.read_text().splitlines()]
    a, b = np.array([line[1:] for line in lines], float).T
    assert result.calls == len(lines) == len(set(a)) == 60
    assert str(os.getpid()) not in {line[0] for line in lines}
    assert result.invalid_calls == np.sum((a > 1.5) | (a < -2))
    assert result.pf == pytest.approx(np.mean((a + b >= 2) & (a <= 1.5) & (a >= -2)))
    assert np.isnan(on_host(box, [[2, 0], [-3, 0]])[0]).all()
    assert {error for _, error in box.failures} == {
        "Unpicklable: code 7: singular matrix",
        "TimeoutError: no result after 2 s",
    }


def test_a_process_pool(tmp_path):
    with futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        check_parallel(pool, tmp_path / "log")
        lock = threading.Lock()
        with pytest.raises(TypeError, match="at the top of a module"):
            ruq.BlackBox(lambda x: lock, ["g"], executor=pool)
    box = ruq.BlackBox(solvers.margin, ["g"], executor=pool, journal=tmp_path / "journal")
    values, charged = on_host(box, [[0, 0]])
    assert np.isnan(values).all() and not charged.any() and "executor failed" in box.failures[0].error
    assert len((tmp_path / "journal").read_text().splitlines()) == 1


@pytest.mark.slow
def test_a_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    local_http = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **settings, **local_http) as cluster,
        distributed.Client(cluster) as client,
    ):
        check_parallel(client, tmp_path / "log")


KILLED = """
import sys, numpy as np, ruq_jax as ruq
from tests.support import solvers
fn = lambda x: solvers.dying(x) if x["a"] == 5 else solvers.margin(x)
box = ruq.BlackBox(fn, ["g"], journal=sys.argv[1])
box._solve({"a": (), "b": ()}, np.array([[a, 1 / 3] for a in range(9)]), np.ones(9, bool))
"""


@pytest.mark.filterwarnings("ignore:The journal .* now belongs")
def test_the_journal_survives_a_kill_and_a_torn_line(tmp_path):
    path, points = tmp_path / "new" / "calls.jsonl", [[a, 1 / 3] for a in range(9)]
    assert subprocess.run(
        [sys.executable, "-c", KILLED, path], cwd=pathlib.Path(__file__).parents[2]
    ).returncode
    with path.open("ab") as file:
        file.write(b'{"x": {"a": 5.0, "b": 0.33')
    for calls in (4, 0):
        solver = Counted()
        values, charged = on_host(
            ruq.BlackBox(solver, ["g"], journal=path, accept_changed_solver=True), points
        )
        assert charged.sum() == solver.take_count() == calls
        assert values.tolist() == [2 - a - b for a, b in points]


@pytest.mark.filterwarnings("ignore:The journal .* version 1")
def test_a_journal_of_version_1_is_read_and_its_failures_can_be_retried(tmp_path):
    path = tmp_path / "calls.jsonl"
    path.write_text(
        '{"format": "ruq-jax journal", "version": 1, "outputs": {"g": []}}\n'
        '{"x": {"a": 1.0, "b": 0.1}, "outputs": {"g": -Infinity}}\n'
        '{"x": {"a": 2.0, "b": 0.5}, "error": "OSError: no licence"}\n'
    )
    for retry, second, failures in ((False, np.nan, 1), (True, -0.5, 0), (False, -0.5, 0)):
        box = ruq.BlackBox(solvers.margin, ["g"], journal=path, retry_failed=retry, spot_check=False)
        values, charged = on_host(box, [[1, 0.1], [2, 0.5]])
        np.testing.assert_equal(values, [-np.inf, second])
        assert charged.tolist() == [False, retry] and len(box.failures) == failures


HEADER = {"format": "ruq-jax journal", "version": 1, "outputs": {"g": []}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("quantity,value", "not a journal"),
        (json.dumps(HEADER | {"version": 3}) + "\n", "version 3"),
        (json.dumps(HEADER | {"outputs": {"h": []}}) + "\n", "records the outputs"),
        (json.dumps(HEADER) + "\n{oops\n{", "Line 2"),
    ],
)
def test_a_wrong_journal_is_refused_and_left_alone(tmp_path, content, message):
    (path := tmp_path / "file").write_text(content)
    with pytest.raises(ValueError, match=message):
        ruq.BlackBox(solvers.margin, ["g"], journal=path)
    assert path.read_text() == content


def test_a_torn_header_is_replaced_and_a_lost_journal_costs_no_result(tmp_path):
    (path := tmp_path / "file").write_text(json.dumps(HEADER)[:20])
    box = ruq.BlackBox(solvers.margin, ["g"], journal=path)
    assert json.loads(path.read_text())["outputs"] == HEADER["outputs"]
    path.unlink()
    path.mkdir()
    with pytest.warns(RuntimeWarning, match="without its journal"):
        assert box({"a": 1, "b": 0}) == {"g": 1}


BOX = ruq.BlackBox(solvers.margin, ["g"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ruq.BlackBox(solvers.margin, "g"), "must list the names"),
        (lambda: ruq.BlackBox(solvers.margin, {"g": 0}), "at least 1"),
        (lambda: ruq.BlackBox(solvers.margin, ["g"], executor=4), "concurrent.futures"),
        (lambda: ruq.BlackBox(solvers.margin, ["g"], timeout=0), "positive number of seconds"),
        (lambda: ruq.BlackBox(solvers.margin, ["g"], batch_size=5), "vectorized=True"),
        (lambda: ruq.Problem(INPUTS, BOX), "a model, not a limit state"),
        (lambda: ruq.Problem(INPUTS, lambda x: BOX(x)["g"]), "model=BlackBox"),
        (lambda: problem_of(ruq.BlackBox(solvers.margin, ["a"])), "name of an input"),
    ],
)
def test_misuse_is_refused_with_the_cure(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_the_experiment_and_anastruct_against_the_jax_truss(capsys):
    pytest.importorskip("anastruct")
    assert experiment.largest_difference(points=3) < 1e-6
    experiment.main(["crashes", "--quick"])  # It raises unless the function's own count equals the calls.
    assert "| `BlackBox` | 4 |" in capsys.readouterr().out
