"""Mapping one function over many runs, in chunks."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ruq_jax.compiling import compiled


@compiled(static_argnums=(0,))
def _chunk(function: Callable[[Any, Any], Any], shared: Any, own: Any) -> Any:
    return jax.lax.map(functools.partial(function, shared), own)


def map_runs(function: Callable[[Any, Any], Any], shared: Any, own: Any) -> Any:
    """``function(shared, own[i])`` for each i, stacked on the host. Compiled once for each ``function``."""
    count, size = len(jax.tree.leaves(own)[0]), 20
    parts = []
    for start in range(0, count, size):
        index = np.minimum(np.arange(start, start + size), count - 1)
        parts.append(jax.device_get(_chunk(function, shared, jax.tree.map(lambda x, i=index: x[i], own))))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
