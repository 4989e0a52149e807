"""The strategies among which ``Auto`` chooses."""

import enum
from typing import Any

import numpy as np


class Strategy(enum.IntEnum):
    """``details["strategy"]`` holds one of these numbers. They are stored in files, so they never change."""

    MIXTURE = 0
    WHITENED = 1
    RIDGE = 2
    SEQUENTIAL_MONTE_CARLO = 3
    DESIGN_POINTS = 4
    ACTIVE_LEARNING = 5
    TANGENT_PLANES = 6
    SHARED_POINTS = 7
    BRANCHES = 8

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ").replace("monte carlo", "Monte Carlo")


def strategy_names(codes: Any) -> Any:
    """The label of one code, or an array of labels."""
    names = np.array([strategy.label for strategy in Strategy])[np.asarray(codes)]
    return names if names.ndim else str(names)
