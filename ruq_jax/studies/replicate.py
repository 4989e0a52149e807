"""``replicate``: independent runs of one estimate."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from ruq_jax.methods.driver import Method
from ruq_jax.methods.estimate import DEFAULT_METHOD, check_request, run
from ruq_jax.problem.problem import Problem
from ruq_jax.result import Result
from ruq_jax.studies.batches import map_runs
from ruq_jax.studies.study import Study
from ruq_jax.tree import require_count
from ruq_kernels.draws import fast_key


@functools.cache
def _one_run(method: Method, keep_proposals: bool) -> Any:
    def one_run(shared: tuple[Array, Problem, Result | None], own: tuple[Array, Result | None]) -> Result:
        (key, problem, common_start), (index, own_start) = shared, own
        result = run(jax.random.fold_in(fast_key(key), index), problem, method, common_start or own_start)
        return result if keep_proposals else result._with(_proposals=None)

    return one_run


def replicate(
    key: Array,
    problem: Problem,
    method: Method = DEFAULT_METHOD,
    *,
    runs: int,
    warm_start: Result | Study | None = None,
    keep_proposals: bool = False,
) -> Study:
    """Repeat an estimate ``runs`` times with independent keys."""
    require_count(runs, "runs")
    common, own = (None, warm_start.results) if isinstance(warm_start, Study) else (warm_start, None)
    check_request(key, problem, method, common)
    indices = np.arange(runs, dtype=np.uint32)
    return Study(map_runs(_one_run(method, keep_proposals), (key, problem, common), (indices, own)))
