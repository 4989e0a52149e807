"""Repeating recorded calls, to notice the changes of a solver that its fingerprint cannot show."""

import itertools
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ruq_jax.inputs.variable import point_text
from ruq_jax.solvers.batches import Batches
from ruq_jax.solvers.calls import CallNotMade, Reply
from ruq_jax.solvers.layouts import joined, layout_of, split

MOST_POINTS = 12
SECONDS = 10.0
"""No further point is begun after this time, so a slow solver repeats only one."""

_MOST_ATTEMPTS = 4
# A change below a thousandth of an output's spread moves β by about as much.
_SHARE_OF_SPREAD = 1e-3
_SHARE_OF_VALUE = 1e-5  # The last of six printed digits may differ on another machine.
_SHARE_OF_LARGEST = 1e-9  # An element of a vector that should be zero holds rounding errors.
_MULTIPLE_OF_NOISE = 10


class RecordedCall(NamedTuple):
    """A call that succeeded."""

    x: dict[str, Any]
    outputs: dict[str, np.ndarray]


def disagreement(calls: list[RecordedCall], batches: Batches, at_once: int) -> str:
    """How the solver now contradicts these calls, as words for a message; empty if it does not.

    Args:
        calls: The calls, from first to last.
        batches: Calls the solver.
        at_once: How many calls can run side by side.

    Raises:
        CallNotMade: If the solver cannot be started.
    """
    layout = layout_of(calls[-1].x)
    calls = [call for call in calls if layout_of(call.x) == layout]
    values = np.array([joined(call.outputs) for call in calls])

    def repeat(indices: list[int]) -> list[Reply]:
        rows = np.array([joined(calls[index].x) for index in indices])
        replies = dict(batches.replies(layout, rows, list(range(len(rows)))))
        return [replies[row].without_nan() for row in range(len(rows))]

    chosen = _most_telling(values)
    started = time.monotonic()
    for start in range(0, len(chosen), at_once):
        indices = chosen[start : start + at_once]
        for index, reply in zip(indices, repeat(indices), strict=True):
            # They are made one by one, and only while the comparison is open.
            further = (repeat([same])[0] for same in [index] * (_MOST_ATTEMPTS - 1))
            tolerance = _tolerance(calls[index], values)
            if finding := _compare(calls[index], itertools.chain([reply], further), tolerance):
                return f"At {point_text(calls[index].x)}, {finding}"
        if time.monotonic() - started > SECONDS:
            break
    return ""


def _most_telling(values: np.ndarray) -> list[int]:
    """The calls to repeat, of which a slow solver gets only the first.

    That is the latest, since adaptive methods end near the limit state. Outputs that are zero or recur are passed
    over, as a clipped response hides most edits. Next come the extremes of the outputs, which reach
    the solver's rarer branches, and then calls from all over the journal.
    """
    _, group, counts = np.unique(values, axis=0, return_inverse=True, return_counts=True)
    is_telling = (counts[group.ravel()] == 1) & values.any(axis=1)
    latest = np.flatnonzero(is_telling)[-1:]
    lowest_and_highest = np.column_stack([values.argmin(axis=0), values.argmax(axis=0)]).ravel()
    extremes = list(dict.fromkeys(lowest_and_highest))[: MOST_POINTS // 2]
    evenly = np.linspace(0, len(values) - 1, MOST_POINTS).astype(int)
    return list(dict.fromkeys(map(int, [*latest, *extremes, *evenly[::2], *evenly[1::2]])))[:MOST_POINTS]


def _tolerance(call: RecordedCall, values: np.ndarray) -> np.ndarray:
    """The difference in each element that is too small to matter."""
    finite = {name: np.abs(np.nan_to_num(value, posinf=0, neginf=0)) for name, value in call.outputs.items()}
    rounding = {
        name: _SHARE_OF_VALUE * size + _SHARE_OF_LARGEST * size.max() for name, size in finite.items()
    }
    with np.errstate(invalid="ignore"):
        distances = np.nan_to_num(np.abs(values - joined(call.outputs)), posinf=0)
    return joined(rounding) + _SHARE_OF_SPREAD * np.quantile(distances, 0.5, axis=0, method="lower")


def _compare(call: RecordedCall, attempts: Iterable[Reply], tolerance: np.ndarray) -> str:
    """What contradicts the call. Further attempts tell a change from noise, and from a crash by chance."""
    recorded = joined(call.outputs)
    repeated = []
    finding = ""
    for reply in attempts:
        if reply.lost:
            raise CallNotMade(reply.error)
        if reply.outputs is None:
            finding = finding or f"a call that succeeded then fails now ({reply.error})"
            continue
        repeated.append(joined(reply.outputs))
        with np.errstate(invalid="ignore"):
            noise = np.nan_to_num(np.ptp(repeated, axis=0), posinf=0)
            differs = np.abs(repeated[-1] - recorded) > tolerance + _MULTIPLE_OF_NOISE * noise
        if not differs.any():
            return ""
        finding = next(_differences(call, repeated[-1], differs))
        if len(repeated) > 1 and not noise[differs].all():
            break  # The new value came twice, so it is no noise.
    return finding


def _differences(call: RecordedCall, repeated: np.ndarray, differs: np.ndarray) -> Iterator[str]:
    recorded = joined(call.outputs)
    for name, places in split(np.arange(len(recorded)), layout_of(call.outputs)).items():
        for place in np.ravel(places)[np.ravel(differs[places])]:
            element = f"an element of {name}" if np.ndim(places) else name
            yield f"{element} was {recorded[place]:.7g} and is now {repeated[place]:.7g}"
