"""Programs written against a release keep working, and what its users saved keeps opening."""

import json
import pathlib
import shutil

import jax
import numpy as np
import pytest

import ruq_jax as ruq
from ruq_jax.results.strategy import Strategy
from tests.fixtures import freeze, interface, write

FIRST, SECOND, THIRD = RELEASES = [
    pathlib.Path(__file__).parent / "fixtures" / f"release-{version}"
    for version in ("0.1.0", "0.2.0", "0.3.0")
]
WITH_FILES = RELEASES[1:]
SAVED_TYPES = {
    folder / "files" / f"{name}.npz": kind
    for folder in WITH_FILES
    for name, kind in json.loads((folder / "types.json").read_text()).items()
}
INPUTS = ruq.Inputs(dict.fromkeys("ab", ruq.Normal(mean=0, std=1)))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def released(request):
    return json.loads((request.param / "interface.json").read_text())


def accepts_every_call(old, new):
    """The old parameters keep their names, kinds, defaults and positions, and new ones are optional."""
    positional = [one for one in old if one[1] == "POSITIONAL_OR_KEYWORD"]
    added = [one for one in new if one not in old]
    return (
        new[: len(positional)] == positional
        and all(one in new for one in old)
        and all(default != "required" or kind.startswith("VAR_") for _, kind, default in added)
    )


