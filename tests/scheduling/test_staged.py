"""Studies on stages: the same runs as alone or compiled whole, with little compiling and little waiting."""

import dataclasses
import functools
import itertools
import signal
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ruq_jax as ruq
from ruq_jax.compilation import cache, dry_run, runs, stage_programs
from ruq_jax.compilation.stages import stage
from ruq_jax.driver import loops
from ruq_jax.driver.method import Method, Outcome
from ruq_jax.results.result import Level
from ruq_jax.scheduling import batches, programs, staged
from tests.support.studied import METHOD, assert_same, compilations, plain, problem, study

KEY = jax.random.key(0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Walk:
    places: jax.Array
    key: jax.Array
    done: jax.Array


@stage
def _first(key):
    return _Walk(jnp.zeros(3000), key, jax.random.uniform(key) < 0.2)


@stage
def _proposed(key, walk):
    return (walk.places + jax.random.normal(key, walk.places.shape))[None]


@stage
def _moved(key, points, g):
    zero = jnp.zeros(())
    level = Level(points[:, :2], g[:2], zero, zero, None, jnp.asarray(True))
    return _Walk(points[0], key, g[0] < 1.2), level


@stage
def _coin(walk, chance):
    return jax.random.uniform(jax.random.fold_in(walk.key, 7)) < chance


@stage
def _scaled(value, factor):
    return factor * (1 + jnp.sum(value))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Wandering(Method):
    """Its runs differ in the length of a loop, and in the nested branches that they take."""

    def run(self, key, integrand, request):
        def step(key, walk, counts):
            points = _proposed(key, walk)
            values, counts = integrand.evaluate(points, counts)
            walk, level = _moved(key, points, values.g)
            return walk, counts, level

        def onwards(counts):
            further, counts, _ = loops.repeat(step, walk.key, _first(walk.key), counts, limit=3, name="")
            return _scaled(further.places, 2), counts

        def by_steps(counts):
            last, each = loops.for_each(
                3, lambda value, index: (_scaled(value, index), value), _scaled(walk.places, 1)
            )
            return loops.when(_coin(walk, 0.7), onwards, _scaled(each, last), counts)

        start = _first(key)
        options = {"limit": 6, "name": "", "are_levels": True, "keep_history": True}
        walk, counts, history = loops.repeat(step, key, start, integrand.new_counts(), **options)
        value, counts = loops.usually(
            _coin(walk, 0.4), lambda counts: (_scaled(walk.places, 3), counts), by_steps, counts
        )
        return Outcome(-1.0, 0.1, history=history, details={"value": value}), counts


@functools.cache
def wandering():
    return study(40, method=Wandering())


def assert_close(first, second):
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert np.asarray(one).dtype == np.asarray(other).dtype
        np.testing.assert_allclose(one, other, rtol=1e-9, atol=1e-9)


def test_a_batch_gives_the_runs_that_are_done_alone_and_compiled_whole():
    assert {0, 1, 6} < set(wandering().results.levels)
    assert len(set(wandering().results.calls - 3000 * wandering().results.levels)) > 2
    assert_close(study(12, method=Wandering()), wandering()[:12])
    assert_close(study(40, method=Wandering(), batch_size=1), wandering())


def test_the_few_runs_that_take_a_large_branch_go_one_by_one_to_the_same_results(monkeypatch):
    expected, rows, alone = wandering(), [], runs.Runs.alone
    monkeypatch.setattr(loops, "_RUNS_FOR_EACH_ALONE", 1)
    monkeypatch.setattr(runs.Runs, "alone", lambda self, row: (rows.append(row), alone(self, row))[1])
    assert_close(study(40, method=Wandering()), expected)
    assert 10 < len(rows) < 40


def test_the_callers_vmap_runs_on_stages_and_sees_the_values_that_the_model_closes_over(monkeypatch):
    def estimate(capacity):
        return ruq.estimate(KEY, problem(limit_state=lambda x: capacity - x["load"]), Wandering())

    capacities = jnp.array([-3.0, 1.0, 2.0, 30.0])
    monkeypatch.setattr(loops, "_while_loop", None)
    found = jax.vmap(estimate)(capacities)
    for index, capacity in enumerate(capacities):
        assert_close(jax.tree.map(lambda leaf: leaf[index], found), estimate(float(capacity)))  # noqa: B023
    assert len(set(found.levels.tolist())) > 1 and isinstance(found.calls, jax.Array)
    with compilations() as seen:
        jax.vmap(estimate)(capacities[::-1] + 0.5)
    assert not [one for one in seen if "_through_model" in str(one)]


def test_two_nested_vmaps_are_compiled_whole():
    def log_pf(capacity, key):
        return ruq.estimate(key, problem(capacity), METHOD).log_pf

    keys = jax.random.split(KEY, 2)
    found = jax.vmap(jax.vmap(log_pf, (0, None)), (None, 0))(jnp.array([0.0, 1.0, 1.5]), keys)
    assert found[1, 2] == pytest.approx(float(log_pf(1.5, keys[1])), rel=1e-12)


def test_an_accelerators_way_gives_the_same_runs(monkeypatch):
    """There every stage takes all rows at once, and the device selects between them."""
    expected = wandering()
    monkeypatch.setattr(stage_programs, "_stages", cache.RecentlyUsed())
    monkeypatch.setattr(cache, "_directory", None)
    monkeypatch.setattr(stage_programs, "_LIGHT_IN_A_BATCH", np.inf)
    monkeypatch.setattr(stage_programs.over_rows, "in_turn", None)
    monkeypatch.setattr(runs, "default_device", lambda: types.SimpleNamespace(platform="gpu"))
    assert_close(study(40, method=Wandering()), expected)


def test_a_batch_reads_from_the_device_less_often_than_it_calls_a_stage(monkeypatch):
    events, where, computed = [], runs.Runs.where, stage_programs._computed
    wandering()
    monkeypatch.setattr(runs.Runs, "where", lambda *given: (events.append("read"), where(*given))[1])
    monkeypatch.setattr(
        stage_programs, "_computed", lambda *given: (events.append("stage"), computed(*given))[1]
    )
    study(40, method=Wandering())
    assert 0 < events.count("read") < events.count("stage") / 2


def test_a_study_of_an_edited_model_compiles_only_that_and_of_a_rebuilt_one_nothing():
    plain()
    for expected in (["jit(_through_model)"], []):
        with compilations() as seen:
            study(of=problem(limit_state=lambda x: x["capacity"] - 1.0625 * x["load"]))
        assert [one["fun_name"] for one in seen] == expected


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        (ruq.Auto(target_cov=0.05, max_calls=50_000), {"target_cov": 0.045, "max_calls": 60_000}),
        (ruq.RUSAIS(target_cov=0.1, check_modes=False), {"target_cov": 0.101}),
        (ruq.LineSampling(target_cov=0.1, check_modes=False), {"target_cov": 0.09, "max_lines": 7000}),
    ],
    ids=["Auto", "RUSAIS", "LineSampling"],
)
def test_targets_budgets_and_new_readings_compile_nothing(method, changes):
    def measured(value):
        plane = ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: 2 - x["u"][0])
        return plane.observe(ruq.Measurement("u[1]", value=value, std=1)) if method.takes_data else plane

    for seed in range(8):  # Between them they take every branch that the next run can.
        ruq.estimate(jax.random.key(seed), measured(1.0), method)
    with compilations() as seen:
        result = ruq.estimate(KEY, measured(1.001), dataclasses.replace(method, **changes))
    assert not seen and result.ok


