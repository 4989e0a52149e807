"""Benchmark problems with reference values: ``catalog.get("truss_stage2")``."""

import functools
from collections.abc import Callable

from ruq_jax.catalog import truss, updating
from ruq_jax.catalog.entry import Entry
from ruq_jax.inputs.variable import unknown_name_message

__all__ = ["describe", "get", "names"]

_BUILDERS: dict[str, Callable[[], Entry]] = {
    builder.__name__: builder
    for builder in (
        updating.bimodal_update,
        truss.truss,
        truss.truss_stage1,
        truss.truss_stage2,
        updating.corrosion,
    )
}


def names() -> list[str]:
    """The names of the problems."""
    return list(_BUILDERS)


def _builder(name: str) -> Callable[[], Entry]:
    if name not in _BUILDERS:
        raise ValueError(unknown_name_message(name, names()).replace("quantity", "catalog problem", 1))
    return _BUILDERS[name]


def describe(name: str) -> str:
    """One line about a problem."""
    return (_builder(name).__doc__ or "").splitlines()[0]


@functools.cache
def get(name: str) -> Entry:
    """The entry of that name, with ``.problem`` and ``.reference``."""
    return _builder(name)()