def test_the_comparison_notices_a_break():
    a, b = (["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "1"])
    assert accepts_every_call([a], [a, b])
    for new in ([a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", "required"]]):
        assert not accepts_every_call([a, b], new)


def with_safe_default(parameters):
    """The one default that has changed. Without the mode check, runs that had lost a mode said ok."""
    return [[*one[:2], "None"] if one[0] == "check_modes" else one for one in parameters]


def test_every_released_name_takes_its_released_arguments(released):
    present = interface.signatures()
    assert not released["signatures"].keys() - present.keys()
    assert not [
        name
        for name, old in released["signatures"].items()
        if not accepts_every_call(with_safe_default(old), present[name])
    ]


def test_flags_statuses_and_catalog_names_are_kept(released):
    present = interface.describe()
    for section in ("flags", "statuses"):
        assert {name: present[section].get(name) for name in released[section]} == released[section]
    assert set(released["catalog"]) <= set(present["catalog"])


def test_a_journal_of_version_1_answers_and_then_records_its_solver(tmp_path):
    path = pathlib.Path(shutil.copy(FIRST / "journal.jsonl", tmp_path))
    released = path.read_text().splitlines()
    with pytest.warns(UserWarning, match="version 1"):
        box = ruq.BlackBox(lambda x: {"g": 100.0}, ["g"], journal=path, spot_check=False)
    for entry in map(json.loads, released[1:]):
        np.testing.assert_equal(box(entry["x"]), entry.get("outputs", {"g": np.nan}))
    assert [error for _, error in box.failures] == ["RuntimeError: no convergence"]
    assert path.read_text().splitlines() == released

    assert box({"a": 0.0, "b": 0.0}) == {"g": 100}
    assert path.read_text().splitlines()[1:-1] == released[1:]
    with pytest.raises(ValueError, match="another solver"):
        ruq.BlackBox(lambda x: {"g": 200.0}, ["g"], journal=path)


def test_an_old_checkpoint_is_declined_but_its_runs_open(tmp_path):
    folder = shutil.copytree(FIRST / "checkpoint", tmp_path / "checkpoint")
    problem = ruq.Problem(INPUTS, lambda x: 2 - x["a"] - x["b"])
    with pytest.raises(ValueError, match="version of ruq-jax was 0.1.0"):
        ruq.replicate(jax.random.key(0), problem, ruq.MonteCarlo(samples=500), runs=2, checkpoint=folder)
    (chunk,) = folder.glob("*.npz")
    assert ruq.load(chunk).log_pf.tolist() == [-2.525728644308256]


def test_an_old_design_opens():
    design = ruq.load(FIRST / "design.npz")
    assert design.ok and design.parameters == pytest.approx(1.4958, abs=1e-4)
    assert "for a target of 1.5" in repr(design) and design.result.conflicts == []


@pytest.mark.filterwarnings("ignore:The journal .* now belongs")
@pytest.mark.parametrize("folder", WITH_FILES, ids=lambda folder: folder.name)
def test_a_journal_of_version_2_holds_its_calls(folder, tmp_path):
    path = pathlib.Path(shutil.copy(folder / "journal.jsonl", tmp_path))
    entries = [json.loads(line) for line in path.read_text().splitlines()[1:]]
    # A solver's fingerprint depends on the version of Python, which may be another than wrote the file.
    box = ruq.BlackBox(freeze.solver, {"g": (), "both": (2,)}, journal=path, accept_changed_solver=True)
    assert [error for _, error in box.failures] == ["RuntimeError: no convergence"]
    for entry in entries:
        np.testing.assert_equal(box(entry["x"]), entry.get("outputs", {"g": np.nan, "both": [np.nan] * 2}))
    assert [json.loads(line) for line in path.read_text().splitlines()[1:5]] == entries


@pytest.mark.parametrize("folder", WITH_FILES, ids=lambda folder: folder.name)
def test_the_runs_of_a_later_release_s_checkpoint_open(folder):
    runs = [ruq.load(chunk) for chunk in (folder / "checkpoint").glob("*.npz")]
    assert np.concatenate([chunk.calls for chunk in runs]).tolist() == [2000, 2000]


@pytest.mark.parametrize("path", SAVED_TYPES, ids=lambda path: f"{path.parents[1].name}-{path.stem}")
def test_a_released_file_opens_whole(path, tmp_path):
    """Saving it again shows that no array was lost or changed on the way in."""
    saved = ruq.load(path)
    assert type(saved).__name__ == SAVED_TYPES[path] and "\n" in repr(saved)
    ruq.save(tmp_path / "again.npz", saved)
    with np.load(path) as old, np.load(tmp_path / "again.npz") as new:
        for member in set(old.files) - {"manifest.json"}:
            np.testing.assert_array_equal(new[member], old[member], strict=True)
    if isinstance(saved, ruq.Result):
        assert type(saved.method) is getattr(ruq, type(saved.method).__name__)
    if not isinstance(saved, ruq.Design):
        assert len(ruq.to_pandas(saved))


@pytest.mark.parametrize(("folder", "count"), [(SECOND, 7), (THIRD, 9)], ids=["0.2.0", "0.3.0"])
def test_the_released_files_hold_every_strategy_under_its_name(folder, count):
    paths = list((folder / "files").glob("auto_*.npz"))
    for path in paths:
        (code,) = np.unique(ruq.load(path).details["strategy"])
        assert Strategy(int(code)).name.lower() == path.stem.removeprefix("auto_")
    assert len(paths) == count


@pytest.mark.parametrize("folder", WITH_FILES, ids=lambda folder: folder.name)
def test_a_released_result_of_active_learning_still_gives_its_surrogate(folder):
    saved = ruq.load(folder / "files" / "active_learning.npz")
    model = ruq.surrogate(write.problem(), saved)
    result = ruq.estimate(jax.random.key(0), model, ruq.MonteCarlo(samples=200_000))
    assert abs(result.pf / saved.pf - 1) < 4 * np.hypot(result.cov, saved.cov)


@pytest.mark.parametrize(("rate", "first_repair"), [(0.5, None), (1.5, 5), (2.0, 4)])
def test_a_released_plan_still_decides_as_it_did(rate, first_repair):
    """The part fails at an age of 10 over its rate. The times are those of the plan's printed table of findings."""
    plan = ruq.load(THIRD / "files" / "plan.npz")
    state, repairs = plan.policy.start(), []
    for step, time in enumerate(plan.times[:-1]):
        state, repaired = plan.policy.update(state, step, np.array([rate]))
        repairs += [time] * bool(repaired[0])
    assert next(iter(repairs), None) == first_repair
