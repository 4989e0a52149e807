"""The time, accuracy and floor of one of our methods."""

import functools
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import ruq_jax as ruq
from experiments.benchmark import timing
from ruq_jax.scheduling import batches
from ruq_kernels import draws

_BLOCKS = 5


def floor_seconds(problem: Any, cpu_time: bool) -> float:
    """The time for one call that no sampler can avoid: drawing the normals and evaluating the limit state."""
    dim, steps = problem.inputs.dim, 20
    size = max((2**17 if jax.default_backend() == "cpu" else 2**24) // dim, 1)

    def margin(u: jax.Array) -> jax.Array:
        x = problem.inputs.to_physical(u)
        return problem.limit_state(x if problem.model is None else x | problem.model(x))

    def batch(points: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Each step judges the points of the step before, or they would be drawn anew for each of their uses.
        return draws.normal(key, (dim, size)), jax.vmap(margin, 1)(points) <= 0

    find_failures = jax.jit(lambda keys: jax.lax.scan(batch, jnp.zeros((dim, size)), keys)[1])
    keys = jax.random.split(draws.fast_key(jax.random.key(0)), steps)
    find_failures(keys).block_until_ready()
    return timing.typical_seconds(lambda: find_failures(keys).block_until_ready(), cpu_time) / (size * steps)


def _like_the_peer(name: str, settings: dict[str, Any]) -> Any:
    """The peer's samplers do not search for missed modes afterwards, so ours are timed without that search."""
    kind = getattr(ruq, name)
    has_peer = hasattr(kind, "check_modes") and kind is not ruq.RUSAIS
    return kind(**settings, check_modes=False) if has_peer else kind(**settings)


def measure(
    problem: str,
    method: str,
    settings: dict[str, Any],
    float64: bool,
    runs: int,
    budget: float,
    cpu_time: bool,
) -> dict[str, Any]:
    """The typical time of five studies, which have up to ``runs`` runs in all and take about ``budget`` seconds."""
    # The time for each of many runs is wanted, and a study of many is compiled whole.
    with jax.enable_x64(float64), mock.patch.object(batches, "_MOST_BATCHES_ON_STAGES", 0):
        entry = ruq.catalog.get(problem)
        study = functools.partial(
            ruq.replicate, problem=entry.problem, method=_like_the_peer(method, settings), progress=False
        )

        def timed(seed: int, count: int) -> tuple[float, Any]:
            return timing.seconds(functools.partial(study, jax.random.key(seed), runs=count), cpu_time)

        pilot = min(16, runs)
        first, again = timed(0, pilot)[0], timed(0, pilot)[0]
        larger = int(np.clip(budget / 10 / again * pilot, 1, runs))  # The pilot is mostly the cost of a call.
        count = max(min(int(budget / timed(0, larger)[0] * larger), runs) // _BLOCKS, 2)
        if jax.default_backend() != "cpu":  # There the batch grows with the number of runs, and recompiles.
            count = runs // _BLOCKS
            timed(0, count)
        times, studies = zip(*(timed(seed + 1, count) for seed in range(_BLOCKS)), strict=True)
        summary = jax.tree.map(lambda *parts: np.concatenate(parts), *studies).summary(entry.reference)
        on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0)
        return {
            "seconds": timing.typical(times, cpu_time) / count,
            "compile": first - again,
            "runs": summary.runs,
            "rmse": float(summary.rmse),
            "bias": float(summary.bias),
            "calls": summary.calls,
            "not_ok": summary.runs - summary.statuses.get("ok", 0),
            "floor": summary.calls * floor_seconds(entry.problem, cpu_time),
            "device_megabytes": on_device / 1e6,
        }
