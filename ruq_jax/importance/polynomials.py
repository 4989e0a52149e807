"""The polynomials by which screening predicts importance weights, and chooses the points for the model.

There is one each for g, for ln L and for the inequality data. Half of the calls go where the prediction is doubtful,
and half are spread over all points.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax import tuning
from ruq_jax.problem.values import Values
from ruq_kernels.linalg import matmul

_HIGHEST_DEGREE = 4
_POINTS_PER_TERM = 16
_REWEIGHTINGS = 4
_CAUCHY = 2.4  # The usual scale of Cauchy's weights, with which normal errors lose 5 % of efficiency.
_LOGISTIC = 1.7  # 1 / (1 + exp(-1.7 z)) is within 0.01 of Φ(z), and has heavier tails.


class Training(NamedTuple):
    """Columns, their ln(φ / q), their shares in each failure mode ``(K, n)``, and the model's values there."""

    points: Array
    log_ratio: Array
    modes: Array
    values: Values


class _Fitted(NamedTuple):
    """A polynomial, and its root mean square residual."""

    coefficients: Array
    error: Array


class Screen(NamedTuple):
    """Polynomials for g, for ln L and for the violation of the inequality data.

    Attributes:
        centre: Is subtracted from the points, which are then divided by ``scale``.
        coefficients: ``(3, terms)``.
        errors: The root mean square residual of each polynomial.
        log_means: ln of the mean weight, for failure and for the data alone.
        log_tops: ln of the largest weights, which no prediction exceeds.
    """

    centre: Array
    scale: Array
    coefficients: Array
    errors: Array
    log_means: Array
    log_tops: Array

    def terms(self, points: Array, modes: Array) -> Array:
        """Each failure mode adds a slope and a curvature of its own, since it may be another branch of g."""
        standard = (points - self.centre[:, None]) / self.scale[:, None]
        powers = jnp.concatenate([jnp.ones_like(standard[:1]), standard, standard**2])
        shared = functools.reduce(jnp.multiply, [powers[rows] for rows in _factors(len(points))])
        radial = jnp.mean(standard**2, axis=0, keepdims=True)
        own = modes[:, None] * jnp.concatenate([powers[: len(points) + 1], radial])[None]
        return jnp.concatenate([shared, own.reshape(-1, points.shape[1])])

    def predict(self, points: Array, log_ratio: Array, modes: Array) -> tuple[Array, Array]:
        """The weights ``(2, n)`` over their means, and sizes in proportion to which points should be chosen.

        A size is about the standard deviation of the prediction's error. As much again is spread over all points, by
        the weight that a wrong sign would gain or lose.
        """
        g, log_likelihood, violation = matmul(self.coefficients, self.terms(points, modes))
        log_weights = (log_likelihood + log_ratio)[None] - self.log_means[:, None]
        # Predictions need few digits, and single precision is faster.
        if_all_holds = jnp.exp(jnp.minimum(log_weights, 30).astype(jnp.float32))
        fails, doubt_of_g = _sign(g / self.errors[0])
        fits, doubt_of_data = _sign(violation / self.errors[2])
        factors = jnp.stack([fails, jnp.ones_like(fails)])
        wanted = if_all_holds * factors * fits[None]
        tops = jnp.exp(self.log_tops - self.log_means).astype(jnp.float32)
        weights = jnp.minimum(wanted, tops[:, None])
        error = jnp.minimum(self.errors[1], 1).astype(jnp.float32)
        others = if_all_holds * factors * doubt_of_data[None] + error * weights + (wanted - weights)
        doubts = if_all_holds[0] * fits * doubt_of_g + others[0] + others[1]
        # Without a limit, a few very doubtful points would set the scale, and the rest would get no calls.
        doubts = jnp.where(doubts < tuning.SCREENED_PER_CALL, doubts, tuning.SCREENED_PER_CALL)
        stakes = jnp.clip(jnp.nan_to_num(if_all_holds[0]), 1, tops[0])
        floor = (jnp.mean(doubts) + 1e-3) * stakes / jnp.mean(stakes)
        return jnp.nan_to_num(weights).astype(float), doubts + floor


def _sign(scores: Array) -> tuple[Array, Array]:
    """The probability p that a margin is negative, from its prediction over its error, and √(p (1 - p))."""
    root_odds = jnp.exp(-_LOGISTIC / 2 * jnp.clip(scores.astype(jnp.float32), -40, 40))
    return root_odds**2 / (1 + root_odds**2), root_odds / (1 + root_odds**2)


def training_size(dim: int) -> int:
    """The points to which the polynomials are fitted, in whole blocks."""
    blocks = math.ceil(_POINTS_PER_TERM * _factors(dim).shape[1] / tuning.BLOCK)
    return min(blocks * tuning.BLOCK, tuning.TRAINING_POINTS)


