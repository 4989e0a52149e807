"""Time each kernel alone, in a batch under vmap, in both precisions."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmark import timing
from experiments.common import header, row
from ruq_kernels import (
    bisection,
    dbscan,
    draws,
    em,
    kmeans,
    linalg,
    mixture,
    quantiles,
    resampling,
    sobol,
    special,
    weights,
)

POINTS, COMPONENTS = 1000, 4
Kernel = Callable[[jax.Array, jax.Array], Any]


def _mixture(points: jax.Array) -> mixture.Mixture:
    return mixture.centred(len(points), COMPONENTS)._replace(means=points[:, :COMPONENTS].T)


def _tempering(_: jax.Array, x: jax.Array) -> Any:
    def enough(sharpness: jax.Array) -> jax.Array:
        return weights.effective_size(special.rough_log_ndtr(sharpness * x[0])) > POINTS / 2

    return bisection.bisect(enough, 0.0, 10.0, 11)


def _em(_: jax.Array, x: jax.Array) -> Any:
    return em.fit(x, x[0], kmeans.memberships(x, x[:, :COMPONENTS].T), 5)


def _cholesky(_: jax.Array, x: jax.Array) -> Any:
    columns = x[:, :COMPONENTS].T
    return linalg.cholesky_and_inverse(columns[:, None] * columns[..., None] + jnp.eye(len(x))[None])


def _sobol(key: jax.Array, x: jax.Array) -> Any:
    return sobol.scrambled(sobol.scrambles(key, len(x), 1), np.arange(POINTS))


# Each takes a key and standard normal points (dim, POINTS), and is timed in these dimensions.
KERNELS: dict[str, tuple[tuple[int, ...], Kernel]] = {
    "normal draws": ((2, 100), lambda key, x: draws.normal(key, x.shape)),
    "normal draws by jax.random": ((2,), lambda key, x: jax.random.normal(_usual(key), x.shape)),
    "scrambled Sobol' points": ((2,), _sobol),
    "quantile by counting": ((1,), lambda _, x: quantiles.kth_smallest(x[0], POINTS // 10)),
    "quantile by jnp.sort": ((1,), lambda _, x: jnp.sort(x[0])[POINTS // 10]),
    "systematic resampling": ((1,), lambda key, x: resampling.systematic(key, x[0], POINTS)),
    "effective sample size": ((1,), lambda _, x: weights.effective_size(x[0])),
    "ln Φ": ((1,), lambda _, x: special.log_ndtr(x[0])),
    "ln Φ to five digits": ((1,), lambda _, x: special.rough_log_ndtr(x[0])),
    "tempering bisection, 11 steps": ((1,), _tempering),
    "mixture draws": ((2, 10), lambda key, x: mixture.sample(key, _mixture(x), POINTS)),
    "mixture density": ((2, 10), lambda _, x: mixture.log_density(_mixture(x), x)),
    "K-means++ and 5 steps": (
        (2, 10),
        lambda k, x: kmeans.lloyd(x, x[0], kmeans.seed(k, x, x[0], COMPONENTS), 5),
    ),
    "EM, 5 steps": ((2, 10), _em),
    "DBSCAN, 256 points": ((2,), lambda _, x: dbscan.labels(x[:, :256], x[0, :256], 0.35, 0.02)),
    "Cholesky and inverse": ((2, 10), _cholesky),
}


def _usual(key: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(jax.random.key_data(key))


def _seconds(kernel: Kernel, dim: int, runs: int, cpu_time: bool) -> float:
    """The time for one call. The batches run in one compiled loop, so that dispatch does not count."""
    lanes = 16 if jax.default_backend() == "cpu" else 4096
    keys = jax.random.split(draws.fast_key(jax.random.key(0)), (max(runs // lanes // dim, 2), lanes))
    points = jax.jit(draws.normal, static_argnums=1)(keys[0, 0], (2, lanes, dim, POINTS))

    @jax.jit
    def repeat(keys: jax.Array, points: jax.Array) -> Any:
        def step(index: jax.Array, _: Any) -> Any:
            return jax.vmap(kernel)(keys[index], points[index % 2])

        start = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(step, 0, None))
        return jax.lax.fori_loop(0, len(keys), step, start)

    jax.block_until_ready(repeat(keys, points))
    return timing.typical_seconds(lambda: jax.block_until_ready(repeat(keys, points)), cpu_time) / keys.size


def measure(names: list[str], float64: bool, runs: int, cpu_time: bool) -> dict[str, Any]:
    with jax.enable_x64(float64):
        return {
            f"{name}|{dim}": _seconds(KERNELS[name][1], dim, runs, cpu_time)
            for name in names
            for dim in KERNELS[name][0]
        }


def main(argv: Sequence[str] | None = None) -> None:
    options = timing.parser(__doc__, runs=512).parse_args(argv)
    workers, names = timing.describe_machine(options.quick), list(KERNELS)
    if options.quick:
        names, options.runs = ["effective sample size"], 32
    settings = {"names": names, "runs": options.runs, "cpu_time": options.cpu_time}
    jobs = [(measure, {**settings, "float64": float64}) for float64 in (True, False)]
    found = (
        [timing.measure(job, None) for job in jobs]
        if options.quick
        else list(timing.side_by_side(timing.measure, jobs, workers))
    )
    header(
        f"Kernel, on {POINTS:,} points and {COMPONENTS} components", "Dimension", "float64, µs", "float32, µs"
    )
    for name in names:
        for dim in KERNELS[name][0]:
            row(name, dim, *(f"{1e6 * times[f'{name}|{dim}']:,.1f}" for times in found))


if __name__ == "__main__":
    main()
