"""``compare``: every method on every problem."""

import contextlib
import json
import os
import pathlib
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ruq_jax import catalog
from ruq_jax.catalog.entry import Entry
from ruq_jax.compilation.jaxprs import digest
from ruq_jax.compilation.options import is_staging
from ruq_jax.driver.method import Method
from ruq_jax.problem.problem import Problem
from ruq_jax.request_checks import check_key, check_request
from ruq_jax.results.status import EstimateWarning
from ruq_jax.storage import archive
from ruq_jax.studies.comparison import Comparison
from ruq_jax.studies.replicate import runs_of
from ruq_jax.studies.study import Study, checked_reference
from ruq_jax.tree import require_count

_PAIRS_NAMED = 5


def compare(
    key: Array,
    problems: Mapping[str, Problem | Entry | str] | Sequence[str],
    methods: Mapping[str, Method] | Sequence[Method],
    *,
    runs: int,
    references: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run every method on every problem, and tabulate their bias, spread, coverage, cost and time.

    Each pair's study is ``replicate(key, problem, method, runs=runs)``. All pairs are checked before any is run.

    Args:
        key: A JAX random key, which serves every pair.
        problems: By name, each a ``Problem``, a catalog entry or a catalog name. Or a list of catalog names.
        methods: The estimators' settings by name. Those of a list are named after their classes.
        runs: The number of independent runs for each pair.
        references: By a problem's name, its true Pf. A problem from the catalog brings its own. Without one, the
            bias, the RMSE, the coverage and W are unknown.
        checkpoint: A directory for the finished runs. The call resumes from it, also with more runs, problems or
            methods.
        progress: Whether to show a bar. By default it appears on long work in a terminal or a notebook.

    Example:
        >>> methods = {f"{n} points": ruq.MonteCarlo(samples=n) for n in (10_000, 20_000)}
        >>> comparison = ruq.compare(jax.random.key(0), ["parabola"], methods, runs=20)
        >>> list(comparison)
        [('parabola', '10000 points'), ('parabola', '20000 points')]
    """
    check_key(key)
    require_count(runs, "runs")
    if is_staging(key):
        raise TypeError("compare cannot be called under jit, vmap or grad. There, use replicate.")
    if not (checkpoint is None or isinstance(checkpoint, str | os.PathLike)):
        raise TypeError(f"checkpoint must name a directory, not {checkpoint!r}.")
    entries = _entries(problems)
    methods = _named_methods(methods)
    truths = _references(entries, references)
    pairs = [(problem, method) for problem in entries for method in methods]
    for problem, method in pairs:
        with _naming(problem, method):
            check_request(key, entries[problem].problem, methods[method])
    studies, timings = [], []
    for problem, method in pairs:
        directory = None if checkpoint is None else _directory(checkpoint, problem, method)
        with _naming(problem, method), _timings(directory) as chunks:
            options = {"checkpoint": directory, "progress": progress, "timings": chunks}
            results = runs_of(
                key,
                entries[problem].problem,
                methods[method],
                runs,
                unit=f"runs of {method} on {problem}",
                **options,  # type: ignore[arg-type]
            )
        studies.append(Study(results))
        timings.append(np.array(chunks, np.float64).reshape(-1, 2))
    comparison = Comparison(
        problems=tuple(entries), methods=tuple(methods), references=truths, _studies=studies, _timings=timings
    )
    if message := trouble(comparison):
        warnings.warn(message, EstimateWarning, stacklevel=2)
    return comparison


def trouble(comparison: Comparison) -> str:
    """Which pairs have runs that did not succeed or data that conflict, or an empty text."""
    pairs = [
        pair
        for pair in comparison
        if not np.all(comparison[pair].results.ok) or comparison[pair].results.conflicts
    ]
    if not pairs:
        return ""
    lines = [
        f"{method} on {problem}: {comparison[problem, method].results.message}" for problem, method in pairs
    ]
    more = [f"... and {len(pairs) - _PAIRS_NAMED} more pairs."] * (len(pairs) > _PAIRS_NAMED)
    return "\n".join([*lines[:_PAIRS_NAMED], *more])


def _by_name(items: Any, kind: str, name_of: Any, example: str) -> dict[str, Any]:
    if isinstance(items, Mapping):
        named = dict(items)
    elif isinstance(items, list | tuple):
        named = {name_of(item): item for item in items}
        if len(named) < len(items):
            raise ValueError(f"Two of the {kind} have one name. Give them by name, as in {example}.")
    else:
        raise TypeError(f"{kind} must be a dict by name, as in {example}, or a list.")
    if not named or not all(isinstance(name, str) for name in named):
        raise ValueError(f"{kind} must hold at least one, and each under a string, as in {example}.")
    return named


def _named_methods(methods: Any) -> dict[str, Method]:
    return _by_name(
        methods, "methods", lambda method: type(method).__name__, '{"1 %": ruq.Auto(target_cov=0.01)}'
    )


def _entries(problems: Any) -> dict[str, Entry]:
    named = _by_name(
        problems, "problems", lambda item: item if isinstance(item, str) else id(item), '{"beam": problem}'
    )
    found = {name: catalog.get(item) if isinstance(item, str) else item for name, item in named.items()}
    return {name: item if isinstance(item, Entry) else Entry(item, None) for name, item in found.items()}


def _references(entries: dict[str, Entry], references: Any) -> dict[str, Any]:
    if not isinstance(references, Mapping | None):
        raise TypeError('references must be a dict by the names of the problems, as in {"beam": 1.3e-4}.')
    if unknown := [name for name in references or () if name not in entries]:
        raise ValueError(
            f"references has {unknown[0]!r}, but the problems are {', '.join(map(repr, entries))}."
        )
    truths = {name: (references or {}).get(name, entry.reference) for name, entry in entries.items()}
    for name, truth in truths.items():
        with _naming(name):
            if truth is not None and isinstance(entries[name].problem, Problem):
                truths[name] = checked_reference(truth, entries[name].problem.shape)
    return truths


@contextlib.contextmanager
def _naming(problem: str, method: str | None = None) -> Iterator[None]:
    """An error in this block says which pair it is about."""
    try:
        yield
    except Exception as error:
        error.add_note(
            f"This concerns {f'the method {method!r} on ' * (method is not None)}the problem {problem!r}."
        )
        raise


def _directory(checkpoint: Any, problem: str, method: str) -> pathlib.Path:
    """The names may hold anything, so the hash tells the pairs apart, and the rest is for people."""
    readable = "-".join(re.sub(r"[^A-Za-z0-9_]+", "_", name)[:40] for name in (problem, method))
    return pathlib.Path(checkpoint).expanduser() / f"{readable}-{digest([json.dumps([problem, method])])[:8]}"


@contextlib.contextmanager
def _timings(directory: pathlib.Path | None) -> Iterator[list[tuple[int, float]]]:
    """The runs and the seconds of each chunk, to which the block adds. A checkpoint keeps them for a later call."""
    path = directory and directory / f"times-{jax.process_index()}.npz"
    chunks: list[tuple[int, float]] = []
    if path is not None and path.is_file():
        with contextlib.suppress(ValueError):  # Without them, the time rests on the new runs alone.
            chunks += map(tuple, archive.read(path)[0]["chunks"].tolist())
    stored = len(chunks)
    try:
        yield chunks
    finally:
        if path is not None and len(chunks) > stored:
            archive.write(path, {"chunks": np.array(chunks, np.float64)})
