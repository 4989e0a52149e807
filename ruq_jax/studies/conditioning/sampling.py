"""Values of Θ_B: from the prior, from the posterior, or from the user."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.stages import stage
from ruq_jax.derivatives.ellipses import Proposal
from ruq_jax.driver.loops import split_key
from ruq_jax.driver.method import Method
from ruq_jax.estimate import run
from ruq_jax.inputs.variable import Point
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.values import Values
from ruq_jax.results.proposals import in_standard_space
from ruq_jax.results.result import Result, Samples
from ruq_jax.results.status import Status
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.studies.conditioning.job import Passes
from ruq_jax.tree import as_leaf
from ruq_kernels import draws, resampling

Draws = dict[str, np.ndarray]

_CANDIDATES = 24


@dataclasses.dataclass(frozen=True)
class _PriorDraw:
    on: tuple[str, ...]

    def __call__(self, key: Array, integrand: Integrand, _: None) -> dict[str, Array]:
        return _prior_values(key, integrand.problem.without_functions(), self.on)


@stage
def _prior_values(key: Array, problem: Problem, names: tuple[str, ...]) -> dict[str, Array]:
    x = problem.inputs.physical_point(draws.normal(key, (problem.inputs.dim,)))
    return {name: x[name] for name in names}


def from_prior(passes: Passes, problem: Problem, on: tuple[str, ...], count: int) -> Draws:
    return passes.map(_PriorDraw(on), range(count), Integrand(problem), None, on_host=False)


@dataclasses.dataclass(frozen=True)
class _PosteriorDraw:
    """Resample a posterior point, and then choose between it and fresh points from q with the weights L φ / q.

    That step of iterated sampling importance resampling keeps the posterior, and separates the copies of a point.
    """

    on: tuple[str, ...]

    def __call__(
        self, key: Array, shared: tuple[Integrand, Samples, Proposal], _: None
    ) -> tuple[dict[str, Array], Array]:
        integrand, samples, proposal = shared
        start_key, candidate_key, choice_key = split_key(key, 3)
        points = _candidates(start_key, candidate_key, samples, proposal)
        values, counts = integrand.evaluate(points, integrand.new_counts())
        x = _chosen(choice_key, integrand.problem.without_functions(), proposal, points, values)
        return {name: x[name] for name in self.on}, counts.paid_calls


@stage
def _candidates(start_key: Array, key: Array, samples: Samples, proposal: Proposal) -> Array:
    start = samples.standard[resampling.multinomial(start_key, samples.log_weights, 1)].T
    _, fresh = proposal.draw(key, _CANDIDATES - 1).at(jnp.zeros((1, _CANDIDATES - 1)))
    return jnp.concatenate([start, fresh], axis=1)


@stage
def _chosen(key: Array, problem: Problem, proposal: Proposal, points: Array, values: Values) -> Point:
    log_weights = values.log_data + proposal.log_ratio(proposal.project(points))
    return problem.inputs.physical_point(points[:, resampling.multinomial(key, log_weights, 1)[0]])


@stage
def _widened(proposal: Proposal) -> Proposal:
    return proposal.widened()


def _always_failed(x: Point) -> float:
    return -1.0


def from_posterior(
    passes: Passes, problem: Problem, on: tuple[str, ...], count: int, method: Method
) -> tuple[Draws, np.ndarray, Result]:
    """The draws, the calls of each, and the run that found the posterior."""
    data = problem.replace(limit_state=_always_failed)
    found = run(passes.next_key(), data, method, keep_samples=True)
    if not found.ok and found.status != Status.TARGET_NOT_REACHED:
        raise ValueError(f"The posterior could not be sampled. {found.message}")
    samples = found.posterior_samples
    proposals = found.proposals
    if samples is None or proposals is None or proposals.posterior is None:
        raise ValueError(f"{type(method).__name__} leaves no proposal for the posterior. Use Auto or RUSAIS.")
    proposals = in_standard_space(proposals)
    assert proposals.posterior is not None
    shared = (
        Integrand(data),
        samples._replace(values={}),
        _widened(Proposal(proposals.posterior, proposals.basis)),
    )
    values, calls = passes.map(
        _PosteriorDraw(on), range(count), shared, None, isinstance(problem.model, BlackBox)
    )
    return values, calls, found


def checked(problem: Problem, given: Mapping[str, Any]) -> Draws:
    """The user's values, each with a first axis of draws; a single value serves for all."""
    variables = problem.inputs.variables
    columns = {}
    for name, value in given.items():
        shape = variables[name].shape
        column = as_leaf(value, f"The draws of {name!r}")
        columns[name] = column[None] if column.shape == shape else column
        if columns[name].shape[1:] != shape or column.size == 0:
            raise ValueError(
                f"The draws of {name!r} must have shape {('draws', *shape)}, not {column.shape}. "
                "Flatten a grid with ravel.".replace("'draws'", "draws")
            )
    counts = {name: len(column) for name, column in columns.items()}
    count = max(counts.values())
    if set(counts.values()) - {1, count}:
        raise ValueError(f"Every input needs the same number of draws, but they have {counts}.")
    for name in columns.keys() & {*problem.inputs.correlated_names, *problem.inputs.copula_names}:
        if not np.all(np.isfinite(jax.vmap(variables[name].to_standard)(columns[name]))):  # type: ignore[call-overload]
            raise ValueError(
                f"Some draws of {name!r} lie outside its support, where its correlations or copulas mean nothing."
            )
    return {name: np.array(np.broadcast_to(c, (count, *c.shape[1:]))) for name, c in columns.items()}
