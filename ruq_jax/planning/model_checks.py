"""What the model must be like for the planner's picture of a system to hold. Each is tried at a few points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import traced
from ruq_jax.planning.request import Request
from ruq_jax.problem.observations import Observation, Quantity, read_quantity
from ruq_jax.studies.service_life.timeline import Timeline

_POINTS = 8


def check_model(request: Request, timeline: Timeline, is_shared: np.ndarray, data: list[Observation]) -> None:
    """``is_shared`` marks the shared ones among the timeline's lasting coordinates."""
    if not request.renewed and not request.shared:
        return
    rng = np.random.default_rng(0)
    u, other_u = 1.5 * rng.standard_normal((2, _POINTS, timeline.lasting_dim))
    v, other_v = 1.5 * rng.standard_normal((2, _POINTS, timeline.renewed_dim))
    times = np.linspace(float(timeline.steps.times[0]), float(timeline.steps.times[-1]), _POINTS)
    observed = (
        list(dict.fromkeys(one.quantity for one in data)) if request.shared and request.components > 1 else []
    )
    quantities = (request.inspection.quantity, *request.shared, *observed)
    # The points as they are, with other loads, and in another component.
    variants = (np.stack([u, u, np.where(is_shared, u, other_u)]), np.stack([v, other_v, other_v]))
    values = jax.device_get(traced(_read)(timeline, quantities, *variants, times))
    with_loads, with_component = (
        {
            name: not np.allclose(own[0], own[k], rtol=1e-5, atol=0, equal_nan=True)
            for name, own in zip(quantities, values, strict=True)
        }
        for k in (1, 2)
    )
    if with_loads[request.inspection.quantity]:
        raise ValueError(
            f"{request.inspection!r} looks at a quantity that depends on a renewed variable, so it would say nothing "
            "about later periods. Inspect something that lasts, and put the error of a reading into std=."
        )
    for name in (name for name in request.shared if with_component[name]):
        raise ValueError(
            f"{name!r} is shared, but is correlated with a variable that is not, has a copula with one, or is a "
            "function of one. Share both, or write the other variable as a function of the shared one."
        )
    for one in (one for one in data if observed and not with_component[one.quantity]):
        raise ValueError(
            f"{one.description} reads only shared variables. Every component has the problem's data, so it would "
            f"count {request.components} times. Put it into the distribution of the shared variable instead."
        )


def _read(timeline: Timeline, quantities: tuple[Quantity, ...], u: Any, v: Any, times: Any) -> list[Array]:
    def at_point(u: Array, v: Array, time: Array) -> list[Array]:
        x = timeline.evaluate(timeline.lasting_values(u), u, v, time)
        return [jnp.asarray(read_quantity(quantity, x)) for quantity in quantities]

    return jax.vmap(jax.vmap(at_point), in_axes=(0, 0, None))(u, v, times)
