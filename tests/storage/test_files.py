"""Saving and loading, and tables."""

import csv
import dataclasses
import importlib
import io
import json
import os
import pickle
import pkgutil
import zipfile

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ruq_jax as ruq
from ruq_jax.densities.family import Family
from ruq_jax.driver.method import Method
from ruq_jax.storage import encoding
from tests.support.methods import METHODS
from tests.support.studied import METHOD, assert_same, plain, problem, study


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


@pytest.fixture
def path(tmp_path):
    ruq.save(tmp_path / "result.npz", plain()[0])
    return tmp_path / "result.npz"


def again(results, path):
    ruq.save(path, results)
    return ruq.load(path)


def rewrite(path, change=None, **members):
    with zipfile.ZipFile(path) as bundle:
        parts = {name: bundle.read(name) for name in bundle.namelist()}
    manifest = json.loads(parts["manifest.json"])
    if change:
        change(manifest)
    parts |= {"manifest.json": json.dumps(manifest)} | {f"{name}.npy": data for name, data in members.items()}
    with zipfile.ZipFile(path, "w") as bundle:
        for name, data in parts.items():
            bundle.writestr(name, data)
    return path


def test_results_studies_and_dicts_come_back_the_same(path):
    for saved in (plain()[3], plain(), {"prior": plain()[0], "=stage/../ü": plain()[1]}):
        loaded = again(saved, path)
        assert_same(loaded, saved)
        assert repr(loaded) == repr(saved)
    assert list(loaded) == list(saved) and os.listdir(path.parent) == [path.name]


def test_the_file_holds_settings_key_and_version_and_numpy_reads_it(path):
    loaded = ruq.load(path)
    assert_same(jax.device_get(ruq.estimate(loaded.key, problem(), loaded.method)), loaded)
    with np.load(path, allow_pickle=False) as arrays:
        assert arrays["log_pf"] == loaded.log_pf
        manifest = json.loads(arrays["manifest.json"])
    assert (manifest["format_version"], manifest["library_version"]) == (1, ruq.__version__)
    assert "ruq_jax." not in json.dumps(manifest)


def test_float64_survives_a_float32_session(path):
    with jax.enable_x64(False):
        loaded = again(ruq.load(path), path)
        assert "95 % interval" in repr(loaded)
    assert_same(loaded, plain()[0])


@pytest.mark.parametrize("name", [name for name in METHODS if "custom" not in name])
def test_every_methods_settings_come_back_equal(name, path):
    assert again(plain()[0].replace(method=METHODS[name]), path).method == METHODS[name]


def test_every_method_and_family_has_a_stable_name():
    for module in pkgutil.walk_packages(ruq.__path__, "ruq_jax."):
        if module.name.split(".")[1] in ("methods", "densities"):
            importlib.import_module(module.name)

    def leaves(base):
        own = [child for child in base.__subclasses__() if child.__module__.startswith("ruq_jax.")]
        return {leaf for child in own for leaf in leaves(child)} or {base}

    public = {kind for kind in leaves(Method) | leaves(Family) if hasattr(ruq, kind.__name__)}
    public.discard(ruq.CustomMethod)  # Its subclasses are the user's.
    assert public <= set(map(encoding.listed_class, encoding.CLASSES))


def test_settings_with_a_users_function_open_but_do_not_run(path):
    loaded = again(plain()[0].replace(method=METHODS["ImportanceSampling-custom"]), path)
    assert "ImportanceSampling" in repr(loaded) and "not saved" in repr(loaded.method)
    assert again(loaded, path).method == loaded.method
    with pytest.raises(TypeError, match="was not saved with these settings"):
        ruq.estimate(jax.random.key(0), problem(), loaded.method)


def test_a_users_own_method_is_not_taken_for_the_librarys(path):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class MonteCarlo(ruq.MonteCarlo):
        pass

    method = again(again(plain()[0].replace(method=MonteCarlo(samples=np.int64(7))), path), path).method
    assert (type(method).__name__, method.samples) == ("MonteCarlo", 7) and not isinstance(method, Method)


def test_settings_and_results_with_more_or_fewer_fields_open(path):
    def grow(manifest):
        fields = manifest["content"]["fields"]
        fields["later"] = fields["method"]["fields"]["later"] = fields["_scatter"]["fields"]["later"] = 3

    loaded = ruq.load(rewrite(path, grow))
    assert (loaded.method.samples, loaded.method.later, repr(loaded)) == (500, 3, repr(plain()[0]))
    shrunk = rewrite(path, lambda manifest: manifest["content"]["fields"]["method"].update(fields={}))
    assert ruq.load(shrunk).method == ruq.MonteCarlo()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(format_version=2, library_version="9.0"), "version 2, from ruq-jax 9.0.*upgrade"),
        (lambda m: m.update(format="other"), "not written by ruq-jax"),
        (lambda m: m["content"].update(type="Later"), "holds a Later.*upgrade"),
        (lambda m: m["content"].update(type="pathlib:Path"), "does not know"),
        (lambda m: m["content"]["fields"].pop("cov"), "damaged.*lacks cov"),
        (lambda m: m.pop("content"), "damaged"),
    ],
)
def test_files_that_cannot_be_read_say_why(path, change, message):
    with pytest.raises(ValueError, match=message):
        ruq.load(rewrite(path, change))


