"""The check that follows a run of any sampler that could have missed a part of failure; see ``mode_check``.

``Auto`` makes the same search before it samples, and ``MonteCarlo`` cannot miss a mode that matters.
"""

import dataclasses
import math

import numpy as np
from jax import Array

from ruq_jax.checks import mode_check, mode_check_total
from ruq_jax.compilation.stages import stage
from ruq_jax.driver.loops import fold_key
from ruq_jax.driver.method import Method, Outcome, Request
from ruq_jax.problem.counts import CallCounts
from ruq_jax.problem.integrand import Integrand

_STREAM = 0x30DE5  # Sets the check's random numbers apart from the method's.
_MOST_VARIABLES_WITH_DATA = 50  # A run's posterior samples give no usable covariance for more.
_MOST_ELEMENTS_BY_DEFAULT = 16  # Each limit state has its own search, whereas they share the run's points.


@dataclasses.dataclass(frozen=True, kw_only=True)
class CheckedMethod(Method):
    """A method with the setting ``check_modes``. None, the default, checks wherever the problem allows it.

    A method that ``gives_samples`` must give them when asked, with both of its COVs, and has its estimate corrected
    for a missed mode. Any other gets the status ``MISSED_MODE``, as does an element of a vector of limit states.
    """

    check_modes: bool | None = None

    gives_samples = True

    def __post_init__(self) -> None:
        if not isinstance(self.check_modes, bool | np.bool_ | None):
            raise TypeError(f"check_modes must be True, False or None, not {self.check_modes!r}.")

    @property
    def checks_modes(self) -> bool:
        return self.check_modes is None or bool(self.check_modes)

    def run_unchecked(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        """The method itself."""
        raise NotImplementedError

    def run(self, key: Array, integrand: Integrand, request: Request) -> tuple[Outcome, CallCounts]:
        searches = self._searches(integrand)
        corrects = self.gives_samples and not integrand.shapes.elements
        if searches and (corrects or integrand.shapes.has_data):
            request = request._replace(keep_samples=True)
        outcome, counts = self.run_unchecked(key, integrand, request)
        if not searches:
            return outcome, counts
        key = fold_key(key, np.int32(_STREAM))
        if corrects:
            target_cov = getattr(self, "target_cov", None)
            checked, after = mode_check.corrected(
                key, integrand, outcome, mode_check.evidence_of(outcome), target_cov, counts
            )
        else:
            checked, after = mode_check_total.compared(key, integrand, outcome, counts)
        details = {"unchecked_log_pf": outcome.log_pf, "mode_check_calls": _calls_between(counts, after)}
        return checked._replace(details=(outcome.details or {}) | details), after

    def check_size(self, integrand: Integrand) -> None:
        """Raise, before any call is spent, if the modes of this problem cannot be checked."""
        if obstacle := self._obstacle(integrand):
            raise ValueError(f"{obstacle} Use Auto, or check_modes=False.")

    def _searches(self, integrand: Integrand) -> bool:
        """Whether the mode search runs."""
        if self.check_modes:
            self.check_size(integrand)
        if self.check_modes is not None:
            return bool(self.check_modes)
        is_affordable = math.prod(integrand.shapes.elements) <= _MOST_ELEMENTS_BY_DEFAULT
        # A run without an interval, as on a sphere of fixed radius, does not claim to estimate all of Pf.
        return (
            self.checks_modes
            and not self._obstacle(integrand)
            and is_affordable
            and self.interval_kind(integrand) != "none"
        )

    def _obstacle(self, integrand: Integrand) -> str | None:
        if integrand.shapes.has_data and not self.gives_samples:
            return (
                f"With observations, check_modes needs posterior samples, which {type(self).__name__} lacks."
            )
        if integrand.shapes.has_data and integrand.dim > _MOST_VARIABLES_WITH_DATA:
            return (
                f"With observations, check_modes takes at most {_MOST_VARIABLES_WITH_DATA} variables, but there "
                f"are {integrand.dim}."
            )
        if mode_check.search_budget(integrand) is None:
            return f"check_modes needs the model's gradients for {integrand.dim:,} variables."
        return None


@stage
def _calls_between(before: CallCounts, after: CallCounts) -> Array:
    return after.paid_calls - before.paid_calls
