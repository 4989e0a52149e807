"""Stages are shared between models and processes, and a cache in any state only costs time."""

import concurrent.futures
import os
import pathlib
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ruq_jax as ruq
from ruq_jax.compilation import cache, options, stage_programs, stages
from tests.support.studied import compilations, finish, process

KEY = jax.random.key(0)
METHOD = ruq.MonteCarlo(samples=300)


def problem(limit=1.0):
    return ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: limit - x["u"][0])


@pytest.fixture
def new_process(monkeypatch):
    """Forgets the programs in memory, as a new process would have."""
    monkeypatch.setattr(cache, "_directory", None)

    def forget():
        monkeypatch.setattr(stage_programs, "_stages", cache.RecentlyUsed())
        monkeypatch.setattr(cache, "_by_program_text", cache.RecentlyUsed())

    forget()
    return forget


def estimate(of=None):
    with compilations() as compiled:
        pf = float(ruq.estimate(KEY, of or problem(), METHOD).pf)
    return pf, len(compiled)


def test_results_of_programs_from_disk_can_be_differentiated(new_process, tmp_path):
    ruq.enable_cache(tmp_path)
    estimate()
    new_process()
    with compilations() as compiled:
        log_pf = ruq.estimate(KEY, problem(), METHOD).log_pf
    assert not compiled and jax.typeof(log_pf) == jax.typeof(np.zeros(()))
    assert jax.jit(jax.hessian(lambda x: x**3))(log_pf) == pytest.approx(6 * log_pf)


def test_another_model_compiles_only_itself():
    method = ruq.Auto(target_cov=0.05, max_calls=50_000)
    # Both have one failure region, so their runs take the same branches and need the same stages.
    ruq.estimate(
        KEY, ruq.Problem(problem().inputs, lambda x: 2 * (3 + jnp.sin(4 * x["u"][1]) - x["u"][0])), method
    )
    with compilations() as compiled:
        result = ruq.estimate(
            KEY, ruq.Problem(problem().inputs, lambda x: 3 + jnp.sin(4 * x["u"][1]) - x["u"][0]), method
        )
    assert result.ok and len(compiled) == 1


def test_a_later_process_compiles_nothing_and_an_edited_model_only_itself(tmp_path, new_process):
    ruq.enable_cache(tmp_path)
    pf, compiled = estimate()
    assert compiled > 3
    new_process()
    assert estimate() == (pf, 0)
    new_process()
    edited, compiled = estimate(problem(0.0))
    assert compiled == 1 and edited > 2 * pf


def test_a_black_box_problem_uses_the_cache(tmp_path, new_process):
    def solved():
        box = ruq.BlackBox(lambda x: {"y": x["u"][0]}, outputs=["y"])
        return ruq.Problem(problem().inputs, lambda x: 1 - x["y"], box)

    ruq.enable_cache(tmp_path)
    pf, _ = estimate(solved())
    new_process()
    assert estimate(solved()) == (pf, 0)


_FACTORISE = """
import sys, jax.numpy as jnp, numpy as np, ruq_jax as ruq
from ruq_jax.compilation import stages
from tests.support.studied import compilations

def factorised(matrix):
    return jnp.abs(jnp.linalg.qr(matrix)[1][0, 0]), jnp.linalg.eigh(matrix)[0][-1]

# Only the library's own stages are loaded by name. Any other is lowered first, which binds LAPACK by itself.
factorised.__module__ = "ruq_jax.example"
ruq.enable_cache(sys.argv[1])
with compilations() as compiled:
    length, largest = stages.stage(factorised)(np.array([[3.0, 4.0], [4.0, 3.0]]))
print(f"{length:.6f} {largest:.6f}", "compiled" if "factorised" in repr(compiled) else "loaded")
"""


def test_a_later_process_runs_a_stored_stage_that_calls_lapack(tmp_path):
    for source in ("compiled", "loaded"):
        with process(_FACTORISE, tmp_path) as child:
            assert f"5.000000 7.000000 {source}" in finish(child)


