"""Files of every format version still open, print, export and serve as warm starts."""

import json
import pathlib

import jax
import pytest

import ruq_jax as ruq
from ruq_jax.driver.method import Method
from ruq_jax.storage.archive import FORMAT_VERSION
from tests.fixtures.write import log_pf, problem

FOLDERS = [pathlib.Path(__file__).parents[1] / "fixtures" / f"version-{n + 1}" for n in range(FORMAT_VERSION)]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_old_files_open(folder):
    expected = json.loads((folder / "expected.json").read_text())
    assert set(expected) == {path.stem for path in folder.glob("*.npz")} != set()
    for name, facts in expected.items():
        saved = ruq.load(folder / f"{name}.npz")
        assert (type(saved), log_pf(saved)) == (getattr(ruq, facts["type"]), facts["log_pf"])
        assert "\n" in repr(saved) and len(ruq.to_pandas(saved))
        assert isinstance(getattr(saved, "method", ruq.Auto()), Method)
    kept = ruq.load(folder / "result_with_samples.npz")
    frame = ruq.to_pandas(kept.failure_samples)
    assert (frame["load"] + frame["wind"] >= 4).all() and frame["weight"].sum() == pytest.approx(1)
    assert kept.history.used.sum() == kept.levels


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_an_old_result_is_a_warm_start(folder):
    earlier = ruq.load(folder / "result.npz")
    later = problem().observe(ruq.Measurement(name, value=1.0, std=1.0) for name in ("load", "wind"))
    # Tracing takes the stored proposals through the whole method; the command's tests run such a start.
    shapes = jax.eval_shape(lambda: ruq.estimate(jax.random.key(0), later, earlier.method, earlier))
    assert shapes.log_pf.shape == ()
