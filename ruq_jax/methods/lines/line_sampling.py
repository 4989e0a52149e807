"""Line sampling, with several directions that adapt."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax import tuning
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.proposal import choose_component
from ruq_jax.methods.lines.base import AlongLines, DrawnLines
from ruq_jax.methods.lines.crossings import Integrals, Lines
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.search import design_points
from ruq_jax.search.design_points import Layout
from ruq_jax.tree import require_count
from ruq_kernels import draws, sqp
from ruq_kernels.linalg import matmul, reflected, squared_norm
from ruq_kernels.special import log_ndtr, log_normal_density
from ruq_kernels.weights import normalised, safe_divide, scaled

_MOST_DIRECTIONS = 8
_SAME_DIRECTION = 0.95  # The cosine of 18°.
_SETTLED = 0.995  # The cosine of 6°.
_EQUAL_SHARE = 0.2  # Of the lines, so that a direction whose probability was underrated still gets some.
_SEARCH_TOLERANCE = 0.01
_SEARCH_STEPS = 20
_NEGLIGIBLE_BEYOND = 3.0


class _Directions(NamedTuple):
    """Unit ``vectors (d, K)``, and each one's share of the lines. Those without a share are not in use."""

    vectors: Array
    shares: Array

    def log_density(self, t: Array) -> Array:
        return log_normal_density(t)

    def log_survival(self, t: Array) -> Array:
        return log_ndtr(-t)

    def draw(self, key: Array, bits: Array, depth: Array) -> DrawnLines:
        """The first Sobol' coordinate chooses the direction, and the others the line's place across it.

        The places come from a widened normal. The few lines far to the side, where a surface bends towards the origin
        or another mode begins, would otherwise be missing from most runs and from their errors.
        """
        dim = len(self.vectors)
        index, _ = choose_component(self.shares, bits[0])
        chosen = jnp.arange(len(self.shares), dtype=index.dtype)[:, None] == index[None]
        directions = matmul(self.vectors, chosen.astype(float))
        rest = draws.normal(key, (max(dim - len(bits), 0), bits.shape[1]))
        across = jnp.concatenate([jnp.zeros_like(directions[:1]), draws.normal_from_bits(bits[1:dim]), rest])
        widening = tuning.spread_across(dim)
        origins = reflected(widening * across, directions)
        log_ratios = (dim - 1) * math.log(widening) - (widening**2 - 1) / 2 * squared_norm(across)
        start = self._start_of_cone(origins, directions, chosen)
        reach = jnp.sqrt(2 * depth)
        low = jnp.clip(start, -reach, 40)
        lines = Lines(
            origins, directions, low, jnp.maximum(reach, low + 1), log_ndtr(-jnp.clip(start, -40, 40))
        )
        log_shares = jnp.log(matmul(self.shares[None], chosen.astype(float))[0])
        return DrawnLines(lines, log_ratios - log_shares, log_ratios, chosen)

    def _start_of_cone(self, origins: Array, directions: Array, chosen: Array) -> Array:
        """The t from which the line's own direction is the one that lies nearest to its point."""
        is_rival = (self.shares[:, None] > 0) & ~chosen
        gaps = jnp.where(is_rival, 1 - matmul(self.vectors.T, directions), 1)
        return jnp.max(jnp.where(is_rival, matmul(self.vectors.T, origins) / gaps, -jnp.inf), axis=0)

    def adapted(self, drawn: DrawnLines, found: Integrals) -> tuple["_Directions", Array]:
        """Turn each direction towards the centre of its failures, by as much as exceeds the noise of that centre."""
        terms = jnp.where(drawn.choices, scaled(found.log_probabilities + drawn.log_controls)[0][None], 0)
        weights = safe_divide(terms, jnp.sum(terms, axis=1, keepdims=True))
        offsets = matmul(drawn.lines.origins, weights.T)
        noise = (len(offsets) - 1) * jnp.sum(weights**2, axis=1)
        signal = jnp.maximum(1 - safe_divide(noise, squared_norm(offsets)), 0)
        distances = jnp.maximum(matmul(weights, found.entries[:, None])[:, 0], 1)
        vectors = _unit(distances[None] * self.vectors + signal[None] * offsets)
        probabilities = safe_divide(jnp.sum(terms, axis=1), self.shares)
        has_settled = jnp.all((jnp.sum(vectors * self.vectors, axis=0) > _SETTLED) | (probabilities == 0))
        return _distinct(vectors, jnp.where(self.shares > 0, probabilities, -1)), has_settled


