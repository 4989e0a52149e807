"""RU-SAIS: reliability updating by sequential adaptive importance sampling."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.checks.checked_method import CheckedMethod
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import choose, repeat, split_key
from ruq_jax.driver.method import Outcome, Request, Weighted, first_status
from ruq_jax.importance.ratio import Integral, for_integral, ratio_outcome, solve_each
from ruq_jax.markov import tempering
from ruq_jax.markov.tempering import Temperature
from ruq_jax.methods.ru_sais.mixtures import MAX_DIMENSION, Draw, Published, Safeguarded
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.problem.values import Values
from ruq_jax.results.intervals import IntervalKind, ratio_cov
from ruq_jax.results.proposals import Proposals, in_standard_space
from ruq_jax.results.result import Level
from ruq_jax.results.status import Status
from ruq_jax.tree import require_count, require_fraction, select
from ruq_kernels.mixture import Mixture
from ruq_kernels.weights import log_mean_and_cov

_RELATIVE_WEIGHT_COV = 1.0
_FAILED_SHARE = 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class RUSAIS(CheckedMethod):
    """Estimate Pf = I₁ / I₂, with I₁ = E[L · 1(g ≤ 0)] and I₂ = E[L], each from its own Gaussian mixture.

    Each mixture follows tempered densities by weighted K-means, and is then refined by cross-entropy steps.
    ``details`` has the ``integral_covs``, ``integral_levels`` and ``integral_refinements``.

    Source: the RU-SAIS paper (reliability updating with sequential adaptive importance sampling), Algorithms 1 and 2.

    Args:
        components: K. The default is a little more than the number of variables or observations.
        samples: N_G, the points of a level. The default is 50 K.
        final_samples: N, the points of a refinement. The default is 2 N_G.
        target_cov: The COV that each integral must reach.
        max_levels: The most tempering levels for each integral.
        max_refinements: The most cross-entropy steps for each integral.
        safeguarded: Whether defensive components keep small modes and heavy tails covered.
        check_modes: Whether to search afterwards for failure modes that the run has missed, and correct Pf for them.
            The default is the value of ``safeguarded``.

    Example:
        >>> problem = ruq.catalog.get("bimodal_update").problem
        >>> bool(ruq.estimate(jax.random.key(0), problem, ruq.RUSAIS()).ok)
        True
    """

    components: int | None = None
    samples: int | None = None
    final_samples: int | None = None
    target_cov: float = 0.05
    max_levels: int = 60
    max_refinements: int = 12
    safeguarded: bool = True

    takes_warm_start = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, minimum in (("components", 1), ("samples", 10), ("final_samples", self.samples or 10)):
            if getattr(self, name) is not None:
                require_count(getattr(self, name), name, minimum)
        require_fraction(self.target_cov, "target_cov")
        require_count(self.max_levels, "max_levels")
        require_count(self.max_refinements, "max_refinements")

    @classmethod
    def as_published(cls, **settings: Any) -> Self:
        """The paper's Algorithms 1 and 2 to the letter. They can lose a failure mode without noticing."""
        return cls(safeguarded=False, **settings)

    @property
    def checks_modes(self) -> bool:
        return self.safeguarded if self.check_modes is None else self.check_modes

    def interval_kind(self, integrand: Integrand) -> IntervalKind:
        return "ratio"

    def _scheme(self, integrand: Integrand) -> Published:
        # The paper asks for K slightly above the dimension and the number of observations, and takes 10, 15
        # and 20 for 2, 5 and 10 variables. Repeated readings of one quantity add no shape, so they count once.
        size = max(integrand.dim, len(integrand.observations))
        components = self.components or min(10 + 5 * (size // 5), 40)
        samples = self.samples or min(50 * components, self.final_samples or 50 * components)
        scheme = Safeguarded if self.safeguarded else Published
        return scheme(integrand.dim, components, samples, self.final_samples or 2 * samples)

    def run_unchecked(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        if integrand.dim > MAX_DIMENSION:
            raise ValueError(
                f"RUSAIS fits full covariances, which fails for {integrand.dim} variables "
                f"(at most {MAX_DIMENSION}). Use Auto, SubsetSimulation or BUS."
            )
        scheme = self._scheme(integrand)
        integrand = integrand.in_batches_of(scheme.samples)
        first_key, *keys = split_key(key, 3)
        starts, counts = _first_levels(scheme, integrand, first_key, request.warm_start)

        def solve(index: Any, counts: CallCounts) -> tuple[Integral, CallCounts]:
            key, start = choose(index, tuple(zip(keys, starts, strict=False)))
            return self._solve(scheme, integrand, key, start, counts, request.keep_history)

        integrals, counts = solve_each(solve, integrand.shapes.has_data, counts)
        return _outcome(integrals), counts

    def _solve(
        self,
        scheme: Published,
        integrand: Integrand,
        key: Array,
        start: "_Level",
        counts: CallCounts,
        keep: bool,
    ) -> tuple[Integral, CallCounts]:
        """Algorithm 2 for one integral."""
        temper_key, top_up_key, refine_key = split_key(key, 3)

        target_cov = np.asarray(self.target_cov, jnp.result_type(float))

        def temper(key: Array, old: _Level, counts: CallCounts) -> tuple[_Level, CallCounts, Level]:
            new = _next_level(scheme, key, old)
            values, counts = _evaluate(integrand, new.draw, counts)
            new, record = _with_values(scheme, new, values)
            return new, counts, record

        def refine(key: Array, old: _Refinement, counts: CallCounts) -> tuple[_Refinement, CallCounts, None]:
            mixture, draw = _refined(scheme, key, old)
            values, counts = _evaluate(integrand, draw, counts)
            return _weighed(mixture, draw, values, start.for_failure, target_cov), counts, None

        last, tempered, history = repeat(
            temper,
            temper_key,
            start,
            counts,
            limit=self.max_levels,
            name="tempering",
            are_levels=True,
            keep_history=keep,
        )
        first, spent = _topped_up(scheme, integrand, top_up_key, last, tempered, target_cov)
        final, spent, _ = repeat(
            refine, refine_key, first, spent, limit=self.max_refinements, name="refining", are_levels=True
        )
        integral = _integral(last.done, final, (counts.levels, tempered.levels, spent.levels))
        return integral._replace(history=history), spent


class _Level(NamedTuple):
    """A mixture, the points drawn from it, and the tempered density that it stands for."""

    mixture: Mixture
    draw: Draw
    values: Values
    temperature: Temperature
    for_failure: Array
    done: Array


class _Refinement(NamedTuple):
    mixture: Mixture
    samples: Weighted
    log_value: Array
    cov: Array
    done: Array


def _evaluate(integrand: Integrand, draw: Draw, counts: CallCounts) -> tuple[Values, CallCounts]:
    return integrand.evaluate(draw.points, counts, log_ratio=draw.log_ratio)


def _first_levels(
    scheme: Published, integrand: Integrand, key: Array, warm_start: Proposals | None
) -> tuple[list[_Level], CallCounts]:
    """The start of each integral: one shared batch, or a batch from each earlier mixture (section 5.2)."""
    counts = integrand.new_counts()
    if warm_start is not None and warm_start.whitening is not None:
        warm_start = in_standard_space(warm_start)
    levels = []
    for for_failure in (True, False)[: 1 + integrand.shapes.has_data]:
        if warm_start is not None or for_failure:
            earlier = warm_start and (warm_start.failure if for_failure else warm_start.posterior)
            key, draw_key = split_key(key, 2)
            mixture, draw = scheme.first_draw(draw_key, earlier, warm_start and warm_start.basis)
            values, counts = _evaluate(integrand, draw, counts)
        levels.append(_first_level(mixture, draw, values, for_failure, warm_start is not None))
    return levels, counts


@stage
def _first_level(mixture: Mixture, draw: Draw, values: Values, for_failure: bool, is_warm: bool) -> _Level:
    temperature = Temperature.start()
    if is_warm and for_failure:
        # The earlier mixture already stands for the exact indicator, if it reaches failure here too.
        reaches = jnp.mean(values.g <= 0) >= _FAILED_SHARE
        temperature = temperature._replace(sharpness=jnp.where(reaches, jnp.inf, temperature.sharpness))
    flag = jnp.asarray(for_failure)
    return _Level(mixture, draw, for_integral(values, flag), temperature, flag, jnp.asarray(False))


@stage
def _next_level(scheme: Published, key: Array, old: _Level) -> _Level:
    """Steps 1.2 to 1.5: the next tempered density, its mixture, and a batch from that."""
    fit_key, draw_key = jax.random.split(key)
    log_old = tempering.log_target(old.values, old.temperature)
    log_base = log_old + old.draw.log_ratio
    temperature = tempering.advance(old.values, old.temperature, -log_old, _RELATIVE_WEIGHT_COV, log_base)
    log_weights = tempering.log_target(old.values, temperature) + old.draw.log_ratio
    fitted = scheme.construct(fit_key, old.draw.points, log_weights)
    mixture = select(jnp.any(log_weights > -jnp.inf), fitted, old.mixture)
    return old._replace(
        mixture=mixture, draw=scheme.draw(draw_key, mixture, scheme.samples), temperature=temperature
    )


@stage
def _with_values(scheme: Published, level: _Level, found: Values) -> tuple[_Level, Level]:
    """Step 1.6: tempering ends when the likelihood has its full power and a tenth of the points fail."""
    temperature = level.temperature
    values = for_integral(found, level.for_failure)
    reached = jnp.mean(values.log_failure > -jnp.inf) >= _FAILED_SHARE
    done = tempering.data_absorbed(values, temperature) & (reached | scheme.exhausted(values, temperature))
    record = Level(level.draw.points, found.g, 1 / temperature.sharpness, temperature.power, level.mixture)
    return level._replace(values=values, done=done), record


def _topped_up(
    scheme: Published, integrand: Integrand, key: Array, last: _Level, counts: CallCounts, target_cov: Any
) -> tuple[_Refinement, CallCounts]:
    """Step 1.7: bring the last level's batch up to the final size."""
    batches = [(last.draw, last.values)]
    if missing := scheme.final_samples - scheme.samples:
        draw = scheme.draw(key, last.mixture, missing)
        values, counts = _evaluate(integrand, draw, counts)
        batches.append((draw, values))
    return _unrefined(scheme, last, batches, target_cov), counts


@stage
def _unrefined(
    scheme: Published, last: _Level, batches: list[tuple[Draw, Values]], target_cov: Any
) -> _Refinement:
    draw, values = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *batches)
    state = _weighed(last.mixture, draw, values, last.for_failure, target_cov)
    return state._replace(done=scheme.accepts_unrefined(state.cov, target_cov))


@stage
def _refined(scheme: Published, key: Array, old: _Refinement) -> tuple[Mixture, Draw]:
    """Steps 1.8 and 1.9: a cross-entropy update, and a batch from it."""
    mixture = select(jnp.isfinite(old.log_value), scheme.refine(old.mixture, *old.samples), old.mixture)
    return mixture, scheme.draw(key, mixture, scheme.final_samples, refined=True)


@stage
def _weighed(
    mixture: Mixture, draw: Draw, values: Values, for_failure: Array, target_cov: Any
) -> _Refinement:
    """Step 1.10: the importance sampling estimate and its COV."""
    log_weights = for_integral(values, for_failure).log_failure + draw.log_ratio
    log_value, cov = log_mean_and_cov(log_weights)
    return _Refinement(mixture, Weighted(draw.points, log_weights), log_value, cov, cov <= target_cov)


@stage
def _integral(arrived: Array, final: _Refinement, levels: tuple[Array, Array, Array]) -> Integral:
    """``levels`` are the run's counts at the start, after tempering and at the end."""
    return Integral(
        log_value=final.log_value,
        cov=final.cov,
        degrees_of_freedom=jnp.full((), jnp.inf, float),
        status=first_status((~arrived, Status.LEVEL_LIMIT), (~final.done, Status.TARGET_NOT_REACHED)),
        mixture=final.mixture,
        samples=final.samples,
        history=None,
        details={
            "integral_covs": final.cov,
            "integral_levels": levels[1] - levels[0],
            "integral_refinements": levels[2] - levels[1],
        },
    )


@stage
def _outcome(integrals: Integral) -> Outcome:
    outcome = ratio_outcome(integrals)
    return outcome._replace(
        cov=ratio_cov(outcome.numerator_cov, outcome.evidence_cov), details=integrals.details
    )
