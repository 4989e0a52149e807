"""The last stage: independent scramblings of Sobol' points from the frozen density, sized to reach the target.

Nothing here rests on the adaptation being right. A poor density shows as a wide interval or as heavy weights.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.families import layered
from ruq_jax.families.layered import Layered
from ruq_jax.methods.auto.sizes import Sizes
from ruq_jax.methods.driver import drive
from ruq_jax.problem.integrand import Integrand, Ledger
from ruq_kernels import sobol
from ruq_kernels.linalg import matmul, squared_norm
from ruq_kernels.weights import log_sum, normalised, safe_divide, scaled

# The first Sobol' coordinate is cut into strata, and each stratum has a few scramblings of its own. The variance
# is summed over strata, so it has dozens of degrees of freedom while the points stay as evenly spread as in four nets.
_STRATUM_BITS = 4
_STRATA, _REPLICATES = 2**_STRATUM_BITS, 4
_NETS = _STRATA * _REPLICATES
_TOLERANCE = 1.2  # A planned size is revised only if it misses the target by more than this factor.
_MARGIN = 1.3  # On a planned size, so that few plans need revising.
_TAIL_POINTS = 24
_HEAVY_TAIL = 0.7  # Vehtari et al. (2024): beyond this Pareto index, averages of weights are unreliable.
_FEWEST_EFFECTIVE = 30


class Totals(NamedTuple):
    """Sums over the blocks so far, as logarithms of weights.

    ``failed`` and ``whole`` have one entry for each net, and ``by_component`` one for each component.
    ``largest`` is the greatest failure weight at each place of a block; the top of these is the sample's tail.
    """

    failed: Array
    whole: Array
    squares: Array
    largest: Array
    by_component: Array
    explorer_hits: Array
    drawn: Array


class Kept(NamedTuple):
    """The first points, with their weights for failure and for the posterior."""

    points: Array
    log_weights: Array


class Verdict(NamedTuple):
    log_pf: Array
    cov: Array
    degrees_of_freedom: Array
    log_evidence: Array
    effective_size: Array
    tail_index: Array
    trusted: Array


class _Stage(NamedTuple):
    totals: Totals
    kept: Kept
    verdict: Verdict
    planned: Array
    is_last: Array
    done: Array


def _stratified_error(contributions: Array) -> tuple[Array, Array]:
    """The standard error of the nets' sum, and its degrees of freedom by Welch and Satterthwaite."""
    variances = _REPLICATES * jnp.var(contributions.reshape(_STRATA, _REPLICATES), axis=1, ddof=1)
    concentration = jnp.sum(safe_divide(variances, jnp.sum(variances)) ** 2)
    return jnp.sqrt(jnp.sum(variances)), (_REPLICATES - 1) / jnp.maximum(concentration, 1 / _STRATA)


