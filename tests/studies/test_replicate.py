"""``replicate`` and the machinery under it, in one process."""

import dataclasses
import re
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ruq_jax as ruq
from ruq_jax.compilation import cache, memory
from ruq_jax.compilation.jaxprs import Signature
from ruq_jax.driver.method import Method, Outcome
from ruq_jax.results.proposals import Proposals
from ruq_jax.scheduling import programs
from ruq_jax.scheduling.batches import map_runs
from ruq_kernels import mixture
from tests.support.studied import METHOD, REFERENCE, RUNS, assert_same, compilations, plain, problem, study

KEY = jax.random.key(0)


def test_runs_are_independent_with_the_binomial_spread():
    found = study(4000)
    summary, spread = found.summary(REFERENCE), np.sqrt((1 - REFERENCE) / REFERENCE / METHOD.samples)
    assert abs(summary.bias) < 4 * spread / np.sqrt(4000)
    assert abs(summary.cov / spread - 1) < 4 / np.sqrt(2 * 4000)
    assert summary.coverage > 0.95 - 4 * np.sqrt(0.05 * 0.95 / 4000)
    assert (summary.calls, summary.statuses) == (METHOD.samples, {"ok": 4000})
    assert len(np.unique(jax.random.key_data(found.results.key), axis=0)) == 4000


@pytest.mark.parametrize("batch_size", [1, 7])
def test_a_run_does_not_depend_on_the_batches_or_the_number_of_runs(batch_size):
    assert_same(study(30, batch_size=batch_size), plain()[:30])


def test_estimate_repeats_a_run_from_its_key():
    again = ruq.estimate(plain()[41].key, problem(), METHOD)
    assert_same(jax.device_get(again), plain()[41])


def test_other_counts_keys_and_numbers_compile_nothing():
    plain(), study(2)  # A few runs go one by one, on the programs of an estimate.
    with compilations() as seen:
        changed = [study(1), study(2500, seed=1), study(of=problem(capacity=1.0))]
        assert not seen
        jax.jit(lambda x: x + 1)(np.ones(3))
        assert seen
    assert changed[2].summary().mean > 2 * REFERENCE


def test_replicate_works_under_jit(tmp_path):
    assert_same(jax.device_get(jax.jit(lambda p: study(5, of=p))(problem())), plain()[:5])
    with pytest.raises(TypeError, match="checkpoint cannot be written under jit"):
        jax.jit(lambda: study(checkpoint=tmp_path))()


def test_threads_keep_the_callers_precision(monkeypatch):
    monkeypatch.setattr(cache, "cores", lambda: 3)
    with jax.enable_x64(False):
        single = study()
    assert single.results.log_pf.dtype == np.float32
    np.testing.assert_allclose(single.results.log_pf, plain().results.log_pf, rtol=1e-5)


def test_runs_that_fail_are_kept_counted_and_warned_of():
    with pytest.warns(ruq.EstimateWarning, match=r"\d+ of 75 runs did not succeed") as caught:
        found = study(of=problem(capacity=3.0))
    failed = found.summary().statuses["no failure found"]
    assert 0 < failed < RUNS and str(caught[0].message).startswith(f"{failed} of")
    assert len(found[~found.results.ok]) == failed


def test_a_black_box_is_called_directly_and_only_for_the_runs_asked_for(monkeypatch):
    expected = plain().results.log_pf[:3]
    monkeypatch.setattr(programs, "trace", None)
    seen = []

    def solver(x):
        assert threading.current_thread() is threading.main_thread()
        seen.append(len(x["load"]))
        return {"response": x["load"]}

    model = ruq.BlackBox(solver, outputs=["response"], vectorized=True)
    found = study(
        3, of=problem(limit_state=lambda x: x["capacity"] - x["response"], model=model), batch_size=8
    )
    assert sum(seen) == found.results.calls.sum() == 3 * METHOD.samples
    np.testing.assert_allclose(found.results.log_pf, expected)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _OnHost(Method):
    """Reads its key as a Python number, which no trace allows."""

    runs_on_host = True

    def run(self, key, integrand, request):
        log_pf = np.log((1 + int(jax.random.key_data(key)[0])) / 2**32)
        return Outcome(jnp.asarray(log_pf), jnp.asarray(0.1)), integrand.new_counts()


def test_a_method_that_cannot_be_traced_runs_row_by_row_and_resumes(tmp_path):
    whole = study(4, method=_OnHost())
    assert len(set(whole.results.log_pf)) == 4
    for runs in (2, 4, 3):
        assert_same(study(runs, method=_OnHost(), checkpoint=tmp_path), whole[:runs])
    curve = ruq.conditional(KEY, problem(), _OnHost(), draws={"capacity": [1.0, 2.0]})
    assert curve.ok.all() and curve.pf[0] != curve.pf[1]


