"""Solvers that crash, overrun or use signals, in this process and in others."""

import contextlib
import json
import multiprocessing
import os
import subprocess
import sys
import time
from concurrent import futures

import jax
import numpy as np
import psutil
import pytest

import ruq_jax as ruq
from tests.support import solvers

POINTS = np.array([[a, 0.5] for a in range(8)], float)
EXPECTED = np.where(POINTS[:, 0] == 3, np.nan, 1.5 - POINTS[:, 0])


def solve(box, points=POINTS):
    values, charged = box._solve({"a": (), "b": ()}, points, np.ones(len(points), bool))
    return values[:, 0], charged


def assert_only_the_crash_fails(journal, **where):
    box = ruq.BlackBox(solvers.crashing, ["g"], journal=journal, **where)
    values, charged = solve(box)
    np.testing.assert_array_equal(values, EXPECTED)
    ((x, error),) = box.failures
    assert charged.all() and x["a"] == 3 and "ended its worker" in error
    assert solve(box, POINTS[:1] + 0.25)[0] == 1
    # A rerun gets past that point without calling it, which here would end the tests.
    values, charged = solve(ruq.BlackBox(solvers.crashing, ["g"], journal=journal))
    np.testing.assert_array_equal(values, EXPECTED)
    assert not charged.any()


def test_workers_get_past_a_segmentation_fault(tmp_path):
    assert_only_the_crash_fails(tmp_path / "journal", workers=2)


def test_a_broken_process_pool_is_replaced(tmp_path):
    pool = futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(RuntimeWarning, match="breaks the pool"):
        assert_only_the_crash_fails(tmp_path / "journal", executor=pool)


def test_dask_blames_only_the_call_that_crashed(tmp_path):
    import dask
    import distributed

    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    local_http = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **settings, **local_http) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_only_the_crash_fails(tmp_path / "journal", executor=client)


def test_a_worker_that_overruns_is_killed_with_its_program_and_none_starts_jax(tmp_path):
    def solver(x):
        from jax._src import xla_bridge

        if x["a"] == 0:
            program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"])
            (tmp_path / "pid").write_text(str(program.pid))
            program.wait()
        return {"g": xla_bridge.backends_are_initialized() + (os.environ["JAX_PLATFORMS"] != "cpu")}

    box = ruq.BlackBox(solver, ["g"], workers=1, timeout=1)
    np.testing.assert_array_equal(solve(box, POINTS[:2])[0], [np.nan, 0])
    assert box.failures[0].error == "TimeoutError: no result after 1 s"
    pid = int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


SIGNALS = """
import signal, time, ruq_jax as ruq
def solver(x):
    signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 0.01)
    try:
        time.sleep(x["a"])
    except BaseException:
        pass
    return {"g": 1.0}
box = ruq.BlackBox(solver, ["g"], timeout=1)
print(box({"a": 0.05})["g"], box({"a": 300})["g"], box.failures[0].error)
"""


def test_a_solver_with_a_timeout_may_use_signals():
    printed = subprocess.check_output([sys.executable, "-c", SIGNALS], text=True, timeout=120)
    assert printed == "1.0 nan TimeoutError: no result after 1 s\n"


def test_a_timeout_holds_on_an_executors_thread():
    with futures.ThreadPoolExecutor(1) as pool:
        box = ruq.BlackBox(lambda x: {"g": time.sleep(x["a"]) or 1}, ["g"], executor=pool, timeout=0.5)
        np.testing.assert_array_equal(solve(box, POINTS[[5, 0]])[0], [np.nan, 1])


POOLED = """
import multiprocessing, os, ruq_jax as ruq
from concurrent.futures import ProcessPoolExecutor
def solve(x):
    return {"g": limit() - x["u"][0]}
pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
problem = ruq.Problem(ruq.Inputs.standard_normal(1), lambda x: x["g"], ruq.BlackBox(solve, ["g"], executor=pool))
def limit():
    return 0.0
"""


@pytest.mark.parametrize("name", ["bridge-v2.py", "bridge.v2.py"])
def test_the_command_serves_a_process_pool_whatever_the_file_is_called(tmp_path, name):
    (tmp_path / name).write_text(POOLED)
    words = ["run", name, "--method", "MonteCarlo(samples=100)", "--json", "--no-cache"]
    record = json.loads(subprocess.check_output([sys.executable, "-m", "ruq_jax", *words], cwd=tmp_path))
    assert record["invalid_calls"] == 0 and abs(record["pf"] - 0.5) < 0.2


def test_a_worker_follows_the_precision_and_the_variables_of_the_analysis():
    def solver(x):
        return {"g": float(jax.numpy.asarray(offset) + x["a"] - 1)}

    box = ruq.BlackBox(solver, ["g"], workers=1)
    for offset, x64, expected in ((2.0**-40, True, 2.0**-40), (2.0**-41, False, 0), (0.5, True, 0.5)):  # noqa: B007
        with jax.enable_x64(x64):
            assert box({"a": 1})["g"] == expected


@pytest.mark.filterwarnings("ignore:.*worker")
def test_the_timeout_leaves_out_the_start_of_a_worker_that_loky_replaces():
    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (2,)

    table, kept = SlowToLoad(), []

    def solver(x):
        if x["a"] < 8:  # Loky replaces a worker that has grown by 300 MB, and looks once a second.
            kept.append(np.ones(5_500_000))
        return {"g": os.getpid(), "table": table}

    box = ruq.BlackBox(solver, ["g"], workers=1, timeout=1.9)
    first, _ = solve(box)
    time.sleep(1.1)
    later, _ = solve(box, POINTS[:3] + 8)
    assert not box.failures and later[-1] != first[0]


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


ORPHANED = """
import ctypes, os, subprocess, sys, ruq_jax as ruq
def solver(x):
    program = subprocess.Popen([sys.executable, "-ISc", "import time; time.sleep(300)"], start_new_session=True)
    print(os.getpid(), program.pid, flush=True)
    ctypes.PyDLL(None).sleep(300)  # Compiled code that holds the interpreter's lock.
ruq.BlackBox(solver, ["g"], workers=1)({"a": 0})
"""


def test_a_worker_and_its_program_end_when_the_main_process_is_killed():
    with subprocess.Popen([sys.executable, "-c", ORPHANED], stdout=subprocess.PIPE) as main:
        pids = set(map(int, main.stdout.readline().split()))
        started = psutil.Process(main.pid).children(recursive=True)
        main.kill()
    assert len(pids) == 2 and pids <= {process.pid for process in started}
    try:
        for _ in range(600):
            if not any(map(is_running, started)):
                break
            time.sleep(0.05)
        assert not list(filter(is_running, started))
    finally:
        for process in filter(is_running, started):
            process.kill()
