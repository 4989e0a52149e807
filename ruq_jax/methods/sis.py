"""Sequential importance sampling (SIS)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.checks.checked_method import CheckedMethod
from ruq_jax.compilation.stages import stage
from ruq_jax.densities.defensive import Shares
from ruq_jax.densities.family import Family, Purpose
from ruq_jax.densities.gaussian import GaussianMixture
from ruq_jax.driver.loops import repeat, split_key
from ruq_jax.driver.method import Outcome, Request, Weighted, first_status
from ruq_jax.importance.ratio import (
    Integral,
    advance_failure_first,
    for_integral,
    log_prior_excess,
    solve_ratio,
)
from ruq_jax.markov import tempering
from ruq_jax.markov.chain_centres import chain_centres
from ruq_jax.markov.chains import FIRST_SCALE, Chains, Kernel, States, run_chains
from ruq_jax.markov.genealogy import Genealogy
from ruq_jax.markov.tempering import Temperature
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Shapes, Values
from ruq_jax.results.result import Level
from ruq_jax.results.status import Status
from ruq_jax.tree import require_count, require_positive, select
from ruq_kernels import draws, resampling
from ruq_kernels.weights import effective_size, log_sum, normalised

_MIXTURE_DIMENSIONS = 10
# With fewer points a close fit to the seeds themselves biases the chains more than it speeds them up.
_SHAPED_SAMPLES = 2000
# Beyond this a few lines of descent carry the estimate, and the COV no longer shows how far off it is.
_TRUSTED_COV = 0.7


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConditionalSampling:
    """The move of ``SIS`` for many variables: adaptive conditional sampling (pCN).

    Example:
        >>> method = ruq.SIS(move=ruq.ConditionalSampling())
    """


@dataclasses.dataclass(frozen=True, kw_only=True)
class SIS(CheckedMethod):
    """Carry a population of points from the prior to failure through the densities hⱼ = Φ(-g / σⱼ) L^λⱼ φ.

        Pf = ∏ⱼ mean(hⱼ(u) / hⱼ₋₁(u)),    u ~ hⱼ₋₁

    Each level chooses σ and λ, picks seeds by their weights, and grows a Markov chain from each. The COV counts
    the correlation within chains and between levels. With data the evidence is a second integral.

    Source: Papaioannou, Papadimitriou and Straub (2016), "Sequential importance sampling for structural
    reliability analysis", Structural Safety 62, 66-75; Geyer, Papaioannou and Straub (2019), Eqs. 45 to 47.

    Args:
        samples: The points of each level, a multiple of ``chain_length``.
        move: A family, whose fit to the weighted points proposes independent Metropolis-Hastings steps, or
            ``ConditionalSampling()``. The default is ``GaussianMixture()`` up to ten variables, and the latter beyond.
        chain_length: The states of each chain.
        weight_cov: Each level goes as far as keeps the COV of its weights at this value.
        max_levels: The most levels for each integral.
        check_modes: Whether to search afterwards for failure modes that the run has missed, and correct Pf for them.
            By default it does wherever the problem allows.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> bool(ruq.estimate(jax.random.key(0), problem, ruq.SIS()).ok)
        True
    """

    samples: int = 1000
    move: Family | ConditionalSampling | None = None
    chain_length: int = 10
    weight_cov: float = 1.5
    max_levels: int = 60

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self.chain_length, "chain_length")
        require_count(self.samples, "samples", 2 * self.chain_length)
        require_count(self.max_levels, "max_levels")
        require_positive(self.weight_cov, "weight_cov")
        if self.samples % self.chain_length:
            raise ValueError(
                f"samples must be a multiple of chain_length, {self.chain_length}, but is {self.samples}."
            )
        if not isinstance(self.move, Family | ConditionalSampling | None):
            raise TypeError(
                f"move must be a family such as ruq.GaussianMixture(), or ruq.ConditionalSampling(), "
                f"not {self.move!r}."
            )
        if isinstance(self.move, Family) and not self.move.covers_space:
            raise ValueError('Chains cannot move on a sphere of fixed radius. Use radius="nakagami".')

    @property
    def sample_multiple(self) -> int:
        return self.chain_length

    @property
    def chain_count(self) -> int:
        return self.samples // self.chain_length

    def family(self, dim: int) -> Family | None:
        """The family that proposes the moves, or None for conditional sampling."""
        if self.move is None:
            return GaussianMixture() if dim <= _MIXTURE_DIMENSIONS else None
        return self.move if isinstance(self.move, Family) else None

    def run_unchecked(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        def solve(
            key: Array, seen: Integrand, for_failure: Any, counts: CallCounts
        ) -> tuple[Integral, CallCounts]:
            population, counts, history = repeat(
                lambda key, old, counts: level(self, seen, key, old, counts),
                key,
                unstarted(self, seen.shapes, for_failure),
                counts,
                limit=self.max_levels,
                name="tempering",
                are_levels=True,
                keep_history=request.keep_history,
            )
            return integral(self, population)._replace(history=history), counts

        family = self.family(integrand.dim)
        return solve_ratio(key, integrand, solve, family is None or family.safeguarded)


class Population(NamedTuple):
    """The points of one level, and where they go next.

    To start from a level of another problem, put this problem's values into that level's population, choose the
    ``temperature`` from which to search onwards, and ``reweigh`` it.

    Attributes:
        states: Equally weighted points from exp(``log_density`` - ``log_mass``) φ.
        temperature: The next density, towards which they have ``log_weights``.
        scale: The step of conditional sampling.
        proposal: The fitted density of independent moves.
        stuck: There is no way on.
        drifted: At some level the chains were far from their target.
        done: The next density is the integrand itself, or the population is stuck.
    """

    states: States
    log_density: Array
    log_mass: Array
    temperature: Temperature
    log_weights: Array
    genealogy: Genealogy
    scale: Array
    proposal: Any
    acceptance: Array
    for_failure: Array
    started: Array
    stuck: Array
    drifted: Array
    done: Array


class _Tempered(NamedTuple):
    """The chains' target."""

    temperature: Temperature
    for_failure: Array

    def __call__(self, values: Values) -> Array:
        return tempering.log_target(for_integral(values, self.for_failure), self.temperature)


