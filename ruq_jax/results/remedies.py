"""What to do when ``Auto`` has not succeeded. The statuses' own remedies would mostly recommend it again."""

import math
from typing import Any

import numpy as np

from ruq_jax.results.status import Status
from ruq_jax.results.strategy import Strategy

_CALLS_FOR_TEMPERING = 2_000_000
_UNRELIABLE = (Status.DEGENERATE_WEIGHTS, Status.ERROR_TOO_LARGE, Status.CHAINS_COLLAPSED)
_FLOAT64 = ' Precise data also need float64: call jax.config.update("jax_enable_x64", True) first.'


def remedies_for(result: Any) -> dict[Status, str]:
    """For a ``Result`` or a batch of them."""
    strategy = result.details.get("strategy")
    if strategy is None or np.any(np.asarray(strategy) == Strategy.ACTIVE_LEARNING):
        return {}
    budget = result.method.max_calls
    precision = _FLOAT64 if result.observation_count and result.log_pf.dtype == np.float32 else ""
    if result.observation_count or np.any(np.asarray(strategy) == Strategy.SEQUENTIAL_MONTE_CARLO):
        target = " and target_cov to 0.05" if result.method.target_cov < 0.05 else ""
        unreliable = (
            f"Raise max_calls to {max(_CALLS_FOR_TEMPERING, 10 * budget):,}{target}, which leaves room for "
            f"sequential Monte Carlo.{precision}"
        )
    else:
        unreliable = f"Raise max_calls to {10 * budget:,}, or use SubsetSimulation(samples=20_000)."
    needed = _budget_for_target(result)
    too_short = (
        f"Raise max_calls to about {needed:,}, or raise target_cov.{precision}" if needed else unreliable
    )
    return dict.fromkeys(_UNRELIABLE, unreliable) | {
        Status.TARGET_NOT_REACHED: too_short,
        Status.NO_FAILURE_FOUND: f"Check that the limit state can be ≤ 0, and falls on the way. {unreliable}",
        Status.IMPOSSIBLE_DATA: f"Check their signs and units, or else raise max_calls.{precision}",
    }


def _budget_for_target(result: Any) -> int | None:
    """The COV falls at least as the root of the calls. Twice that budget allows for the error of the COV.

    None if the COV is unknown, or so large that no budget would do.
    """
    is_short = np.asarray(result.status) == Status.TARGET_NOT_REACHED
    pf = np.exp(np.asarray(result.log_pf, float))
    with np.errstate(divide="ignore", invalid="ignore"):
        # Above Pf = 1/2 the target is for 1 - Pf.
        covs = np.asarray(result.cov) * np.maximum(pf / (1 - pf), 1)
    # A run may have ended early, having seen that its budget would not do.
    spent = min(result.method.max_calls, float(np.max(np.asarray(result.calls + 3 * result.gradient_calls))))
    needed = 2 * spent * (np.max(covs[is_short], initial=0) / result.method.target_cov) ** 2
    if not 0 < needed < 2**30:
        return None
    needed = max(needed, 2 * result.method.max_calls)
    unit = 10 ** math.floor(math.log10(needed))
    return math.ceil(needed / unit) * unit
