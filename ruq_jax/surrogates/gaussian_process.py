"""Gaussian-process regression (Kriging) of one response over standard normal space.

The response y is modelled through t = asinh(y / c), which is y itself for a large c and ln y for a small one.
After centring and scaling, t has mean zero and the covariance

    s² [(1 + r + r² / 3) exp(-r) + a (1 + G) + b G² + η δ],    r² = 5 Σₖ (zₖ - z'ₖ)² / ℓₖ²,    G = u · u' / 4d.

These terms are a Matérn-5/2 kernel, a linear and a quadratic trend, and noise (the nugget). The features z are
the d coordinates of u and the distance along the response's mean slope, so that a response which varies along
one oblique direction needs only one short length ℓ. All of c, s, ℓ, a, b and η maximise the marginal likelihood,
with a weak prior on ℓ.

The arithmetic is NumPy's, in float64 whatever JAX's precision. The training set grows with every batch, so tinygp
would compile again and again.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

SMALLEST_NUGGET = 1e-8
_LENGTH_RANGE = (0.2, 200.0)
_TREND_RANGE = (1e-4, 1e4)
_MOST_ITERATIONS = 25
# With more points than this, only the warp that suits the present hyperparameters best is optimised.
_MOST_POINTS_FOR_ALL_WARPS = 100
# The search costs n³ a step, so beyond this it uses a part of the points.
_MOST_POINTS_SEARCHED = 500
# With fewer, a least-squares slope would follow the points rather than the response.
_POINTS_PER_SLOPE_COMPONENT = 3
# As a share of the spread of t. Smaller changes of a response would be lost to rounding in float32.
_SMALLEST_STD = 1e-5
_LARGEST_WARPED = 50.0
_POINTS_A_BLOCK = 64  # Their covariances with the training points fit the processor's cache.


class Warp(NamedTuple):
    """t = (asinh(y / ``scale``) - ``centre``) / ``spread``."""

    scale: float
    centre: float
    spread: float

    @classmethod
    def standardising(cls, values: np.ndarray, scale: float) -> "Warp":
        warped = np.arcsinh(values / scale)
        return cls(scale, float(warped.mean()), float(warped.std()) or 1e-9)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return (np.arcsinh(values / self.scale) - self.centre) / self.spread

    def inverse(self, warped: Any, library: Any = np) -> Any:
        argument = library.clip(self.centre + self.spread * warped, -_LARGEST_WARPED, _LARGEST_WARPED)
        return self.scale * library.sinh(argument)

    def log_jacobian(self, values: np.ndarray) -> float:
        """Σ ln dt/dy, which makes the likelihoods under different warps comparable."""
        return -float(np.sum(np.log(np.hypot(values, self.scale) * self.spread)))


def _candidate_warps(values: np.ndarray) -> list[Warp]:
    """One that changes nothing, one that compresses large values, and one that is nearly a logarithm."""
    sizes = np.abs(values)
    largest = float(sizes.max()) or 1.0
    typical = max(float(np.median(sizes)), 1e-12 * largest)
    changes_sign = values.min() < 0 < values.max()
    small = 0.1 * typical if changes_sign else max(0.1 * float(sizes.min()), 1e-2 * typical)
    return [Warp.standardising(values, scale) for scale in (1e3 * largest, typical, small)]


class Kernel(NamedTuple):
    """The covariance without s² and the nugget. ``parameters`` holds ln ℓ₁ … ln ℓ_{d+1}, ln a, ln b and ln η."""

    parameters: np.ndarray
    direction: np.ndarray

    @property
    def nugget(self) -> float:
        return math.exp(self.parameters[-1])

    def features(self, points: Any, library: Any = np) -> Any:
        """√5 z / ℓ for points in rows."""
        features = library.concatenate([points, (points @ self.direction)[:, None]], axis=1)
        return features * (math.sqrt(5) * np.exp(-self.parameters[:-3]))

    def trend(self, products: Any) -> Any:
        """The trend's covariance, given u · u'."""
        linear, quadratic = map(math.exp, self.parameters[-3:-1])
        scale = 4 * len(self.direction)
        covariances = products * (quadratic / scale**2)
        covariances += linear / scale
        covariances *= products
        covariances += linear
        return covariances

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.concatenate(list(self.in_blocks(first, second)))

    def in_blocks(self, first: np.ndarray, second: np.ndarray) -> Iterator[np.ndarray]:
        """The covariances with all of the second points, for a few of the first at a time."""
        left, right = _distance_factors(self.features(first), self.features(second))
        for start in range(0, len(first), _POINTS_A_BLOCK):
            rows = slice(start, start + _POINTS_A_BLOCK)
            squares = np.abs(left[rows] @ right)
            covariances = matern(np.sqrt(squares, out=squares))
            covariances += self.trend(first[rows] @ second.T)
            yield covariances

    def diagonal(self, points: np.ndarray) -> np.ndarray:
        return 1 + self.trend(np.sum(points**2, axis=1))


def matern(distances: Any, library: Any = np) -> Any:
    """The Matérn-5/2 correlation at r."""
    # For NumPy these steps work in place, which halves the time of a prediction.
    correlations = distances * (1 / 3)
    correlations += 1
    correlations *= distances
    correlations += 1
    correlations *= library.exp(-distances)
    return correlations


def _distance_factors(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two matrices whose product is |a|² - 2 a · b + |b|², which rounding can make slightly negative."""
    left = np.column_stack([first, np.einsum("ij,ij->i", first, first), np.ones(len(first))])
    right = np.vstack([-2 * second.T, np.ones(len(second)), np.einsum("ij,ij->i", second, second)])
    return left, right


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between each row of the first array and each row of the second."""
    return np.abs(np.matmul(*_distance_factors(first, second)))


@dataclasses.dataclass(frozen=True)
class GaussianProcess:
    """A process conditioned on training points. Points are rows, and predictions are of the warped response.

    Attributes:
        kernel: Its covariance K.
        warp: From the response to t.
        points: The training points ``(n, d)``.
        whitener: L⁻¹, where L Lᵀ = K + η I at those points.
        weights: (K + η I)⁻¹ t.
        variance: s².
    """

    kernel: Kernel
    warp: Warp
    points: np.ndarray
    whitener: np.ndarray
    weights: np.ndarray
    variance: float

    @classmethod
    def conditioned(
        cls, kernel: Kernel, warp: Warp, points: np.ndarray, values: np.ndarray
    ) -> "GaussianProcess":
        whitener = _whitener(kernel.between(points, points), kernel.nugget)
        whitened = whitener @ warp.forward(values)
        return cls(kernel, warp, points, whitener, whitener.T @ whitened, float(np.mean(whitened**2)))

    def mean(self, points: np.ndarray) -> np.ndarray:
        return np.concatenate([block @ self.weights for block in self.kernel.in_blocks(points, self.points)])

    def mean_and_std(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard deviation includes the noise, since a true call would have it too."""
        from scipy.linalg import blas

        means = []
        explained = []
        for covariances in self.kernel.in_blocks(points, self.points):
            means.append(covariances @ self.weights)
            whitened = blas.dtrmm(1.0, self.whitener, covariances.T, lower=True, overwrite_b=True)
            explained.append(np.einsum("ij,ij->j", whitened, whitened))
        remaining = np.maximum(self.kernel.diagonal(points) - np.concatenate(explained), 0)
        std = np.sqrt(self.variance * (remaining + self.kernel.nugget))
        return np.concatenate(means), np.maximum(std, _SMALLEST_STD)

    def correlation(self, points: np.ndarray) -> np.ndarray:
        """The correlation matrix of the prediction errors at these points."""
        whitened = self.kernel.between(points, self.points) @ self.whitener.T
        covariance = self.kernel.between(points, points) - whitened @ whitened.T
        variances = np.maximum(np.diag(covariance), 0) + self.kernel.nugget
        np.fill_diagonal(covariance, variances)
        return np.clip(covariance / np.sqrt(np.outer(variances, variances)), -1, 1)