def _verdict(totals: Totals, has_data: bool, crowded: Array, target_cov: float) -> Verdict:
    log_failed, log_whole = log_sum(totals.failed), log_sum(totals.whole)
    log_count = jnp.log(totals.drawn.astype(float))
    # Where most points fail, dividing by the weights' own sum cancels most of the noise.
    as_ratio = has_data | (log_failed - log_count > math.log(0.9))
    cov, freedom = _stratified_error(
        normalised(totals.failed) - jnp.where(as_ratio, normalised(totals.whole), 0)
    )
    # If every point failed, a safe region of about one point's weight may still exist.
    cov = jnp.where(log_failed >= log_whole, 1 / totals.drawn.astype(float), cov)
    size = jnp.where(log_failed > -jnp.inf, jnp.exp(2 * log_failed - totals.squares), 0)
    tail = jax.lax.top_k(totals.largest, min(_TAIL_POINTS, len(totals.largest) // 2))[0]
    tail_index = jnp.where(tail[-1] > -jnp.inf, jnp.mean(tail[:-1] - tail[-1]), jnp.inf)  # Hill's estimator
    one_point_matters = jnp.exp(tail[0] - log_failed) > jnp.maximum(cov, target_cov) / 2
    trusted = (size >= _FEWEST_EFFECTIVE) & ~((tail_index > _HEAVY_TAIL) & one_point_matters)
    # With more modes than the mixture can hold, only the exploring layers can reach the ones left out.
    trusted &= ~crowded | (totals.explorer_hits >= _FEWEST_EFFECTIVE)
    log_pf = log_failed - jnp.where(as_ratio, log_whole, log_count)
    log_evidence = log_whole - log_count if has_data else jnp.zeros(())
    return Verdict(
        log_pf, jnp.where(size > 0, cov, jnp.inf), freedom, log_evidence, size, tail_index, trusted
    )


@dataclasses.dataclass(frozen=True)
class _Estimator:
    integrand: Integrand
    sizes: Sizes
    density: Layered
    seeds: Array
    target_cov: float
    affordable: Array
    crowded: Array

    def block(
        self, key: Array, carry: tuple[Totals, Kept], ledger: Ledger
    ) -> tuple[tuple[Totals, Kept], Ledger, None]:
        """The next few points of every scrambling."""
        (totals, kept), size = carry, self.sizes.block
        bits = sobol.scrambled(self.seeds, totals.drawn // _NETS + jnp.arange(size // _NETS))
        strata = jnp.arange(_NETS, dtype=jnp.uint32)[:, None] // _REPLICATES
        bits = bits.at[0].set(strata << (32 - _STRATUM_BITS) | bits[0] >> _STRATUM_BITS)
        points = layered.place(key, self.density, bits.reshape(-1, size))
        layers = layered.layer_log_ratios(self.density, points, squared_norm(points))
        log_ratio = -layered.total(layers)
        values, ledger = self.integrand.evaluate(points, ledger, log_ratio=log_ratio)
        log_weights = jnp.stack([values.log_failure, values.log_data]) + log_ratio[None]
        weights, tops = scaled(log_weights)
        sums = jnp.log(jnp.sum(weights.reshape(2, _NETS, -1), axis=-1)) + tops[:, None]
        responsibilities = jnp.sum(jnp.exp(layers + log_ratio[None, None]), axis=1)
        by_component = jnp.log(matmul(responsibilities, weights[0][:, None])[:, 0]) + tops[0]
        totals = Totals(
            jnp.logaddexp(totals.failed, sums[0]),
            jnp.logaddexp(totals.whole, sums[1]),
            jnp.logaddexp(totals.squares, jnp.log(jnp.sum(weights[0] ** 2)) + 2 * tops[0]),
            jnp.maximum(totals.largest, log_weights[0]),
            jnp.logaddexp(totals.by_component, by_component),
            totals.explorer_hits + jnp.sum(jnp.where(log_weights[0] > -jnp.inf, responsibilities[-1], 0)),
            totals.drawn + size,
        )
        # Blocks beyond the kept ones all land on a spare place at the end.
        kept = jax.tree.map(
            lambda whole, part: jax.lax.dynamic_update_slice_in_dim(whole, part, totals.drawn - size, axis=1),
            kept,
            Kept(points, log_weights),
        )
        return (totals, kept), ledger, None

    def stage(self, key: Array, stage: _Stage, ledger: Ledger) -> tuple[_Stage, Ledger, None]:
        """Draw up to the planned size, and plan the next.

        Stopping as soon as the COV dips under the target would select lucky samples. So each size is fixed
        beforehand, from a pilot at most a quarter as large, and revised only after a clear miss.
        """
        block = self.sizes.block
        (totals, kept), ledger, _ = drive(
            key,
            self.block,
            lambda carry: carry[0].drawn >= stage.planned,
            (stage.totals, stage.kept),
            ledger,
            self.sizes.max_calls // block,
        )
        verdict = _verdict(totals, self.integrand.has_data, self.crowded, self.target_cov)
        # Sobol' points beat the square-root law in few dimensions; half of the theoretical gain is counted on.
        growth = (verdict.cov / self.target_cov) ** (2 / (1 + 0.5 / self.sizes.rank))
        is_last = growth <= 16
        growth = jnp.where(
            is_last,
            jnp.maximum(_MARGIN * growth, jnp.where(stage.is_last, 2, 4)),
            jnp.clip(growth / 8, 4, 16),
        )
        planned = jnp.minimum(
            jnp.ceil(growth * (totals.drawn // block).astype(float)), self.affordable // block
        )
        reached = stage.is_last & (verdict.cov <= _TOLERANCE * self.target_cov) & verdict.trusted
        hopeless = (verdict.effective_size == 0) & (totals.drawn >= 16 * block)
        done = reached | hopeless | (totals.drawn + block > self.affordable)
        return _Stage(totals, kept, verdict, planned.astype(jnp.int32) * block, is_last, done), ledger, None


def estimate_from(
    key: Array,
    integrand: Integrand,
    sizes: Sizes,
    density: Layered,
    ledger: Ledger,
    *,
    target_cov: float,
    affordable: Array,
    crowded: Array,
) -> tuple[Verdict, Array, Kept, Array, Ledger]:
    """The verdict, each component's share of Pf, the kept points, and whether the target was reached."""
    seed_key, draw_key = jax.random.split(key)
    seeds = sobol.scrambles(seed_key, sizes.sobol_dim, _NETS)
    estimator = _Estimator(integrand, sizes, density, seeds, target_cov, affordable, crowded)

    def nothing(*shape: int) -> Array:
        return jnp.full(shape, -jnp.inf, float)

    zero, no, room = jnp.zeros(()), jnp.asarray(False), sizes.kept + sizes.block
    sums = nothing(_NETS), nothing(_NETS), nothing(), nothing(sizes.block), nothing(len(density.means))
    pilot = sizes.block * min(math.ceil(0.05 / target_cov**2 / sizes.block), 8)
    start = _Stage(
        Totals(*sums, zero, jnp.zeros((), jnp.int32)),
        Kept(jnp.zeros((sizes.dim, room)), nothing(2, room)),
        Verdict(zero, zero, zero, zero, zero, zero, no),
        jnp.minimum(pilot, affordable // sizes.block * sizes.block).astype(jnp.int32),
        no,
        no,
    )
    levels = ledger.levels
    end, ledger, _ = drive(draw_key, estimator.stage, lambda stage: stage.done, start, ledger, 32)
    shares, _ = scaled(end.totals.by_component[: sizes.components])
    kept = jax.tree.map(lambda leaf: leaf[:, : sizes.kept], end.kept)
    reached = end.verdict.cov <= _TOLERANCE * target_cov
    return end.verdict, safe_divide(shares, jnp.sum(shares)), kept, reached, ledger._replace(levels=levels)
