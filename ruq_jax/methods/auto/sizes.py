"""The static sizes of a run. They follow from the shapes of the problem, so that problems share their stages."""

import dataclasses
import math
from typing import Self

from ruq_jax import tuning
from ruq_jax.densities.subspace import FULL_RANK
from ruq_jax.problem.integrand import Integrand
from ruq_kernels import sobol


@dataclasses.dataclass(frozen=True)
class Sizes:
    """Those of one limit state.

    Attributes:
        dim: The number of variables.
        rank: The dimension of the subspace in which mixtures are fitted.
        targets: The mixtures to fit: one for failure, and with data one for the posterior.
        batch: The points of a level.
        block: The points that the last stage draws at a time.
        gradients: The gradients of a level.
        components: Those of each mixture.
    """

    dim: int
    rank: int
    targets: int
    batch: int
    block: int
    gradients: int
    components: int

    @classmethod
    def of(cls, integrand: Integrand, max_calls: int, use_gradients: bool) -> Self:
        dim = integrand.dim
        has_data = integrand.shapes.has_data
        # Two sizes only, so that a further measurement seldom changes the shapes.
        data_rank = has_data * (FULL_RANK // 2 if integrand.data_size <= FULL_RANK // 2 else FULL_RANK)
        rank = dim if dim <= FULL_RANK else min(FULL_RANK + data_rank, dim - 1)
        largest = 2 ** math.floor(math.log2(max_calls / tuning.BUDGET_PARTS))
        batch = min(tuning.POINTS_PER_VARIABLE * max(dim, 2), tuning.LARGEST_BATCH)
        # In few variables a posterior can have several sharp modes, and points are cheap to fit.
        batch = min(batch * (2 if has_data and dim <= 4 else 1), largest)
        targets = 1 + has_data
        gradients = (
            min(tuning.GRADIENTS_PER_LEVEL * targets, batch // 4) if use_gradients and rank < dim else 0
        )
        block = max(min(tuning.BLOCK, largest), tuning.REPLICATES)
        sizes = cls(dim, rank, targets, batch, block, gradients, tuning.COMPONENTS)
        return sizes if gradients else sizes.without_gradients(max_calls)

    def without_gradients(self, max_calls: int) -> Self:
        """Sizes with batches large enough to find the important directions from points alone."""
        wanted = min(
            tuning.POINTS_PER_DIRECTION * self.dim, tuning.KEPT_POINTS, max_calls // tuning.BUDGET_PARTS
        )
        return dataclasses.replace(self, batch=max(self.batch, wanted), gradients=0)

    @property
    def slots(self) -> int:
        """How many batches the pool holds. Fewer do where gradients alone supply the directions."""
        return tuning.POOLED_BATCHES - 2 * bool(self.gradients and not self.directions_from_points)

    @property
    def has_data(self) -> bool:
        return self.targets > 1

    @property
    def reduced(self) -> bool:
        """Whether the mixtures live in a subspace."""
        return self.rank < self.dim

    @property
    def allow_screening(self) -> bool:
        """A polynomial needs few variables, and a budget with full blocks."""
        return not self.reduced and self.block == tuning.BLOCK

    @property
    def sobol_dim(self) -> int:
        return min(self.rank, sobol.MAX_DIMENSION)

    @property
    def per_stratum(self) -> int:
        """Where a single direction matters, the error comes from the few points next to a jump, and is far from
        normal. It is also small there, so twice the replicates are affordable."""
        return tuning.PER_STRATUM * (2 if self.reduced or self.dim == 1 else 1)

    @property
    def directions_from_points(self) -> bool:
        """Whether a batch is large enough for the eigenvectors of its second moments to mean anything."""
        return self.batch >= 4 * self.dim

    @property
    def level_size(self) -> float:
        """The effective sample size that each tempered density must keep."""
        return max(self.batch * tuning.EFFECTIVE_SHARE, self.dim if self.directions_from_points else 0)

    @property
    def final_size(self) -> float:
        """The effective sample size at which the exact density counts as learnt."""
        return self.slots * self.level_size / self.targets