def test_foreign_files_and_pickles_are_refused(path):
    objects = io.BytesIO()
    np.save(objects, np.array([{}], object))
    with pytest.raises(ValueError, match="damaged.*allow_pickle"):
        ruq.load(rewrite(path, cov=objects.getvalue()))
    for write in (lambda: path.write_bytes(pickle.dumps({})), lambda: np.savez(path, a=1)):
        write()
        with pytest.raises(ValueError, match="result.npz was not written by ruq-jax"):
            ruq.load(path)


@given(share=st.floats(0, 0.9999), flip=st.integers(0, 255))
def test_a_cut_or_changed_file_is_never_read_wrongly(folder, share, flip):
    ruq.save(path := folder / "damaged.npz", plain()[0])
    data = bytearray(path.read_bytes())
    place = int(share * len(data))
    path.write_bytes(data[:place])
    with pytest.raises(ValueError, match="cut short"):
        ruq.load(path)
    data[place] ^= flip
    path.write_bytes(data)
    try:
        loaded = ruq.load(path)
    except ValueError as error:
        assert "damaged.npz" in str(error)
    else:
        assert_same(loaded, plain()[0])


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        ruq.save(path, plain())
    assert_same(ruq.load(path), plain()[0])
    assert os.listdir(path.parent) == [path.name]


def test_bad_calls_of_save_are_named(path):
    for arguments, message in [
        ((plain(), path), "takes the path first"),
        ((path, {2019: plain()}), "must be strings"),
        ((path, problem()), "not a Problem"),
        ((path, plain().summary()), "not a Summary"),
        ((path.parent, plain()), "is a directory"),
        ((path.parent / "absent" / "x.npz", plain()), "there is no directory"),
    ]:
        with pytest.raises((TypeError, OSError), match=message):
            ruq.save(*arguments)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda result: ruq.save(path, result))(plain()[0])


def test_csv_and_pandas_hold_the_same_exact_table(path):
    frame = ruq.to_pandas(plain())
    np.testing.assert_array_equal(frame["log_pf"], plain().results.log_pf)
    np.testing.assert_allclose(frame["high"], plain().results.interval()[1], rtol=1e-15)
    assert list(frame["run"]) == list(range(75)) and set(frame["status"]) == {"ok"}
    ruq.save_csv(path, plain())
    with open(path, encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC)) == [
            list(frame),
            *frame.to_numpy().tolist(),
        ]


def test_a_vector_of_limit_states_has_a_row_for_each_run_and_element():
    found = study(3, of=problem(limit_state=lambda x: np.array([1.0, 0.0]) - x["load"]), batch_size=1)
    frame = ruq.to_pandas(found)
    assert (list(frame["run"]), list(frame["element"])) == ([0, 0, 1, 1, 2, 2], [0, 1] * 3)
    assert list(frame["log_pf"]) == list(found.results.log_pf.ravel())
    assert list(ruq.to_pandas(found[1])["log_pf"]) == list(found.results.log_pf[1])


@given(name=st.text(st.sampled_from('=+-@ \t\r\n,;"aü1'), min_size=1, max_size=6))
def test_a_name_stays_text_in_a_spreadsheet(folder, name):
    samples = ruq.Samples({name: np.array([-1.0, 2.0])}, np.zeros((2, 1)), np.array([0, -np.inf]))
    ruq.save_csv(folder / "names.csv", {name: samples})
    with open(folder / "names.csv", encoding="utf-8-sig", newline="") as file:
        (_, heading, _), (label, value, weight) = csv.reader(file)
    assert heading == label and label.removeprefix("'") == name and (value, weight) == ("-1.0", "1.0")
    assert not label.lstrip().startswith(tuple("=+-@"))


def test_a_conditional_study_is_saved_and_tabled(path):
    found = ruq.conditional(jax.random.key(0), problem(), METHOD, draws={"capacity": np.array([0.0, 1.0])})
    loaded = again(found, path)
    assert_same(loaded, found)
    assert repr(loaded) == repr(found)
    frame = ruq.to_pandas(loaded)
    assert list(frame["capacity"]) == [0, 1] and list(frame["pf"]) == list(found.pf)
