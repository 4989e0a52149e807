"""NumPyro's and SciPy's distributions as our own variables.

Their quantile functions lose the upper tail or are not JAX code, so only their parameters are used. They are
recognised by the names of their classes, which spares importing either library.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from ruq_jax.gaps import require_no_gaps
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.closed_form import (
    Exponential,
    Gumbel,
    GumbelMin,
    LogNormal,
    Normal,
    Triangular,
    Uniform,
)
from ruq_jax.inputs.marginals.converted import HalfCauchy, Laplace, Logistic, MultivariateNormal, Transformed
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.inputs.marginals.extreme_value import GEV, Frechet, GeneralizedPareto, Weibull
from ruq_jax.inputs.marginals.iterative import Beta, Gamma, StudentT, TruncatedNormal
from ruq_jax.inputs.variable import Constant, Variable
from ruq_jax.tree import as_leaf, is_traced

_MAX_OUTCOMES = 1000
_MONOTONE = {f"{name}Transform" for name in ("Affine", "Exp", "Power", "Sigmoid", "Softplus")}


class _Unsupported(Exception):
    """Names the distribution that cannot be converted, and says what can."""


def is_external(value: Any) -> bool:
    """Whether the value is a distribution of NumPyro or SciPy."""
    return _library(value) is not None


def convert(name: str, distribution: Any) -> Variable:
    """The variable for a distribution that ``is_external``."""
    try:
        return (_from_numpyro if _library(distribution) == "numpyro" else _from_scipy)(distribution)
    except _Unsupported as reason:
        raise TypeError(f"The input {name!r} is {reason}") from None
    except ValueError as error:
        raise ValueError(f"In the input {name!r}: {error}") from None


def _library(value: Any) -> str | None:
    modules = [base.__module__ for base in type(value).__mro__]
    for prefix in ("numpyro.distributions", "scipy.stats"):
        if any(module.startswith(prefix) for module in modules):
            return prefix.partition(".")[0]
    return None


def _namespace(*values: Any) -> Any:
    """NumPy keeps known numbers in float64, whatever JAX's precision."""
    return jnp if is_traced(values) else np


def _broadcast(variable: Variable, shape: tuple[int, ...]) -> Variable:
    """Independent copies, up to ``shape``."""
    if variable.shape == shape:
        return variable

    def expand(value: Any, *trailing: int) -> Any:
        return _namespace(value).broadcast_to(value, (*shape, *trailing))

    if isinstance(variable, Constant):
        return Constant(expand(variable.value))
    if isinstance(variable, MultivariateNormal):
        return MultivariateNormal(expand(variable.mean), expand(variable.factor, shape[-1]))
    if isinstance(variable, Transformed):
        return variable.replace(base=_broadcast(variable.base, shape))
    assert isinstance(variable, Marginal)
    name, first = next(iter(variable.parameters.items()))
    outcomes = first.shape[-1:] if isinstance(variable, Discrete) else ()
    return variable.replace(parameters=variable.parameters | {name: expand(first, *outcomes)})


def _enumerated(distribution: Any) -> Discrete:
    """Any of NumPyro's distributions with a finite support of known length."""
    try:
        values = distribution.enumerate_support(expand=True)
    except NotImplementedError:
        values = None
    if values is None or len(values) > _MAX_OUTCOMES:
        raise _Unsupported(
            f"NumPyro's {type(distribution).__name__}, which needs one fixed range of at most "
            f"{_MAX_OUTCOMES} outcomes."
        )
    probabilities = jnp.exp(distribution.log_prob(values))
    probabilities = probabilities / jnp.sum(probabilities, axis=0, keepdims=True)
    return Discrete(values=jnp.moveaxis(values, 0, -1), probabilities=jnp.moveaxis(probabilities, 0, -1))


def _truncated(distribution: Any) -> Variable:
    base = distribution.base_dist
    if type(base).__name__ != "Normal":
        raise _Unsupported(
            f"NumPyro's truncated {type(base).__name__}. Only its truncated Normal is converted. "
            "Write ruq.Truncated(distribution, low=..., high=...)."
        )
    bounds = {side: getattr(distribution, side, None) for side in ("low", "high")}
    return TruncatedNormal.from_parent(location=base.loc, scale=base.scale, **bounds)


