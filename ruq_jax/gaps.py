"""Gaps in users' arrays: the masked entries of NumPy's masked arrays, and pandas' NA.

``np.array`` and ``jnp.asarray`` drop a mask, and so take whatever number lies under it, such as -999, for data.
NaN is no gap, since it may as well come from a calculation that went wrong.
"""

import sys
from typing import Any

import numpy as np

NAN_ADVICE = " If NaN marks a gap in the data, mask it with np.ma.masked_invalid, and it is left out."


def has_gaps(value: Any) -> bool:
    """Whether any entry is masked or NA, also in nested lists."""
    value = _unpacked(value)
    if isinstance(value, list | tuple):
        return any(map(has_gaps, value))
    return bool(np.ma.is_masked(value)) if np.ma.isMaskedArray(value) else _is_na(value)


def require_no_gaps(value: Any, label: str) -> None:
    """Refuse gaps where leaving an entry out would have no meaning."""
    if has_gaps(value):
        raise ValueError(
            f"{label} must have no masked or missing entries. Fill in the missing numbers, or remove what "
            "they belong to."
        )


def as_masked(value: Any) -> np.ma.MaskedArray:
    """The numbers as floats, with every gap masked."""
    value = _unpacked(value)
    if _is_na(value):
        return np.ma.masked_all(())
    if isinstance(value, list | tuple) and has_gaps(value):
        # NumPy's own conversion keeps the masks of the outermost list only.
        return np.ma.stack([as_masked(item) for item in value])
    return np.ma.asarray(value, float)


def _is_na(value: Any) -> bool:
    # pandas is optional, and none of its objects can exist before it has been imported.
    return "pandas" in sys.modules and value is sys.modules["pandas"].NA


def _unpacked(value: Any) -> Any:
    """The containers that can hold NA as nested lists, and anything else as it is."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(
        value, pandas.Series | pandas.DataFrame | pandas.Index | pandas.api.extensions.ExtensionArray
    ):
        value = np.asarray(value.astype(object))  # Converting straight to NumPy would turn NA into NaN.
    return value.tolist() if type(value) is np.ndarray and value.dtype == object else value