def _whitener(covariance: np.ndarray, nugget: float) -> np.ndarray:
    """The inverse of the Cholesky factor. The nugget grows if rounding has made the matrix indefinite."""
    from scipy.linalg import lapack

    for growth in 10.0 ** np.arange(12):
        factor, problem = lapack.dpotrf(covariance + growth * nugget * np.eye(len(covariance)), lower=True)
        if not problem:
            return lapack.dtrtri(factor, lower=True)[0]
    raise FloatingPointError("The covariance matrix of the training points is not positive definite.")


def fit(
    points: np.ndarray,
    values: np.ndarray,
    start: Kernel | None = None,
    smallest_nugget: float = SMALLEST_NUGGET,
) -> GaussianProcess:
    """The process of the highest marginal likelihood, searched from an earlier kernel if there is one."""
    dim = points.shape[1]
    usual = np.log([*[_usual_length(dim)] * (dim + 1), 1.0, 0.1, 1e-4])
    parameters = usual if start is None else start.parameters
    all_points = points
    all_values = values
    searched = np.unique(np.linspace(0, len(points) - 1, _MOST_POINTS_SEARCHED).round().astype(int))
    points = points[searched]
    values = values[searched]

    def kernel_for(warp: Warp, parameters: np.ndarray) -> Kernel:
        return Kernel(parameters, _slope_direction(points, warp.forward(values)))

    def misfit(warp: Warp, parameters: np.ndarray) -> float:
        value, _ = negative_log_likelihood(kernel_for(warp, parameters), points, warp.forward(values))
        return value - warp.log_jacobian(values)

    warps = _candidate_warps(values)
    if start is not None and len(points) > _MOST_POINTS_FOR_ALL_WARPS:
        warps = [min(warps, key=functools.partial(misfit, parameters=parameters))]
    fits = []
    for warp in warps:
        kernel, value = _optimised(
            kernel_for(warp, parameters), points, warp.forward(values), smallest_nugget
        )
        fits.append((value - warp.log_jacobian(values), kernel, warp))
    _, kernel, warp = min(fits, key=lambda candidate: candidate[0])
    return GaussianProcess.conditioned(kernel, warp, all_points, all_values)


