"""Refusing a run that cannot fit in memory, before it starts, with the size that would."""

import copy
import math
import numbers
from typing import Any

import jax

from ruq_jax.compilation import cache, memory
from ruq_jax.compilation.jaxprs import Signature
from ruq_jax.driver.method import Method
from ruq_jax.inputs.fields import RandomField
from ruq_jax.problem.factors import MATRICES_TO_FACTOR
from ruq_jax.problem.observations import Inequality
from ruq_jax.problem.stacks import grouped

# Larger requests are traced at this size and scaled up, as tracing them as they are could itself fail.
_PROBE_SAMPLES = 4_000_000
_PROBE_NUMBERS = 2**28
_LARGEST_DEFAULT_BATCH = 8192
_COPIES_OF_A_BATCH = 24
_COPIES_IN_A_HISTORY = 256
_NUMBERS_BESIDE_A_POINT = 32
_SEARCHES_FOR_AN_ELEMENT = 64
_MOST_PLACES_ALONE = 256
_MOST_PAIRS_ALONE = 2**14
_MATRICES_OF_A_SURFACE = 5  # Two sets of planes, and a third that is copied twice as its blocks are joined.
_PLANES_OVER_TIME = 8  # For one place, as β falls from 6 to 2. They too are copied as they are joined.
# The Hessian, its eigenvectors, and the QR factorisation of three times their size.
_MATRICES_OF_A_POSTERIOR = 12

_fitting = cache.RecentlyUsed(most=256)


def is_surface(problem: Any) -> bool:
    """Whether a vector of limit states is so long that ``Auto`` cannot keep a sampling density for each element."""
    places = math.prod(problem.shape)
    return places > _MOST_PLACES_ALONE and places * problem.inputs.dim > _MOST_PAIRS_ALONE


def require_room_for_surface(problem: Any, times: int = 0) -> None:
    """Raise ``MemoryError`` unless a few matrices of places by variables fit, beside the fields and the posterior."""
    matrices = _MATRICES_OF_A_SURFACE + 2 * min(times, _PLANES_OVER_TIME)
    limit = memory.device_memory(jax.local_devices()[0])
    (places,), dim = problem.shape, problem.inputs.dim
    fields = [one for one in problem.inputs.variables.values() if isinstance(one, RandomField)]
    has_full_posterior = not all(
        isinstance(one, Inequality) or getattr(one, "has_residuals", False)
        for one in grouped(problem.observations)
    )
    numbers = sum(one.shape[0] * one.dim for one in fields) + matrices * places * dim
    numbers += has_full_posterior * _MATRICES_OF_A_POSTERIOR * dim**2
    numbers = max([numbers, *(MATRICES_TO_FACTOR * one.shape[0] ** 2 for one in fields)])
    needed = numbers * jax.numpy.result_type(float).itemsize
    if limit and needed > limit:
        # With a field, the variables grow in number with the places.
        fitting = places * (limit / needed / memory.MOST_UNDERSTATED) ** (0.5 if fields else 1)
        raise MemoryError(
            f"A surface of {places:,} places and {dim:,} variables needs about {memory.size_text(needed)}, but the "
            f"device has {memory.size_text(limit)}. {memory.round_down(fitting):,} places would fit. Use larger cells, "
            "or assess the surface in parts that overlap by a few correlation lengths."
        )


def require_room(run: Any, key: Any, problem: Any, method: Method, warm_start: Any, *flags: bool) -> None:
    """Raise ``MemoryError`` unless ``run`` fits on the device with these arguments."""
    if method.shares_points(problem):
        return  # `check_request` has counted its matrices.
    limit = memory.device_memory(jax.local_devices()[0])
    if limit and not method.runs_on_host and _generous_size(problem, method, *flags) > limit:
        request = (run, Signature.of(key, problem, warm_start), method, flags, limit)
        if _fitting.get(request) is None:
            _check(*request)
            _fitting.put(request, True, holds_model=True)


def _sample_sizes(method: Method) -> dict[str, int]:
    settings = vars(method).items()
    return {
        name: int(size) for name, size in settings if "samples" in name and isinstance(size, numbers.Integral)
    }


def _generous_size(problem: Any, method: Method, keep_samples: bool, keep_history: bool) -> int:
    """More bytes than any method needs. Most requests are far below the limit, and this spares them a trace."""
    dim = problem.inputs.dim
    samples = max([_LARGEST_DEFAULT_BATCH, *_sample_sizes(method).values()])
    copies = (
        _COPIES_OF_A_BATCH + keep_samples * math.prod(problem.shape) + keep_history * _COPIES_IN_A_HISTORY
    )
    numbers_a_point = copies * (dim + _NUMBERS_BESIDE_A_POINT)
    searches = _SEARCHES_FOR_AN_ELEMENT * math.prod(problem.shape)
    return 2 * samples * (problem.revision.point_bytes + 8 * numbers_a_point) + 8 * copies * dim * (
        dim + searches
    )


def _check(run: Any, signature: Signature, method: Method, flags: tuple[bool, ...], limit: int) -> None:
    leaves, structure = jax.tree.flatten(signature.arguments())
    _, problem, _ = signature.arguments()
    sizes = _sample_sizes(method)
    asked = max(sizes.values(), default=1)
    probed = min(asked, _PROBE_SAMPLES, 2 * memory.round_down(_PROBE_NUMBERS / problem.inputs.dim))

    def trace(samples: int) -> Any:
        smaller = copy.copy(method)
        vars(smaller).update(
            {
                name: _valid(method, max(size * samples // asked, min(size, 100)))
                for name, size in sizes.items()
            }
        )

        def whole(*leaves: Any) -> Any:  # JAX's caches would keep a tree's functions alive.
            key, problem, start = jax.tree.unflatten(structure, leaves)
            return run(key, problem, smaller, start, *flags)

        return jax.jit(whole).trace(*leaves)

    traced = trace(probed)
    needed = at_probe = float(memory.working_set(traced.jaxpr.jaxpr))
    if probed < asked:
        # Methods that work through their samples in batches do not grow at all.
        growth = 2 * (at_probe - memory.working_set(trace(probed // 2).jaxpr.jaxpr))
        needed += max(growth, 0) * (asked / probed - 1)
    if needed * memory.MOST_UNDERSTATED < limit:
        return
    if needed < limit * memory.MOST_OVERSTATED:
        needed *= memory.compiled_bytes(traced.lower().compile()) / at_probe
        if needed < limit:
            return
    hint = " With no method given, the places share their work, in far less memory." * is_surface(problem)
    raise MemoryError(_message(method, sizes, any(flags), needed, limit) + hint)


def _valid(method: Method, samples: int) -> int:
    """The nearest sample size that the method takes."""
    multiple = method.sample_multiple
    return max(samples // multiple, 2) * multiple


def _message(method: Method, sizes: dict[str, int], keeps: bool, needed: float, limit: int) -> str:
    name = type(method).__name__
    share = limit / needed / memory.MOST_UNDERSTATED
    smaller = {name: _valid(method, memory.round_down(size * share)) for name, size in sizes.items()}
    fitting = ", ".join(f"{name}={size:_}" for name, size in smaller.items())
    advice = (
        f"{fitting} would fit; for more precision, average several runs with replicate."
        if sizes and min(sizes.values()) * share >= 1
        else f"It takes {1 / share:,.0f} times fewer samples at once, or a model that needs less for each point."
    )
    kept = " Leaving out keep_samples and keep_history also saves memory." if keeps else ""
    return (
        f"One run of {name} on this problem needs about {memory.size_text(needed)}, but the device has "
        f"{memory.size_text(limit)}. {advice}{kept}"
    )
