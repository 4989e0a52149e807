"""``Repair``: an event in a structure's history, which is given beside the observations."""

from collections.abc import Iterable, Sequence
from typing import Any

from ruq_jax.inputs.joint import Inputs
from ruq_jax.inputs.variable import unknown_name_message
from ruq_jax.problem.observations import Observation, Quantity


class Repair(Observation):
    """A repair, for ``lifetime`` and ``plan_inspections``: variables are drawn afresh, and the age starts again.

    After it the model gets the time since the repair as its time. The limit state and any observation at the time
    of the repair itself still see the structure as it was before.

    Args:
        time: When it was made, on the same scale as ``times`` and the observations.
        renews: The names of the variables that are drawn afresh, by default all. The others keep their values, and
            what has been learnt about them.

    Example:
        >>> inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0})
        >>> problem = ruq.Problem(inputs, lambda x: 10 - x["rate"] * x["t"])
        >>> problem.observe(ruq.Measurement("rate", value=2.2, std=0.1, time=4), ruq.Repair(time=4))
        Problem(rate, t; 2 observations)
    """

    static_fields = ("renews",)  # type: ignore[assignment]
    quantity = None  # type: ignore[assignment]
    time: Any

    def __init__(self, *, time: float, renews: str | Iterable[str] | None = None) -> None:
        if time is None:
            raise TypeError("A Repair needs its time, as in Repair(time=12).")
        self._set_time(time)
        self.renews = None if renews is None else _names(renews)

    @property
    def quantities(self) -> tuple[Quantity, ...]:
        return ()

    def check_names(self, inputs: Inputs) -> None:
        for name in self.renews or ():
            if name not in inputs.variables:
                raise ValueError(
                    f"{self!r} cannot renew {name!r}. {unknown_name_message(name, inputs.names)}"
                )
            if not inputs.variables[name].dim:
                raise ValueError(f"{self!r} cannot renew {name!r}, which has no randomness of its own.")

    def __repr__(self) -> str:
        return f"Repair(time={self.time}{'' if self.renews is None else f', renews={self.renews}'})"


def _names(given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"renews must be the name of a variable or a list of names, not {given!r}.")
    return tuple(dict.fromkeys(names))


def repairs_among(events: Sequence[Observation]) -> list[Repair]:
    return [event for event in events if isinstance(event, Repair)]


def without_repairs(events: Sequence[Observation]) -> list[Observation]:
    return [event for event in events if not isinstance(event, Repair)]
