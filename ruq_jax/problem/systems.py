"""Limit states of systems: series, parallel and general ones from cut sets."""

import contextlib
import contextvars
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.inputs.variable import Point
from ruq_jax.problem.margins import as_margins
from ruq_jax.problem.passage import FirstPassage
from ruq_jax.tree import as_leaf, is_traced, require_fraction
from ruq_kernels.quantiles import kth_smallest

LimitState = Callable[[Point], Any]

# Each branch has its own searches for design points, and its own operations to compile.
_MOST_BRANCHES = 100
_ROUNDING = 1e-6  # A tenth of 2,000 places is 200, and not a little more.
_lone_vectors: contextvars.ContextVar[list[int]] = contextvars.ContextVar("lone_vectors")


@dataclasses.dataclass(frozen=True)
class Elements:
    """What ``elements`` returns: a vector of margins that a system takes one by one."""

    function: LimitState

    def margins(self, x: Point) -> Array:
        return jnp.atleast_1d(as_margins(self.function(x)))


@dataclasses.dataclass(frozen=True)
class _Reduced:
    """All the elements as one component, which fails when all of them do (``in_parallel``) or when any does."""

    vector: Elements
    in_parallel: bool

    def __call__(self, x: Point) -> Array:
        return (jnp.max if self.in_parallel else jnp.min)(self.vector.margins(x))


@dataclasses.dataclass(frozen=True)
class _Element:
    """One of ``count`` elements as a component."""

    vector: Elements
    index: int
    count: int

    def __call__(self, x: Point) -> Array:
        return self.among(self.vector.margins(x))

    def among(self, margins: Array) -> Array:
        if len(margins) != self.count:
            raise ValueError(
                f"The function in ruq.elements now returns {len(margins)} margins, but returned {self.count} when "
                "the Problem was made. Make the Problem again."
            )
        return margins[self.index]


@dataclasses.dataclass(frozen=True)
class System:
    """A limit state that fails when all the components of any one cut set do.

        g = minₖ max_{i ∈ cut set k} gᵢ / sᵢ

    Positive scales sᵢ leave the failure region as it is. They are 1 unless a method has chosen them. Searches for
    design points read the components, and ``sets``, which holds their indices.
    """

    components: tuple[LimitState, ...]
    sets: tuple[tuple[int, ...], ...]

    def margins(self, x: Point) -> list[Array]:
        """Each component's limit state."""
        vector_at = functools.cache(lambda vector: vector.margins(x))  # One call serves all its elements.
        returned = [
            one.among(vector_at(one.vector)) if isinstance(one, _Element) else one(x)
            for one in self.components
        ]
        if any(isinstance(margin, Mapping) for margin in returned):
            raise TypeError(
                "A system's components must return margins, not dicts. To report a system beside its components, "
                'make it one entry of the dict: lambda x: {"bending": bending(x), "system": system(x)}.'
            )
        margins = [jnp.asarray(margin) for margin in returned]
        if any(margin.dtype == bool for margin in margins):
            raise TypeError(
                "A system's components must return margins that are ≤ 0 at failure, not booleans."
            )
        return margins

    def __call__(self, x: Point, scales: Array | None = None) -> Array:
        margins = self.margins(x)
        if len(margins) == 1 and margins[0].size > 1:
            _lone_vectors.get([]).append(margins[0].size)
        if scales is not None:
            margins = [margin / scale for margin, scale in zip(margins, scales, strict=True)]
        return system_margin(self.sets, margins)

    def with_branches(self, shapes: Point) -> "System":
        """The same system, in which each of a vector's ``elements`` is a component, unless they are too many."""
        sets: list[list[LimitState]] = []
        for cut in self.sets:
            members = [self.components[index] for index in cut]
            branches = [branch for member in members for branch in _branches(member, shapes)]
            # Only ``series`` makes such a component, and gives it a cut set of its own.
            is_series = isinstance(members[0], _Reduced) and not members[0].in_parallel
            sets += [[branch] for branch in branches] if is_series else [branches]
        return cut_sets(*sets)


