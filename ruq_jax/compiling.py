"""``jax.jit`` with the compiler settings that suit programs of many small steps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ruq_jax.tree import is_traced

# JAX 0.10 still has its older CPU code generator, which compiles our programs twice as fast.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def compiled(static_argnums: tuple[int, ...] = ()) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile the function; inside another compiled function, which allows no settings, become part of that."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        nested = jax.jit(function, static_argnums=static_argnums)
        outermost = jax.jit(function, static_argnums=static_argnums, compiler_options=_CPU_OPTIONS or None)

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            plain = is_traced(arguments, keywords, jnp.negative(0)) or jax.default_backend() != "cpu"
            return (nested if plain else outermost)(*arguments, **keywords)

        return call

    return decorate
