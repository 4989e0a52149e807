"""Interrupted studies resume, and directories of other studies are refused."""

import json
import shutil
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ruq_jax as ruq
from ruq_jax.scheduling.checkpoints import Checkpoint
from tests.support.studied import RUNS, assert_same, compilations, plain, problem, process, study

# The process stops, for the test to kill it, with its third chunk written but not yet renamed.
_DOOMED = """
import os, sys, time
from tests.support import studied
from ruq_jax.compilation import cache
from ruq_jax.scheduling import staged
cache.cores, staged._CPU_BATCH_SIZE, flushed, flush = lambda: 1, 16, [], os.fsync
def stall(descriptor):
    flushed.append(flush(descriptor))
    if len(flushed) == 4:
        print("stalled", flush=True)
        time.sleep(300)
os.fsync = stall
studied.study(checkpoint=sys.argv[1])
"""


@pytest.fixture
def stored(monkeypatch):
    """The runs that are computed and written."""
    rows, store = [], Checkpoint.store
    monkeypatch.setattr(
        Checkpoint, "store", lambda self, chunk, new: (rows.extend(new), store(self, chunk, new))
    )
    return rows


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_a_killed_study_resumes_to_the_uninterrupted_result(tmp_path, stored):
    with process(_DOOMED, tmp_path) as child:
        assert "stalled\n" in iter(child.stdout.readline, "")
        child.send_signal(signal.SIGKILL)
        child.wait()
    assert len(list(tmp_path.glob("*.npz"))) == 2 and len(list(tmp_path.glob(".*.partial"))) == 1
    assert_same(study(checkpoint=tmp_path), plain())
    assert sorted(stored) == list(range(32, RUNS))


def test_a_study_can_grow_shrink_and_change_its_batches(tmp_path, stored):
    study(20, checkpoint=tmp_path / "new" / "nested")
    assert_same(study(checkpoint=tmp_path / "new" / "nested", batch_size=7), plain())
    with compilations() as seen:
        assert_same(study(33, checkpoint=str(tmp_path / "new" / "nested"), batch_size=5), plain()[:33])
    assert sorted(stored) == list(range(RUNS)) and not seen


def test_a_chunk_is_an_ordinary_saved_file(tmp_path):
    study(25, checkpoint=tmp_path)
    assert_same(ruq.load(tmp_path / "runs-000000000-000000024.npz"), plain()[:25].results)


def test_lost_and_damaged_chunks_are_done_again(tmp_path, stored):
    for runs in (18, 20, 30, 40):
        study(runs, checkpoint=tmp_path)
    _, lost, damaged, _ = sorted(tmp_path.glob("*.npz"))
    lost.unlink()
    damaged.write_bytes(damaged.read_bytes()[:-50])
    stored.clear()
    with pytest.warns(UserWarning, match="cut short or damaged.*done again"):
        assert_same(study(40, checkpoint=tmp_path), plain()[:40])
    assert sorted(stored) == list(range(18, 30))
    assert_same(study(40, checkpoint=tmp_path), plain()[:40])


def _observed(value):
    return problem().observe(ruq.Measurement("load", value=value, std=2))


def _with_table(last):
    table = np.r_[np.ones(2000), last]
    return problem(model=lambda x: {"unused": jax.jit(lambda v: jnp.sum(table * v))(x["load"])})


def _boxed(function):
    return problem(model=ruq.BlackBox(function, outputs=["y"], vectorized=True))


def _called_back(factor):
    def model(x):
        shape = jax.ShapeDtypeStruct((), x["load"].dtype)
        return {
            "y": jax.pure_callback(
                lambda v: factor * np.asarray(v), shape, x["load"], vmap_method="expand_dims"
            )
        }

    return problem(limit_state=lambda x: x["capacity"] - x["y"], model=model)


def _solver(x):
    return {"y": x["load"]}


def _other_solver(x):
    return {"y": 2 * x["load"]}