def test_damaged_files_are_compiled_again(tmp_path, new_process):
    ruq.enable_cache(tmp_path)
    pf, compiled = estimate()
    for number, path in enumerate(tmp_path.iterdir()):
        content = path.read_bytes()
        path.write_bytes([b"", content[: len(content) // 2], content[:-1] + b"?"][number % 3])
    new_process()
    again, recompiled = estimate()
    assert again == pf and recompiled > 3
    new_process()
    assert estimate() == (pf, 0)


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path, new_process):
    (tmp_path / "file").touch()
    ruq.enable_cache(tmp_path / "file" / "cache")
    pf, _ = estimate()
    ruq.enable_cache(tmp_path / "removed")
    (tmp_path / "removed").rmdir()
    new_process()
    assert estimate()[0] == pf


def test_writers_at_once_leave_a_whole_file(tmp_path, new_process):
    ruq.enable_cache(tmp_path)
    device = jax.devices()[0]
    program = jax.jit(jnp.negative).lower(np.float32(1))

    def store_and_load(_):
        cache.Compilation.of(program, None, "one name", device).result()
        return float(cache.load("one name", device)[0](np.float32(2)))

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert set(pool.map(store_and_load, range(16))) == {-2}
    assert len(os.listdir(tmp_path)) == 1


def test_the_default_directory_is_the_commands(tmp_path, new_process, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    ruq.enable_cache()
    assert cache._directory == pathlib.Path(tmp_path, "ruq-jax")
    with pytest.raises(TypeError, match="path of a directory"):
        ruq.enable_cache(True)


@pytest.mark.skipif(options.options_for("cpu") is None, reason="This JAX needs no options.")
def test_the_passes_that_the_user_has_switched_off_stay_off(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_disable_hlo_passes=algsimp")
    assert options.options_for("cpu")["xla_disable_hlo_passes"].startswith("algsimp,")


def test_programs_that_differ_only_in_the_arguments_they_ignore_are_kept_apart():
    def doubled(position):
        return stages.stage(lambda *arguments: 2 * arguments[position])

    assert [doubled(position)(np.array(1.0), np.array(5.0)) for position in (0, 1)] == [2, 10]
    assert doubled(0)(np.array(1.0), np.zeros(3)) == 2


@pytest.mark.parametrize(("share", "is_kept"), [(0.5, True), (0.9, False)])
def test_programs_are_forgotten_before_the_memory_mappings_run_out(monkeypatch, share, is_kept):
    assert 0 <= cache._share_of_mappings() < 1
    monkeypatch.setattr(cache, "_tables", weakref.WeakSet())  # The other tests' programs stay.
    monkeypatch.setattr(jax, "clear_caches", lambda: None)
    monkeypatch.setattr(cache, "_share_of_mappings", lambda: share)
    monkeypatch.setattr(cache, "_last_count_of_mappings", -np.inf)
    table = cache.RecentlyUsed()
    table.put("old", "program")
    assert cache.Compilation.of(jax.jit(jnp.negative).lower(1.0)).result()(2.0) == -2
    assert (table.get("old") is not None) == is_kept


def test_room_is_made_for_an_estimate_under_the_users_jit(monkeypatch):
    model = problem()
    cleared = []
    monkeypatch.setattr(cache, "_tables", weakref.WeakSet())
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(cache, "_share_of_mappings", lambda: 0.9)
    monkeypatch.setattr(cache, "_last_count_of_mappings", -np.inf)
    jax.jit(lambda key: ruq.estimate(key, model, METHOD)).trace(KEY)
    assert cleared


@pytest.mark.parametrize("in_float64", [False, True])
def test_a_stage_takes_an_array_that_a_program_of_the_other_precision_holds(in_float64):
    values = np.arange(2.0)
    with jax.enable_x64(not in_float64):
        held = jax.make_jaxpr(lambda x: x + values)(1.0)
    with jax.enable_x64(in_float64):
        doubled = stages.stage(jnp.add)(values, values)
    assert held.consts and doubled.tolist() == [0, 2] and (doubled.dtype == np.float64) == in_float64