def test_a_study_sees_the_present_value_of_what_the_model_reads():
    factor = np.ones(())
    scaled = problem(limit_state=lambda x: factor * x["capacity"] - x["load"])
    before = study(5, of=scaled).summary().mean
    factor[...] = 0
    assert before < 0.1 and study(5, of=scaled).summary().mean > 0.4


def test_a_chunk_program_is_loaded_from_the_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_directory", tmp_path)
    for compiles in (True, False):
        monkeypatch.setattr(cache, "_by_program_text", cache.RecentlyUsed())
        programs._chunk_programs.clear()
        with compilations() as seen:
            found = study(3, batch_size=3)
        assert bool(seen) == compiles
    assert_same(found, plain()[:3])


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Relay(Method):
    """Leaves a random proposal, and reports the mean of the one that it was given."""

    takes_warm_start = True

    def run(self, key, integrand, request):
        given = 0.0 if request.warm_start is None else request.warm_start.failure.means[0, 0]
        left = mixture.centred(1)._replace(means=jax.random.normal(key, (1, 1)))
        outcome = Outcome(-1.0, 0.1, proposals=Proposals(left), details={"given": jnp.asarray(given)})
        return outcome, integrand.new_counts()


def test_a_study_or_one_of_its_runs_is_a_warm_start():
    method = _Relay()
    cold = study(6, method=method, keep_proposals=True)
    each, shared = (study(5, method=method, warm_start=start) for start in (cold, cold[3]))
    left = cold.results.proposals.failure.means.ravel()
    np.testing.assert_array_equal(each.results.details["given"], left[:5])
    np.testing.assert_array_equal(shared.results.details["given"], np.full(5, left[3]))
    with pytest.raises(ValueError, match="6 runs, too few to start 7"):
        study(7, method=method, warm_start=cold)
    with pytest.raises(ValueError, match="keep_proposals=True"):
        study(5, method=method, warm_start=each)


def _shifted(shared, own):
    return {"sum": shared + own["row"] + own["index"], "word": jax.random.key_data(own["key"])[1]}


@given(count=st.integers(1, 3000), threads=st.integers(1, 4), batch_size=st.sampled_from([None, 16]))
def test_every_row_is_done_and_lands_in_its_place(count, threads, batch_size):
    rows, words = np.arange(2.0 * count).reshape(count, 2), np.arange(6000, dtype=np.uint32).reshape(-1, 2)
    own = {"row": rows, "index": range(count), "key": jax.random.wrap_key_data(words)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "cores", lambda: threads)
        found = map_runs(_shifted, 0.5, own, batch_size=batch_size)
    np.testing.assert_array_equal(found["sum"], 0.5 + rows + np.arange(count)[:, None])
    np.testing.assert_array_equal(found["word"], words[:count, 1])


def test_chunks_run_at_the_same_time_on_several_cores(monkeypatch):
    meeting, take, waited = threading.Barrier(2, timeout=60), programs.take, []

    def take_together(own, index):
        if index.min() < 2:
            waited.append(meeting.wait())
        return take(own, index)

    monkeypatch.setattr(cache, "cores", lambda: 2)
    monkeypatch.setattr(programs, "take", take_together)
    study(batch_size=1)
    assert sorted(waited) == [0, 1]


def test_the_bar_is_shown_when_asked_and_not_in_a_log(capsys):
    study()
    assert capsys.readouterr().err == ""
    study(progress=True)
    assert "75/75" in capsys.readouterr().err


def _run_of(numbers):
    return programs.trace(lambda _, x: jnp.sum(jnp.arange(numbers) * x), Signature.of(None, 1.0))


def test_light_runs_are_batched_on_a_cpu_and_heavy_ones_are_not():
    batch_size = [
        programs.choose_layout(_run_of(n), 10**6, jax.devices()[:1]).batch_size for n in (1000, 10**6)
    ]
    assert batch_size == [16, 1]


def test_batches_on_an_accelerator_follow_its_memory():
    def batch_size(gigabytes, count=10**6):
        device = types.SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 2**30}
        )
        return programs.choose_layout(one, count, [device, device]).batch_size

    one = _run_of(10**5)
    assert batch_size(16) == 4 * batch_size(4) and 2**30 < batch_size(16) * one.working_set <= 4 * 2**30
    assert batch_size(16, count=100) == 64


@pytest.mark.parametrize("statistics", [None, {}])
def test_a_device_without_a_limit_is_not_given_the_hosts_memory(statistics, monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 10**12)
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: statistics)
    one = _run_of(10**5)
    assert programs.choose_layout(one, 10**6, [device]).batch_size * one.working_set <= 2**30
    assert programs.choose_layout(_run_of(10**10), 1, [device]).batch_size == 1


