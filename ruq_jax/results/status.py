"""How a run ended."""

import enum
from collections.abc import Mapping
from typing import Any

import numpy as np


class Status(enum.IntEnum):
    """``result.status`` holds one of these numbers. They are stored in files, so they never change.

    Example:
        >>> ruq.Status(5).name
        'NO_FAILURE_FOUND'
        >>> ruq.Status.OK.message
        'The run succeeded.'
    """

    OK = 0
    LEVEL_LIMIT = 1
    TARGET_NOT_REACHED = 2
    DEGENERATE_WEIGHTS = 3
    INVALID_MODEL_OUTPUT = 4
    NO_FAILURE_FOUND = 5
    IMPOSSIBLE_DATA = 6
    STALLED = 7
    SEARCH_FAILED = 8
    ERROR_TOO_LARGE = 9
    CHAINS_COLLAPSED = 10
    MISSED_MODE = 11
    SURROGATE_INACCURATE = 12
    TOO_MANY_VARIABLES = 13
    DISCRETE_RESPONSE = 14
    OUTSIDE_TRAINING = 15

    @property
    def message(self) -> str:
        """What happened, and the remedy."""
        return _MESSAGES[self]


class EstimateWarning(UserWarning):
    """A run made outside ``jit`` ended with a status other than ``OK``, or its data conflict with the model.

    Example:
        Make a script stop at such a run:

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ruq.EstimateWarning)
        ...     result = ruq.estimate(jax.random.key(0), ruq.catalog.get("parabola").problem)
        >>> bool(result.ok)
        True
    """


def count_statuses(codes: Any) -> dict[Status, int]:
    """How often each status occurs in an array of them."""
    found, counts = np.unique(np.asarray(codes), return_counts=True)
    return {Status(int(code)): int(count) for code, count in zip(found, counts, strict=True)}


def status_message(codes: Any, noun: str = "", remedies: Mapping[Status, str] | None = None) -> str:
    """The message of the one status, or a line with the count of each that is not OK, as in "3 of 40 draws: …".

    A message's first sentence gives the cause. Any of the ``remedies`` takes the place of the rest.
    """

    def message(status: Status) -> str:
        if remedies is None or status not in remedies:
            return status.message
        return f"{status.message.partition('. ')[0]}. {remedies[status]}"

    counts = count_statuses(codes)
    if len(counts) == 1 and (not noun or Status.OK in counts):
        return message(next(iter(counts)))
    total = f"{sum(counts.values()):,} {noun}".strip()
    lines = [
        f"{count:,} of {total}: {message(status)}" for status, count in counts.items() if status != Status.OK
    ]
    return "\n".join(lines)


_MESSAGES = {
    Status.OK: "The run succeeded.",
    Status.LEVEL_LIMIT: (
        "The level limit came before the failure region or the posterior did, so the estimate may be far off. "
        "Raise max_levels or samples, or use Auto."
    ),
    Status.TARGET_NOT_REACHED: (
        "The budget ran out before the target COV was reached; this is the best estimate so far. "
        "Allow more calls or samples, or raise target_cov."
    ),
    Status.DEGENERATE_WEIGHTS: (
        "A few points carry most of the weight, so the interval cannot be trusted. Use more samples, or Auto."
    ),
    Status.INVALID_MODEL_OUTPUT: (
        "The model failed or gave NaN at some points; invalid_point is one. pf leaves them out, and bounds "
        "counts them as safe and as failed. Fix the model there, or return a negative margin if they fail."
    ),
    Status.NO_FAILURE_FOUND: (
        "No failure was found. Check that the limit state can be ≤ 0; if it can, use more samples or Auto."
    ),
    Status.IMPOSSIBLE_DATA: (
        "Impossible data: no point agreed with all the observations. Check their signs and units; "
        "if they are merely unlikely, use more samples or Auto."
    ),
    Status.STALLED: (
        "The method stalled: its levels stopped moving towards the failure region. "
        "Use more samples, ImprovedCrossEntropy or Auto."
    ),
    Status.SEARCH_FAILED: (
        "The search for a design point did not converge, or a failed point was found nearer than its result. "
        "The limit state may jump, or be flat, noisy or never ≤ 0. Use more starts, or a sampling method such "
        "as Auto."
    ),
    Status.ERROR_TOO_LARGE: (
        "The estimated COV is so large that it is itself unreliable, and the estimate may be off by orders of "
        "magnitude. Use many more samples, or Auto."
    ),
    Status.CHAINS_COLLAPSED: (
        "The Markov chains collapsed: nearly all descend from one or two points of a few levels before, so "
        "neither the estimate nor its interval can be trusted. Use many more samples, or Auto."
    ),
    Status.MISSED_MODE: (
        "The method has missed a failure mode, or there are more modes than it can follow, "
        "so the estimate may be too low. Use Auto, and write a minimum of margins with series or cut_sets."
    ),
    Status.SURROGATE_INACCURATE: (
        "The surrogate stayed too inaccurate, so the interval is wide. A response may have a kink, a jump or noise. "
        "Let the model return smooth responses and combine them in the limit state, or allow more calls."
    ),
    Status.TOO_MANY_VARIABLES: (
        "There are too many variables for a surrogate from so few calls, so the interval is wide. "
        "Allow at least ten to twenty calls for each variable, or fix the unimportant ones."
    ),
    Status.DISCRETE_RESPONSE: (
        "A response takes only a few values, such as pass or fail, which a surrogate cannot learn well, so the "
        "interval is wide. Let the model return a continuous margin, or use Auto with thousands of calls."
    ),
    Status.OUTSIDE_TRAINING: (
        "This estimate rests on a surrogate outside the region where it was trained: failure lies elsewhere, or a "
        "constant that the model may read has changed. Run ActiveLearning on this problem, with a warm start."
    ),
}
