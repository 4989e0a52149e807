"""A stage's function for a batch of runs, whose arrays have a row for each run.

An accelerator takes all rows at once, by ``vmap``. A CPU takes the active rows in turn, within the program: a run's
arrays then stay in the core's cache, and finished runs cost nothing. Only stages with little work use ``vmap`` there.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Function = Callable[..., list[Any]]


def active_rows(active: np.ndarray) -> np.ndarray:
    """The first argument of these functions: the number of active rows, and then those rows before the others."""
    return np.concatenate([[active.sum()], np.argsort(~active, kind="stable")]).astype(np.uint32)


def _row(arguments: Sequence[Any], has_rows: Sequence[bool], index: Any) -> list[Any]:
    return [
        jax.lax.dynamic_index_in_dim(argument, index, keepdims=False) if flag else argument
        for argument, flag in zip(arguments, has_rows, strict=True)
    ]


def at_once(function: Function, has_rows: Sequence[bool]) -> Function:
    def for_batch(rows: Array, *arguments: Any) -> list[Any]:
        axes = [0 if flag else None for flag in has_rows]
        return jax.vmap(function, axes, axis_size=len(rows) - 1)(*arguments)

    return for_batch


def in_turn(function: Function, has_rows: Sequence[bool], results: Sequence[Any]) -> Function:
    """``results`` gives the types for one run. The rows of the runs that are not active hold zeros."""

    def for_batch(rows: Array, *arguments: Any) -> list[Any]:
        def one_run(turn: Array, tables: list[Array]) -> list[Array]:
            index = jax.lax.dynamic_index_in_dim(rows, turn + np.uint32(1), keepdims=False)
            found = function(*_row(arguments, has_rows, index))
            return [
                jax.lax.dynamic_update_index_in_dim(table, row, index, 0)
                for table, row in zip(tables, found, strict=True)
            ]

        empty = [jnp.zeros((len(rows) - 1, *result.shape), result.dtype) for result in results]
        return jax.lax.fori_loop(np.uint32(0), rows[0], one_run, empty)

    return for_batch


def once(function: Function, has_rows: Sequence[bool]) -> Function:
    """For results that are the same in every run."""
    return lambda rows, *arguments: function(*_row(arguments, has_rows, rows[1]))
