"""The worst error of each marginal's map from u in [-8, 8] to x, against SciPy's tails, in both precisions.

The error is relative. Where a family's values pass through zero, it is relative to at least a tenth of the
interquartile range. Quantiles that the precision cannot hold are left out.
"""

import time

import jax
import numpy as np
from scipy import special, stats

import ruq_jax as ruq
from experiments import common


def _grid(**axes):
    """Every combination of the values, as flat arrays that float32 holds exactly."""
    arrays = np.meshgrid(*(np.float32(values).astype(float) for values in axes.values()))
    return {name: array.ravel() for name, array in zip(axes, arrays, strict=True)}


class _Truncated:
    """SciPy's truncated normal loses the distance from a bound, so solve for that with mpmath."""

    def __init__(self, location, scale, low, high):
        self.columns = list(zip(location, scale, low, high, strict=True))
        self.scipy = stats.truncnorm((low - location) / scale, (high - location) / scale, location, scale)
        self.support = self.scipy.support

    def _solve(self, tails, sign, guesses):
        import mpmath

        def one(tail, guess, location, scale, low, high):
            start, end = sorted(sign * (mpmath.mpf(bound) - location) / scale for bound in (low, high))
            wanted = mpmath.ncdf(start) + tail * (mpmath.ncdf(end) - mpmath.ncdf(start))
            z = sign * (mpmath.mpf(guess) - location) / scale
            for _ in range(5):
                z -= (mpmath.ncdf(z) - wanted) / mpmath.npdf(z)
            return float(location + sign * scale * z)

        with mpmath.workdps(60):
            rows = zip(np.ravel(tails), np.atleast_2d(guesses), strict=True)
            return np.array(
                [[one(t, g, *c) for g, c in zip(row, self.columns, strict=True)] for t, row in rows]
            )

    def ppf(self, tails):
        return self._solve(tails, 1, self.scipy.ppf(tails))

    def isf(self, tails):
        a, b, location, scale = self.scipy.args
        return self._solve(tails, -1, location - scale * stats.truncnorm(-b, -a).ppf(tails))


_SHAPES = [0.1, 0.5, 1, 2.5, 10, 100, 1e4]
_LOCATED = _grid(location=[-50, 0, 6e4], scale=[0.01, 5e3])

# For each family: its constructor, parameters to try, and the reference with the same parameters.
FAMILIES = {
    "Normal": (ruq.Normal, _grid(mean=[-50, 0, 6e4], std=[0.01, 5e3]), stats.norm),
    "LogNormal": (
        ruq.LogNormal.from_log,
        _grid(log_mean=[-25, 0, 26], log_std=[0.01, 0.3, 3]),
        lambda mean, std: stats.lognorm(std, scale=np.exp(mean)),
    ),
    "Gumbel": (ruq.Gumbel.from_location_scale, _LOCATED, stats.gumbel_r),
    "GumbelMin": (ruq.GumbelMin.from_location_scale, _LOCATED, stats.gumbel_l),
    "Weibull": (
        ruq.Weibull.from_shape_scale,
        _grid(shape=[0.3, 1, 2.5, 12, 200], scale=[1e-3, 400]),
        lambda shape, scale: stats.weibull_min(shape, scale=scale),
    ),
    "Frechet": (
        ruq.Frechet.from_shape_scale,
        _grid(shape=[0.7, 2.5, 12, 200], scale=[1e-3, 400]),
        lambda shape, scale: stats.invweibull(shape, scale=scale),
    ),
    "GEV": (
        ruq.GEV.from_location_scale,
        _grid(location=[0, 30], scale=[4], shape=[-1, -0.2, -1e-4, 0, 1e-7, 0.01, 0.3, 1]),
        lambda location, scale, shape: stats.genextreme(-shape, location, scale),
    ),
    "Gamma": (
        ruq.Gamma.from_shape_scale,
        _grid(shape=[0.05, *_SHAPES, 1e5], scale=[1e-3, 400]),
        lambda shape, scale: stats.gamma(shape, scale=scale),
    ),
    "Beta": (ruq.Beta.from_shapes, _grid(a=_SHAPES, b=_SHAPES), stats.beta),
    "Exponential": (
        ruq.Exponential.from_rate,
        _grid(rate=[1e-6, 1, 3e4]),
        lambda rate: stats.expon(scale=1 / rate),
    ),
    "Uniform": (
        ruq.Uniform,
        _grid(low=[-3, 0, 0.5], high=[0.8, 1e4]),
        lambda low, high: stats.uniform(low, high - low),
    ),
    "TruncatedNormal": (
        ruq.TruncatedNormal.from_parent,
        _grid(location=[-12, 0, 1, 12], scale=[2], low=[-7, 0], high=[0.25, 40]),
        _Truncated,
    ),
    "StudentT": (
        ruq.StudentT.from_location_scale,
        _grid(location=[0, 30], scale=[4], dof=[0.7, 1, 2, 3.5, 10, 100, 1e5]),
        lambda location, scale, dof: stats.t(dof, location, scale),
    ),
}


def reference_quantiles(reference, u):
    """Quantiles at rising ``u``, each half through its own tail: ``(points, parameters)``."""
    lower, upper = u[u <= 0, None], u[u > 0, None]
    return np.concatenate([reference.ppf(special.ndtr(lower)), reference.isf(special.ndtr(-upper))])


def worst_error(found, reference, exact):
    low, high = reference.support()
    floor = np.where((low < 0) & (high > 0), np.ravel(reference.isf(0.25) - reference.ppf(0.25)) / 10, 0)
    size, limits = np.maximum(np.abs(exact), floor), np.finfo(found.dtype)
    held = (size > 1e6 * float(limits.tiny)) & (size < 1e-10 * float(limits.max))
    return np.max(np.abs(found - exact)[held] / size[held])


@jax.jit
def quantiles(marginal, u):
    return jax.vmap(marginal.to_physical)(u)


def microseconds_a_value(marginal):
    one = jax.tree.map(lambda leaf: leaf[len(leaf) // 2] if leaf.ndim else leaf, marginal)
    u = np.random.default_rng(0).normal(size=2000)
    quantiles(one, u).block_until_ready()
    start = time.process_time()
    for _ in range(20):
        quantiles(one, u).block_until_ready()
    return (time.process_time() - start) / (20 * u.size) * 1e6


def main(argv=None):
    arguments = common.parser(__doc__).parse_args(argv)
    u = np.linspace(-8, 8, 9 if arguments.quick else 129)
    common.header("Family", "Shapes tried", "float64", "float32", "CPU µs a value")
    for name in ["Gumbel"] if arguments.quick else FAMILIES:
        build, parameters, refer = FAMILIES[name]
        marginal, reference = build(**parameters), refer(*parameters.values())
        exact, errors = reference_quantiles(reference, u), []
        for double in (True, False):
            with jax.enable_x64(double):
                errors.append(worst_error(np.asarray(quantiles(marginal, u)), reference, exact))
        shapes = [parameters[one] for one in ("log_std", "shape", "a", "b", "dof") if one in parameters]
        tried = common.span(shapes, ".3g") if shapes else ""
        cost = microseconds_a_value(marginal)
        common.row(name, tried, *(f"{error:.0e}" for error in errors), f"{cost:.1g}")


if __name__ == "__main__":
    common.configure(cache=False)
    main()
