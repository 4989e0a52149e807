"""The benchmark scripts run, and compare like with like. No test judges a time."""

import jax
import numpy as np
import pytest

import ruq_jax as ruq
from experiments import gpu
from experiments.benchmark import compare, compile_for_gpu, devices, kernels, peer, scaling, startup, timing
from experiments.benchmark.methods import CASES
from ruq_kernels import draws
from tests.support.methods import METHODS


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        pytest.param(scaling, "| CrossEntropy on parabola | 100 |", marks=pytest.mark.slow),
        pytest.param(devices, "| parabola | Another such study, s |", marks=pytest.mark.slow),
        (kernels, "| effective sample size | 1 |"),
        (startup, "| First estimate, empty cache, s |"),
    ],
)
def test_a_script_prints_its_table(script, expected, capsys):
    script.main(["--quick"])
    assert expected in capsys.readouterr().out


def test_the_benchmark_prints_its_rows_and_their_ratios(capsys):
    compare.main(["--quick", "--details"])
    printed = capsys.readouterr().out
    assert "| parabola | CrossEntropy | float64 | 10" in printed and "| cross entropy | parabola |" in printed


@pytest.mark.parametrize("name", kernels.KERNELS)
def test_each_timed_kernel_traces(name):
    dims, kernel = kernels.KERNELS[name]
    shapes = jax.eval_shape(kernel, draws.fast_key(jax.random.key(0)), np.zeros((dims[-1], kernels.POINTS)))
    assert jax.tree.leaves(shapes)


@pytest.mark.parametrize("name", compare.PROBLEMS)
def test_openturns_gets_the_same_limit_state(name):
    problem = ruq.catalog.get(name).problem
    points = 3 * np.random.default_rng(0).normal(size=(50, problem.inputs.dim))
    ours = jax.jit(jax.vmap(lambda u: problem.limit_state({"u": u})))(points)
    np.testing.assert_allclose(np.ravel(peer.limit_state(name)(points)), ours, atol=1e-12)


def test_time_to_one_percent_is_never_less_than_a_run():
    times = [compare.to_one_percent({"seconds": 2.0, "rmse": rmse}) for rmse in (0.1, 0.001)]
    assert times == pytest.approx([200, 2])


def test_a_command_is_confined_and_its_caller_is_not():
    before = timing.cores()
    script = "from experiments.benchmark import timing; print(timing.cores())"
    assert timing.confined(["-c", script], before[-1:]).strip() == str(before[-1:])
    assert timing.cores() == before


def test_the_gpu_check_prints_its_verdicts(capsys):
    gpu.main(["--quick", "--runs", "20"])
    assert capsys.readouterr().out.count("| passes |") == 2


def test_the_gpu_check_fails_a_bias_and_intervals_that_do_not_hold():
    assert gpu.passes("Auto", 400, bias=0.003, rmse=0.02, coverage=0.93)
    assert not gpu.passes("Auto", 400, bias=0.01, rmse=0.02, coverage=0.93)
    assert not gpu.passes("Auto", 400, bias=0.003, rmse=0.02, coverage=0.88)


def test_the_gpu_cases_have_every_batched_method():
    assert {method for method, _ in CASES} == {name for name in METHODS if "-" not in name}


def test_a_compiled_programs_parts_are_counted():
    text = 'a = fusion(x) b = fusion(a) c = while(b) custom_call_target="cusolver_syevd_ffi"'
    assert compile_for_gpu.contents(text) == (2, 1, "1 syevd")
