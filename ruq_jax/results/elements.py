"""The elements of a vector of limit states: their labels, their ranking, and the result of one alone."""

from typing import Any

import jax
import numpy as np

from ruq_jax.problem.between_places import place_text

_DETAILS_BY_ELEMENT = ("mode_shares", "mode_points", "design_points", "importance")


def element_labels(result: Any) -> list[str]:
    """The name of each limit state, or else its index."""
    return list(result.names or map(str, range(np.shape(result.log_pf)[-1])))


def element_text(result: Any, index: int) -> str:
    """One limit state by its name, or by its index and any coordinates."""
    if result.names:
        return result.names[index]
    where = "" if result.places is None else f" at {place_text(result.places[index])}"
    return f"element {index}{where}"


def worst_first(log_pf: Any) -> np.ndarray:
    """Flat indices from the largest Pf down. An unknown Pf could be any, so it comes before all others."""
    flat = np.ravel(np.asarray(log_pf, np.float64))
    return np.argsort(-np.where(np.isnan(flat), np.inf, flat), kind="stable")


def shown_elements(log_pf: Any, most: int) -> np.ndarray:
    """All flat indices in their order if there are at most ``most``, and otherwise the worst of them."""
    count = np.size(log_pf)
    return np.arange(count) if count <= most else worst_first(log_pf)[:most]


def element_of(result: Any, index: int) -> Any:
    """One limit state of one run, as a ``Result`` for display. It keeps the calls and the posterior of the whole."""
    count = len(result.log_pf)

    def own(leaf: Any) -> Any:
        return np.asarray(leaf)[index] if np.shape(leaf)[:1] == (count,) else leaf

    fields = ("log_pf", "cov", "status", "error_terms")
    changes = {name: jax.tree.map(own, getattr(result, name)) for name in fields}
    samples = result.failure_samples
    if samples is not None and np.ndim(samples.log_weights) > 1:
        # Some methods weight one set of points anew for each limit state.
        shares_points = np.ndim(samples.standard) == 2
        samples = (
            samples._replace(log_weights=own(samples.log_weights))
            if shares_points
            else jax.tree.map(own, samples)
        )
    details = {
        name: jax.tree.map(own, value) if name in _DETAILS_BY_ELEMENT else value
        for name, value in result.details.items()
    }
    return result.replace(**changes, failure_samples=samples, details=details, names=None, coordinates=None)


def governing(result: Any) -> Any:
    """The result of the limit state with the largest Pf. A result of one limit state is returned as it is."""
    return element_of(result, int(worst_first(result.log_pf)[0])) if np.ndim(result.log_pf) else result
