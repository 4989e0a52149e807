"""The short run of one draw, from the mixtures that its nearest anchors learnt."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.methods.auto import fitting
from ruq_jax.methods.auto.estimation import estimate_from
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.driver import Method, Outcome, Request, first_status
from ruq_jax.methods.estimate import run
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.problem import Problem
from ruq_jax.result import Proposals, Result
from ruq_jax.status import Status
from ruq_jax.studies.conditioning.job import Solved
from ruq_kernels import mixture as mixtures
from ruq_kernels.mixture import Mixture

_BLOCK = 64
_BUDGET = 16  # The calls of a short run, at most, in units of 1 / target_cov².
_LANDMARK_SHARE = (
    0.03  # Auto's last stage flattens the shares, so these get about twice as many of the points.
)


class Library(NamedTuple):
    """The anchors' proposals, stacked and in one ``basis``, and ``landmarks``: failure points of all kinds seen."""

    failure: Mixture
    posterior: Mixture | None
    basis: Array | None
    landmarks: Array


def in_one_basis(proposals: Proposals) -> Proposals:
    """Stacked proposals, each in its own subspace, projected on the directions that most of them use."""
    if proposals.basis is None:
        return proposals

    def excess(mixture: Mixture) -> np.ndarray:
        return mixture.factors @ np.swapaxes(mixture.factors, -1, -2) - np.eye(mixture.means.shape[-1])

    parts = [part for part in (proposals.failure, proposals.posterior) if part is not None]
    spread = sum(
        np.einsum(
            "ak,akij->aij",
            np.exp(m.log_weights),
            excess(m) @ excess(m) / 4 + m.means[..., None] * m.means[..., None, :],
        )
        for m in parts
    )
    strengths, axes = np.linalg.eigh(spread)
    columns = np.concatenate(
        list(proposals.basis @ (axes * np.sqrt(np.maximum(strengths, 0))[:, None])), axis=1
    )
    basis = np.linalg.svd(columns, full_matrices=False)[0][:, : proposals.basis.shape[-1]]
    turn = (basis.T @ proposals.basis)[:, None]

    def projected(mixture: Mixture) -> Mixture:
        factors = np.linalg.cholesky(
            np.eye(basis.shape[1]) * (1 + 1e-6) + turn @ excess(mixture) @ np.swapaxes(turn, -1, -2)
        )
        means = (turn @ mixture.means[..., None])[..., 0]
        return Mixture(mixture.log_weights, means, factors, np.linalg.inv(factors))  # type: ignore[arg-type]

    return Proposals(projected(parts[0]), projected(parts[1]) if len(parts) > 1 else None, basis)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _LastStage(Method):
    """Auto's last stage alone, on the warm start's mixtures as they are. It is unbiased whatever they are."""

    target_cov: float

    def _run(self, key: Array, integrand: Integrand, request: Request) -> Outcome:
        assert request.warm_start is not None
        budget = _BLOCK * max(math.ceil(_BUDGET / self.target_cov**2 / _BLOCK), 8)
        components = len(request.warm_start.failure.means)
        sizes = dataclasses.replace(Sizes.of(integrand, budget, False), block=_BLOCK, components=components)
        density = fitting.as_density(
            fitting.from_proposals(request.warm_start, sizes), fitting.ESTIMATING, sizes.dim
        )
        verdict, _, _, reached, ledger = estimate_from(
            key,
            integrand,
            sizes,
            density,
            integrand.new_ledger(),
            target_cov=self.target_cov,
            affordable=jnp.asarray(budget),
            crowded=jnp.asarray(False),
        )
        status = first_status(
            (~verdict.trusted, Status.DEGENERATE_WEIGHTS), (~reached, Status.TARGET_NOT_REACHED)
        )
        return Outcome(verdict.log_pf, verdict.cov, ledger, status, verdict.log_evidence)


@dataclasses.dataclass(frozen=True)
class Borrow:
    """The task of a short run. A draw's own data are its neighbours' places in the library, and their shares."""

    target_cov: float

    def __call__(self, key: Array, problem: Problem, library: Library, own: tuple[Array, Array]) -> Solved:
        neighbours, shares = own

        def blended(stacked: Mixture) -> Mixture:
            chosen = jax.tree.map(lambda leaf: leaf[neighbours], stacked)
            chosen = chosen._replace(log_weights=chosen.log_weights + jnp.log(shares)[:, None])
            return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), chosen)

        # A mode that only distant anchors have still gets some points, whose weights then raise the alarm.
        equal = jnp.full(len(library.landmarks), -math.log(len(library.landmarks)), float)
        elsewhere = mixtures.from_scales(equal, library.landmarks, 1.0)
        failure = mixtures.blend(
            (1 - _LANDMARK_SHARE, blended(library.failure)), (_LANDMARK_SHARE, elsewhere)
        )
        proposals = Proposals(failure, library.posterior and blended(library.posterior), library.basis)
        start = Result(_proposals=proposals, _observations=0, method=None, _interval_kind="none")
        return Solved.of(run(key, problem, _LastStage(target_cov=self.target_cov), start))
