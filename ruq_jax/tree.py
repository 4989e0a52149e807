"""The base of the library's pytree classes, and the checks that their constructors share."""

import copy
import numbers
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.gaps import require_no_gaps


class Node:
    """A pytree whose attributes are children, except those named in ``static_fields``.

    JAX rebuilds a node without calling ``__init__``, so constructors are free to check and convert.
    Attributes in ``message_fields`` serve only error messages. JAX never sees them, so a rebuilt node lacks them.
    """

    static_fields: ClassVar[tuple[str, ...]] = ()
    message_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Hashable]:
        fields = vars(self)
        names = tuple(sorted(name for name in fields if name not in self.static_fields + self.message_fields))
        children = [(jax.tree_util.GetAttrKey(name), fields[name]) for name in names]
        return children, (names, tuple(fields[name] for name in self.static_fields))

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        node = object.__new__(cls)
        vars(node).update(zip(structure[0], children, strict=True))
        vars(node).update(zip(cls.static_fields, structure[1], strict=True))
        return node

    def replace(self, **changes: Any) -> Self:
        node = copy.copy(self)
        vars(node).update(changes)
        return node


def is_traced(*trees: Any) -> bool:
    """Whether any value is known only to the compiler, and so cannot be checked or printed."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def frozen(tree: Any) -> Any:
    """The same values, which no derivative reaches. Unlike ``stop_gradient`` it leaves known ones as they are."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(jax.lax.stop_gradient(leaf)) if is_traced(leaf) else leaf, tree
    )


def leaves_by_name(tree: Any) -> dict[str, Any]:
    """A user's parameters by their paths, such as ``"web.depth"``. A single number is called ``"value"``."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "value": leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def as_leaf(value: Any, label: str, *, allow_infinite: bool = False, advice: str = "") -> Array:
    """A user's number or array as a floating-point leaf.

    Concrete values stay NumPy float64 until they are used, so that one problem serves both precisions.
    ``advice`` ends the error for a value that is not finite.
    """
    require_no_gaps(value, label)
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array: Any = np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{label} must be a number or an array of numbers, not {value!r}.")
    if np.any(np.isnan(array) if allow_infinite else ~np.isfinite(array)):
        raise ValueError(f"{label} must be finite, but is {value}.{advice}")
    return array.astype(np.float64)


def as_floats(value: Any, label: str) -> Array:
    """A user's points as a JAX array in the working precision. Unlike a leaf, they need not be finite."""
    require_no_gaps(value, label)
    return jnp.asarray(value, float)


def require(holds: Callable[..., Any], *values: Any, message: str) -> None:
    """Raise ``message``, formatted with the values, unless they are traced or satisfy ``holds`` throughout."""
    if not is_traced(values) and not np.all(holds(*map(np.asarray, values))):
        raise ValueError(message.format(*values))


def require_positive(value: Any, label: str) -> None:
    require(lambda v: v > 0, value, message=f"{label} must be positive, but is {{}}.")


def require_count(value: Any, label: str, minimum: int = 1) -> None:
    """Check a setting that is a whole number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{label} must be a whole number such as 1000, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{label} must be at least {minimum}, but is {value}.")


def require_fraction(value: Any, label: str) -> None:
    """Check a setting that lies strictly between zero and one."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{label} must be a number between 0 and 1, but is {value!r}.")


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """``jnp.where`` over two pytrees of one structure, for a scalar condition or one along their last axis."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def rare_branch(condition: Array, compute: Callable[[Array], Any], otherwise: Any) -> Any:
    """``lax.cond`` that under ``vmap`` still skips the work, unless some lane needs it. It has no derivative.

    It is a loop of one turn at most. ``compute`` gets the condition, and should use it so as to stay in the loop.
    """

    def turn(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return jnp.asarray(False), compute(carry[0])

    return jax.lax.while_loop(lambda carry: carry[0], turn, (condition, otherwise))[1]


def in_turn(compute: Callable[[], Any]) -> Any:
    """``compute()``, which ``vmap`` turns into a loop over its lanes, whatever batched values it closes over.

    It has no derivative, and counts as a constant where one is taken.
    """
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()

    @jax.custom_batching.sequential_vmap
    def one_lane(constants: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants)

    return jax.tree.unflatten(
        jax.tree.structure(shapes), one_lane(jax.lax.stop_gradient(list(closed.consts)))
    )
