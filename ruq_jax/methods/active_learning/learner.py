"""The state of one run: its calls, its Gaussian processes, and the density that samples them."""

import dataclasses
import enum
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ruq_jax.densities.proposal import Proposal
from ruq_jax.driver import progress
from ruq_jax.methods.active_learning.audit import Audit, audit, error_inflation
from ruq_jax.methods.active_learning.caller import Caller
from ruq_jax.methods.active_learning.population import Population, adapted
from ruq_jax.methods.active_learning.prediction import BLOCK, Predictor
from ruq_jax.methods.active_learning.proposal import log_sum, sample, wide_normals
from ruq_jax.methods.active_learning.reuse import Record
from ruq_jax.problem.integrand import Integrand
from ruq_jax.surrogates import gaussian_process
from ruq_jax.surrogates.gaussian_process import GaussianProcess
from ruq_jax.surrogates.responses import Columns, columns_read
from ruq_jax.surrogates.training import Calls

# Hyperparameters are fitted again when the calls have grown by this factor, or after an error this large.
_GROWTH_BEFORE_REFIT = 1.3
_SURPRISING_ERROR = 5.0
_RECENT_CALLS = 16
_LARGEST_INFLATION = 3.0
# The edge of a region where the model fails lies anywhere between a failed call and one that succeeded.
_REACH_OF_A_CRASH = 2.0


class Purpose(enum.IntEnum):
    """Why the model was called. ``details["training_purposes"]`` holds these numbers."""

    REUSED = 0
    DESIGN = 1
    LEARNING = 2
    PROBE = 3
    AUDIT = 4


class _Shown(NamedTuple):
    log_pf: np.ndarray
    cov: np.ndarray
    done: bool = False


class Learner:
    """Calls the model in batches, and keeps a surrogate of all its calls so far."""

    def __init__(
        self,
        generator: np.random.Generator,
        integrand: Integrand,
        columns: Columns,
        axes: np.ndarray,
        record: Record,
        batch_size: int,
    ) -> None:
        self.generator = generator
        self.integrand = integrand
        self.columns = columns
        self.axes = axes
        self.read = columns_read(integrand, columns)
        self.caller = Caller(integrand, columns, record, batch_size)
        self.calls = Calls.none(integrand.dim, columns)
        self.purposes: list[int] = []
        self.log_pf_history: list[np.ndarray] = []
        self.proposal: Proposal = wide_normals(integrand.dim)
        unknown = np.full(int(np.prod(integrand.shapes.elements)), np.nan)
        self.shown = _Shown(unknown, unknown)
        self._batch_size = batch_size
        self._predictor: Predictor | None = None
        self._fitted_at: dict[int, int] = {}
        self._errors = np.zeros((0, len(self.read)))

    @property
    def spent(self) -> int:
        """The calls of this run, including any that a black box knew, so that a resumed run takes the same path."""
        return int(self.caller.counts.calls)

    @property
    def fewest_known(self) -> int:
        """The training points of the response that has the fewest."""
        return int(
            np.sum(~np.isnan(self.calls.responses[:, self.read]), axis=0).min(initial=len(self.purposes))
        )

    def call(self, points: np.ndarray, purpose: Purpose) -> Calls:
        """The model at these points, a batch at a time."""
        batches = []
        for start in range(0, len(points), self._batch_size):
            progress.show(purpose.name.lower(), self.caller.counts, lambda shown: shown[:2], self.shown)
            batches.append(self.caller.call(points[start : start + self._batch_size]))
        return functools.reduce(Calls.joined, batches)

    def add(self, calls: Calls, purpose: Purpose) -> None:
        """Make calls training points, and note how well they were predicted."""
        if self._predictor is not None and len(calls.points):
            errors = self._predictor.standardised_errors(calls)
            for column in self.read[np.any(np.abs(errors) > _SURPRISING_ERROR, axis=0)]:
                self._fitted_at[column] = 0
            if purpose != Purpose.PROBE:  # Those lie too far out to say much about the errors that matter.
                self._errors = np.concatenate([self._errors, errors])[-max(_RECENT_CALLS, len(errors)) :]
        self.calls = self.calls.joined(calls)
        self.purposes += [purpose.value] * len(calls.points)
        self.log_pf_history += [self.shown.log_pf] * len(calls.points)

    def learn(self, points: np.ndarray, purpose: Purpose) -> Calls:
        """Call the model, and keep the calls. The surrogate stays as it is until ``update``."""
        calls = self.call(points, purpose)
        self.add(calls, purpose)
        return calls

    def audit(self, predictor: Predictor, count: int, target_cov: float) -> Audit:
        call = functools.partial(self.learn, purpose=Purpose.AUDIT)
        return audit(self.generator, predictor, self.proposal, call, count, target_cov)

    def log_invalid_mass(self) -> float:
        """ln of the prior probability of the points that are predicted to be invalid, or NaN without a surrogate."""
        if self._predictor is None:
            return math.nan
        points, log_ratios = sample(self.generator, self.proposal, self.integrand.dim, 4 * BLOCK)
        predictor = dataclasses.replace(self._predictor, calls=self.calls)
        is_invalid = predictor.is_unknown(points, _REACH_OF_A_CRASH) | predictor.values(points).invalid[0]
        # The floor keeps a mass too small to be sampled from reading as unknown.
        return max(float(log_sum(np.where(is_invalid, log_ratios, -np.inf))) - math.log(len(points)), -1e3)

    def update(self) -> tuple[Predictor, Population]:
        """Condition the processes on all calls, and sample the new surrogate."""
        is_first = self._predictor is None
        processes = {int(column): self._process(column) for column in self.read}
        inflation = np.minimum(error_inflation(self._errors, np.ones(len(self._errors))), _LARGEST_INFLATION)
        predictor = Predictor(self.integrand, self.columns, processes, inflation, self.calls, self.axes)
        self._predictor = dataclasses.replace(predictor, survival=self._survival(predictor))
        population, self.proposal = adapted(
            self.generator, self._predictor, self.proposal, 12 if is_first else 3
        )
        return self._predictor, population

    def _process(self, column: int) -> GaussianProcess:
        points, values = self.calls.of_column(column)
        points = points[:, self.axes]
        old: Any = self._predictor and self._predictor.processes[column]
        if old and len(points) < _GROWTH_BEFORE_REFIT * self._fitted_at[column]:
            return GaussianProcess.conditioned(old.kernel, old.warp, points, values)
        self._fitted_at[column] = len(points)
        return gaussian_process.fit(points, values, old and old.kernel)

    def _survival(self, predictor: Predictor) -> GaussianProcess | None:
        """Where the model runs, if its crashes mean collapse and the responses do not predict them all as failures."""
        failed = self.calls.failed
        if self.integrand.problem.on_failure != "failure" or not failed.any():
            return None
        if np.all(predictor.values(self.calls.points[failed]).g <= 0):
            return None
        old = self._predictor and self._predictor.survival
        signs = np.where(failed, -1.0, 1.0)
        return gaussian_process.fit(self.calls.points[:, self.axes], signs, old.kernel if old else None)

    def show(self, log_pf: np.ndarray, cov: float) -> None:
        """Set the estimate that the progress line and the history give for the next calls."""
        self.shown = _Shown(log_pf, np.asarray(cov))
