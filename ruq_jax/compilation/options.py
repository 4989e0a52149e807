"""The settings of JAX and of its compiler under which the library runs."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from ruq_jax.compilation.runs import entered_runs
from ruq_jax.tree import is_traced


def options_for(platform: str, is_light: bool = False) -> dict[str, Any] | None:
    """The compiler options that suit programs of many small steps.

    JAX 0.10 still has its older CPU code generator, which compiles such programs twice as fast. It sums long
    arrays well by a library, so splitting every short sum into a tree of kernels would only cost time. A light
    program has no long sums, and optimising its machine code would take longer than all of its calls.
    """
    has_older_generator = jax.__version_info__ < (0, 11)
    if platform != "cpu" or not (has_older_generator or is_light):
        return None
    # An option replaces the flag of its name, so the passes that the user has switched off are carried over.
    users_passes = re.findall(r"--xla_disable_hlo_passes=(\S+)", os.environ.get("XLA_FLAGS", ""))[-1:]
    options: dict[str, Any] = {"xla_disable_hlo_passes": ",".join([*users_passes, "tree_reduction_rewriter"])}
    if has_older_generator:
        options["xla_cpu_use_fusion_emitters"] = False
    if is_light:
        options["xla_backend_optimization_level"] = 0
    return options


def is_staging(*trees: Any) -> bool:
    """Whether this call is part of a program that is being traced, even if its own arguments are known.

    It is not within a batch of runs, although ``vmap`` traces their values.
    """
    return entered_runs() is None and is_traced(trees, jnp.negative(0))


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """Shield the library's own arithmetic from the switches with which users debug their models.

    Its arrays use NaN and infinity as padding, and mix counts with probabilities. Matrix products get full
    precision, in the user's model too, since GPUs otherwise round float32 products to about three digits.
    """
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield
