"""What line sampling and directional sampling share: the settings, the pilots, and the estimate with its error.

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

from ruq_jax import tuning
from ruq_jax.checks.checked_method import CheckedMethod
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import repeat, split_key
from ruq_jax.driver.method import Outcome, Request, Weighted, first_status
from ruq_jax.methods.lines import crossings
from ruq_jax.methods.lines.crossings import Integrals, Lines
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.status import Status
from ruq_jax.tree import require_count, require_fraction
from ruq_kernels import sobol
from ruq_kernels.weights import log_sum, safe_divide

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
    family: Any
    depth: Any
    done: Any


class _Totals(NamedTuple):
    """The sums of each replicate and of the squares are relative to ``exp(top)``, unlike those of the controls."""

    top: Array
    sums: Array
    controls: Array
    squares: Array
    lines: Array
    kept: Weighted | None
    done: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class AlongLines(CheckedMethod):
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
        family_key, pilot_key, seed_key, sample_key = split_key(key, 4)
        family, counts = self._family(family_key, integrand, integrand.new_counts())
        integrand = integrand.in_batches_of(BLOCK)
        dim = integrand.dim

        def pilot(key: Array, state: _Pilot, counts: CallCounts) -> tuple[_Pilot, CallCounts, None]:
            key, drawn = _draw(key, state.family, state.depth, _seeds(key, dim, 1), np.int32(0))
            found, counts = crossings.integrate(
                key, integrand, state.family, drawn.lines, self.points, counts
            )
            return _after_pilot(state, drawn, found), counts, None

        first = _Pilot(family, np.asarray(_FIRST_DEPTH, jnp.result_type(float)), np.False_)
        plan, counts, _ = repeat(
            pilot, pilot_key, first, counts, limit=_MOST_PILOTS, name="adapting", are_levels=True
        )
        seeds = _seeds(seed_key, dim, _REPLICATES)
        target = np.asarray(self.target_cov, jnp.result_type(float))

        def block(key: Array, totals: _Totals, counts: CallCounts) -> tuple[_Totals, CallCounts, None]:
            key, drawn = _draw(key, plan.family, plan.depth, seeds, totals.lines)
            found, counts = crossings.integrate(key, integrand, plan.family, drawn.lines, self.points, counts)
            return _added(totals, drawn, found, target), counts, None

        start = _no_totals(dim, request.keep_samples)
        totals, counts, _ = repeat(
            block, sample_key, start, counts, limit=self.max_lines // BLOCK, name="sampling"
        )
        return _outcome(totals, target), counts


@stage
def _seeds(key: Array, dim: int, replicates: int) -> Array:
    return sobol.scrambles(key, min(max(dim + dim % 2, 2), sobol.MAX_DIMENSION), replicates)


@stage
def _draw(key: Array, family: Family, depth: Array, seeds: Array, drawn: Any) -> tuple[Array, DrawnLines]:
    """A key for the grid, and the next few lines of every replicate."""
    replicates = seeds.shape[-1]
    rest_key, grid_key = jax.random.split(jax.random.fold_in(key, 1))
    bits = sobol.scrambled(
        jnp.tile(seeds, BLOCK // replicates), np.arange(BLOCK) // replicates, drawn // replicates
    )
    return grid_key, family.draw(rest_key, bits, depth)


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
def _no_totals(dim: int, keep_samples: bool) -> _Totals:
    room = _MOST_KEPT + BLOCK  # Later blocks all land on a spare place at the end.
    kept = Weighted(jnp.zeros((dim, room)), jnp.full(room, -jnp.inf, float)) if keep_samples else None
    lowest = jnp.full((), jnp.finfo(jnp.result_type(float)).min, float)
    zeros = jnp.zeros(_REPLICATES)
    return _Totals(lowest, zeros, zeros, jnp.zeros(()), jnp.int32(0), kept, jnp.asarray(False))


@stage
def _added(totals: _Totals, drawn: DrawnLines, found: Integrals, target_cov: Any) -> _Totals:
    log_terms = found.log_probabilities + drawn.log_weights
    top = jnp.maximum(totals.top, jnp.max(log_terms))
    decay = jnp.exp(totals.top - top)
    terms = jnp.exp(log_terms - top)
    kept = totals.kept and jax.tree.map(
        lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, totals.lines, axis=-1),
        totals.kept,
        Weighted(drawn.lines.at(found.samples), found.log_weights + drawn.log_weights),
    )
    totals = _Totals(
        top=top,
        sums=decay * totals.sums + jnp.sum(terms.reshape(-1, _REPLICATES), axis=0),
        controls=totals.controls + jnp.sum(jnp.exp(drawn.log_controls).reshape(-1, _REPLICATES), axis=0),
        squares=decay**2 * totals.squares + jnp.sum(terms**2),
        lines=totals.lines + BLOCK,
        kept=kept,
        done=totals.done,
    )
    # Sobol' points are balanced at powers of two, and few looks at the COV select few lucky samples.
    is_checked = jax.lax.population_count(totals.lines) == 1
    is_hopeless = (jnp.sum(totals.sums) == 0) & (totals.lines >= 16 * BLOCK)
    return totals._replace(
        done=is_checked & (_outcome(totals, target_cov).status == Status.OK.value) | is_hopeless
    )


@stage
def _outcome(totals: _Totals, target_cov: Any) -> Outcome:
    total = jnp.sum(totals.sums)
    control = jnp.sum(totals.controls)
    deviations = safe_divide(totals.sums, total) - totals.controls / control
    variance = jnp.sum(deviations**2) * _REPLICATES / (_REPLICATES - 1)
    cov = jnp.where(total > 0, jnp.sqrt(variance + jnp.minimum(_ROOT_ERROR, target_cov / 2) ** 2), jnp.inf)
    size = safe_divide(total**2, totals.squares)
    return Outcome(
        log_pf=totals.top + jnp.log(total / control),
        cov=cov,
        numerator_cov=cov,
        status=first_status(
            (size < tuning.FEWEST_EFFECTIVE, Status.DEGENERATE_WEIGHTS),
            (~(cov <= target_cov), Status.TARGET_NOT_REACHED),
        ),
        count=jnp.full((), _REPLICATES - 1, float),
        failure_samples=totals.kept and jax.tree.map(lambda leaf: leaf[..., :_MOST_KEPT], totals.kept),
        details={"lines": totals.lines, "effective_size": size},
    )
