"""What line sampling and directional sampling share: the settings, the pilots, and lines as the draws of a sampler.

Pilot lines set the length of the grid and adapt the directions. They enter no estimate. The other lines come from
independent scramblings of a Sobol' sequence, whose scatter gives a Student-t interval.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.checks.checked_method import CheckedMethod
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import repeat, split_key
from ruq_jax.driver.method import Outcome, Request
from ruq_jax.importance.accumulator import Scaled, Terms
from ruq_jax.importance.records import WeightedPoints, no_points_yet
from ruq_jax.importance.sampling import Sampled, Sampler, importance_sample
from ruq_jax.importance.scheme import Block, Scheme, pilot_bits
from ruq_jax.importance.stopping import StoppingRule
from ruq_jax.methods.lines import crossings
from ruq_jax.methods.lines.crossings import Integrals, Lines
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.tree import require_count, require_fraction
from ruq_kernels import sobol
from ruq_kernels.weights import log_sum

BLOCK = 128
_REPLICATES = 32
_MOST_PILOTS = 6
_FIRST_DEPTH = 16.0
_GREATEST_DEPTH = 700.0
_LOG_MARGIN = math.log(1e3)  # The probability beyond the grid is at most a thousandth of Pf.
_ROOT_ERROR = 1e-3
_MOST_KEPT = 8 * BLOCK


class DrawnLines(NamedTuple):
    """Lines with their log weights, and the ``choices`` of their family if it needs them again.

    The controls are a factor of the weights with a mean of one. Dividing the estimate by their sampled mean cancels
    the noise that they add, entirely so where every line has the same probability.
    """

    lines: Lines
    log_weights: Array
    log_controls: Array
    choices: Any = None


class Family(crossings.Measure, Protocol):
    """A way of covering the space with lines."""

    def draw(self, key: Array, bits: Array, depth: Array) -> DrawnLines:
        """Lines whose grids leave out a probability of exp(-depth)."""

    def adapted(self, drawn: DrawnLines, found: Integrals) -> tuple["Family", Array]:
        """The family after a pilot, and whether it has settled."""


class _Pilot(NamedTuple):
    """The family as adapted so far, and -ln of the probability that the grids may leave out."""

    family: Any
    depth: Any
    done: Any


class _LineBatch(NamedTuple):
    """A block of lines with their integrals."""

    drawn: DrawnLines
    found: Integrals

    def terms(self) -> Terms:
        failure = Scaled.from_logs(self.found.log_probabilities + self.drawn.log_weights)
        return Terms(failure, Scaled.from_logs(self.drawn.log_controls))

    def weighted(self) -> WeightedPoints:
        log_weights = self.found.log_weights + self.drawn.log_weights
        return WeightedPoints(self.drawn.lines.at(self.found.samples), log_weights, log_weights)


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlongLines(CheckedMethod):
    """The base of both methods, which differ only in their family of lines."""

    target_cov: float = 0.02
    max_lines: int = 2**15
    points: int = 8

    takes_data = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_fraction(self.target_cov, "target_cov")
        require_count(self.max_lines, "max_lines", 2 * BLOCK)
        require_count(self.points, "points", 3)

    def _family(self, key: Array, integrand: Integrand, counts: CallCounts) -> tuple[Family, CallCounts]:
        raise NotImplementedError

    def run_unchecked(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        family_key, pilot_key, sample_key = split_key(key, 3)
        family, counts = self._family(family_key, integrand, integrand.new_counts())
        integrand = integrand.in_batches_of(BLOCK)
        dim = integrand.dim
        sobol_dim = min(dim + dim % 2, sobol.MAX_DIMENSION)  # Rays take their coordinates in pairs.

        def along(
            plan: _Pilot, key: Array, drawn: DrawnLines, counts: CallCounts
        ) -> tuple[_LineBatch, CallCounts]:
            found, counts = crossings.integrate(key, integrand, plan.family, drawn.lines, self.points, counts)
            return _LineBatch(drawn, found), counts

        def pilot(key: Array, plan: _Pilot, counts: CallCounts) -> tuple[_Pilot, CallCounts, None]:
            batch, counts = along(plan, *_draw_pilot(key, plan, sobol_dim), counts)
            return _after_pilot(plan, *batch), counts, None

        first = _Pilot(family, np.asarray(_FIRST_DEPTH, jnp.result_type(float)), np.False_)
        plan, counts, _ = repeat(
            pilot, pilot_key, first, counts, limit=_MOST_PILOTS, name="adapting", are_levels=True
        )
        # A line's integral varies smoothly, so there is no jump whose error the replicates could all miss.
        scheme = Scheme(
            BLOCK, as_ratio=True, sobol_dim=sobol_dim, replicates=_REPLICATES, allows_for_unseen=False
        )
        sampler = Sampler(scheme, lambda block, counts: along(plan, *_draw_lines(block, plan), counts))
        root_error = min(_ROOT_ERROR, self.target_cov / 2)
        errors = np.array([math.sqrt(self.target_cov**2 - root_error**2), root_error], jnp.result_type(float))
        max_draws = np.asarray(int(self.max_lines) // BLOCK * BLOCK, jnp.result_type(int))
        rule = StoppingRule(target_cov=errors[0], max_draws=max_draws)
        kept = no_points_yet(dim, _MOST_KEPT, BLOCK) if request.keep_samples else None
        sampled, counts = importance_sample(sample_key, sampler, rule, counts, (kept,))
        return _outcome(sampled, errors[1]), counts


@stage
def _draw_pilot(key: Array, plan: _Pilot, sobol_dim: int) -> tuple[Array, DrawnLines]:
    """A key for the grid, and the lines."""
    sobol_key, rest_key, grid_key = jax.random.split(key, 3)
    return grid_key, plan.family.draw(rest_key, pilot_bits(sobol_key, sobol_dim, BLOCK), plan.depth)


@stage
def _draw_lines(block: Block, plan: _Pilot) -> tuple[Array, DrawnLines]:
    rest_key, grid_key = jax.random.split(block.key)
    return grid_key, plan.family.draw(rest_key, block.bits(), plan.depth)


@stage
def _after_pilot(state: _Pilot, drawn: DrawnLines, found: Integrals) -> _Pilot:
    """While nothing fails, the grid grows to twice its length."""
    log_pf = log_sum(found.log_probabilities + drawn.log_weights) - math.log(BLOCK)
    has_failed = log_pf > -jnp.inf
    depth = jnp.minimum(jnp.where(has_failed, _LOG_MARGIN - log_pf, 4 * state.depth), _GREATEST_DEPTH)
    family, has_settled = state.family.adapted(drawn, found)
    is_long_enough = depth <= 1.25 * state.depth
    return _Pilot(family, depth, is_long_enough & (has_settled | ~has_failed))


@stage
def _outcome(sampled: Sampled, root_error: Array) -> Outcome:
    estimate = sampled.estimate._replace(cov=jnp.hypot(sampled.estimate.cov, root_error))
    (kept,) = sampled.sample.records
    return estimate.as_outcome(has_data=False)._replace(
        failure_samples=kept and kept.first(_MOST_KEPT).failure,
        details={
            "lines": sampled.sample.sums.draws.astype(jnp.int32),
            "effective_size": estimate.effective_size,
        },
    )
