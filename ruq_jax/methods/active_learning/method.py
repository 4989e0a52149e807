"""``ActiveLearning``: the settings, the order of the work, and the outcome."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from ruq_jax.checks.data_check import explains_data
from ruq_jax.compilation.options import is_staging
from ruq_jax.driver.method import Method, Outcome, Request
from ruq_jax.methods.active_learning import reuse, selection
from ruq_jax.methods.active_learning.audit import Audit, variance_of_one_call
from ruq_jax.methods.active_learning.learner import Learner, Purpose
from ruq_jax.methods.active_learning.outcome import counts_of, history_of, outcome_of
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand
from ruq_jax.surrogates import training
from ruq_jax.surrogates.responses import Columns, with_responses
from ruq_jax.tree import require_count, require_fraction

FEWEST_CALLS = 20
_MOST_INWARD_ROUNDS = 3
_USUAL_AUDIT = 24
# Shares of max_calls.
_LARGEST_DESIGN = 0.4
_LARGEST_AUDIT = 0.35
_MOST_PROBES = 0.2
# An audit is planned for this share of the target variance, which leaves room for sampling and for surprises.
_PLANNED_VARIANCE = 0.55
# The surrogate is updated after a batch, or after this share of its training points if that is more.
_GROWTH_A_STEP = 0.12


@dataclasses.dataclass(frozen=True, kw_only=True)
class ActiveLearning(Method):
    """Pf from some tens to hundreds of model calls, with an interval that includes the surrogate's error.

    Gaussian processes learn the model's responses, from calls where their error matters most for Pf. The limit
    state and the likelihood stay exact. Without a model, g and the observed functions are learnt. Probes then look
    for failure modes that the surrogate has missed. Last, an audit calls the model at n random points uᵢ, drawn
    from a density π, and corrects the integral of the frozen surrogate f̂ of f = 1[g ≤ 0] L:

        ∫ f φ du ≈ ∫ f̂ φ du + (1 / n) Σᵢ (f(uᵢ) - f̂(uᵢ)) φ(uᵢ) / π(uᵢ)

    The evidence is corrected in the same way. The audit cannot see a failure region that no call came near.

    A warm start from an earlier result of this method, and the journal of a ``BlackBox``, supply training points.
    The method is plain Python, so it does not run under ``jit``, ``vmap`` or ``grad``; see ``ruq.surrogate``.

    Args:
        target_cov: Stop once an audit gives this coefficient of variation for every limit state.
        max_calls: The most model calls, audits included. Reused training points do not count.
        batch_size: The points that go to the model together. Set it to the number of parallel workers.

    Example:
        >>> problem = ruq.catalog.get("parabola").problem
        >>> result = ruq.estimate(jax.random.key(0), problem, ruq.ActiveLearning())
        >>> print(f"{result.pf:.0e}", result.ok, result.calls < 100)
        3e-03 True True
    """

    takes_vectors = True
    takes_warm_start = True
    starts_from_calls = True
    runs_on_host = True
    scales_margins = False

    target_cov: float = 0.02
    max_calls: int = 500
    batch_size: int = 4

    def __post_init__(self) -> None:
        require_fraction(self.target_cov, "target_cov")
        require_count(self.max_calls, "max_calls", FEWEST_CALLS)
        require_count(self.batch_size, "batch_size")
        if 4 * self.batch_size > self.max_calls:
            raise ValueError(
                f"max_calls={self.max_calls} allows fewer than four batches of {self.batch_size}, too few to learn "
                "and to audit. Raise max_calls, or lower batch_size."
            )

    def run(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        if is_staging(key, integrand):
            raise TypeError(
                "ActiveLearning chooses its calls in Python, so it cannot run under jit, vmap or grad, or in "
                "design. Run it once outside them, and then use Auto on ruq.surrogate(problem, result)."
            )
        integrand = with_responses(integrand)
        columns = Columns.of_responses(integrand.problem)
        if not columns.width:
            raise ValueError("The model returns no response, so ActiveLearning has nothing to learn.")
        axes = training.axes_read(integrand.problem)
        record = reuse.Record(integrand.problem, columns, self.batch_size)
        words = np.asarray(jax.random.key_data(key)).tolist()
        can_reuse = record.exists or request.earlier_details is not None
        capacity = self.max_calls + can_reuse * reuse.MOST_REUSED

        def attempt(number: int, place: int) -> tuple[Outcome, CallCounts]:
            generator = np.random.default_rng([*words, number, 1])
            learner = Learner(generator, integrand, columns, axes, record, self.batch_size)
            design = self._design(words, number, integrand.dim, axes)
            self._gather_first_calls(learner, design, record.start_at(place, generator), request)
            found = self._learn_and_audit(learner, request.check_calls) or Audit.impossible(integrand)
            outcome = outcome_of(learner, found, self.target_cov, capacity)
            history = history_of(learner, capacity) if request.keep_history else None
            return outcome._replace(history=history), counts_of(learner)

        # See the module ``reuse`` for how a run finds itself in a journal.
        designs = (self._design(words, number, integrand.dim, axes) for number in itertools.count())
        places = (record.first_place(design[: self.batch_size]) for design in designs)
        started: list[Any] = list(itertools.takewhile(lambda place: place is not None, places))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore", under="ignore"):
            try:
                return attempt(len(started) - 1, started[-1]) if started else attempt(0, len(record))
            except reuse.DepartedFromJournalError:
                return attempt(len(started), len(record))

    def _whole_batches(self, count: float) -> int:
        return self.batch_size * math.ceil(count / self.batch_size)

    def _design(self, words: list[int], attempt: int, dim: int, axes: np.ndarray) -> np.ndarray:
        generator = np.random.default_rng([*words, attempt, 0])
        count = self._whole_batches(min(8 + 2 * len(axes), _LARGEST_DESIGN * self.max_calls))
        design = generator.standard_normal((count, dim))
        design[:, axes] = selection.initial_design(generator, count, len(axes))
        return design

    def _gather_first_calls(
        self, learner: Learner, design: np.ndarray, recorded: training.Calls, request: Request
    ) -> None:
        """Call the first batch of the design, take over earlier calls, and call as much more as is needed."""
        earlier = training.Calls.none(learner.integrand.dim, learner.columns)
        if request.earlier_details is not None:
            earlier = training.from_details(
                learner.integrand.problem, learner.columns, request.earlier_details
            )
        first = learner.call(design[: self.batch_size], Purpose.DESIGN)
        if not earlier.failed.all():
            call = functools.partial(learner.call, purpose=Purpose.DESIGN)
            earlier, check = reuse.verified(earlier, learner.columns, call)
            first = first.joined(check)
        learner.add(reuse.merged(recorded, earlier, learner.generator), Purpose.REUSED)
        learner.add(first, Purpose.DESIGN)
        missing = self._whole_batches(len(design) - learner.fewest_known)
        if missing > 0 and len(design) > self.batch_size:
            learner.learn(design[self.batch_size :][:missing], Purpose.DESIGN)

    def _learn_and_audit(self, learner: Learner, check_calls: int) -> Audit | None:
        """The last audit, or None if too few calls succeeded to fit a surrogate.

        The calls of an audit that misses the target become training points, and a new audit follows.
        """
        if learner.fewest_known < training.FEWEST_POINTS:
            return None
        largest_audit = int(_LARGEST_AUDIT * self.max_calls)
        smallest_audit = min(self._whole_batches(_USUAL_AUDIT), largest_audit)
        has_probed = False
        inward_rounds = 0
        while True:
            predictor, population = learner.update()
            variance = variance_of_one_call(population)
            learner.show(population.log_pf, math.sqrt(variance / smallest_audit))
            remaining = self.max_calls - learner.spent
            if check_calls and not explains_data(learner.integrand, counts_of(learner)):
                remaining -= min(check_calls, self.max_calls // 4)
            needed = min(variance / (_PLANNED_VARIANCE * self.target_cov**2), self.max_calls)
            audit_size = max(min(self._whole_batches(needed), largest_audit), smallest_audit)
            spare = remaining - audit_size
            # Learning lowers the variance about as 1 / n², so it pays while the audit would need over n / 2 calls.
            is_ready = needed <= min(max(smallest_audit, learner.fewest_known / 2), largest_audit)

            if not has_probed and (is_ready or learner.spent >= self.max_calls / 3):
                has_probed = True
                most = min(int(_MOST_PROBES * self.max_calls), remaining - smallest_audit)
                points = selection.probes(learner.generator, predictor, population, most, self.batch_size)
                if len(points):
                    learner.learn(points, Purpose.PROBE)
                    continue
            step = min(self._whole_batches(_GROWTH_A_STEP * learner.fewest_known), spare)
            is_ending = is_ready or spare - step < self.batch_size
            if is_ending and inward_rounds < _MOST_INWARD_ROUNDS and spare >= self.batch_size:
                points = selection.inward_probes(predictor, population, self.batch_size)
                if len(points):
                    inward_rounds += 1
                    learner.learn(points, Purpose.PROBE)
                    continue
            if not is_ready and spare >= self.batch_size:
                points = selection.most_informative(learner.generator, predictor, population, step)
                learner.learn(points, Purpose.LEARNING)
                continue
            # Calls that could not pay for another audit are best spent on this one.
            is_last = spare < smallest_audit
            found = learner.audit(predictor, remaining if is_last else audit_size, self.target_cov)
            if is_last or np.all((found.cov <= self.target_cov) | ~np.isfinite(found.log_pf)):
                return found
