"""A NumPyro model as a problem: its priors become a Rosenblatt chain, and its observed sites a likelihood."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from ruq_jax.compilation import jaxprs
from ruq_jax.gaps import require_no_gaps
from ruq_jax.inputs.explaining import explaining
from ruq_jax.inputs.joint import Inputs, as_variable
from ruq_jax.inputs.variable import Point, Variable, placeholders
from ruq_jax.problem.observations import LogLikelihood
from ruq_jax.problem.problem import Problem
from ruq_jax.tree import is_traced

_LIKELIHOOD = "_log_likelihood"

Site = dict[str, Any]
Run = Callable[[Point], list[Site]]


class _Reached(Exception):
    """Stops a model at the first latent site whose value is not given."""

    def __init__(self, site: Site) -> None:
        self.site = site


def from_numpyro(
    model: Callable[..., Any],
    limit_state: Callable[[Point], Any],
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
) -> Problem:
    """The problem of ``limit_state(x) ≤ 0`` under the posterior of ``model(*args, **kwargs)``.

    Priors may depend on earlier sites. Observed sites and factors make the likelihood, with their scales and masks.

    Args:
        model: A NumPyro model.
        limit_state: A function of one point ``x``, which holds the latent and the deterministic sites by name.
        args: The model's positional arguments.
        kwargs: The model's keyword arguments.

    Example:
        >>> import numpyro
        >>> def model(measured):
        ...     load = numpyro.sample("load", numpyro.distributions.Normal(0, 1))
        ...     numpyro.sample("gauge", numpyro.distributions.Normal(load, 0.5), obs=measured)
        >>> ruq.from_numpyro(model, lambda x: 3 - x["load"], args=(1.2,))
        Problem(load; 1 observations)
    """
    run = functools.partial(_sites, functools.partial(model, *args, **(kwargs or {})))
    priors: dict[str, Any] = {}
    shapes: dict[str, tuple[int, ...]] = {}
    while (found := _next_latent(run, placeholders(shapes))) is not None:
        name, shape, prior = found
        priors[name] = functools.partial(_prior, run) if prior is None else prior
        shapes[name] = shape
    if not priors:
        raise ValueError("The NumPyro model has no latent site, so nothing in it is random.")

    def responses(x: Point) -> dict[str, Array]:
        sites = run(x)
        found = {site["name"]: site["value"] for site in sites if site["type"] == "deterministic"}
        terms = [_log_likelihood(site) for site in sites if site.get("is_observed")]
        return found | ({_LIKELIHOOD: sum(terms, jnp.zeros(()))} if terms else {})

    problem = Problem(Inputs(priors), limit_state, responses)
    has_data = _LIKELIHOOD in problem.point_shapes()
    return problem.observe(LogLikelihood(_LIKELIHOOD)) if has_data else problem


def _sites(model: Callable[[], Any], values: Mapping[str, Array]) -> list[Site]:
    """Run the model with these values at its latent sites."""
    from numpyro.primitives import Messenger

    sites: list[Site] = []

    class Given(Messenger):
        def process_message(self, site: Site) -> None:
            _check_supported(site)
            if site["type"] == "sample" and site["value"] is None:
                if site["name"] not in values:
                    raise _Reached(site)
                value = values[site["name"]]
                site["value"] = jnp.round(value).astype(int) if site["fn"].support.is_discrete else value
            elif site["type"] == "sample" and not site["is_observed"]:
                raise ValueError(
                    f"The site {site['name']!r} is substituted. Use handlers.condition, or a number."
                )

        def postprocess_message(self, site: Site) -> None:
            if site["type"] in ("sample", "deterministic"):
                if any(site["name"] == other["name"] for other in sites):
                    raise ValueError(f"The NumPyro model has two sites named {site['name']!r}.")
                sites.append(site)

    with Given():
        model()
    return sites


def _check_supported(site: Site) -> None:
    if site["type"] == "control_flow":
        raise TypeError(
            "NumPyro's scan and cond hide their sites from a problem. Use a Python loop, or sample a vector "
            "first and pass it through jax.lax.scan."
        )
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        raise TypeError(f"The plate {site['name']!r} subsamples, which would make the likelihood random.")
    if site["type"] == "sample" and site["value"] is None and site["scale"] is not None:
        raise TypeError(f"The latent site {site['name']!r} is scaled, so its prior is no distribution.")
    if site["type"] == "sample" and site["value"] is None and _is_masked(site["fn"]):
        raise TypeError(f"The latent site {site['name']!r} is masked, so its prior is no distribution.")


def _is_masked(distribution: Any) -> bool:
    inner = getattr(distribution, "base_dist", None)
    return type(distribution).__name__ == "MaskedDistribution" or (inner is not None and _is_masked(inner))


def _first_open_site(run: Run, values: Point) -> tuple[str, Variable] | None:
    """The name and prior of the first latent site that has no value."""
    try:
        run(values)
    except _Reached as reached:
        name = reached.site["name"]
        distribution = reached.site["fn"]
        return name, as_variable(name, distribution.expand_by(reached.site["kwargs"]["sample_shape"]))
    return None


def _prior(run: Run, earlier: Point) -> Variable:
    found = _first_open_site(run, earlier)
    if found is None:
        raise ValueError("The NumPyro model's sites change from one call to the next.")
    return found[1]


def _next_latent(run: Run, earlier: Point) -> tuple[str, tuple[int, ...], Variable | None] | None:
    """The next latent site's name and shape, and its prior unless that depends on the earlier sites.

    Such a prior is a plain marginal: it is solved for once, and has parameters to take derivatives by.
    """
    found = []

    def parameters(values: Point) -> list[Array]:
        found.append(_first_open_site(run, values))
        return jax.tree.leaves(found[0][1]) if found[0] else []

    with explaining("NumPyro model", offer_black_box=False):
        traced = jax.make_jaxpr(parameters)(earlier)
    if found[0] is None:
        return None
    name, variable = found[0]
    if any(jaxprs.dependent_outputs(traced.jaxpr, range(len(traced.jaxpr.invars)))):
        return name, variable.shape, None
    if is_traced(variable):
        # Only the parameters' own equations run, so these zeros reach nothing.
        zeros = [np.zeros(shape.shape, shape.dtype) for shape in earlier.values()]
        variable = jax.tree.unflatten(jax.tree.structure(variable), jax.jit(jaxpr_as_fun(traced))(*zeros))
    return name, variable.shape, variable


def _log_likelihood(site: Site) -> Array:
    """Data outside the support are impossible, whether or not NumPyro's validation is on."""
    distribution = site["fn"]
    require_no_gaps(site["value"], f"The data of the site {site['name']!r}")
    value = jnp.asarray(site["value"])
    terms = distribution.log_prob(value)
    total = jnp.sum(terms if site["scale"] is None else site["scale"] * terms)
    return jnp.where(jnp.all(_in_support(distribution, value)), total, -jnp.inf)


def _in_support(distribution: Any, value: Array) -> Array:
    """For each event of the batch, whether it is possible. Factors and masked events always are.

    Plates, masks and ``to_event`` wrap a distribution in any order, and each wrapper reports the support of
    what it wraps. So they are taken off one by one.
    """
    from numpyro import distributions

    if isinstance(distribution, distributions.Unit):
        return jnp.asarray(True)
    if isinstance(distribution, distributions.ExpandedDistribution):
        return _in_support(distribution.base_dist, value)
    if isinstance(distribution, distributions.MaskedDistribution):
        return jnp.logical_not(distribution._mask) | _in_support(distribution.base_dist, value)
    if isinstance(distribution, distributions.Independent):
        possible = _in_support(distribution.base_dist, value)
        event_axes = min(distribution.reinterpreted_batch_ndims, possible.ndim)
        return jnp.all(possible, axis=tuple(range(-event_axes, 0)))
    return jnp.asarray(distribution.support(value))