@dataclasses.dataclass(frozen=True)
class Branches:
    """All the margins of a series system or a first passage as one vector, whose smallest element is g."""

    whole: System | FirstPassage

    def __call__(self, x: Point) -> Array:
        if isinstance(self.whole, FirstPassage):
            return self.whole.margins(x).ravel()
        components: Any = self.whole.components
        parts = [one.vector.margins(x) if _is_long(one) else jnp.ravel(one(x)) for one in components]
        return jnp.concatenate(parts)


def many_branches(limit_state: Any) -> Branches | None:
    """The margins of a series system with too many elements to follow one by one, or None for any other limit state."""
    if not isinstance(limit_state, System) or any(len(cut) > 1 for cut in limit_state.sets):
        return None
    return Branches(limit_state) if any(map(_is_long, limit_state.components)) else None


def _is_long(component: LimitState) -> bool:
    return isinstance(component, _Reduced) and not component.in_parallel


def _branches(component: LimitState, shapes: Point) -> list[LimitState]:
    if not isinstance(component, _Reduced):
        return [component]
    (count,) = jax.eval_shape(lambda x: component.vector.margins(x), shapes).shape
    if count > _MOST_BRANCHES:
        return [component]
    return [_Element(component.vector, index, count) for index in range(count)]


@contextlib.contextmanager
def warning_of_lone_vectors() -> Iterator[None]:
    """Around the first call of a limit state: warn if it calls, at any depth, a system of one vector."""
    sizes: list[int] = []
    token = _lone_vectors.set(sizes)
    try:
        yield
    finally:
        _lone_vectors.reset(token)
    if sizes:
        warnings.warn(
            f"A system has one limit state, which returns {sizes[0]:,} margins. That gives each member's Pf, and not "
            "the system's. For the system write ruq.series(ruq.elements(g)) or ruq.parallel(ruq.elements(g)). "
            "For each member's Pf, pass g itself to Problem.",
            stacklevel=4,
        )


def system_margin(sets: tuple[tuple[int, ...], ...], margins: Sequence[Array]) -> Array:
    """The smallest, over the cut sets, of the largest margin within each."""
    strongest = [functools.reduce(jnp.maximum, [margins[index] for index in cut]) for cut in sets]
    return functools.reduce(jnp.minimum, strongest)


def elements(limit_state: LimitState) -> Elements:
    """The elements of a vector of margins, as separate limit states for ``series``, ``parallel`` or ``cut_sets``.

    The system is the same as if a function had been written for each, but ``limit_state`` is called only once at a
    point. Beyond 100 elements the methods see only the smallest or largest margin, so give those one unit.

    Args:
        limit_state: A function of one point that returns a vector of margins, or a dict of them.

    Example:
        >>> members = ruq.elements(lambda x: 2 - x["stress"])
        >>> point = {"stress": jnp.array([1.0, 3.0])}
        >>> bool(ruq.series(members)(point) <= 0), bool(ruq.parallel(members)(point) <= 0)
        (True, False)
    """
    if not callable(limit_state):
        raise TypeError('elements takes one function that returns a vector, as lambda x: x["R"] - x["S"].')
    return Elements(limit_state)


def _as_component(member: Any, in_parallel: bool) -> Any:
    """The number of a vector's elements is known only in a ``Problem``, which then calls ``with_branches``."""
    return _Reduced(member, in_parallel) if isinstance(member, Elements) else member


def cut_sets(*sets: Sequence[LimitState | Elements]) -> System:
    """The system fails if all limit states of any one set fail.

    Args:
        *sets: The cut sets, each a list of functions of one point that are ≤ 0 at failure. A function may belong
            to several sets. The margins may have any units, as for ``series``.

    Example:
        >>> cable, hinge, bolt = (lambda x: x["cable"]), (lambda x: x["hinge"]), (lambda x: x["bolt"])
        >>> system = ruq.cut_sets([cable, hinge], [bolt])
        >>> bool(system({"cable": -1.0, "hinge": 2.0, "bolt": 3.0}) <= 0)
        False
        >>> bool(system({"cable": -1.0, "hinge": -2.0, "bolt": 3.0}) <= 0)
        True
    """
    members = [
        [_as_component(member, in_parallel=True) for member in cut] if isinstance(cut, Sequence) else []
        for cut in sets
    ]
    if not members or not all(cut and all(map(callable, cut)) for cut in members):
        raise TypeError("A system needs limit-state functions: series(g1, g2) or cut_sets([g1, g2], [g3]).")
    components = tuple(dict.fromkeys(component for cut in members for component in cut))
    return System(components, tuple(tuple(map(components.index, cut)) for cut in members))