def _usual_length(dim: int) -> float:
    return 4 * math.sqrt(dim)


def _slope_direction(points: np.ndarray, warped: np.ndarray) -> np.ndarray:
    count, dim = points.shape
    if dim == 1 or count < _POINTS_PER_SLOPE_COMPONENT * dim:
        return np.zeros(dim)
    slope = np.linalg.lstsq(points - points.mean(axis=0), warped, rcond=None)[0]
    return slope / (np.linalg.norm(slope) or 1)


def _optimised(
    start: Kernel, points: np.ndarray, warped: np.ndarray, smallest_nugget: float
) -> tuple[Kernel, float]:
    from scipy.optimize import minimize

    bounds = np.log(
        [*[_LENGTH_RANGE] * (points.shape[1] + 1), _TREND_RANGE, _TREND_RANGE, (smallest_nugget, 10)]
    )

    # L-BFGS-B takes the gradient itself as its first step, so the objective is scaled to be of order one.
    def objective(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = negative_log_likelihood(start._replace(parameters=parameters), points, warped)
        return value / len(points), gradient / len(points)

    options = {"maxiter": _MOST_ITERATIONS, "maxfun": 2 * _MOST_ITERATIONS, "ftol": 1e-4, "gtol": 2e-3}
    first = np.clip(start.parameters, *bounds.T)
    found = minimize(objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return start._replace(parameters=found.x), found.fun * len(points)


def negative_log_likelihood(
    kernel: Kernel, points: np.ndarray, warped: np.ndarray
) -> tuple[float, np.ndarray]:
    """The objective of the fit, with s² at its optimum, and its gradient by the kernel's parameters.

    f = (n / 2) ln s² + ½ ln det K - ln prior,    ∂f/∂θ = ½ Σᵢⱼ (K⁻¹ - α αᵀ / s²)ᵢⱼ ∂Kᵢⱼ/∂θ,    α = K⁻¹ t
    """
    count, dim = points.shape
    features = kernel.features(points)
    distances = np.sqrt(squared_distances(features, features))
    products = points @ points.T
    correlations = matern(distances)
    whitener = _whitener(correlations + kernel.trend(products), kernel.nugget)
    inverse = whitener.T @ whitener
    weights = inverse @ warped
    variance = max(float(warped @ weights) / count, 1e-30)
    value = count / 2 * math.log(variance) - float(np.sum(np.log(np.diag(whitener))))

    sensitivity = inverse - np.outer(weights, weights / variance)
    # This is (1 + r) exp(-r), without a second exponential.
    radial = sensitivity * correlations / (1 + distances**2 / (3 + 3 * distances))
    by_length = (radial.sum(axis=1) @ features**2 - np.sum(features * (radial @ features), axis=0)) / 3
    products /= 4 * dim
    weighted = sensitivity * products
    terms = [sensitivity.sum() + weighted.sum(), np.vdot(weighted, products), np.trace(sensitivity)]
    by_amplitude = np.exp(kernel.parameters[-3:]) * terms / 2
    penalty, by_prior = _length_prior(kernel.parameters[:-3], dim)
    return value + penalty, np.concatenate([by_length + by_prior, by_amplitude])


def _length_prior(log_lengths: np.ndarray, dim: int) -> tuple[float, np.ndarray]:
    """-ln p and its gradient. Each ln ℓ is normal around their mean, and that mean around a usual length.

    Without it, a fit to few points declares variables irrelevant by chance, and is then overconfident.
    """
    deviations = log_lengths - log_lengths.mean()
    offset = (log_lengths.mean() - math.log(_usual_length(dim))) / 1.5
    penalty = (deviations @ deviations + offset**2) / 2
    return float(penalty), deviations + offset / 1.5 / len(log_lengths)
