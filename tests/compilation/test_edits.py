"""An estimate sees an edit that JAX's own caches would hide, and an unchanged model compiles nothing."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import special

import ruq_jax as ruq
from ruq_jax.compilation import cache, retracing
from ruq_jax.problem.revision import current
from tests.support.studied import compilations, finish, process

KEY = jax.random.key(0)
METHOD = ruq.MonteCarlo(samples=8000)
INPUTS = ruq.Inputs({"R": ruq.Normal(mean=5, std=1)})
load = 3.0
loads = np.full(3, 3.0)


def minus_load(r):
    return r - load


def scan_body(r, _):
    return r - load, None


def loop_body(_, r):
    return r - load


def while_body(state):
    return False, state[1] - load


def rate(r, time):
    return -load * jnp.ones_like(r)


jitted = jax.jit(minus_load)
inlined = jax.jit(lambda r: r - load, inline=True)
reading_an_array = jax.jit(lambda r: r - loads.max())

MARGINS = {
    "scan": lambda r: jax.lax.scan(scan_body, r, length=1)[0],
    "fori_loop": lambda r: jax.lax.fori_loop(0, 1, loop_body, r),
    "while_loop": lambda r: jax.lax.while_loop(lambda state: state[0], while_body, (True, r))[1],
    "cond": lambda r: jax.lax.cond(r > -100, minus_load, jnp.negative, r),
    "switch": lambda r: jax.lax.switch((r > -100).astype(int), [jnp.negative, minus_load], r),
    "jit": jitted,
    "checkpoint": jax.checkpoint(minus_load),
    "piecewise": lambda r: jnp.piecewise(r, [r > -100], [minus_load, 0]),
    "odeint": lambda r: odeint(rate, r, jnp.array([0.0, 1.0]))[-1],
}


def problem(margin):
    return ruq.Problem(INPUTS, lambda x: margin(x["R"]))


def assert_right(result, value):
    assert np.all(np.abs(result.pf / special.ndtr(value - 5) - 1) < 4 * result.cov)


@pytest.fixture
def set_load(monkeypatch):
    return lambda value: monkeypatch.setitem(globals(), "load", value)


@pytest.fixture
def clearings(monkeypatch):
    """Counts the calls of ``jax.clear_caches``, and leaves the traces of the other tests alone."""
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(1))
    monkeypatch.setattr(cache, "_unused_bytes", 0)
    return calls


@pytest.mark.parametrize("name", MARGINS)
def test_an_edit_that_jax_hides_is_noticed(name, set_load, clearings):
    model = problem(MARGINS[name])
    with jax.numpy_rank_promotion(
        "warn"
    ):  # The stale traces stay under this setting, which no other test has.
        assert current(model).revision == current(model).revision and not clearings
        set_load(4.0)
        current(model)
    assert clearings


def test_an_estimate_follows_the_global(set_load):
    model = ruq.Problem(INPUTS, lambda x: jnp.stack([margin(x["R"]) for margin in MARGINS.values()]))
    for value in (3.0, 4.0):
        set_load(value)
        assert_right(ruq.estimate(KEY, model, METHOD), value)
    with compilations() as compiled:
        ruq.estimate(KEY, model, METHOD)
    assert not compiled


def test_a_study_follows_the_global(set_load):
    model = problem(MARGINS["scan"])
    for value in (3.0, 4.0):
        set_load(value)
        assert_right(ruq.replicate(KEY, model, METHOD, runs=2).results, value)


def test_an_array_that_a_jitted_helper_reads_is_changed_in_place():
    model = problem(reading_an_array)
    for value in (3.0, 4.0):
        loads[:] = value
        assert_right(ruq.estimate(KEY, model, METHOD), value)


def test_clearing_the_caches_shows_what_an_inlined_helper_hides(set_load):
    model = problem(inlined)
    assert_right(ruq.estimate(KEY, model, METHOD), 3.0)
    set_load(4.0)
    jax.clear_caches()
    assert_right(ruq.estimate(KEY, model, METHOD), 4.0)


def test_under_the_users_jit_the_first_values_stay_until_the_caches_are_cleared(set_load):
    model = problem(minus_load)
    estimate = jax.jit(lambda key: ruq.estimate(key, model, METHOD))
    assert_right(estimate(KEY), 3.0)
    set_load(4.0)
    assert_right(estimate(KEY), 3.0)
    jax.clear_caches()
    assert_right(estimate(KEY), 4.0)


@dataclasses.dataclass(frozen=True)
class Echo(ruq.CustomMethod):
    """Reports the global that its jitted helper reads."""

    def start(self, dim):
        return jnp.zeros(())

    def propose(self, key, state):
        return jnp.zeros((2, 1))

    def update(self, state, points, g, log_likelihood):
        return jitted(state)

    def is_done(self, state):
        return state < 0

    def finish(self, state):
        return {"log_pf": state, "cov": 0.01}


@pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")
def test_a_custom_method_follows_the_global(set_load):
    for value in (3.0, 4.0):
        set_load(value)
        assert ruq.estimate(KEY, problem(lambda r: r), Echo()).log_pf == -value


def test_second_traces_do_not_pile_up(clearings, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_UNUSED_BYTES", 2.5 * retracing._BYTES_OF_A_TRACE)
    model = problem(lambda r: jax.lax.fori_loop(0, 1, lambda _, r: r - 3, r))
    for _ in range(6):
        current(model)
    assert len(clearings) == 2


def test_an_edited_print_is_printed(capsys):
    def margin(r):
        jax.debug.print(text)
        return r - 3

    for text in ("first", "second"):
        model = problem(margin)
        ruq.estimate(KEY, model, METHOD)
        jax.effects_barrier()
        assert set(capsys.readouterr().out.split()) == {text}


@pytest.mark.parametrize("is_in_a_loop", [False, True])
def test_a_replaced_debug_callback_is_called(is_in_a_loop):
    def body(_, r):
        jax.debug.callback(notes[0])
        return r - 3

    seen = []
    notes = [lambda: seen.append("first"), lambda: seen.append("second")]
    model = problem(lambda r: jax.lax.fori_loop(0, 1, body, r) if is_in_a_loop else body(0, r))
    while notes:
        ruq.estimate(KEY, model, METHOD)
        jax.effects_barrier()
        notes.pop(0)
    assert (seen[0], seen[-1]) == ("first", "second")


def test_a_callback_made_inside_the_model_follows_the_global(set_load):
    def margin(r):
        now = load
        return jax.pure_callback(lambda r: np.subtract(r, now), r, r, vmap_method="broadcast_all")

    model = problem(margin)
    for value in (3.0, 4.0):
        set_load(value)
        assert_right(ruq.estimate(KEY, model, METHOD), value)
    with compilations() as compiled:
        ruq.estimate(KEY, model, METHOD)
    assert not compiled


@pytest.mark.parametrize("names", [{}, {"__name__": "not_a_module"}])
def test_a_limit_state_made_by_eval(names):
    model = ruq.Problem(INPUTS, eval("lambda x: x['R'] - 3", names))
    assert_right(ruq.estimate(KEY, model, METHOD), 3.0)


_ON_ANOTHER_DEVICE = """
import jax, jax.numpy as jnp, numpy as np, ruq_jax as ruq
jax.config.update("jax_num_cpu_devices", 2)
first, second = jax.devices("cpu")
key, mean, table = jax.device_put((jax.random.key(0), jnp.array(5.0), jnp.linspace(0, 4, 300)), second)
inputs = ruq.Inputs({"R": ruq.Normal(mean=mean, std=1)})
problem = ruq.Problem(inputs, lambda x: x["R"] - jnp.max(table))
method = ruq.MonteCarlo(samples=8000)
results = [ruq.estimate(one, problem, method) for one in (key, jax.random.key(0))]
results.append(ruq.replicate(key, problem, method, runs=1, devices=[first])[0])
print("Pf", *(float(result.pf) for result in results))
"""


def test_arrays_that_are_committed_to_another_device():
    with process(_ON_ANOTHER_DEVICE) as child:
        found = np.array(finish(child).split("Pf")[-1].split(), float)
    assert found[0] == found[1]
    np.testing.assert_allclose(found, np.full(3, special.ndtr(-1)), rtol=4 * 0.026)
