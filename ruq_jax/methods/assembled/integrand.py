"""``Integrand``: what the author of an importance sampler sees of a problem."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ruq_jax import tuning
from ruq_jax.checks.mode_check import search_budget
from ruq_jax.methods.assembled.density import checked_rows
from ruq_jax.problem import integrand as inner
from ruq_jax.problem.counts import CallCounts
from ruq_jax.search.mode_search import find_modes_from_scratch


class Integrand:
    """The problem in standard normal space, as ``choose_density`` gets it. It counts the model's calls.

    Use it in Python's own loops, and not inside ``jax.jit``, ``vmap`` or ``lax.scan`` of your own.

    Attributes:
        dim: The number of standard normal variables.
        has_data: Whether the problem has observations.

    Example:
        >>> class AtModes(ruq.parts.ImportanceSampler):
        ...     def choose_density(self, key, integrand):
        ...         return ruq.parts.Density.normals(*integrand.find_modes(key))
        >>> print(f"{ruq.estimate(jax.random.key(0), ruq.catalog.get('parabola').problem, AtModes()).pf:.0e}")
        3e-03
    """

    def __init__(self, integrand: inner.Integrand, counts: CallCounts, max_calls: int) -> None:
        self.dim = integrand.dim
        self.has_data = integrand.shapes.has_data
        # These points enter no estimate, so one at which the model fails changes no status.
        self._integrand = integrand.ignoring_invalid()
        self._counts = counts
        self._max_calls = max_calls

    def evaluate(self, points: ArrayLike) -> tuple[Array, Array]:
        """The limit state g and the log likelihood at each row of ``points``, for one call each.

        The log likelihood is 0 without data, and ``-inf`` where inequality data do not hold. Where the model gave NaN,
        g is infinite. The margins of a system come on one scale.
        """
        values, self._counts = self._integrand.evaluate(
            checked_rows(points, "points", self.dim).T, self._counts
        )
        return values.g, values.log_data

    def find_modes(self, key: Array) -> tuple[Array, Array]:
        """Search for the failure modes that matter, with about an eighth of ``max_calls`` at most.

        Returns a row near each design point, the largest mode first, and ln of its probability as a half-space, times
        the likelihood there. Rows that hold no mode are zero, with ``-inf``. The search ignores the data otherwise.
        """
        if (budget := search_budget(self._integrand)) is None:
            raise ValueError(f"find_modes needs the model's gradients for {self.dim:,} variables.")
        calls = self._max_calls // tuning.BUDGET_PARTS
        found, self._counts = find_modes_from_scratch(key, self._integrand, budget, calls, self._counts)
        return jnp.transpose(found.modes.points), found.modes.log_masses


def counts_of(integrand: Integrand) -> CallCounts:
    return integrand._counts
