"""Progress on standard error: a bar for studies, and a line for one long estimate."""

import contextlib
import contextvars
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from ruq_jax.problem.counts import CallCounts
from ruq_jax.results.text import percent, probability_text

_SECONDS_BEFORE_SHOWN = 2.0
_SECONDS_BETWEEN_UPDATES = 0.1

_line: contextvars.ContextVar["_Line | None"] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def _display(wanted: bool | None, **settings: Any) -> Iterator[Any]:
    """Unless asked for or refused, progress appears in a terminal or a notebook once the work proves long."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (is_watched if wanted is None else wanted) or jax.process_index():
        yield None
        return
    from tqdm import tqdm

    with tqdm(delay=0 if wanted else _SECONDS_BEFORE_SHOWN, leave=bool(wanted), **settings) as bar:
        yield bar


@contextlib.contextmanager
def progress_bar(wanted: bool | None, total: int, done: int, unit: str) -> Iterator[Callable[[int], Any]]:
    """A function that advances a bar of ``total`` runs or draws."""
    with _display(wanted, total=total, initial=done, unit=f" {unit}", smoothing=0.1) as bar:
        yield (lambda _: None) if bar is None else bar.update


class _Line:
    def __init__(self, bar: Any) -> None:
        self.bar = bar
        self.updated = -math.inf
        self.estimate = ""


@contextlib.contextmanager
def progress_line(wanted: bool | None) -> Iterator[None]:
    """Let the driver show the stage, the calls and the estimate of the run inside this block."""
    with _display(wanted, bar_format="{desc} [{elapsed}]", desc="starting", mininterval=0, miniters=0) as bar:
        token = _line.set(None if bar is None else _Line(bar))
        try:
            yield
        finally:
            _line.reset(token)


def show(
    name: str, counts: CallCounts, estimate: Callable[[Any], tuple[Any, Any]] | None, state: Any
) -> None:
    """Update the line, if there is one and it is time to."""
    line = _line.get()
    if line is None or not (state.done or time.monotonic() > line.updated + _SECONDS_BETWEEN_UPDATES):
        return
    if estimate is not None:
        log_pf, cov = jax.device_get(estimate(state))
        if math.isfinite(log_pf.max()):  # A vector of limit states shows its largest Pf and COV.
            line.estimate = f", Pf {probability_text(min(log_pf.max(), 0), 2)}, COV {percent(cov.max())}"
    calls = int(jax.device_get(counts).paid_calls)
    line.bar.set_description_str(f"{name}: {calls:,} calls{line.estimate}", refresh=False)
    line.bar.update(0)
    line.updated = time.monotonic()
