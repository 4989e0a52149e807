"""What the catalog holds for each problem."""

import dataclasses
from typing import Any

from ruq_jax.problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class Entry:
    """A problem and its failure probability, computed without this library.

    ``reference_cov`` is the sampling error of the reference, and 0 if that is exact or from quadrature.
    """

    problem: Problem
    reference: Any
    reference_cov: float = 0.0
