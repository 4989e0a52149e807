"""Where the ellipses of a derivative come from: the mixtures that a run has left, or else its samples.

Sequential Monte Carlo, a ridge and very many modes leave no mixture that covers failure. Each ellipse then passes
through one of the run's samples, as in elliptical slice sampling (Murray, Adams and MacKay 2010), around a normal that
is fitted to the posterior. It is thus drawn in proportion to its own estimate of the integral, by which its terms
are divided.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.densities.whitening import NO_WHITENING, Whitening
from ruq_jax.derivatives import surface_integral
from ruq_jax.derivatives.control_variates import MOST_DIRECTIONS
from ruq_jax.derivatives.ellipses import Proposal
from ruq_jax.derivatives.straight_ridge import StraightRidge
from ruq_jax.derivatives.surface_integral import DerivativeSample, DerivativeStatus, Evaluate, PointValues
from ruq_jax.driver.method import FEWEST_EFFECTIVE_FAILURES, Method
from ruq_jax.results.proposals import Proposals
from ruq_jax.results.result import Result, Samples
from ruq_jax.tree import is_traced
from ruq_kernels import mixture as mixtures
from ruq_kernels import resampling
from ruq_kernels.weights import effective_size

T = TypeVar("T")

_STREAM = 0xD1FF  # Sets the derivative's random numbers apart from the method's.
_PRIOR_COMPONENTS = 8
_PRIOR_RANK = 50  # Beyond this, full matrices for the prior would only cost time.
# These estimates cost at least ten times the usual calls, and their derivatives have fewer control variates.
_MORE_THROUGH_SAMPLES = 4
_CONTROL_DIRECTIONS = 4


def ellipse_count(method: Method) -> int:
    """As many ellipses as keep the derivative's cost near the estimate's. Few sizes occur, since each is compiled."""
    if target_cov := getattr(method, "target_cov", None):
        return int(2 ** np.round(np.log2(np.clip(2.56 / target_cov, 128, 2048))))
    return int(np.clip((getattr(method, "samples", None) or 0) // 32, 128, 4096))


class Integral(NamedTuple):
    """The sample of one integral.

    Attributes:
        sample: Its points are in coordinates of their own.
        seen: Gives an integrand in those coordinates.
        inflation: The factor by which the variance exceeds that of independent ellipses.
    """

    sample: DerivativeSample
    seen: Callable[[Evaluate], Evaluate]
    inflation: Any = 1.0


Draw = Callable[[Evaluate, np.ndarray, int, Array | None], Integral]
"""``draw(evaluate, continuous, count, element)`` samples the failure integral of an element, or else the evidence."""


class Sampler(NamedTuple):
    """What sampling a derivative needs from a run.

    Attributes:
        proposals: Its mixtures.
        is_partial: Whether they miss a part of failure, unless it is known that they do not.
        failure: Its samples, as are those of the ``posterior``, if they may be needed.
        cov: That of its estimate.
    """

    proposals: Proposals | None
    is_partial: Any = None
    failure: Samples | None = None
    posterior: Samples | None = None
    cov: Any = None

    @classmethod
    def of(cls, result: Result, may_need_samples: bool) -> "Sampler":
        """Without what the run is known not to need, so that it is not compiled."""
        proposals = result.proposals
        is_partial = may_need_samples if proposals is None else (proposals.elements or proposals).is_partial
        if is_partial is None or not (is_traced(is_partial) or np.any(is_partial)):
            return cls(proposals)
        if result.failure_samples is None or not may_need_samples:
            return cls(proposals, is_partial)
        failure, posterior = (
            one and one._replace(values={}) for one in (result.failure_samples, result.posterior_samples)
        )
        mixtures_if_needed = (proposals, is_partial) if is_traced(is_partial) else (None, None)
        return cls(*mixtures_if_needed, failure, posterior, result.cov)  # type: ignore[call-arg]

    def apply(self, key: Array, compute: Callable[[Draw], T]) -> T:
        """``compute(draw)``, with the way of drawing that suits the run."""
        key = jax.random.fold_in(key, _STREAM)
        from_mixtures = functools.partial(compute, functools.partial(self._from_mixtures, key))
        through_samples = functools.partial(compute, functools.partial(self._through_samples, key))
        if self.failure is None:
            return from_mixtures()
        if self.proposals is None:
            return through_samples()
        return jax.lax.cond(jnp.any(self.is_partial), through_samples, from_mixtures)

    def _from_mixtures(
        self, key: Array, evaluate: Evaluate, continuous: np.ndarray, count: int, element: Array | None
    ) -> Integral:
        proposals = self.proposals or _prior(len(continuous))
        whitening = proposals.whitening or NO_WHITENING
        if element is not None and proposals.elements is not None:
            proposals = jax.tree.map(lambda leaf: leaf[element], proposals.elements)
        mixture = proposals.failure if element is not None else proposals.posterior or proposals.failure
        seen = functools.partial(_in_coordinates, whitening, None)
        sample = surface_integral.integrate(
            _own_key(key, element),
            seen(evaluate),
            Proposal(mixture, proposals.basis),
            _after(whitening, continuous),
            count,
        )
        if self.is_partial is not None and self.failure is None:
            status = jnp.where(proposals.is_partial, DerivativeStatus.PARTIAL_PROPOSAL.value, sample.status)
            sample = sample._replace(status=status)
        return Integral(sample, seen)

    def _through_samples(
        self, key: Array, evaluate: Evaluate, continuous: np.ndarray, count: int, element: Array | None
    ) -> Integral:
        start_key, frame_key, ellipse_key = jax.random.split(_own_key(key, element), 3)
        count *= _MORE_THROUGH_SAMPLES
        points, log_weights, cov = self._pool(element)
        starts = points[_guides_and_starts(start_key, log_weights, count)].T
        whitening, ridge = NO_WHITENING, None
        if self.posterior is not None:
            whitening, ridge, starts = _posterior_frame(
                frame_key, evaluate, continuous, self.posterior, starts
            )
        guides, starts = jnp.split(starts, [_CONTROL_DIRECTIONS], axis=1)
        seen = functools.partial(_in_coordinates, whitening, ridge)
        sample = surface_integral.integrate(
            ellipse_key, seen(evaluate), _around_origin(guides), _after(whitening, continuous), count, starts
        )
        # Particles are correlated, which their weights do not show. The error of their own estimate does.
        size = jnp.fmin(effective_size(log_weights), 1 / cov**2)
        status = jnp.where(
            size >= FEWEST_EFFECTIVE_FAILURES, sample.status, DerivativeStatus.TOO_FEW_POINTS.value
        )
        calls = 1 if ridge is None else ridge.calls_per_point
        sample = sample._replace(
            status=status, calls=calls * sample.calls, gradient_calls=calls * sample.gradient_calls
        )
        return Integral(sample, seen, 1 + count / size)

    def _pool(self, element: Array | None) -> tuple[Array, Array, Array]:
        """The rows and the log weights of an integral's samples, and the COV of their estimate."""
        samples = self.posterior if element is None else self.failure
        assert samples is not None
        if element is None or samples.log_weights.ndim == 1:
            return samples.standard, samples.log_weights, jnp.min(self.cov)
        return samples.standard[element], samples.log_weights[element], self.cov[element]