def test_the_disk_cache_serves_a_study_of_a_lambda(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_directory", tmp_path)
    expected = None
    for compiles in (True, False):
        monkeypatch.setattr(stage_programs, "_stages", cache.RecentlyUsed())
        monkeypatch.setattr(cache, "_by_program_text", cache.RecentlyUsed())
        with compilations() as seen:
            found = study(of=problem(limit_state=lambda x: x["capacity"] - x["load"]))
        assert bool(seen) == compiles
        assert_same(found, expected := expected or found)


def test_only_a_large_study_is_compiled_whole(monkeypatch):
    expected, traced, trace = plain(), [], programs.trace
    monkeypatch.setattr(programs, "trace", lambda *given: (traced.append(True), trace(*given))[1])
    monkeypatch.setattr(batches, "_MOST_BATCHES_ON_STAGES", 2)
    study(256)
    assert not traced
    assert_same(study(257)[:75], expected)
    assert traced


@pytest.mark.parametrize(
    ("limit", "value"), [("_MOST_BYTES_ON_A_CPU", 4e6), ("_MOST_OPERATIONS_ON_A_CPU", 1.0)]
)
def test_batches_shrink_to_their_limits(limit, value, monkeypatch):
    expected, sizes, layout_for = wandering(), [], staged.layout_for
    monkeypatch.setattr(staged, limit, value)
    monkeypatch.setattr(
        staged, "layout_for", lambda devices, size: (sizes.append(size), layout_for(devices, size))[1]
    )
    assert_close(study(40, method=Wandering()), expected)
    assert sizes[0] == 128 and sizes == sorted(set(sizes), reverse=True)
    assert sizes[-1] == 1 if value == 1 else 4 <= sizes[-1] <= 64


@given(st.lists(st.integers(0, 2), max_size=30), st.integers(1, 4))
def test_the_rows_that_are_left_are_those_not_finished(kinds, length):
    """Each stretch of rows is stored, finished or still missing."""
    stretches = [range(length * place, length * (place + 1)) for place in range(len(kinds))]
    missing, finished = (
        [rows for rows, kind in zip(stretches, kinds, strict=True) if kind >= least] for least in (1, 2)
    )
    left = [row for rows in batches._without(missing, finished[::-1]) for row in rows]
    assert left == [row for rows, kind in zip(stretches, kinds, strict=True) if kind == 1 for row in rows]


def test_a_callback_is_called_only_for_the_runs_that_need_it():
    points = []

    def solver(load):
        points.append(np.size(load))
        return np.asarray(load)

    def limit_state(x):
        return x["capacity"] - jax.pure_callback(solver, x["load"], x["load"], vmap_method="expand_dims")

    found = study(40, of=problem(limit_state=limit_state), method=Wandering())
    assert sum(points) == found.results.calls.sum() == wandering().results.calls.sum()


def test_ctrl_c_stops_a_batch_that_would_take_hours():
    timer = threading.Timer(2, signal.raise_signal, [signal.SIGINT])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            study(300, method=ruq.MonteCarlo(samples=10**10))
    finally:
        signal.signal(signal.SIGINT, before)


def test_the_stages_of_a_loop_are_all_with_the_compiler_before_the_first_of_them_runs(monkeypatch):
    monkeypatch.setattr(stage_programs, "_stages", cache.RecentlyUsed())
    monkeypatch.setattr(cache, "_directory", None)
    events, start, computed = [], dry_run.start, stage_programs._computed
    monkeypatch.setattr(dry_run, "start", lambda one: (events.append(("started", one)), start(one)))
    monkeypatch.setattr(
        stage_programs,
        "_computed",
        lambda one, *rest: (events.append(("run", one.compilation)), computed(one, *rest))[1],
    )
    ruq.estimate(KEY, problem(), METHOD)
    # The check of the request has run some stages before.
    earlier = [one for _, one in itertools.takewhile(lambda event: event[0] == "run", events)]
    events = [event for event in events if event[1] not in earlier]
    kinds = [kind for kind, _ in events]
    assert kinds == sorted(kinds, reverse=True)
    started, used = ({one for kind, one in events if kind == wanted} for wanted in ("started", "run"))
    assert started == used and len(used) > 8


def test_a_users_method_gets_no_dry_run(monkeypatch):
    monkeypatch.setattr(stage_programs, "_stages", cache.RecentlyUsed())
    starts = []

    class Counted(Wandering):
        def run(self, *arguments):
            starts.append(True)
            return super().run(*arguments)

    ruq.estimate(KEY, problem(), Counted())
    assert len(starts) == 1