@functools.cache
def _factors(dim: int) -> np.ndarray:
    """For each term, as a column, the rows of (1, x, x²) whose product it is.

    The terms are all monomials up to a degree that the training points can bear, at least two, and each variable's
    own powers up to four, which serve marginals that are not normal.
    """
    room = tuning.TRAINING_POINTS // _POINTS_PER_TERM
    degree = max([2, *(n for n in range(_HIGHEST_DEGREE + 1) if math.comb(dim + n, n) <= room)])
    terms = list(itertools.combinations_with_replacement(range(dim + 1), degree))
    for variable in range(1, dim + 1):
        own = [(variable, variable + dim), (variable + dim, variable + dim)][degree - 2 :]
        terms += [(*rows, *[0] * (degree - 2)) for rows in own]
    return np.array(terms).T


def _least_squares(terms: Array, targets: Array, weights: Array) -> tuple[Array, Array]:
    """The coefficients, and the root mean square residual, enlarged for the degrees of freedom that the fit takes."""
    weights = jnp.where(jnp.isfinite(targets), weights, 0)
    targets = jnp.where(weights > 0, targets, 0)
    weighted = terms * weights[None]
    normal = matmul(weighted, terms.T)
    ridge = max(100 * float(jnp.finfo(normal.dtype).eps), 1e-7) * jnp.diag(jnp.diagonal(normal) + 1)
    factor = jax.scipy.linalg.cho_factor(normal + ridge)
    coefficients = jax.scipy.linalg.cho_solve(factor, matmul(weighted, targets[:, None]))
    squares = jnp.sum(weights * (matmul(coefficients.T, terms)[0] - targets) ** 2)
    return coefficients[:, 0], jnp.sqrt(
        squares / jnp.maximum(jnp.sum(weights) - 2 * jnp.sum(jnp.diagonal(normal) > 1), 1)
    )


def _near_zero(terms: Array, margins: Array, relevance: Array) -> _Fitted:
    """A fit to a margin of which only the sign matters, in units of twice its mean depth where it is negative."""
    is_inside = (margins <= 0) & jnp.isfinite(margins)
    margins /= 2 * jnp.sum(jnp.where(is_inside, -relevance * margins, 0)) / jnp.sum(relevance * is_inside)
    weights = relevance / (1 + margins**2)

    def refit(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        """Cauchy's weights let the fit pass by the few points beyond a kink."""
        scores = (matmul(old[0][None], terms)[0] - margins) / old[1]
        coefficients, error = _least_squares(terms, margins, weights / (1 + (scores / _CAUCHY) ** 2))
        return coefficients, jnp.maximum(error, 1e-3)

    unknown = (jnp.zeros(len(terms)), jnp.full((), 1e6, float))
    return _Fitted(*jax.lax.fori_loop(0, _REWEIGHTINGS, refit, unknown))


def _polynomials(terms: Array, training: Training, exact: Array, log_mean: Array) -> _Fitted:
    """For g, ln L and the violation, stacked. Data that a problem lacks are predicted to hold everywhere."""
    values = training.values
    zeros = jnp.zeros(len(terms))
    # A point is relevant by the weight that it would have if it failed and met the inequality data.
    log_likelihood = 0 if values.log_likelihood is None else values.log_likelihood
    relevance = jnp.exp(jnp.minimum(log_likelihood + training.log_ratio - log_mean, 0))
    likelihood = _Fitted(zeros, jnp.zeros(()))
    if values.log_likelihood is not None:
        weights = jnp.minimum(jnp.sum(exact, axis=0) + 1e-3, 1)
        likelihood = _Fitted(*_least_squares(terms, values.log_likelihood, weights))
    violation = _Fitted(zeros.at[0].set(-1e3), jnp.ones(()))
    if values.violation is not None:
        violation = _near_zero(terms, values.violation, relevance)
    parts = (_near_zero(terms, values.g, relevance), likelihood, violation)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


def fit(training: Training) -> tuple[Screen, Array]:
    """The screen, and the relative variance that it would add for each point; infinite or NaN if it is of no use."""
    points, log_ratio, modes, values = training
    log_weights = jnp.stack([values.log_failure, values.log_data]) + log_ratio[None]
    log_means = jax.nn.logsumexp(log_weights, axis=1) - math.log(len(log_ratio))
    exact = jnp.exp(log_weights - log_means[:, None])
    centre, scale = jnp.mean(points, axis=1), jnp.std(points, axis=1)
    screen = Screen(centre, scale, jnp.zeros(0), jnp.zeros(0), log_means, jnp.max(log_weights, axis=1))
    fitted = _polynomials(screen.terms(points, modes), training, exact, log_means[0])
    screen = screen._replace(coefficients=fitted.coefficients, errors=fitted.error)
    predicted, sizes = screen.predict(points, log_ratio, modes)
    residuals = exact - predicted
    chances = jnp.minimum(sizes / jnp.mean(sizes) / tuning.SCREENED_PER_CALL, 1)
    return screen, jnp.mean((residuals[0] - residuals[1]) ** 2 * (1 / chances - 1))