def _transformed(distribution: Any) -> Variable:
    base = _from_numpyro(distribution.base_dist)
    names = [type(transform).__name__ for transform in distribution.transforms]
    if not isinstance(base, Marginal) or isinstance(base, Discrete) or not _MONOTONE.issuperset(names):
        raise _Unsupported(
            f"NumPyro's {type(distribution.base_dist).__name__} under {', '.join(names)}. It must be a "
            f"continuous marginal under {', '.join(sorted(_MONOTONE))}."
        )
    return Transformed(base, distribution.transforms)


def _gamma(distribution: Any) -> Gamma:
    return Gamma.from_shape_scale(shape=distribution.concentration, scale=1 / distribution.rate)


_NUMPYRO: dict[str, Callable[[Any], Variable]] = {
    "Normal": lambda d: Normal(mean=d.loc, std=d.scale),
    "LogNormal": lambda d: LogNormal.from_log(log_mean=d.loc, log_std=d.scale),
    "Gumbel": lambda d: Gumbel.from_location_scale(location=d.loc, scale=d.scale),
    "Weibull": lambda d: Weibull.from_shape_scale(shape=d.concentration, scale=d.scale),
    "Gamma": _gamma,
    "Chi2": _gamma,
    "Beta": lambda d: Beta.from_shapes(a=d.concentration1, b=d.concentration0),
    "BetaProportion": lambda d: Beta.from_shapes(a=d.concentration1, b=d.concentration0),
    "Exponential": lambda d: Exponential.from_rate(rate=d.rate),
    "Uniform": lambda d: Uniform(low=d.low, high=d.high),
    "StudentT": lambda d: StudentT.from_location_scale(location=d.loc, scale=d.scale, dof=d.df),
    "Cauchy": lambda d: StudentT.from_location_scale(location=d.loc, scale=d.scale, dof=1),
    "HalfNormal": lambda d: TruncatedNormal.from_parent(location=0, scale=d.scale, low=0),
    "HalfCauchy": lambda d: HalfCauchy(location=0, scale=d.scale),
    "Laplace": lambda d: Laplace(location=d.loc, scale=d.scale),
    "Logistic": lambda d: Logistic(location=d.loc, scale=d.scale),
    "MultivariateNormal": lambda d: MultivariateNormal(
        _namespace(d.loc).broadcast_to(d.loc, d.shape()), d.scale_tril
    ),
    "Delta": lambda d: Constant(as_leaf(d.v, "Delta's value")),
    **dict.fromkeys(("InverseGamma", "Pareto", "LogUniform", "TransformedDistribution"), _transformed),
    **dict.fromkeys((f"{side}TruncatedDistribution" for side in ("Left", "Right", "TwoSided")), _truncated),
    **dict.fromkeys(("Independent", "ExpandedDistribution"), lambda d: _from_numpyro(d.base_dist)),
}


def _from_numpyro(distribution: Any) -> Variable:
    # By the exact class: a subclass may have any other density.
    family = type(distribution).__name__
    if family in _NUMPYRO and type(distribution).__module__.startswith("numpyro."):
        variable = _NUMPYRO[family](distribution)
    elif getattr(distribution, "has_enumerate_support", False) and not distribution.event_shape:
        variable = _enumerated(distribution)
    else:
        listed = [name for name in _NUMPYRO if not name.endswith("Distribution")]
        raise _Unsupported(
            f"NumPyro's {family}, for which there is no map from a standard normal that is accurate in the "
            f"tails. Use a finite discrete distribution, TruncatedNormal, or one of {', '.join(listed)}."
        )
    return _broadcast(variable, tuple(distribution.shape()))


def _scipy_truncated(a: Any, b: Any, loc: Any, scale: Any) -> Variable:
    return TruncatedNormal.from_parent(location=loc, scale=scale, low=loc + a * scale, high=loc + b * scale)