@stage
def unstarted(settings: SIS, shapes: Shapes, for_failure: Any) -> Population:
    """A placeholder, from which the first ``level`` draws from the prior."""
    family = settings.family(shapes.dim)
    no = jnp.asarray(False)
    return Population(
        states=States.placeholder(shapes, settings.samples),
        log_density=jnp.zeros(settings.samples),
        log_mass=jnp.zeros(()),
        temperature=Temperature.start(),
        log_weights=jnp.zeros(settings.samples),
        genealogy=Genealogy.start(settings.chain_count),
        scale=jnp.asarray(FIRST_SCALE, float),
        proposal=family and family.prior(shapes.dim),
        acceptance=jnp.ones(()),
        for_failure=jnp.asarray(for_failure),
        started=no,
        stuck=no,
        drifted=no,
        done=no,
    )


def level(
    settings: SIS, integrand: Integrand, key: Array, old: Population, counts: CallCounts
) -> tuple[Population, CallCounts, Level]:
    """Resample, move, and weigh the new states towards the next density."""
    seed_key, move_key = split_key(key, 2)
    new, seeds = _resample(settings, seed_key, old)
    if settings.family(integrand.dim) is None:
        kernel = _kernel(new, seeds, log_prior_excess(integrand))
        chains, counts = run_chains(
            move_key, integrand, kernel, seeds, new.scale, settings.chain_length, counts
        )
        new = _with_chains(new, chains)
    else:  # No candidate depends on a chain, so all are evaluated at once.
        new, points, log_ratio, seed_log_ratio = _propose_independent(settings, move_key, new, seeds)
        values, counts = integrand.evaluate(points, counts, log_ratio=log_ratio)
        new = _accept_independent(move_key, new, (States(points, values), seeds), (log_ratio, seed_log_ratio))
    new, record = _finish_level(settings, old, new)
    return new, counts, record


@stage
def _resample(settings: SIS, key: Array, old: Population) -> tuple[Population, States]:
    """Systematic picks, chain by chain, so that each chain has close to its due number of offspring."""
    count = settings.chain_count
    by_chain = old.log_weights.reshape(-1, count).T.ravel()
    chain, step = divmod(resampling.systematic(key, by_chain, count), settings.chain_length)
    descended = _recorded(old.genealogy, old.log_weights, count).descend(chain)
    new = old._replace(
        log_mass=old.log_mass + log_sum(old.log_weights) - jnp.log(settings.samples),
        genealogy=select(old.started, descended, old.genealogy),
    )
    return new, jax.tree.map(lambda leaf: leaf[..., step * count + chain], old.states)


def _recorded(genealogy: Genealogy, log_weights: Array, chain_count: int) -> Genealogy:
    """Weighted points count as shares of so many survivors as their effective size."""
    survivors = normalised(log_weights) * effective_size(log_weights)
    return genealogy.record(survivors.reshape(-1, chain_count))


@stage
def _kernel(population: Population, seeds: States, log_excess: float) -> Kernel:
    target = _Tempered(population.temperature, population.for_failure)
    # The candidates lie around the seeds, so φ / q is at most about what it is at the least likely seed.
    log_ratio = jnp.minimum(population.log_mass - jnp.min(target(seeds.values)), 0)
    return Kernel(
        target,
        from_prior=~population.started,
        log_ratio=jnp.where(population.started, log_ratio, 0) + log_excess,
        centres=chain_centres(
            population.states.points, population.log_weights, population.genealogy.ancestors[-2]
        ),
    )


@stage
def _with_chains(population: Population, chains: Chains) -> Population:
    return population._replace(
        states=chains.sample(), scale=chains.scale, acceptance=jnp.mean(chains.acceptance)
    )


@stage
def _propose_independent(
    settings: SIS, key: Array, population: Population, seeds: States
) -> tuple[Population, Array, Array, Array]:
    """Fit the family and draw from it. Also returns ln(φ / q) at the candidates and at the seeds."""
    family = settings.family(len(seeds.points))
    assert family is not None
    size = settings.samples
    fit_key, draw_key, _ = jax.random.split(key, 3)
    # A defensive candidate is mostly refused, and a chain bears a thin tail better than a weight does.
    purpose = Purpose(size, Shares(defensive=0.1, exploring=0.03), follows_shape=size >= _SHAPED_SAMPLES)
    fitted = family.fit(
        fit_key, population.proposal, population.states.points, population.log_weights, purpose
    )
    proposal = select(population.started, fitted, population.proposal)
    points = family.sample(draw_key, proposal, size)
    log_ratio = family.log_ratio(proposal, jnp.concatenate([points, seeds.points], axis=1))
    return population._replace(proposal=proposal), points, log_ratio[:size], log_ratio[size:]


@stage
def _accept_independent(
    key: Array, population: Population, states: tuple[States, States], log_ratios: tuple[Array, Array]
) -> Population:
    """Independent Metropolis-Hastings, for the candidates and the seeds."""
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *states)
    target = _Tempered(population.temperature, population.for_failure)
    scores = target(both.values) + jnp.concatenate(log_ratios)
    candidates = jnp.arange(log_ratios[0].size)
    index = _independent_chains(jax.random.split(key, 3)[2], scores, log_ratios[1].size)
    index = jnp.where(population.started, index, candidates)
    return population._replace(
        states=jax.tree.map(lambda leaf: leaf[..., index], both),
        acceptance=jnp.mean(index == candidates, dtype=float),
    )


@stage
def _finish_level(settings: SIS, old: Population, moved: Population) -> tuple[Population, Level]:
    points, values = moved.states
    family = settings.family(len(points))
    log_density = jnp.where(old.started, _Tempered(old.temperature, old.for_failure)(values), 0)
    new = moved._replace(
        states=States(points, for_integral(values, old.for_failure)),
        log_density=log_density,
        started=jnp.asarray(True),
        drifted=old.drifted | (old.started & _has_drifted(old, log_density)),
    )
    mixture = None if family is None else family.as_mixture(new.proposal)
    record = Level(points, values.g, 1 / old.temperature.sharpness, old.temperature.power, mixture)
    return reweigh(settings, new), record


def reweigh(settings: SIS, population: Population) -> Population:
    """Choose the next density, and weigh the states towards it."""
    values = population.states.values
    before = population.temperature
    offset = jnp.where(population.log_density > -jnp.inf, -population.log_density, -jnp.inf)
    after = advance_failure_first(values, before, offset, settings.weight_cov)
    log_weights = tempering.log_target(values, after) + offset
    moved = jnp.any(jnp.stack(after) > jnp.stack(before))
    stuck = ~moved | ~jnp.any(log_weights > -jnp.inf)
    done = stuck | tempering.at_end(values, after)
    return population._replace(temperature=after, log_weights=log_weights, stuck=stuck, done=done)


@stage
def integral(settings: SIS, population: Population) -> Integral:
    """The last step, from the population's density to the exact integrand."""
    points, values = population.states
    family = settings.family(len(points))
    reachable = population.log_density > -jnp.inf
    log_weights = jnp.where(reachable, values.log_failure - population.log_density, -jnp.inf)
    log_value = population.log_mass + log_sum(log_weights) - jnp.log(settings.samples)
    genealogy = _recorded(population.genealogy, log_weights, settings.chain_count)
    arrived = tempering.at_end(values, population.temperature)
    status = first_status(
        (jnp.isneginf(log_value), Status.NO_FAILURE_FOUND),
        (~arrived & population.stuck, Status.STALLED),
        (~arrived, Status.LEVEL_LIMIT),
        (population.drifted | (genealogy.cov > _TRUSTED_COV), Status.DEGENERATE_WEIGHTS),
        (genealogy.collapsed, Status.CHAINS_COLLAPSED),
    )
    details = {"acceptance": population.acceptance}
    if family is not None:
        details["components"] = family.component_count(population.proposal)
    return Integral(
        log_value=log_value,
        cov=genealogy.cov,
        degrees_of_freedom=genealogy.degrees_of_freedom,
        status=status,
        mixture=None if family is None else family.as_mixture(population.proposal),
        samples=Weighted(points, log_weights),
        history=None,
        details=details,
    )


def _independent_chains(key: Array, scores: Array, count: int) -> Array:
    """Where each chain is after each step, from ln(target / q) at the candidates followed by the seeds."""
    columns = jnp.arange(scores.size).reshape(-1, count)
    rows = scores.reshape(-1, count)
    bars = rows[:-1] - jnp.log(draws.uniform(key, rows[:-1].shape))

    def step(
        held: tuple[Array, Array], offer: tuple[Array, Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        column, score, bar = offer
        accepted = held[1] < bar
        held = jnp.where(accepted, column, held[0]), jnp.where(accepted, score, held[1])
        return held, held[0]

    return jax.lax.scan(step, (columns[-1], rows[-1]), (columns[:-1], rows[:-1], bars))[1].ravel()


def _has_drifted(old: Population, log_density: Array) -> Array:
    """Whether the chains found far higher densities than the weights knew of, as beyond a plateau of g.

    The level's mean weight then missed most of the mass, by an amount that no COV shows.
    """
    weights = normalised(old.log_weights)
    expected = jnp.where(weights > 0, old.log_weights + old.log_density, 0)
    mean = jnp.sum(weights * expected)
    spread = jnp.sqrt(jnp.sum(weights * (expected - mean) ** 2))
    return jnp.mean(log_density) > mean + 3 * spread + 1
