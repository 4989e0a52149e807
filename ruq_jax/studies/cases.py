"""The cases of a calibration, stacked into batches for ``vmap``."""

import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from ruq_jax.gaps import require_no_gaps


class CaseBatch(NamedTuple):
    """Cases that differ only in their numbers.

    Attributes:
        indices: Their places in the user's list.
        example: The first of them.
        columns: Each of their numbers, with a first axis of cases.
    """

    indices: np.ndarray
    example: Any
    columns: list[np.ndarray]

    def case(self, row: list[Any]) -> Any:
        """The example with these numbers in place of its own."""
        numbers = iter(row)
        return jax.tree.map(lambda leaf: next(numbers) if _is_numeric(leaf) else leaf, self.example)


def batches_of(cases: Any) -> list[CaseBatch]:
    """Texts, bools and functions may choose between models, so cases that differ in those get separate batches."""
    if not isinstance(cases, list | tuple | range | np.ndarray | jax.Array) or getattr(cases, "ndim", 1) == 0:
        raise TypeError(
            f"cases must be a list with an entry for each case, not a {type(cases).__name__}. "
            'For a table of pandas, pass table.to_dict("records").'
        )
    if len(cases) == 0:
        raise ValueError("cases is empty, so there is nothing to calibrate to.")
    require_no_gaps(cases, "cases")
    members: dict[Hashable, list[int]] = {}
    for index, case in enumerate(cases):
        members.setdefault(_kind(case), []).append(index)
    return [_stacked(indices, [cases[index] for index in indices]) for indices in members.values()]


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.dtype.kind in "fiu"
    return isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)


def _kind(case: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(case)
    return structure, tuple(map(_leaf_kind, leaves))


def _leaf_kind(leaf: Any) -> Hashable:
    if _is_numeric(leaf):
        return "numbers", np.shape(leaf)
    return ("value", leaf) if isinstance(leaf, Hashable) else ("object", id(leaf))


def _stacked(indices: list[int], cases: list[Any]) -> CaseBatch:
    rows = [list(filter(_is_numeric, jax.tree.leaves(case))) for case in cases]
    for index, row in zip(indices, rows, strict=True):
        if any(np.any(np.isnan(number)) for number in row):
            raise ValueError(f"Case {index}, counted from 0, holds a NaN.")
    return CaseBatch(np.array(indices), cases[0], [np.stack(column) for column in zip(*rows, strict=True)])