def _unit(columns: Array) -> Array:
    return safe_divide(columns, jnp.sqrt(squared_norm(columns))[None])


def _distinct(vectors: Array, probabilities: Array) -> _Directions:
    """The likeliest directions that are apart. Candidates with a negative probability are left out."""

    def pick(remaining: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmax(remaining)
        is_near = matmul(vectors.T, vectors[:, best, None])[:, 0] > _SAME_DIRECTION
        return jnp.where(is_near, -1, remaining), (vectors[:, best], remaining[best])

    _, (kept, masses) = jax.lax.scan(pick, probabilities, length=_MOST_DIRECTIONS)
    is_used = masses >= 0
    masses = jnp.maximum(masses, 0)
    shares = (1 - _EQUAL_SHARE) * safe_divide(masses, jnp.sum(masses)) + _EQUAL_SHARE * is_used / jnp.sum(
        is_used
    )
    return _Directions(kept.T, shares / jnp.sum(shares))


@stage
def _from_searches(searches: sqp.Search) -> _Directions:
    """If no search has reached the surface, any directions are valid, and the pilots improve them."""
    points = searches.point.reshape(-1, searches.point.shape[-1]).T
    distances = jnp.sqrt(squared_norm(points))
    is_found = design_points.on_surface(searches).ravel()
    is_found &= distances < jnp.min(jnp.where(is_found, distances, jnp.inf)) + _NEGLIGIBLE_BEYOND
    probabilities = jnp.where(is_found, normalised(jnp.where(is_found, log_ndtr(-distances), -jnp.inf)), -1)
    vectors = jnp.where(distances[None] > 0, _unit(points), jnp.eye(len(points), 1))
    return _distinct(vectors, jnp.where(jnp.any(is_found), probabilities, 1))


@dataclasses.dataclass(frozen=True, kw_only=True)
class LineSampling(AlongLines):
    """Integrate along parallel lines that point to the failure region, from random places v across them.

        Pf = Σₖ E[P(g(v + T αₖ) ≤ 0, and αₖ is the nearest direction | v)],    T ~ N(0, 1)

    A search for design points gives up to eight directions αₖ, and pilot lines turn each towards the centre of its
    failures. Each direction serves the cone of points that are nearest to it, so the sum is right for any directions.
    It suits nearly plane surfaces in any dimension, and is exact on a plane.
    ``details`` has the number of ``lines`` and their ``effective_size``.

    Args:
        target_cov: The coefficient of variation to reach.
        max_lines: The most lines. Each costs ``points`` calls, and a few more for each crossing.
        points: The grid on each line, which ends where a thousandth of Pf is left.
        starts: The starting points of the search, for each cut set. It uses gradients or finite differences.
        check_modes: As for ``CrossEntropy``.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> print(f"{ruq.estimate(jax.random.key(0), problem, ruq.LineSampling()).pf:.0e}")
        3e-03
    """

    starts: int = 16

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self.starts, "starts")

    def _family(self, key: Array, integrand: Integrand, counts: CallCounts) -> tuple[_Directions, CallCounts]:
        settings = {"starts": self.starts, "tolerance": _SEARCH_TOLERANCE, "max_steps": _SEARCH_STEPS}
        searches, counts = design_points.search(key, Layout.of(integrand), counts, **settings)  # type: ignore[arg-type]
        return _from_searches(searches), counts
