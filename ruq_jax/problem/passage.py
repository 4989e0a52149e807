"""The limit state of a response that may pass a level at any instant."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.variable import Point
from ruq_jax.problem.observations import Quantity, read_quantity
from ruq_jax.tree import as_leaf


@dataclasses.dataclass(frozen=True, eq=False)
class FirstPassage:
    """What ``first_passage`` returns."""

    response: Quantity
    level: Any
    two_sided: bool

    def margins(self, x: Point) -> Array:
        """``(sides, rows, instants)``."""
        response = read_quantity(self.response, x)
        if not response.ndim:
            raise ValueError(
                "first_passage needs a response whose last axis is time, but got one number. Let the model return "
                "the whole history, and not its peak."
            )
        is_quantity = isinstance(self.level, str) or callable(self.level)
        level = read_quantity(self.level, x) if is_quantity else jnp.asarray(self.level, float)
        try:
            level = jnp.broadcast_to(level, response.shape)
        except (ValueError, TypeError):
            raise ValueError(
                f"A level of shape {level.shape} does not suit a response of shape {response.shape}, whose last axis "
                "is time. For one level in each row, give a column."
            ) from None
        sides = [level - response, level + response][: 1 + self.two_sided]
        return jnp.stack(sides).reshape(len(sides), -1, response.shape[-1])

    def layout(self, shapes: Point) -> tuple[int, ...]:
        return jax.eval_shape(lambda x: self.margins(x), shapes).shape

    def __call__(self, x: Point) -> Array:
        margins = self.margins(x)
        return jnp.where(jnp.any(jnp.isnan(margins)), jnp.nan, jnp.min(margins))


def first_passage(response: Quantity, level: ArrayLike | Quantity, two_sided: bool = True) -> FirstPassage:
    """A limit state that fails if a response reaches a level at any instant.

        g = minₖ (level - |responseₖ|)

    Pass it to ``Problem`` as it is. ``Auto`` then sees a margin for each instant, and needs far fewer calls than for
    the same formula written by hand. It does best if the load is an input with one value for each instant.

    Args:
        response: The name of a response, or a function of the point. Its last axis is time. With further axes, such as
            one for storeys, any element may fail.
        level: A number, an array that broadcasts against the response, or a name or a function that gives either.
        two_sided: If False, only the response itself counts, and not its negative.

    Example:
        >>> drift = ruq.first_passage("drift", 0.05)
        >>> bool(drift({"drift": jnp.array([0.01, -0.06, 0.02])}) <= 0)
        True
    """
    if not (isinstance(response, str) or callable(response)):
        raise TypeError(
            f"first_passage takes the name of a response or a function of the point, not {response!r}."
        )
    if not isinstance(two_sided, bool):
        raise TypeError(f"two_sided must be True or False, not {two_sided!r}.")
    is_quantity = isinstance(level, str) or callable(level)
    return FirstPassage(response, level if is_quantity else as_leaf(level, "The level"), two_sided)
