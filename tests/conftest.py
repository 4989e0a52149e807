"""Tests run in float64 unless they ask for float32, and trade run-time speed for compile time."""

import gc
import os
import shutil
import tempfile
from importlib.metadata import version

# These passes only make programs faster. The one that rewrites arithmetic stays on, as it is for users.
SLOW_PASSES = (
    "tree_reduction_rewriter",
    "simplify-while-loops",
    "while-loop-invariant-code-motion",
    "while-loop-constant-sinking",
    "simplify-conditional",
    "reshape-mover",
    "cpu-parallel-task-assigner",
)
flags = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",  # The other workers have the other cores.
    f"--xla_disable_hlo_passes={','.join(SLOW_PASSES)}",
    os.environ.get("XLA_FLAGS", ""),
]
if version("jaxlib").startswith("0.10."):  # See ruq_jax.compilation.options; later versions refuse the flag.
    flags.insert(0, "--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(flags)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

import ruq_jax as ruq  # noqa: E402
from ruq_jax.compilation import cache  # noqa: E402

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of long-lived objects, which each collection visits.
gc.set_threshold(100_000, 20, 100)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """One new disk cache for the run. Workers and child processes find it in RUQ_TEST_CACHE."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.mkdtemp(prefix="ruq-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ["RUQ_TEST_CACHE"] = os.path.join(folder, "ruq-jax")
    ruq.enable_cache(os.environ["RUQ_TEST_CACHE"])


@pytest.fixture(autouse=True)
def shared_cache(monkeypatch):
    """Returns to the run's cache after a test, an example or a command that has chosen another."""
    monkeypatch.setattr(cache, "_directory", cache._directory)


@pytest.fixture(autouse=True, scope="module")
def room_for_a_file():
    """Programs and traces are dropped between files, and not in a test that counts what is compiled."""
    cache._last_count_of_mappings = -float("inf")
    cache.make_room(most_share=0.55)
    cache._unused_bytes = 0


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compiled programs go to one worker: those of a file, and the two files over all methods."""
    for item in items:
        name = item.path.stem.replace("test_hard_cases", "test_contract")
        if name not in ("test_docs", "test_notebooks"):
            item.add_marker(pytest.mark.xdist_group(name))


def pytest_sessionfinish():
    """Pytest collects garbage repeatedly as it exits. Over all of JAX's caches that takes seconds."""
    gc.freeze()


@pytest.fixture(params=["float64", "float32"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
