"""The kinds of data: measured values, bounds, inequalities and general likelihoods."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ruq_jax.gaps import NAN_ADVICE, has_gaps
from ruq_jax.inputs.explaining import as_numbers
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.variable import Constant, Point, Variable, split_element
from ruq_jax.problem.file_rows import FileRow
from ruq_jax.problem.readings import Unmasked, require_std_for_each_value, without_gaps
from ruq_jax.tree import Node, as_leaf, is_traced, require, require_positive
from ruq_kernels.linalg import largest

Quantity = str | Callable[[Point], Any]
_QUADRATURE_NODES = 15
TIME_ZERO_ADVICE = (
    "To turn the dates or calendar years in a file into ages, give the date of time zero, "
    'as in time_zero="1990-07-01".'
)


def read_quantity(quantity: Quantity, x: Point) -> Array:
    """The value of a name, of an element such as ``"P[0]"``, or of a function."""
    if not isinstance(quantity, str):
        value = as_numbers(quantity(Point(x)), "An observation's function must return a number")
        if value.dtype == bool:
            raise TypeError(
                "An observation's function must return a number, not a condition. "
                "For the condition a < b, write Inequality(lambda x: a - b)."
            )
        return value.astype(float)
    name, index = (quantity, None) if quantity in x else split_element(quantity)
    if index is None:
        return x[name]
    if index >= x[name].size:
        raise ValueError(
            f"{quantity!r} is out of range: {name!r} has {x[name].size} elements, counted from 0."
        )
    return x[name].ravel()[index]


def label_of(quantity: Quantity) -> str:
    """What messages call a quantity."""
    name = quantity if isinstance(quantity, str) else getattr(quantity, "label", None)
    name = name if isinstance(name, str) else getattr(quantity, "__name__", "")
    return name if name and name != "<lambda>" else "a function"


def _check_quantity(kind: str, quantity: Any) -> Quantity:
    if not (isinstance(quantity, str) or callable(quantity)):
        raise TypeError(f"{kind} takes the name of a quantity or a function of the point, not {quantity!r}.")
    return quantity


class NamedStd(Node):
    """A standard deviation that is a quantity of the problem. As a node without leaves, it passes through JAX."""

    static_fields = ("name",)

    def __init__(self, name: str) -> None:
        self.name = name

    def __repr__(self) -> str:
        return repr(self.name)


def _as_spread(std: Any, value: Array, label: str) -> Array | NamedStd:
    if isinstance(std, str):
        return NamedStd(std)
    spread = as_leaf(std, f"The std of {label}")
    require_positive(spread, f"The std of {label}")
    require_std_for_each_value(spread, value, label)
    return spread


def _known_factor(spread: Array | NamedStd) -> Any:
    """The part of a standard deviation that is a number."""
    return np.ones(()) if isinstance(spread, NamedStd) else spread


class Observation(Node):
    """Something learnt about the structure. If it was read from a file, ``source`` names the file and the row."""

    static_fields = ("quantity",)
    message_fields = ("source", "as_given", "file_row")
    quantity: Quantity
    time: Array | None = None
    unmasked: Unmasked | None = None
    source: str | None = None
    file_row: FileRow | None = None
    at: Array | None = None  # `Problem.observe` replaces it, and keeps the observation `as_given`.
    as_given: "Observation | None" = None

    @property
    def description(self) -> str:
        """The observation as the start of an error message."""
        return repr(self) if self.source is None else f"{self.source}: {self!r}"

    @property
    def std_name(self) -> str | None:
        """The quantity that is the standard deviation of the error, if that is not a number."""
        return next((field.name for field in vars(self).values() if isinstance(field, NamedStd)), None)

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        """All that the observation reads from a point."""
        return (self.quantity,) if self.std_name is None else (self.quantity, self.std_name)

    @property
    def is_bounded(self) -> bool:
        """Whether the likelihood has a known maximum."""
        return True

    def term(self, x: Point) -> Array:
        """An inequality's violation, or any other observation's log likelihood."""
        raise NotImplementedError

    def _set_time(self, time: float | None) -> None:
        if time is not None:
            self.time = as_leaf(time, "The time of an observation")
            if jnp.ndim(self.time):
                raise ValueError(f"An observation has one time, not {time}. Make one for each time.")

    def _set_coordinates(self, at: Any) -> None:
        if at is None:
            return
        self.at = as_leaf(at, "The coordinates of an observation")
        if self.at.ndim > 2 or not self.at.size:
            raise ValueError(
                f"at must hold the coordinates of one point, or a row for each reading, not {at}."
            )

    def __repr__(self) -> str:
        if self.as_given is not None:
            return repr(self.as_given)
        hidden = self.static_fields + self.message_fields
        numbers = [f"{k}={v}" for k, v in vars(self).items() if k not in hidden and v is not None]
        name = repr(self.quantity) if isinstance(self.quantity, str) else "<function>"
        return f"{type(self).__name__}({', '.join([name, *numbers])})"


class Measurement(Observation):
    """A quantity measured as ``value``, with an independent normal error.

        L(x) = φ((quantity(x) - value) / std) / std

    Args:
        quantity: The name of an input or a response, an element such as ``"P[0]"``, or a function of the point.
        value: The reading. An array measures each element of a vector, or one quantity several times.
            Entries that are masked, or pandas' NA, are left out.
        std: The error's standard deviation: one number, or one for each value. If it is uncertain, give the name
            of a positive input; the readings then update that too.
        relative_std: In place of ``std``, the standard deviation as a share of the measured value.
        time: When it was observed.
        at: The coordinates of the reading, or a row of them for each value, if the quantity has an element for each
            place of a field. Between places the quantity is interpolated, and the error grows by what that leaves out.

    Example:
        >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=5, std=1), "S": ruq.Normal(mean=1, std=1)})
        >>> problem = ruq.Problem(inputs, lambda x: x["R"] - x["S"])
        >>> problem.observe(ruq.Measurement("R", value=[4.6, 4.9], std=0.5))
        Problem(R, S; 1 observations)
    """

    std: Array | NamedStd | None
    relative_std: Array | NamedStd | None

    def __init__(
        self,
        quantity: Quantity,
        *,
        value: ArrayLike,
        std: ArrayLike | str | None = None,
        relative_std: ArrayLike | str | None = None,
        time: float | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        self.quantity = _check_quantity("Measurement", quantity)
        label = f"the measurement of {quantity!r}" if isinstance(quantity, str) else "a measurement"
        if (std is None) == (relative_std is None):
            raise TypeError(f"Give exactly one of std= and relative_std= for {label}.")
        spread: Any = relative_std if std is None else std
        if has_gaps(value):
            value, spread, self.unmasked = without_gaps(value, spread, label)
        self.value = as_leaf(value, f"The value of {label}", advice=NAN_ADVICE)
        spread = _as_spread(spread, self.value, label)
        self.std = None if std is None else spread
        self.relative_std = spread if std is None else None
        if std is None:
            require(
                lambda v: v != 0, self.value, message="A measured value of 0 needs std=, not relative_std=."
            )
        self._set_time(time)
        self._set_coordinates(at)

    def _reading(self) -> tuple[Array, Array]:
        if self.std is not None:
            return self.value, _known_factor(self.std)
        assert self.relative_std is not None
        return self.value, _known_factor(self.relative_std) * abs(self.value)


class Bound(Observation):
    """The finding that a quantity is ``at_most`` or ``at_least`` a value: no crack found, a load survived.

        L(x) = Φ((at_most - quantity(x)) / std)    or    Φ((quantity(x) - at_least) / std)

    Args:
        quantity: The name of an input or a response, an element such as ``"P[0]"``, or a function of the point.
        at_most: The upper bound, or one for each element of a vector. Masked entries are left out.
        at_least: The lower bound, in place of ``at_most``. A range is two observations.
        std: The standard deviation of a normal error in the comparison. Without it the bound is exact, and L is
            1 or 0. As in a ``Measurement``, it may be the name of an input.
        time: When it was observed.
        at: The coordinates on a field, as in a ``Measurement``.

    Example:
        >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=5, std=1), "S": ruq.Normal(mean=1, std=1)})
        >>> problem = ruq.Problem(inputs, lambda x: x["R"] - x["S"])
        >>> problem.observe(ruq.Bound("R", at_least=3.5, std=0.1))
        Problem(R, S; 1 observations)
    """

    at_most: Array | None
    at_least: Array | None

    def __init__(
        self,
        quantity: Quantity,
        *,
        at_most: ArrayLike | None = None,
        at_least: ArrayLike | None = None,
        std: ArrayLike | str | None = None,
        time: float | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        self.quantity = _check_quantity("Bound", quantity)
        label = f"the bound on {quantity!r}" if isinstance(quantity, str) else "a bound"
        if (at_most is None) == (at_least is None):
            raise TypeError(f"Give exactly one of at_most= and at_least= for {label}; a range is two bounds.")
        value: Any = at_least if at_most is None else at_most
        if has_gaps(value):
            value, std, self.unmasked = without_gaps(value, std, label)
        value = as_leaf(value, f"The value of {label}", advice=NAN_ADVICE)
        self.at_most = None if at_most is None else value
        self.at_least = value if at_most is None else None
        self.std = None if std is None else _as_spread(std, value, label)
        self._set_time(time)
        self._set_coordinates(at)

    def _reading(self) -> tuple[Any, Array | None]:
        value = self.at_least if self.at_most is None else self.at_most
        return value, None if self.std is None else _known_factor(self.std)


class Inequality(Observation):
    """The knowledge that ``h(x) ≤ 0``, such as a survived load.

    Args:
        h: A function of the point, or the name of a quantity. If it gives a vector, every element is ≤ 0.
        time: When it was observed.
        at: The coordinates on a field, as in a ``Measurement``.

    Example:
        >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=5, std=1), "S": ruq.Normal(mean=1, std=1)})
        >>> problem = ruq.Problem(inputs, lambda x: x["R"] - x["S"])
        >>> problem.observe(ruq.Inequality(lambda x: 1.5 * x["S"] - x["R"]))
        Problem(R, S; 1 observations)
    """

    def __init__(self, h: Quantity, *, time: float | None = None, at: ArrayLike | None = None) -> None:
        self.quantity = _check_quantity("Inequality", h)
        self._set_time(time)
        self._set_coordinates(at)

    def term(self, x: Point) -> Array:
        return largest(read_quantity(self.quantity, x))


class LogLikelihood(Observation):
    """Any data, through the logarithm of their likelihood.

    Args:
        function: ln L as a function of the point, or the name of a response that holds it. The elements of a
            vector are added. A constant term changes ``log_evidence``, but not Pf.
        time: When it was observed.

    Example:
        >>> inputs = ruq.Inputs({"R": ruq.Normal(mean=5, std=1), "S": ruq.Normal(mean=1, std=1)})
        >>> problem = ruq.Problem(inputs, lambda x: x["R"] - x["S"])
        >>> problem.observe(ruq.LogLikelihood(lambda x: jax.scipy.stats.laplace.logpdf(4.6, x["R"], 0.5)))
        Problem(R, S; 1 observations)
    """

    def __init__(self, function: Quantity, *, time: float | None = None) -> None:
        self.quantity = _check_quantity("LogLikelihood", function)
        self._set_time(time)

    @property
    def is_bounded(self) -> bool:
        return False

    def term(self, x: Point) -> Array:
        return jnp.sum(read_quantity(self.quantity, x))


class Detection(Observation):
    """The outcome of an inspection that finds a defect only with some probability.

        L(x) = pod(quantity(x)) if something was found, and 1 - pod(quantity(x)) if not

    Args:
        quantity: The defect's size: the name of an input or a response, an element such as ``"a[0]"``, or a
            function of the point. For a vector, the outcome holds for each element.
        pod: The probability of detection, as a ``jax.numpy`` function of one size. A value outside 0 to 1
            makes the point invalid.
        found: Whether the inspection found something.
        time: When it was observed.
        at: The coordinates on a field, as in a ``Measurement``.

    Example:
        >>> inputs = ruq.Inputs({"depth": ruq.Exponential(mean=1)})
        >>> problem = ruq.Problem(inputs, lambda x: 8 - x["depth"])
        >>> problem.observe(ruq.Detection("depth", pod=lambda a: 1 - jnp.exp(-a / 2), found=False))
        Problem(depth; 1 observations)
    """

    static_fields = ("quantity", "pod", "found")  # type: ignore[assignment]
    size_std: Array | None = None  # Between the places of a field, that of the interpolated size.

    def __init__(
        self,
        quantity: Quantity,
        *,
        pod: Callable[[Array], Any],
        found: bool,
        time: float | None = None,
        at: ArrayLike | None = None,
    ) -> None:
        self.quantity = _check_quantity("Detection", quantity)
        if not callable(pod):
            raise TypeError(f"pod must be a function of the size, as lambda a: 1 - jnp.exp(-a), not {pod!r}.")
        if not isinstance(found, bool | np.bool_):
            raise TypeError(f"found must be True or False, not {found!r}.")
        self.pod = pod
        self.found = bool(found)
        self._set_time(time)
        self._set_coordinates(at)

    def term(self, x: Point) -> Array:
        sizes = read_quantity(self.quantity, x).ravel()
        if self.size_std is None:
            pod = self._pod_of(sizes)
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
            # A size that the error would make negative is no defect at all.
            possible = jnp.maximum(sizes + nodes[:, None] * self.size_std, jnp.minimum(sizes, 0))
            pod = jnp.minimum(weights / weights.sum() @ jax.vmap(self._pod_of)(possible), 1)
        return jnp.sum(jnp.log(pod) if self.found else jnp.log1p(-pod))

    def _pod_of(self, sizes: Array) -> Array:
        pod = jax.vmap(lambda size: as_numbers(self.pod(size), "pod must return a number"))(sizes)
        if pod.shape != sizes.shape:
            raise ValueError(f"pod must return one probability for a size, but gave shape {pod.shape[1:]}.")
        return jnp.where((pod >= 0) & (pod <= 1), pod.astype(float), jnp.nan)

    def __repr__(self) -> str:
        return repr(self.as_given) if self.as_given else f"{super().__repr__()[:-1]}, found={self.found})"


def check_named_stds(observations: Sequence[Observation], variables: Mapping[str, Variable]) -> None:
    """Refuse a marginal or a constant that serves as a standard deviation and can be zero or negative."""
    for name in dict.fromkeys(item.std_name for item in observations if item.std_name is not None):
        stem, index = (name, None) if name in variables else split_element(name)
        variable = variables.get(stem)
        if isinstance(variable, Constant):
            probability = variable.value <= 0
        elif isinstance(variable, Marginal):
            probability = variable.cdf(0.0)
        else:
            continue  # The sign of a function or a response shows only at each point.
        if not is_traced(probability):
            worst = float(np.max(np.ravel(probability)[slice(None) if index is None else index]))
            if worst > 0:
                raise ValueError(
                    f"The std {name!r} must be positive, but is zero or negative with a probability of "
                    f"{worst:.2g}. Use a positive marginal, such as LogNormal or Truncated(..., low=0)."
                )


def require_no_time_or_place(observations: Iterable[Observation]) -> None:
    """Refuse observations with a time or coordinates, where there is no problem to resolve those."""
    for observation in observations:
        if observation.time is not None or observation.at is not None:
            raise ValueError(
                f"{observation.description} has a time or coordinates, which need the problem. Add it to that with "
                "observe, or leave out time= if the quantity does not change."
            )


def listed(given: Iterable[Observation | Iterable[Observation]], taker: str) -> list[Observation]:
    """One list from observations given one by one or in lists. ``taker`` is the function to name in an error."""
    found = [one for item in given for one in (item if isinstance(item, Iterable) else [item])]
    for one in found:
        if not isinstance(one, Observation):
            raise TypeError(
                f"{taker} takes observations: Measurement, Bound, Detection, Inequality or "
                f"LogLikelihood, not {one!r}."
            )
    return found