@pytest.mark.parametrize(
    ("first", "second", "difference"),
    [
        ({}, {"seed": 1}, r"the key was \[0, 0\] and is now \[0, 1\]"),
        ({}, {"method": ruq.MonteCarlo(samples=600)}, "the setting samples was 500 and is now 600"),
        ({}, {"method": ruq.SubsetSimulation()}, r"method was MonteCarlo and is now SubsetSimulation\. "),
        ({}, {"of": problem(capacity=1.6)}, r"'capacity' was Constant\(1.5\) and is now Constant\(1.6\)"),
        ({}, {"of": problem(limit_state=lambda x: x["capacity"] + x["load"])}, "the limit state was"),
        ({}, {"of": _observed(1)}, "the number of observations was 0 and is now 1"),
        ({}, {"keep_samples": True}, "keep_samples was False and is now True"),
        ({"of": _observed(1)}, {"of": _observed(2)}, r"observation 1 was Measurement\(load: 2.0, 1.0\)"),
        ({"of": _with_table(1)}, {"of": _with_table(2)}, "the code of the model"),
        ({"of": _boxed(_solver)}, {"of": _boxed(_other_solver)}, "Python function differs in its code"),
        ({"of": _called_back(1.0)}, {"of": _called_back(2.0)}, "Python function differs in `factor`"),
    ],
)
def test_another_study_is_refused_with_the_difference(tmp_path, first, second, difference):
    study(2, checkpoint=tmp_path, **first)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=difference):
        study(4, checkpoint=tmp_path, **second)
    assert contents(tmp_path) == before


def test_a_black_box_study_is_read_back_without_a_call(tmp_path):
    first = study(3, of=_boxed(_solver), checkpoint=tmp_path)
    again = _boxed(_solver)
    assert_same(study(3, of=again, checkpoint=tmp_path), first)
    assert "0 points known" in repr(again.model)


@pytest.mark.slow
def test_a_function_in_the_settings_is_part_of_the_study(tmp_path):
    shift = np.ones(())
    proposal = ruq.CustomProposal(
        sample=lambda key: shift + jax.random.normal(key, (1,)),
        log_prob=lambda u: jax.scipy.stats.norm.logpdf(u, shift).sum(),
    )
    method = ruq.ImportanceSampling(proposal=proposal, samples=512)
    before = study(2, method=method, checkpoint=tmp_path)
    shift[...] = 2
    with pytest.raises(ValueError, match="Python function differs in `shift`"):
        study(4, method=method, checkpoint=tmp_path)
    assert np.all(study(2, method=method).results.log_pf != before.results.log_pf)


def test_the_same_problem_written_anew_is_accepted_but_not_another_precision(tmp_path):
    study(2, checkpoint=tmp_path)
    assert_same(
        study(2, of=problem(limit_state=lambda p: p["capacity"] - p["load"]), checkpoint=tmp_path),
        plain()[:2],
    )
    with jax.enable_x64(False), pytest.raises(ValueError, match="precision was float64 and is now float32"):
        study(2, checkpoint=tmp_path)


def test_a_chunk_copied_from_another_study_is_refused(tmp_path):
    study(2, checkpoint=tmp_path / "one")
    study(2, seed=1, checkpoint=tmp_path / "other")
    shutil.copy(next((tmp_path / "other").glob("*.npz")), tmp_path / "one")
    with pytest.raises(ValueError, match="belongs to another study"):
        study(2, checkpoint=tmp_path / "one")


def test_a_file_a_newer_format_and_a_damaged_index_are_named(tmp_path):
    study(2, checkpoint=tmp_path)
    index = tmp_path / "ruq-study.json"
    with pytest.raises(NotADirectoryError, match="is a file"):
        study(2, checkpoint=index)
    index.write_text(json.dumps(json.loads(index.read_text()) | {"format_version": 99, "facts": None}))
    with pytest.raises(ValueError, match="format version 99"):
        study(2, checkpoint=tmp_path)
    index.write_text("{")
    with pytest.raises(ValueError, match="damaged. Delete that file"):
        study(2, checkpoint=tmp_path)
    index.unlink()
    assert_same(study(2, checkpoint=tmp_path), plain()[:2])