_SCIPY: dict[str, Callable[..., Variable]] = {
    "norm": lambda loc, scale: Normal(mean=loc, std=scale),
    "lognorm": lambda s, loc, scale: LogNormal.from_log(log_mean=np.log(scale), log_std=s, low=loc),
    "gumbel_r": lambda loc, scale: Gumbel.from_location_scale(location=loc, scale=scale),
    "gumbel_l": lambda loc, scale: GumbelMin.from_location_scale(location=loc, scale=scale),
    "weibull_min": lambda c, loc, scale: Weibull.from_shape_scale(shape=c, scale=scale, low=loc),
    "weibull_max": lambda c, loc, scale: GEV.from_location_scale(
        location=loc - scale, scale=scale / c, shape=-1 / c
    ),
    "rayleigh": lambda loc, scale: Weibull.from_shape_scale(shape=2, scale=np.sqrt(2) * scale, low=loc),
    "invweibull": lambda c, loc, scale: Frechet.from_shape_scale(shape=c, scale=scale, low=loc),
    "genextreme": lambda c, loc, scale: GEV.from_location_scale(location=loc, scale=scale, shape=-c),
    "genpareto": lambda c, loc, scale: GeneralizedPareto.from_location_scale(
        location=loc, scale=scale, shape=c
    ),
    "gamma": lambda a, loc, scale: Gamma.from_shape_scale(shape=a, scale=scale, low=loc),
    "erlang": lambda a, loc, scale: Gamma.from_shape_scale(shape=a, scale=scale, low=loc),
    "chi2": lambda df, loc, scale: Gamma.from_shape_scale(shape=df / 2, scale=2 * scale, low=loc),
    "beta": lambda a, b, loc, scale: Beta.from_shapes(a=a, b=b, low=loc, high=loc + scale),
    "expon": lambda loc, scale: Exponential.from_rate(rate=1 / scale, low=loc),
    "uniform": lambda loc, scale: Uniform(low=loc, high=loc + scale),
    "triang": lambda c, loc, scale: Triangular(low=loc, mode=loc + c * scale, high=loc + scale),
    "truncnorm": _scipy_truncated,
    "halfnorm": lambda loc, scale: TruncatedNormal.from_parent(location=loc, scale=scale, low=loc),
    "t": lambda df, loc, scale: StudentT.from_location_scale(location=loc, scale=scale, dof=df),
    "cauchy": lambda loc, scale: StudentT.from_location_scale(location=loc, scale=scale, dof=1),
    "halfcauchy": lambda loc, scale: HalfCauchy(location=loc, scale=scale),
    "laplace": lambda loc, scale: Laplace(location=loc, scale=scale),
    "logistic": lambda loc, scale: Logistic(location=loc, scale=scale),
}


def _from_scipy(frozen: Any) -> Variable:
    if hasattr(frozen, "xk"):  # rv_discrete(values=...)
        return Discrete(values=frozen.xk, probabilities=frozen.pk)
    if type(frozen).__name__ == "multivariate_normal_frozen":
        return MultivariateNormal(frozen.mean, np.linalg.cholesky(frozen.cov))
    if not hasattr(frozen, "dist"):
        raise _Unsupported(
            f"SciPy's {getattr(frozen, 'name', type(frozen).__name__)}, which is not a frozen distribution "
            "such as scipy.stats.norm(300, 30)."
        )
    family = frozen.dist
    require_no_gaps([*frozen.args, *frozen.kwds.values()], f"The parameters of SciPy's {family.name}")
    if hasattr(family, "pmf"):
        return _scipy_discrete(frozen)
    if family.name not in _SCIPY or not type(family).__module__.startswith("scipy."):
        raise _Unsupported(
            f"SciPy's {family.name}, which has no JAX version. Use one of {', '.join(_SCIPY)}."
        )
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    if np.any(np.isnan(frozen.support())):
        raise ValueError(f"SciPy's {family.name} does not allow the parameters {given}.")
    return _SCIPY[family.name](**{name: np.asarray(value, float) for name, value in given.items()})


def _scipy_discrete(frozen: Any) -> Discrete:
    low, high = frozen.support()
    if np.ndim(low) or np.ndim(high) or np.ndim(frozen.pmf(low)) or not high - low < _MAX_OUTCOMES:
        raise _Unsupported(
            f"SciPy's {frozen.dist.name}, but a discrete input must be one variable with at most "
            f"{_MAX_OUTCOMES} outcomes. List those that matter in ruq.Discrete."
        )
    values = (
        frozen.dist.xk + (low - frozen.dist.xk[0]) if hasattr(frozen.dist, "xk") else np.arange(low, high + 1)
    )
    return Discrete(values=values, probabilities=frozen.pmf(values))
