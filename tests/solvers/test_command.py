"""Command: templates, failures, and programs that must not outlive their call."""

import contextlib
import doctest
import os
import pathlib
import signal
import sys
import tempfile
import threading
import time
from concurrent import futures

import jax
import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ruq_jax as ruq
from ruq_jax.solvers import black_box, command, files, processes
from ruq_jax.solvers.template_values import field

PYTHON = [sys.executable, "-I", "-S"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """The temporary folder, for workers too. The present directory is its parent."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.chdir(tmp_path)
    return folder


def written(name, text):
    (path := pathlib.Path(name).absolute()).parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


def printed(directory):
    return {"g": float((directory / "stdout.txt").read_text())}


def script(text, **settings):
    return ruq.Command([*PYTHON, "model.py"], [written("model.py", text)], **{"read": printed} | settings)


def solve(box, values):
    rows = np.array(values, float)[:, None]
    return box._solve({"a": ()}, rows, np.ones(len(rows), bool))[0][:, 0]


def test_values_and_all_other_bytes_reach_the_program_unchanged(scratch):
    deck = pathlib.Path("deck.inp")
    deck.write_bytes(b"** \xb5m <&>\r\n{{ a }} {{ P[1] }} {{ P|join(',') }}|{{ a|field(8) }}|{{ n|int }}\r\n")
    arguments = [*PYTHON, "-c", "import sys; print(sys.argv[1], end='')", "$HOME; *"]
    run = ruq.Command(arguments, deck, lambda folder: {f.name: f.read_bytes() for f in folder.iterdir()})
    seen = run({"a": np.float64(1 / 3), "P": np.array([1e-300, 0.1 + 0.2]), "n": 4.0})
    assert seen["deck.inp"] == (
        b"** \xb5m <&>\r\n0.3333333333333333 0.30000000000000004 1e-300,0.30000000000000004|.3333333|4\r\n"
    )
    assert seen["stdout.txt"] == b"$HOME; *" and not list(scratch.iterdir())


@given(st.floats(allow_nan=False, allow_infinity=False), st.integers(8, 26))
def test_a_field_has_its_width_a_point_and_the_digits_that_fit(value, width):
    text = field(value, width)
    assert len(text) == width and "." in text
    # A sign, a point and an exponent take seven characters at most.
    assert abs(float(text) - value) <= abs(value) * 10.0 ** (8 - width) * (width < 24)


def test_fields_by_example():
    fields = [field(value, 8) for value in (2.1e11, 75000, -1.23456789e-5, 123456.789, 0)]
    assert fields == ["  2.1E11", "  75000.", "-1.23E-5", "123456.8", "      0."]
    for value in (-1e-100, np.inf):
        with pytest.raises(ValueError, match="does not fit"):
            field(value, 4)


def test_files_folders_and_a_program_among_them_are_copied_and_can_be_kept(monkeypatch):
    written("mesh/nodes", "5")
    program = written("run", f"#!{sys.executable} -IS\nprint(open('mesh/nodes').read() + open('in').read())")
    program.chmod(0o755)
    run = ruq.Command(["./run"], [written("in", "{{ a }}")], printed, ["mesh", "run"], keep="kept")
    outside = ruq.Command(["./run"], ["in"], printed, ["mesh"])
    written("mesh/nodes", "6")
    monkeypatch.chdir("scratch")
    assert [run({"a": 1.5}), run({"a": 2.5}), outside({"a": 0.5})] == [{"g": 51.5}, {"g": 52.5}, {"g": 50.5}]
    assert sorted(path.read_text() for path in program.parent.glob("kept/*/in")) == ["1.5", "2.5"]


def test_a_large_file_that_changes_is_no_collapse(monkeypatch):
    monkeypatch.setattr(files, "_LARGEST_HELD", 2)
    run = script("print({{ a }})", files=[written("mesh", "old")])
    box = ruq.BlackBox(run, ["g"], on_failure="failure")
    assert box({"a": 1}) == {"g": 1}
    written("mesh", "new")
    with pytest.raises(RuntimeError, match="no collapse.*mesh has changed"):
        box({"a": 2})


def test_a_misspelt_placeholder_fails_before_any_run(scratch):
    run = script("{% if load > 9 %}{% set k = 2 %}{{ k * laod }}{% endif %}")
    inputs = ruq.Inputs({"load": ruq.Normal(mean=0, std=1)})
    for use in (
        lambda: run({"load": 1.0}),
        lambda: ruq.BlackBox(run, ["g"])({"load": 1.0}),
        lambda: ruq.BlackBox(run, ["g"], inputs=["load"]),
        lambda: ruq.Problem(inputs, lambda x: x["g"], ruq.BlackBox(run, ["g"])),
    ):
        with pytest.raises(ValueError, match="template model.py.*'laod'. Did you mean 'load'"):
            use()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ruq.Command("ccx -i beam", read=printed), "must be a list"),
        (lambda: ruq.Command(["ccx", 4], read=printed), "one is 4"),
        (lambda: ruq.Command(["ccx"]), "needs read="),
        (lambda: ruq.Command(["ccx"], ["absent.inp"], printed), "absent.inp"),
        (lambda: script("\n{{ a }"), "Line 2 of the template"),
        (lambda: script("{{ a|feild(8) }}"), "No filter named 'feild'"),
        (lambda: script("{{ a }}{% include 'b' %}"), "cannot load another"),
        (lambda: script("print({a})"), "No input would reach"),
        (lambda: script("{{ a }}", files=["model.py"]), "two files named model.py"),
        (lambda: script("{{ a }}", keep=3), "keep must be"),
        (lambda: ruq.BlackBox(script("{{ a }}"), ["g"], vectorized=True), "one point at a time"),
    ],
)
def test_misuse_is_refused_with_the_cause(build, message):
    with pytest.raises((TypeError, ValueError, FileNotFoundError), match=message):
        build()


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (
            "print(*range(99), sep='\\n'); sys.exit('singular')",
            ["status 1.", "  89\n", "  98\n", "  singular"],
        ),
        ("os.kill(os.getpid(), 9)", ["exit status -9 (Killed"]),
        ("print('*ERROR')", ["exit status 0, but read failed (ValueError", "  *ERROR"]),
        ("print('nan')", ["NaN in g"]),
    ],
)
def test_a_failed_call_says_why_and_keeps_its_directory(scratch, text, parts):
    box = ruq.BlackBox(script("import os, sys  # {{ a }}\n" + text), ["g"])
    assert np.isnan(box({"a": 1.5})["g"])
    (directory,) = scratch.iterdir()
    assert all(part in box.failures[0].error for part in [*parts, str(directory)])
    assert "# 1.5" in (directory / "model.py").read_text()


def test_an_estimate_stops_after_five_failures_and_its_journal_keeps_none(scratch, tmp_path):
    licence = tmp_path / "licence"
    run = script(f"open({str(licence)!r}); print(1 / ({{{{ a }}}} != 7))")
    box = ruq.BlackBox(run, ["g"], journal="calls.jsonl")
    problem = ruq.Problem(ruq.Inputs({"a": ruq.Normal(mean=0, std=1)}), lambda x: x["g"], box)
    with pytest.raises(RuntimeError, match=r"(?s)first 5 calls all failed.*exit status 1.*FileNotFoundError"):
        ruq.estimate(jax.random.key(0), problem, ruq.MonteCarlo(samples=60))
    assert len(list(scratch.iterdir())) == 5
    licence.touch()
    np.testing.assert_array_equal(solve(box, [7, box.failures[0].x["a"]]), [np.nan, 1])
    assert "2 points known, 1 failed" in repr(ruq.BlackBox(run, ["g"], journal="calls.jsonl"))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ruq.Command(["./absent"], read=printed), "'./absent' could not be started"),
        (lambda: script("{{ a[3] }}"), "model.py could not be written. UndefinedError"),
    ],
)
def test_a_program_that_cannot_start_stops_the_analysis(scratch, build, message):
    with pytest.raises(RuntimeError, match=message):
        solve(ruq.BlackBox(build(), ["g"]), range(20))
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("wrapped", [False, True])
def test_the_journal_notices_every_part_of_a_command(wrapped):
    def opened(text="print({{ a }})", mesh="1", folder="one", read=printed, flags=(), keep=False):
        template = written(f"{folder}/model.py", text)
        run = ruq.Command(
            [*PYTHON, "model.py", *flags], [template], read, [written(f"{folder}/mesh", mesh)], keep
        )
        return ruq.BlackBox((lambda x: run(x)) if wrapped else run, ["g"], journal="calls.jsonl")

    opened()({"a": 1})
    assert "1 points known" in repr(opened(folder="moved", keep=True))
    changes = {
        "the template model.py": {"text": "print(-{{ a }})"},
        "the file mesh": {"mesh": "2"},
        "arguments": {"flags": ["-v"]},
        "read": {"read": lambda directory: {"g": 0}},
    }
    for part, change in changes.items():
        with pytest.raises(ValueError, match=f"differs in `{part}`"):
            opened(**change)


# At a = 1 it hangs, with a child in a session of its own and a grandchild whose parent has ended.
HANGING = """
import os, time
if {{ a }} == 1:
    for has_session in (True, False):
        ready, is_ready = os.pipe()
        if os.fork() == 0:
            if has_session:
                os.setsid()
            elif os.fork():
                os._exit(0)
            os.write(is_ready, b"%d " % os.getpid())
            time.sleep(300)
        with open(PIDS, "ab") as file:
            file.write(os.read(ready, 20))
    os.wait()
    with open(PIDS, "a") as file:
        file.write(str(os.getpid()))
    print("iteration 1", flush=True)
    THEN
    time.sleep(300)
print({{ a }})
"""


def hanging(then="pass"):
    return script(HANGING.replace("PIDS", repr(os.path.abspath("pids"))).replace("THEN", then))


def is_alive(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def assert_all_end():
    pids = list(map(int, pathlib.Path("pids").read_text().split()))
    assert len(pids) == 3
    for _ in range(600):
        if not any(map(is_alive, pids)):
            return
        time.sleep(0.05)
    raise AssertionError(f"Still running: {list(filter(is_alive, pids))}")


@pytest.fixture(params=["here", "threads", "workers", "dask"])
def where(request, tmp_path):
    if request.param == "threads":
        with futures.ThreadPoolExecutor(2) as pool:
            yield {"executor": pool}
    elif request.param == "dask":
        distributed = pytest.importorskip("distributed")
        settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
        local_http = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
        with (
            distributed.LocalCluster(n_workers=1, threads_per_worker=2, **settings, **local_http) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield {"executor": client}
    else:
        yield {"workers": 1} if request.param == "workers" else {}


def test_a_timeout_ends_the_program_and_its_children(where, scratch):
    box = ruq.BlackBox(hanging(), ["g"], timeout=2, **where)
    np.testing.assert_array_equal(solve(box, [0, 1, 2]), [0, np.nan, 2])
    assert_all_end()
    (directory,) = scratch.glob("ruq-call-*")
    assert all(part in box.failures[0].error for part in ("after 2 s", "iteration 1", str(directory)))


def test_a_ctrl_c_that_an_executors_thread_receives_ends_the_wait():
    is_interrupted, has_noticed = threading.Event(), []

    def solver(x):
        time.sleep(0.3)  # Until the main thread waits.
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        has_noticed.append(is_interrupted.wait(20))
        return {"g": 1.0}

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with futures.ThreadPoolExecutor(1) as pool:
            with pytest.raises(KeyboardInterrupt):
                solve(ruq.BlackBox(solver, ["g"], executor=pool), [1])
            is_interrupted.set()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert has_noticed == [True]


def test_ctrl_c_ends_the_program_and_its_children(where):
    box = ruq.BlackBox(hanging(f"os.kill({os.getpid()}, {signal.SIGINT:d})"), ["g"], **where)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(box, [1])
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_all_end()
    assert not box.failures


def test_the_program_ends_if_python_is_killed():
    program = "import os, time; open('pids', 'w').write(f'{os.getpid()} ' * 3); time.sleep(300)"
    # The module imports nothing of the library, so this Python starts without JAX.
    caller = f"""
import os, pathlib, runpy
pids = pathlib.Path("pids")
def die():
    if pids.exists() and pids.read_text():
        os.kill(os.getpid(), 9)
runpy.run_path({processes.__file__!r})["run_program"]({[*PYTHON, "-c", program]!r}, pathlib.Path.cwd(), die)
"""
    assert psutil.Popen([*PYTHON, "-c", caller]).wait() == -9
    assert_all_end()


@pytest.mark.parametrize("module", [command, black_box])
def test_the_docstring_examples_hold(module):
    outcome = doctest.testmod(module, extraglobs={"ruq": ruq, "jax": jax})
    assert outcome.attempted and not outcome.failed
