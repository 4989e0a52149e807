"""The same integrals in other coordinates, or for survival in place of failure.

After a change of variables u = T(z), the likelihood takes up the difference between the two priors:

    ∫ 1[g ≤ 0] L φ du = ∫ 1[g ≤ 0] L' φ dz,    L'(z) = L(u) φ(u) |det ∇T| / φ(z)

So a method sees an ordinary integrand. If T makes the posterior standard normal, L' is flat.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.coordinates.ridge import OnRidge, Ridge, bent, locate
from ruq_jax.densities.whitening import Whitening
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Shapes, Values


class Transformed(Integrand):
    """An integrand with any of these.

    Attributes:
        whitening: The affine change of variables.
        ridge: The ridge that the whitened coordinates follow first.
        for_survival: Whether the region g ≤ 0 is exchanged with the rest.
    """

    whitening: Whitening | None = None
    ridge: Ridge | None = None
    for_survival: Any = None

    def __init__(self, integrand: Integrand, **changes: Any) -> None:
        vars(self).update(vars(integrand), **changes)
        if (
            self.whitening is not None and self.whitening.mean is None
        ):  # The prior's own frame changes nothing.
            self.whitening = None

    @property
    def shapes(self) -> Shapes:
        if self.whitening is None:
            return super().shapes
        return dataclasses.replace(super().shapes, has_likelihood=True, has_earlier=False)

    def most_calls(self, points: int) -> Any:
        """What so many points may cost. Those on a ridge mostly cost less."""
        return np.int32(points) if self.ridge is None else _calls_on_ridge(self.ridge, points)

    def in_standard_space(
        self, columns: Array, counts: CallCounts, active: Array | None = None
    ) -> tuple[Array, Array | None, CallCounts]:
        """The points u for the columns z, and ln(L' / L) there."""
        if self.whitening is None:
            return columns, None, counts
        found = None
        if self.ridge is not None:
            found, counts = locate(self, self.whitening, self.ridge, columns, counts, active)
        return *_placed(self.whitening, self.ridge, found, columns), counts

    def evaluate_and_place(
        self, columns: Array, counts: CallCounts, active: Array | None = None, log_ratio: Array | None = None
    ) -> tuple[Values, Array, CallCounts]:
        """``evaluate``, and the points in standard normal space."""
        points, log_factor, counts = self.in_standard_space(columns, counts, active)
        if log_ratio is not None and log_factor is not None:
            log_ratio = _sum(log_ratio, log_factor)
        values, counts = super().evaluate(points, counts, active=active, log_ratio=log_ratio)
        if log_factor is None and self.for_survival is None:
            return values, points, counts
        return _transformed(values, log_factor, self.for_survival), points, counts

    def evaluate(
        self,
        points: Array,
        counts: CallCounts,
        *,
        active: Array | None = None,
        log_ratio: Array | None = None,
    ) -> tuple[Values, CallCounts]:
        values, _, counts = self.evaluate_and_place(points, counts, active, log_ratio)
        return values, counts

    def gradients(
        self, points: Array, counts: CallCounts, *, active: Array | None = None
    ) -> tuple[Values, Values, CallCounts]:
        """Along a ridge the gradients are those of the whitening alone, and that of L' is left out."""
        placed, log_factor, counts = self.in_standard_space(points, counts, active)
        values, slopes, counts = super().gradients(placed, counts, active=active)
        slopes = _pulled_back(self.whitening, self.ridge, self.for_survival, points, placed, slopes)
        return _transformed(values, log_factor, self.for_survival), slopes, counts


@stage
def _calls_on_ridge(ridge: Ridge, points: int) -> Array:
    return (points * (1 + ridge.most_calls)).astype(jnp.int32)


@stage
def _sum(first: Array, second: Array) -> Array:
    return first + second


@stage
def _placed(
    whitening: Whitening, ridge: Ridge | None, found: OnRidge | None, columns: Array
) -> tuple[Array, Array]:
    moved, log_jacobian = (columns, 0.0) if ridge is None or found is None else bent(ridge, found, columns)
    points = whitening.place(moved)
    return points, whitening.log_prior_ratio(columns, points) + log_jacobian


@stage
def _transformed(values: Values, log_factor: Array | None, for_survival: Array | None) -> Values:
    if log_factor is not None:
        own = values.log_likelihood
        if own is None:
            own = jnp.where(values.invalid, -jnp.inf, 0)
        values = values._replace(log_likelihood=own + log_factor, earlier_log_likelihood=None)
    if for_survival is None:
        return values
    # g = 0 is a failure, and an invalid point, with g = ∞, is not one.
    exchanged = jnp.where(values.g == 0, jnp.finfo(values.g.dtype).tiny, -values.g)
    exchanged = jnp.where(values.invalid, -1, exchanged)
    return values._replace(g=jnp.where(for_survival, exchanged, values.g))


@stage
def _pulled_back(
    whitening: Whitening | None,
    ridge: Ridge | None,
    for_survival: Array | None,
    columns: Array,
    points: Array,
    slopes: Values,
) -> Values:
    if for_survival is not None:
        slopes = slopes._replace(g=jnp.where(for_survival, -slopes.g, slopes.g))
    if whitening is None:
        return slopes

    by_columns = whitening.pull_back
    of_posterior = -points if slopes.log_likelihood is None else slopes.log_likelihood - points
    of_likelihood = by_columns(of_posterior) + columns
    return slopes._replace(
        g=by_columns(slopes.g),
        log_likelihood=of_likelihood if ridge is None else of_likelihood * (ridge.count == 0),
        violation=None if slopes.violation is None else by_columns(slopes.violation),
        earlier_log_likelihood=None,
    )
