"""What the Python driver gives: present values, progress, Ctrl-C, JAX's debugging switches, and new methods."""

import dataclasses
import signal
import threading
import traceback
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import ruq_jax as ruq
from ruq_jax.driver import loops
from tests.support.methods import METHODS, is_right

KEY = jax.random.key(0)
INPUTS = ruq.Inputs.standard_normal(2)
QUICK = ruq.MonteCarlo(samples=16_000)
capacity = 1.0


def assert_plane_at(problem, beta):
    assert is_right(ruq.estimate(KEY, problem, QUICK), special.ndtr(-beta))


def test_a_changed_global_variable_is_seen(monkeypatch):
    problem = ruq.Problem(INPUTS, lambda x: capacity - x["u"][0])
    assert_plane_at(problem, 1)
    monkeypatch.setitem(globals(), "capacity", 2.0)
    assert_plane_at(problem, 2)
    assert_plane_at(ruq.Problem(INPUTS, problem.limit_state), 2)


def test_a_changed_attribute_and_an_array_changed_in_place_are_seen():
    design = types.SimpleNamespace(capacity=1.0)
    weights = np.array([1.0, 0.0])
    problem = ruq.Problem(INPUTS, lambda x: design.capacity - x["y"], lambda x: {"y": x["u"] @ weights})
    assert_plane_at(problem, 1)
    design.capacity = 2.0
    assert_plane_at(problem, 2)
    weights[0] = 4.0
    assert_plane_at(problem, 0.5)


def test_changed_values_are_seen_in_dependent_inputs_and_in_studies():
    shift = [0.0]
    inputs = ruq.Inputs({"a": ruq.Normal(mean=0, std=1), "b": lambda x: x["a"] + shift[0]})
    problem = ruq.Problem(inputs, lambda x: 2 - x["b"])
    for shift[0] in (0.0, 1.0):
        assert_plane_at(problem, 2 - shift[0])
        assert is_right(ruq.replicate(KEY, problem, QUICK, runs=1)[0], special.ndtr(shift[0] - 2))


def test_progress_shows_the_stage_the_calls_and_the_estimate(capsys):
    result = ruq.estimate(KEY, ruq.Problem(INPUTS, lambda x: 2 - x["u"][0]), METHODS["Auto"], progress=True)
    shown = capsys.readouterr().err
    assert (
        "searching for modes: " in shown
        and f"sampling: {int(result.calls):,} calls, Pf 2." in shown
        and "COV " in shown
    )
    ruq.estimate(KEY, ruq.Problem(INPUTS, lambda x: 2 - x["u"][0]), METHODS["Auto"])
    assert not capsys.readouterr().err


@pytest.mark.parametrize("steps_before_compiling", [10**9, 2])
def test_ctrl_c_stops_an_estimate_that_would_take_minutes(steps_before_compiling, monkeypatch):
    monkeypatch.setattr(loops, "_STEPS_BEFORE_COMPILING", steps_before_compiling)
    problem = ruq.Problem(INPUTS, lambda x: 2 - x["u"][0])
    timer = threading.Timer(2, signal.raise_signal, [signal.SIGINT])
    # A shell starts a background job with this signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            ruq.estimate(KEY, problem, ruq.MonteCarlo(samples=10**10))
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_long_loop_gives_the_same_once_it_is_compiled(monkeypatch):
    problem, method = ruq.Problem(INPUTS, lambda x: 2 - x["u"][0]), ruq.MonteCarlo(samples=100_000)
    plain = ruq.estimate(KEY, problem, method)
    monkeypatch.setattr(loops, "_STEPS_BEFORE_COMPILING", 2)
    compiled = ruq.estimate(KEY, problem, method)
    assert (compiled.log_pf, compiled.calls, compiled.levels) == (plain.log_pf, plain.calls, plain.levels)