def _own_key(key: Array, element: Array | None) -> Array:
    return jax.random.fold_in(key, 0 if element is None else element + 1)


def _prior(dim: int) -> Proposals:
    """In components with different means, so that they move to the surfaces of different modes."""
    means = np.random.default_rng(0).normal(size=(_PRIOR_COMPONENTS // 2, min(dim, _PRIOR_RANK)))
    means /= np.linalg.norm(means, axis=1, keepdims=True)
    prior = mixtures.centred(means.shape[1], _PRIOR_COMPONENTS)
    prior = prior._replace(means=jnp.concatenate([means, -means]))
    return Proposals(prior, prior, None if dim <= _PRIOR_RANK else jnp.eye(dim, _PRIOR_RANK))


def _guides_and_starts(key: Array, log_weights: Array, count: int) -> Array:
    """The indices of a few samples that give the directions of the control variates, and then of other samples.

    A variate has no mean of zero on an ellipse that passes through its own direction, and would bias the derivative.
    """
    guide_key, start_key = jax.random.split(key)
    guides = resampling.systematic(guide_key, log_weights, _CONTROL_DIRECTIONS)
    others = log_weights.at[guides].set(-jnp.inf)
    others = jnp.where(jnp.any(others > -jnp.inf), others, log_weights)
    return jnp.concatenate([guides, resampling.systematic(start_key, others, count)])


def _around_origin(guides: Array) -> Proposal:
    """The standard normal. In many variables its subspace only names the directions of the control variates."""
    dim = len(guides)
    if dim <= MOST_DIRECTIONS:
        return Proposal(mixtures.centred(dim), None)
    basis, _ = jnp.linalg.qr(guides)
    return Proposal(mixtures.centred(basis.shape[1]), basis)


def _posterior_frame(
    key: Array, evaluate: Evaluate, continuous: np.ndarray, posterior: Samples, starts: Array
) -> tuple[Whitening, StraightRidge | None, Array]:
    """The coordinates in which the posterior is about standard normal, and the starts in them."""
    size = effective_size(posterior.log_weights)
    index = resampling.systematic(key, posterior.log_weights, len(posterior.log_weights))
    points = posterior.standard[index].T
    residuals = functools.partial(_residuals, evaluate)
    ridge = None
    if jax.eval_shape(residuals, starts[:, 0]).size:
        centre = points[
            :, jnp.argmin(jnp.sum((points - jnp.mean(points, axis=1, keepdims=True)) ** 2, axis=0))
        ]
        ridge = StraightRidge.at(residuals, centre, continuous)
        # A few points fix a normal in the straightened coordinates, and each costs Newton's steps.
        points = points[:, :: max(points.shape[1] // max(starts.shape[1], 16 * len(points)), 1)]
        both = jax.vmap(functools.partial(ridge.straighten, residuals), 1, 1)(
            jnp.concatenate([points, starts], axis=1)
        )
        points, starts = both[:, : points.shape[1]], both[:, points.shape[1] :]
    whitening = Whitening.of_points(points, size)
    return whitening, ridge, whitening.whiten(starts)


def _residuals(evaluate: Evaluate, u: Array) -> Array:
    return evaluate(u).residuals


def _after(whitening: Whitening, continuous: np.ndarray) -> np.ndarray:
    """The coordinates along which the inputs are continuous, given that a whitening mixes them all."""
    return continuous if whitening.mean is None else continuous & continuous.all()


def _in_coordinates(whitening: Whitening, ridge: StraightRidge | None, evaluate: Evaluate) -> Evaluate:
    """The same integral over other coordinates, in which the likelihood makes up for the change of prior."""
    if whitening.mean is None:
        return evaluate

    def seen(z: Array) -> PointValues:
        u, log_jacobian = whitening.place(z[:, None])[:, 0], 0.0
        if ridge is not None:
            u, log_jacobian = ridge.place(functools.partial(_residuals, evaluate), u)  # type: ignore[assignment]
        values = evaluate(u)
        log_ratio = whitening.log_prior_ratio(z[:, None], u[:, None])[0] + log_jacobian
        own = 0.0 if values.log_likelihood is None else values.log_likelihood
        return values._replace(log_likelihood=own + log_ratio)

    return seen
