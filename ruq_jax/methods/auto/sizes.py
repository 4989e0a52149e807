"""The static sizes of a run, from the shape of the problem alone."""

import dataclasses
import math
from typing import Self

from ruq_jax.problem.integrand import Integrand
from ruq_kernels import sobol

_FULL_COVARIANCE_LIMIT = sobol.MAX_DIMENSION
_SCOUTS, _WALKERS = 400, 16
_KEPT_POINTS = 8192
_POINTS_A_VARIABLE = 6  # What it takes to find a direction from points alone.


@dataclasses.dataclass(frozen=True)
class Sizes:
    """``rank`` of the subspace, mixtures to fit (``targets``), and points in a ``batch`` and a final ``block``.

    ``replicates`` are the scramblings of each stratum in the last stage. Fewer spread the points more evenly.
    """

    dim: int
    rank: int
    data_rank: int
    targets: int
    batch: int
    block: int
    gradients: int
    max_calls: int
    kept: int
    replicates: int
    components: int = 8

    @classmethod
    def of(cls, integrand: Integrand, max_calls: int, use_gradients: bool, keep_samples: bool) -> Self:
        dim, targets = integrand.dim, 1 + integrand.has_data
        data_rank = min(integrand.data_size, 16)
        rank = dim if dim <= _FULL_COVARIANCE_LIMIT else min(_FULL_COVARIANCE_LIMIT + data_rank, dim - 1)
        batch = min(128 * max(dim, 2), 1024) * (2 if integrand.has_data and dim <= 4 else 1)
        batch = min(batch, _power_of_two(max_calls / 8))
        block = max(min(256, _power_of_two(max_calls / 8)), 64)
        gradients = min(32 * targets, batch // 4) if use_gradients and rank < dim else 0
        # Where a single direction matters, the error comes from the few points next to a jump, and is far from
        # normal. It is also small there, so twice the replicates are affordable.
        kept, replicates = _KEPT_POINTS * keep_samples, 8 if rank < dim or dim == 1 else 4
        sizes = cls(dim, rank, data_rank, targets, batch, block, gradients, max_calls, kept, replicates)
        return sizes if gradients else sizes.without_gradients()

    def without_gradients(self) -> Self:
        """Sizes with batches large enough to find the important directions from points alone."""
        wanted = min(_POINTS_A_VARIABLE * self.dim, 8192, self.max_calls // 8)
        return dataclasses.replace(self, batch=max(self.batch, wanted), gradients=0)

    @property
    def slots(self) -> int:
        """How many batches the pool holds. Fewer do where gradients alone supply the directions."""
        return 4 if self.gradients and not self.directions_from_points else 6

    @property
    def scouts(self) -> int:
        return min(_SCOUTS, self.max_calls // 16) if self.walkers > 1 else 0

    @property
    def walkers(self) -> int:
        """How many scouts may walk to their modes. Finite differences cost each a call for every variable."""
        return min(_WALKERS, min(self.walking_calls // 4, 4096) // self._calls_a_gradient)

    @property
    def adopted(self) -> int:
        """Room for components at the modes that only the scouts find."""
        return min(2 * self.dim, 12)

    @property
    def walking_calls(self) -> int:
        return self.max_calls // 8

    @property
    def calls_a_step(self) -> int:
        return self.walkers * self._calls_a_gradient

    @property
    def _calls_a_gradient(self) -> int:
        return 1 if self.gradients else self.dim + 1

    @property
    def reduced(self) -> bool:
        return self.rank < self.dim

    @property
    def sobol_dim(self) -> int:
        return min(self.rank, sobol.MAX_DIMENSION)

    @property
    def directions_from_points(self) -> bool:
        """Whether a batch is large enough for the eigenvectors of its second moments to mean anything."""
        return self.batch >= 4 * self.dim

    @property
    def level_size(self) -> float:
        """The effective sample size that each tempered density must keep."""
        return max(self.batch / 8, self.dim if self.directions_from_points else 0)

    @property
    def final_size(self) -> float:
        """The effective sample size at which the exact density counts as learnt."""
        return self.slots * self.level_size / self.targets


def _power_of_two(limit: float) -> int:
    return 2 ** math.floor(math.log2(limit))