@pytest.mark.parametrize("guess", [2, 512])
def test_the_compilers_figure_corrects_a_batch_size_either_way(guess, monkeypatch):
    monkeypatch.setattr(memory, "device_memory", lambda device: 2**24)
    run = programs.trace(lambda _, x: jnp.sort(jnp.sin(jnp.arange(10**4) * x))[5], Signature.of(None, 1.0))
    first = programs.Layout(tuple(jax.devices()[:1]), guess, 1, 1)
    layout = programs.fit_to_memory(run, first, 10**6, is_users_choice=False)
    assert 2**21 < memory.compiled_bytes(programs.trace_chunk(run, layout).lower().compile()) <= 2**23
    if guess > layout.batch_size:
        with pytest.raises(MemoryError, match="batch_size=512 needs"):
            programs.fit_to_memory(run, first, 10**6, is_users_choice=True)


@pytest.mark.parametrize("entry", [ruq.estimate, lambda *arguments: ruq.replicate(*arguments, runs=2)])
def test_a_level_that_cannot_fit_is_refused_without_compiling(entry):
    asked = problem()
    with compilations() as seen, pytest.raises(MemoryError, match=r"samples=[\d_]+ would fit"):
        entry(KEY, asked, ruq.SubsetSimulation(samples=10**13))
    assert not [program for program in seen if "run" in str(program)]


@pytest.mark.slow
def test_the_size_that_is_advised_does_fit(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 10**7)
    with pytest.raises(MemoryError, match="device has 10.0 MB") as caught:
        ruq.estimate(KEY, problem(), ruq.SubsetSimulation(samples=10**13))
    advised = ruq.SubsetSimulation(samples=int(re.findall(r"samples=([\d_]+)", str(caught.value))[0]))
    assert ruq.estimate(KEY, problem(), advised).ok
    program = jax.jit(lambda key: ruq.estimate(key, problem(), advised)).lower(KEY).compile()
    assert 10**7 / 50 < program.memory_analysis().temp_size_in_bytes < 10**7


def test_monte_carlo_of_any_length_fits():
    jax.eval_shape(lambda: ruq.estimate(KEY, problem(), ruq.MonteCarlo(samples=10**12)))


def test_a_model_too_large_for_one_batch_is_refused():
    def dense(x):
        return jnp.linalg.solve(x["load"] * jnp.eye(10**5), jnp.ones(10**5))[0]

    with pytest.raises(MemoryError, match="One run of MonteCarlo on this problem needs about"):
        ruq.estimate(KEY, problem(limit_state=dense), METHOD)


def test_too_many_runs_or_too_wide_a_batch_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 10**9)
    with pytest.raises(MemoryError, match=r"About [\d,]+ runs would fit"):
        study(10**9)
    with pytest.raises(MemoryError, match="Leave it out, or use batch_size="):
        study(batch_size=10**8)
    with pytest.raises(MemoryError, match="times fewer samples"):
        programs.choose_layout(_run_of(10**10), 1, jax.devices())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"runs": 0}, "runs must be at least 1"),
        ({"runs": 1e3}, "runs must be a whole number"),
        ({"runs": 10**12}, "One key serves at most"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
        ({"devices": []}, "devices must list"),
        ({"devices": "cpu"}, "devices must list"),
        ({"devices": 2}, "devices must list"),
        ({"checkpoint": True}, "checkpoint must name a directory"),
        ({"warm_start": "earlier.npz"}, "warm_start must be the Result"),
    ],
)
def test_bad_requests_are_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(**settings)


def test_a_study_is_a_sequence_of_results():
    assert len(plain()) == len(list(plain())) == RUNS and plain()[-1].log_pf == plain().results.log_pf[-1]
    assert "runs" in repr(plain()) and "95 % interval" in repr(plain()[0])
    with pytest.raises(IndexError, match="has 75 runs"):
        plain()[RUNS]
    with pytest.raises(ValueError, match="reference must be a probability"):
        plain().summary(3.5)


def test_stacks_of_large_matrices_leave_a_thread_free(monkeypatch):
    """With a chunk on every thread, jaxlib's batched factorisations wait for each other for ever."""
    monkeypatch.setattr(cache, "cores", lambda: 4)

    def threads(function):
        run = programs.trace(function, Signature.of(np.zeros((8, 32, 32)), np.uint32(0)))
        return programs.choose_layout(run, 100, jax.devices()[:1]).threads

    assert (threads(lambda stack, _: jnp.sin(stack)), threads(lambda stack, _: jnp.linalg.eigh(stack))) == (
        4,
        3,
    )