@pytest.mark.parametrize("method", ["Auto", "BUS", "MonteCarlo", "ImportanceSampling"])
def test_an_estimate_runs_under_the_debugging_switches(method):
    with jax.debug_nans(), jax.numpy_dtype_promotion("strict"):
        inputs = ruq.Inputs({"u": ruq.Normal(mean=np.zeros(2), std=1)})
        problem = ruq.Problem(inputs, lambda x: 2 - x["u"][0]).observe(
            ruq.Measurement("u[1]", value=1, std=1)
        )
        result = ruq.estimate(KEY, problem, METHODS[method])
        assert "ok" in repr(result) and result.beta > 0
    assert is_right(result, special.ndtr(-2))


def test_under_debug_nans_the_error_points_into_the_users_model():
    def stress(x):
        return {"stress": jnp.sqrt(x["u"][0] + 2)}

    problem = ruq.Problem(INPUTS, lambda x: 2 - x["stress"], stress)
    with jax.debug_nans(), pytest.raises(FloatingPointError, match="sqrt") as error:
        ruq.estimate(KEY, problem, QUICK)
    assert "stress" in [frame.name for frame in traceback.extract_tb(error.tb)]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Weighing(ruq.CustomMethod):
    """Draws from the prior, weighted by the likelihood."""

    batches: int = 5

    def start(self, dim):
        return {"failed": 0.0, "all": 0.0, "squares": 0.0, "batches": 0}

    def propose(self, key, state):
        return jax.random.normal(key, (4000, 2))

    def update(self, state, points, g, log_likelihood):
        weights = jnp.exp(log_likelihood)
        sums = {
            "failed": weights @ (g <= 0),
            "all": weights.sum(),
            "squares": weights**2 @ (g <= 0),
            "batches": 1,
        }
        return jax.tree.map(jnp.add, state, sums)

    def is_done(self, state):
        return state["batches"] == self.batches

    def finish(self, state):
        return {
            "log_pf": jnp.log(state["failed"] / state["all"]),
            "cov": jnp.sqrt(state["squares"]) / state["failed"],
            "log_evidence": jnp.log(state["all"] / (4000 * state["batches"])),
            "batches": state["batches"],
        }


def test_a_users_method_runs_through_both_drivers_and_is_saved(tmp_path):
    problem = ruq.Problem(INPUTS, lambda x: 2 - x["u"][0]).observe(ruq.Measurement("u[0]", value=1, std=1))
    result = ruq.estimate(KEY, problem, Weighing())
    assert is_right(result, special.ndtr(-1.5 * 2**0.5)) and result.calls == 20_000
    assert abs(result.log_evidence + 0.25 + np.log(4 * np.pi) / 2) < 0.02
    np.testing.assert_allclose(
        jax.jit(lambda key: ruq.estimate(key, problem, Weighing()).log_pf)(KEY), result.log_pf
    )
    ruq.save(tmp_path / "own.npz", result)
    loaded = ruq.load(tmp_path / "own.npz")
    assert loaded.log_pf == result.log_pf and loaded.details["batches"] == 5 and "Weighing" in repr(loaded)
    with pytest.warns(ruq.EstimateWarning):
        assert ruq.estimate(KEY, problem, Weighing(max_steps=2)).status == ruq.Status.LEVEL_LIMIT


@pytest.mark.parametrize(
    ("name", "mistake", "message"),
    [
        ("propose", lambda self, key, state: jnp.zeros((2, 10)), r"shape \(n, 2\)"),
        ("update", lambda self, state, points, g, _: state | {"all": g}, "keep the types and shapes"),
        ("finish", lambda self, state: {"pf": 0.1}, "dict with log_pf, cov"),
        ("is_done", ruq.CustomMethod.is_done, "must define is_done"),
    ],
)
def test_a_mistake_in_a_users_method_is_named(name, mistake, message):
    method = type("Mistaken", (Weighing,), {name: mistake})()
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        ruq.estimate(KEY, ruq.Problem(INPUTS, lambda x: 2 - x["u"][0]), method)
