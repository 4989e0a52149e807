"""The running sums of an importance sampler, and the estimate and its error that follow from them.

Every draw, be it a point, a line or a history, gives a term a of the failure integral and a term w of the whole:

    a = 1[g ≤ 0] L φ / q,    w = L φ / q

Pf is mean(a) where the whole is known to be one, and else the ratio Σ a / Σ w. By the delta method the ratio's
relative error is that of Σ (a / Σ a - w / Σ w). The variance of that sum comes from the draws themselves if they are
independent, and else from independent replicates of the whole sample.

Source: Owen (2013), "Monte Carlo theory, methods and examples", chapters 9 and 17.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.driver.method import Outcome
from ruq_jax.results.status import Status
from ruq_kernels.linalg import matmul
from ruq_kernels.weights import safe_divide

# A survival probability below this leaves ln Pf at zero in float32, so its own error cannot matter.
_LOG_NEGLIGIBLE_SURVIVAL = -87.0
# An event that none of n draws shows has a probability below 3 / n at 95 % confidence, which is two standard errors.
UNSEEN_DRAWS = 1.5


class Scaled(NamedTuple):
    """Terms ``values (..., n)`` times ``exp(log_scale)``. The largest has a size of one, so no square underflows."""

    values: Array
    log_scale: Array

    @classmethod
    def from_logs(cls, log_terms: Array) -> "Scaled":
        top = jnp.maximum(jnp.max(log_terms, axis=-1), jnp.finfo(log_terms.dtype).min)
        return cls(jnp.exp(log_terms - top[..., None]), top)

    @classmethod
    def of(cls, terms: Array, log_unit: Array) -> "Scaled":
        """From multiples of ``exp(log_unit)``, which may be negative."""
        top = jnp.max(jnp.abs(terms), axis=-1)
        log_scale = jnp.maximum(log_unit + jnp.log(top), jnp.finfo(terms.dtype).min)
        return cls(safe_divide(terms, top[..., None]), log_scale)


class Terms(NamedTuple):
    """What a block of n draws adds to the sums.

    Attributes:
        failure: a, with a first axis for a vector of limit states.
        whole: w, which all limit states may share.
        shares: As in ``Drawn``, if the accumulator has components.
        exploring_hits: The exploring components' share in each draw that has failed, however light it is.
    """

    failure: Scaled
    whole: Scaled
    shares: Array | None = None
    exploring_hits: Array | None = None


class Estimate(NamedTuple):
    """A probability with its error and diagnostics.

    Attributes:
        log_pf: ln Pf.
        cov: Its coefficient of variation.
        degrees_of_freedom: Those behind the COV.
        log_evidence: ln mean(w).
        effective_size: Kish's effective number of failed draws, (Σ a)² / Σ a².
        tail_index: The Pareto index of the largest a, or NaN if those were not kept.
        status: The value of a ``Status``.
    """

    log_pf: Array
    cov: Array
    degrees_of_freedom: Array
    log_evidence: Array
    effective_size: Array
    tail_index: Array
    status: Array

    def of_complement(self) -> "Estimate":
        """From the survival probability Ps to Pf = 1 - Ps, which has the same standard error."""
        log_survival = jnp.minimum(self.log_pf, -jnp.finfo(jnp.result_type(float)).eps)
        log_pf = jnp.log1p(-jnp.exp(log_survival))
        is_certain = log_survival < _LOG_NEGLIGIBLE_SURVIVAL
        return self._replace(
            log_pf=log_pf,
            cov=jnp.where(is_certain, 0, self.cov * jnp.exp(log_survival - log_pf)),
            degrees_of_freedom=jnp.where(is_certain, jnp.inf, self.degrees_of_freedom),
            status=jnp.where(is_certain, Status.OK.value, self.status),
        )

    def as_outcome(self, has_data: bool) -> Outcome:
        """Without data the evidence is one, whatever the weights add up to."""
        return Outcome(
            log_pf=self.log_pf,
            cov=self.cov,
            status=self.status,
            log_evidence=self.log_evidence if has_data else 0.0,
            count=self.degrees_of_freedom,
            numerator_cov=self.cov,
        )


class Accumulator(NamedTuple):
    """Sums over all draws so far. Draw i of a block belongs to replicate i mod R, and R is 1 for independent draws.

    Attributes:
        log_scales: ``(2, *elements)``, ln of the largest a and w. Everything else is relative to these.
        sums: ``(5, *elements, R)``, of a, w, a², a w and w².
        rounding: What the additions have lost (Kahan summation), without which float32 would stop counting.
        draws: Their number n.
        by_component: ``(K,)``, each component's part of Σ a.
        exploring_hits: How many failed draws the exploring components account for.
        largest: The greatest a at each place of a block. The largest of these are nearly the largest of all, and
            keeping them takes no sorting.
    """

    log_scales: Array
    sums: Array
    rounding: Array
    draws: Array
    by_component: Array
    exploring_hits: Array
    largest: Array

    @classmethod
    def empty(
        cls, elements: tuple[int, ...] = (), replicates: int = 1, components: int = 0, places: int = 0
    ) -> "Accumulator":
        """Only a single limit state can have ``components``, and ``places`` for its largest terms."""
        zeros = jnp.zeros((5, *elements, replicates))
        lowest = jnp.full((2, *elements), jnp.finfo(zeros.dtype).min, float)
        return cls(
            lowest, zeros, zeros, jnp.zeros((), int), jnp.zeros(components), jnp.zeros(()), jnp.zeros(places)
        )

    def add(self, terms: Terms, count: Any) -> "Accumulator":
        """With a block of ``count`` draws. Any further places in it have terms of zero."""
        a, w = terms.failure.values, terms.whole.values
        block_scales = _stacked([terms.failure.log_scale, terms.whole.log_scale])
        log_scales = jnp.maximum(self.log_scales, block_scales)
        old, new = jnp.exp(self.log_scales - log_scales), jnp.exp(block_scales - log_scales)
        products = (a, w, a * a, a * jnp.broadcast_to(w, a.shape), w * w)
        replicates = self.sums.shape[-1]
        added = _stacked([jnp.sum(row.reshape(*row.shape[:-1], -1, replicates), axis=-2) for row in products])
        before = _factors(old) * self.sums
        increment = _factors(new) * added + _factors(old) * self.rounding
        sums = before + increment
        counted = self._replace(
            log_scales=log_scales, sums=sums, rounding=increment - (sums - before), draws=self.draws + count
        )
        return counted._with_diagnostics(terms, old[0], new[0])

    def _with_diagnostics(self, terms: Terms, old: Array, new: Array) -> "Accumulator":
        """``old`` and ``new`` bring the sums so far, and the block's terms, to the present scale."""
        a = terms.failure.values
        by_component, hits, largest = self.by_component, self.exploring_hits, self.largest
        if len(by_component) and terms.shares is not None:
            by_component = old * by_component + new * matmul(terms.shares, a[:, None])[:, 0]
        if len(largest):
            largest = jnp.maximum(old * largest, new * jnp.max(jnp.abs(a).reshape(-1, len(largest)), axis=0))
        if len(largest) and terms.exploring_hits is not None:
            hits += jnp.sum(terms.exploring_hits)
        return self._replace(by_component=by_component, exploring_hits=hits, largest=largest)

    @property
    def totals(self) -> Array:
        """The five sums over all replicates."""
        return jnp.sum(self.sums, axis=-1)

    @property
    def log_means(self) -> Array:
        """ln mean(a) and ln mean(w)."""
        # Corrections of a prediction can leave a sum negative.
        return self.log_scales + jnp.log(
            jnp.maximum(self.totals[:2], 0) / jnp.maximum(self.draws, 1).astype(float)
        )

    @property
    def effective_sizes(self) -> Array:
        """Kish's effective sample size of a, and that of w."""
        return safe_divide(self.totals[:2] ** 2, self.totals[2::2])

    @property
    def independent_covs(self) -> Array:
        """The COVs of mean(a) and mean(w), were the draws independent."""
        count = self.draws.astype(float)
        return jnp.sqrt(jnp.maximum(count / self.effective_sizes - 1, 0) / jnp.maximum(count - 1, 1))

    @property
    def heaviest_share(self) -> Array:
        """The share of the largest a in their sum."""
        return 1 / jnp.maximum(self.totals[0], 1)

    def estimate(
        self, as_ratio: Any, per_stratum: int | None = None, allows_for_unseen: bool = True
    ) -> Estimate:
        """Pf and its error. The status is left at OK, for a ``StoppingRule`` to judge.

        Args:
            as_ratio: Whether to divide by Σ w. None does so where most draws fail, since that cancels most noise.
            per_stratum: How many replicates in a row share a stratum. By default all do.
            allows_for_unseen: Whether the COV includes an error of about one draw's weight, which no scatter shows.
        """
        log_failure, log_whole = self.log_means
        as_ratio = log_failure > math.log(0.9) if as_ratio is None else jnp.asarray(as_ratio)
        failure, whole = self.totals[:2]
        # One quotient keeps the digits of a Pf near one, which two logarithms would lose.
        log_ratio = self.log_scales[0] - self.log_scales[1] + jnp.log(jnp.maximum(failure, 0) / whole)
        log_pf = jnp.where(as_ratio, log_ratio, log_failure)
        if self.sums.shape[-1] == 1:
            cov, freedom = self._error_of_draws(log_pf, as_ratio, allows_for_unseen)
        else:
            cov, freedom = self._error_of_replicates(log_ratio, as_ratio, per_stratum, allows_for_unseen)
        return Estimate(
            log_pf=log_pf,
            cov=jnp.where(failure > 0, cov, jnp.inf),
            degrees_of_freedom=freedom,
            log_evidence=log_whole,
            effective_size=self.effective_sizes[0],
            tail_index=hill_index(jnp.log(self.largest))
            if len(self.largest)
            else jnp.full_like(cov, jnp.nan),
            status=jnp.full(cov.shape, Status.OK.value, jnp.int32),
        )

    def _error_of_draws(self, log_pf: Array, as_ratio: Array, allows_for_unseen: bool) -> tuple[Array, Array]:
        failure, whole, _, mixed, _ = self.totals
        size, whole_size = self.effective_sizes
        of_ratio = jnp.sqrt(jnp.maximum(1 / size - 2 * mixed / failure / whole + 1 / whole_size, 0))
        cov = jnp.where(as_ratio, of_ratio, self.independent_covs[0])
        if allows_for_unseen:
            # A posterior that rests on a few draws is no more precise than that many Bernoulli trials.
            binomial = jnp.sqrt(jnp.expm1(jnp.clip(-log_pf, 0, 80)) / whole_size)
            cov = jnp.where(
                as_ratio & (whole_size < tuning.FEWEST_EFFECTIVE), jnp.maximum(cov, binomial), cov
            )
            # Where every draw has failed the scatter is nil, yet a small safe region may have been missed.
            cov = jnp.maximum(cov, UNSEEN_DRAWS / size)
        return cov, degrees_of_freedom(size)

    def _error_of_replicates(
        self, log_ratio: Array, as_ratio: Array, per_stratum: int | None, allows_for_unseen: bool
    ) -> tuple[Array, Array]:
        failure, whole = safe_divide(self.sums[:2], self.totals[:2, ..., None])
        contributions = failure - jnp.where(jnp.broadcast_to(as_ratio, log_ratio.shape)[..., None], whole, 0)
        by_stratum = contributions.reshape(*log_ratio.shape, -1, per_stratum or self.sums.shape[-1])
        if not allows_for_unseen:
            return _stratified_error(by_stratum, jnp.zeros(()))
        # Evenly spread points can all fall alike about a jump. One draw more or less then shows in no replicate.
        unseen = tuning.ONE_POINT_ERROR * self.heaviest_share * jnp.where(as_ratio, -jnp.expm1(log_ratio), 1)
        cov, freedom = _stratified_error(by_stratum, unseen)
        return jnp.where(as_ratio & (log_ratio >= 0), 1 / self.draws.astype(float), cov), freedom