@dataclasses.dataclass(frozen=True)
class FailedShare:
    """The margin of the place at which the failed area, counted from the weakest place on, reaches the share."""

    vector: Elements
    share: float
    areas: tuple[float, ...] | None

    def __call__(self, x: Point) -> Array:
        margins = self.vector.margins(x)
        if self.areas is None:
            count = max(math.ceil(self.share * len(margins) * (1 - _ROUNDING)), 1)
            decisive = jnp.argmax(margins == kth_smallest(jax.lax.stop_gradient(margins), count))
        else:
            if len(self.areas) != len(margins):
                raise ValueError(f"failed_share has {len(self.areas)} areas for {len(margins)} margins.")
            order = jnp.argsort(jax.lax.stop_gradient(margins))
            shares = jnp.cumsum(jnp.asarray(np.divide(self.areas, sum(self.areas)))[order])
            decisive = order[jnp.argmax(shares >= self.share * (1 - _ROUNDING))]
        return jnp.where(jnp.any(jnp.isnan(margins)), jnp.nan, margins[decisive])


def failed_share(limit_state: LimitState, share: float, *, areas: ArrayLike | None = None) -> LimitState:
    """A limit state that fails when at least this share of a surface has failed.

    Args:
        limit_state: A function of one point that returns a margin for each place, all in one unit.
        share: Between 0 and 1, such as 0.1 for a tenth of the surface.
        areas: The area for which each place stands. By default all are equal.

    Example:
        >>> half = ruq.failed_share(lambda x: x["cover"] - 30, 0.5)
        >>> bool(half({"cover": jnp.array([25.0, 40.0, 45.0, 50.0])}) <= 0)
        False
        >>> bool(half({"cover": jnp.array([25.0, 28.0, 45.0, 50.0])}) <= 0)
        True
    """
    if not callable(limit_state):
        raise TypeError('failed_share takes a function that returns a vector, as lambda x: x["R"] - x["S"].')
    require_fraction(share, "The share")
    if areas is None:
        return FailedShare(Elements(limit_state), float(share), None)
    given = as_leaf(areas, "The areas")
    if is_traced(given) or given.ndim != 1 or np.any(given < 0) or not np.any(given > 0):
        raise ValueError("The areas must be known numbers, one for each place, and none of them negative.")
    return FailedShare(Elements(limit_state), float(share), tuple(given.tolist()))


def series(*limit_states: LimitState | Elements) -> System:
    """The system fails if any of the limit states does.

    Pass the system itself to ``Problem``. The methods then see each margin and put all on one scale, which they
    cannot do for a ``jnp.minimum``, or for a system that another function calls.

    Args:
        *limit_states: Functions of one point that are ≤ 0 at failure, each in any units. Vectors are combined
            element by element, into a vector of systems. For one system of a vector's members, see ``elements``.

    Example:
        >>> system = ruq.series(lambda x: 30 * (3.6 - x["u"][0]), lambda x: 5 - x["u"][1])
        >>> problem = ruq.Problem(ruq.Inputs.standard_normal(2), system)
        >>> round(float(ruq.estimate(jax.random.key(0), problem).beta), 1)
        3.6
    """
    return cut_sets(*([_as_component(member, in_parallel=False)] for member in limit_states))


def parallel(*limit_states: LimitState | Elements) -> System:
    """The system fails if all of the limit states do.

    Args:
        *limit_states: Functions of one point that are ≤ 0 at failure. They may have any units, as for ``series``.

    Example:
        >>> system = ruq.parallel(lambda x: 2 - x["left"], lambda x: 2 - x["right"])
        >>> bool(system({"left": 3.0, "right": 1.0}) <= 0)
        False
    """
    return cut_sets(limit_states)