def _stacked(rows: list[Array]) -> Array:
    return jnp.stack([jnp.broadcast_to(row, rows[0].shape) for row in rows])


def _factors(scales: Array) -> Array:
    """What factors of a and w do to the five sums."""
    of_a, of_w = scales
    return jnp.stack([of_a, of_w, of_a * of_a, of_a * of_w, of_w * of_w])[..., None]


def _stratified_error(parts: Array, unseen: Array) -> tuple[Array, Array]:
    """The standard error of the sum of ``parts (..., strata, m)``, with ``unseen`` added, and its degrees of freedom.

    With the variance vₕ of the sum of stratum h, from m replicates, those are (m - 1) (Σ vₕ)² / Σ vₕ², by Welch and
    Satterthwaite.
    """
    strata, size = parts.shape[-2:]
    variances = size * jnp.var(parts, axis=-1, ddof=1)
    total = jnp.sum(variances, axis=-1) + unseen**2
    concentration = jnp.sum(safe_divide(variances, total[..., None]) ** 2, axis=-1)
    return jnp.sqrt(total), (size - 1) / jnp.maximum(concentration, 1 / strata)


def degrees_of_freedom(effective_size: Array) -> Array:
    """A variance rests on the squared weights, of which far fewer count than of the weights themselves."""
    return jnp.maximum(effective_size / 4, 1)


def hill_index(log_weights: Array) -> Array:
    """Hill's (1975) estimator of the Pareto index: the mean excess of the largest log weights over the next one.

    It is infinite if too few points have any weight.
    """
    count = min(tuning.TAIL_POINTS, len(log_weights) // 2)
    # A CPU sorts float32 faster.
    tail = jax.lax.top_k(log_weights.astype(jnp.float32), count)[0].astype(float)
    return jnp.where(tail[-1] > -jnp.inf, jnp.mean(tail[:-1] - tail[-1]), jnp.inf)
