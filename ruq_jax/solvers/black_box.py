"""``BlackBox``: a model that is ordinary Python, called on the host a batch at a time."""

import contextlib
import math
import numbers
import os
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.compilation.identity import identify_solver
from ruq_jax.inputs.variable import Point, point_text, unknown_name_message
from ruq_jax.solvers.batches import Batches
from ruq_jax.solvers.calls import Reply, Shapes
from ruq_jax.solvers.changes import JournalWatch, MemoryWatch
from ruq_jax.solvers.command import Command
from ruq_jax.solvers.executors import Runner
from ruq_jax.solvers.first_calls import Finished, FirstCalls
from ruq_jax.solvers.journal import Journal
from ruq_jax.solvers.layouts import checked_names, joined, key_of, layout_of, output_shapes, split
from ruq_jax.solvers.spot_check import RecordedCall, disagreement
from ruq_jax.tree import is_traced, require_count

OnFailure = Literal["bounds", "failure", "ignore"]


class FailedCall(NamedTuple):
    """An input at which the function raised, timed out or returned NaN, and what happened."""

    x: dict[str, Any]
    error: str


class BlackBox:
    """Any Python function as a problem's model: ``Problem(inputs, limit_state, model=BlackBox(fn, ["g"]))``.

    No point is computed twice, in this estimate or a later one, until the function or a variable that it reads
    changes. Make a new ``BlackBox`` after editing a file that it opens. A call that raises, crashes, times out or
    returns NaN goes into ``failures``. The memory of calls takes about 250 bytes a point.

    Without ``workers``, a ``timeout`` interrupts the function when it next runs Python code or waits. The function
    stays on the main thread, and may use any signal but ``SIGVTALRM``. On Windows and on an executor's threads it
    moves to a helper thread.

    The processes of ``workers`` get ``jax_enable_x64`` if it is on, and ``JAX_PLATFORMS=cpu``, since on a GPU each
    would reserve most of the memory. They end with your script, even if that is killed.

    If a call ends a process of a ``ProcessPoolExecutor``, the pool is broken for good, and after a warning the
    calls go on as with ``workers``. Dask first repeats the calls of a dead worker. Each that it gives up runs once
    more alone, and fails if it ends that worker too. If an executor fails for another reason, its points are
    invalid and are not journalled, so a later run computes them.

    Args:
        fn: Takes a dict of floats and NumPy arrays by name, and returns a dict with the outputs. For an
            external program, give a ``Command``.
        outputs: A list of names, or for vectors a dict from name to shape.
        vectorized: Whether the inputs and outputs of ``fn`` have a first axis of points.
        executor: A ``concurrent.futures`` executor or a Dask client that runs the calls.
        batch_size: The most points in one vectorised call.
        timeout: The seconds that one call may take.
        journal: A file that keeps the calls when Python ends. It answers only for the same function.
        retry_failed: Whether to repeat the calls that the journal records as failed.
        workers: Run the calls in this many processes. One that crashes or overruns is replaced.
        accept_changed_solver: Keep the journal's calls although the function has changed. Use it once, after
            an edit that cannot alter any output.
        inputs: The names that ``fn`` reads; it gets no others. Points that agree in them share one call, and the
            journal stays useful when other inputs are added. By default it gets all.
        retries: How often to repeat a call that fails, at the same point. Only the last outcome is recorded.
            The points of a vectorised call that raised are repeated singly.
        on_failure: What a failed call means. With ``"bounds"`` it is unknown, and the interval covers the point as
            safe and as failed. With ``"failure"`` the structure has collapsed. With ``"ignore"`` it has nothing
            to do with the state, and a call at a point close by takes its place. Under ``"failure"``, a call that
            could not be made at all, as when the program is missing, stops the analysis.
        spot_check: Whether to repeat some of the journal's calls, and compare them, before the rest are trusted.
            It costs a slow solver one call, which no result counts.

    Raises:
        ValueError: Here, or from a call or an estimate, if the journal was written by another solver.
        RuntimeError: From a call or an estimate, if the first five calls all fail and either ``fn`` is a
            ``Command`` or ``on_failure`` is not ``"bounds"``.

    Example:
        >>> box = ruq.BlackBox(lambda x: {"stress": x["load"] / 314}, outputs=["stress"], inputs=["load"])
        >>> box({"load": 628.0})
        {'stress': 2.0}
        >>> inputs = ruq.Inputs({"strength": ruq.Normal(mean=300, std=30), "load": ruq.Normal(mean=75e3, std=5e3)})
        >>> problem = ruq.Problem(inputs, lambda x: x["strength"] - x["stress"], model=box)
        >>> int(ruq.estimate(jax.random.key(0), problem, ruq.MonteCarlo(samples=1000)).calls)
        1000
    """

    differentiable = False

    def __init__(
        self,
        fn: Callable[[dict[str, Any]], Mapping[str, Any]],
        outputs: Sequence[str] | Mapping[str, int | Sequence[int]],
        vectorized: bool = False,
        executor: Any = None,
        *,
        batch_size: int | None = None,
        timeout: float | None = None,
        journal: str | os.PathLike[str] | None = None,
        retry_failed: bool = False,
        workers: int | None = None,
        accept_changed_solver: bool = False,
        inputs: Sequence[str] | None = None,
        retries: int = 0,
        on_failure: OnFailure = "bounds",
        spot_check: bool = True,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"BlackBox takes a function of one point, not a {type(fn).__name__}.")
        if batch_size is not None:
            require_count(batch_size, "batch_size")
            if not vectorized:
                raise ValueError("batch_size needs vectorized=True.")
        if timeout is not None and not (isinstance(timeout, numbers.Real) and 0 < timeout < math.inf):
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        require_count(retries, "retries", 0)
        if on_failure not in get_args(OnFailure):
            raise ValueError(f'on_failure must be "bounds", "failure" or "ignore", not {on_failure!r}.')
        if vectorized and isinstance(fn, Command):
            raise ValueError("A Command runs one point at a time. Use workers= instead of vectorized=True.")
        self.function = fn
        self.inputs = None if inputs is None else checked_names(inputs)
        if self.inputs is not None:
            self._names_read(self.inputs)
        self._on_failure = on_failure
        stops_early = isinstance(fn, Command) or on_failure != "bounds"
        self._first_calls = FirstCalls() if stops_early else None
        self._shapes = output_shapes(outputs)
        self._workers = workers
        self._batches = Batches(
            runner=Runner(fn, executor, workers),
            shapes=self._shapes,
            vectorized=vectorized,
            batch_size=batch_size,
            timeout=timeout,
            retries=retries,
            # One bad point can make a whole batch raise, and the others must not count as collapses.
            isolates_errors=on_failure != "bounds",
        )
        self._known: dict[bytes, np.ndarray] = {}
        self._failures: dict[bytes, FailedCall] = {}
        self._latest_failure: FailedCall | None = None
        self._lock = threading.Lock()  # Several devices may call back at once.
        self._stopped_by: BaseException | None = None
        self._journal = None if journal is None else Journal(journal, self._shapes, identify_solver(fn))
        for x, reply in () if self._journal is None else self._journal.replay(accept_changed_solver):
            if reply.error is None:
                self._first_calls = None
            if reply.error is None or not retry_failed:
                x = self._inputs_among(x)
                self._remember(key_of(layout_of(x), joined(x)), x, reply)
        self._watch = (
            MemoryWatch(fn, self._forget)
            if self._journal is None
            else JournalWatch(fn, self._journal, self._forget, self._spot_check if spot_check else None)
        )

    @property
    def on_failure(self) -> OnFailure:
        """What a failed call means. It cannot be changed, since compiled programs depend on it."""
        return self._on_failure

    @property
    def workers(self) -> int | None:
        """The number of worker processes, if one was given."""
        return self._workers

    @property
    def failures(self) -> list[FailedCall]:
        """Every failed call so far, those in the journal included."""
        return list(self._failures.values())

    def recorded_calls(self) -> list[tuple[dict[str, np.ndarray], dict[str, np.ndarray] | None]] | None:
        """Each call in the journal as inputs and outputs, which a failed call lacks. None without a journal."""
        return None if self._journal is None else [(x, reply.outputs) for x, reply in self._journal.entries()]

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"BlackBox({name}, {len(self._known):,} points known, {len(self._failures):,} failed)"

    def __call__(self, x: Mapping[str, Any]) -> dict[str, Any]:
        """The outputs at one point, NaN if the call fails."""
        if is_traced(x):
            raise TypeError(
                "A BlackBox cannot be called from JAX code. Give it to the problem itself, as in "
                'Problem(inputs, lambda x: x["limit"] - x["deflection"], model=BlackBox(...)).'
            )
        x = {name: x[name] for name in self._names_read(x)}
        if key_of(layout_of(x), joined(x)) in self._known:
            self._watch.watch_next_batch()
        values, _ = self._solve(layout_of(x), joined(x)[None], np.ones(1, bool))
        return split(values[0], self._shapes)

    def _names_read(self, available: Collection[str]) -> list[str]:
        """The inputs that the function gets, in order. A ``Problem`` asks when it is made, so mistakes show early."""
        for name in self.inputs or ():
            if name not in available:
                raise ValueError(f"In the inputs= of the BlackBox: {unknown_name_message(name, available)}")
        names = sorted(self.inputs or available)
        if isinstance(self.function, Command):
            self.function.check_inputs(names)
        return names

    def respond_to_batches(self, batches: list[Point], wanted: Array) -> tuple[list[dict[str, Any]], Any]:
        """The outputs for batches of rows, and which of the ``wanted`` first rows among them cost a call."""
        if is_traced(batches, wanted):
            (batch,) = batches
            responses, computed = self.respond(batch, wanted)
            return [responses], computed
        x = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
        layout = {name: x[name].shape[1:] for name in self._names_read(x)}
        rows = np.concatenate([x[name].reshape(len(x[name]), -1) for name in layout], axis=1)
        padded = np.pad(wanted, (0, len(rows) - len(wanted)))
        values, charged = self._solve(layout, rows.astype(np.float64), padded)
        with np.errstate(over="ignore"):
            parts = np.split(values.astype(rows.dtype), len(batches))
        return [split(part, self._shapes) for part in parts], charged[: len(wanted)]

    def respond(self, x: Mapping[str, Array], wanted: Array) -> tuple[dict[str, Array], Array]:
        """Inside ``jit``, through a callback: the outputs at the ``wanted`` points, and which of those cost a call."""
        self._watch.watch_next_batch()  # Every analysis starts by tracing its problem, which leads here.
        layout = {name: x[name].shape[wanted.ndim :] for name in self._names_read(x)}
        points = jnp.concatenate([x[name].reshape(*wanted.shape, -1) for name in layout], axis=-1)
        dtype, width = points.dtype, sum(map(math.prod, self._shapes.values()))

        # Numbers cross as bits: JAX rounds a callback's float64 if its thread is set to float32.
        def on_host(bits: Any, mask: Any) -> tuple[np.ndarray, np.ndarray]:
            mask = np.asarray(mask)
            rows = np.ascontiguousarray(bits).reshape(mask.size, -1).view(dtype).astype(np.float64)
            with jax.enable_x64(dtype == np.float64):
                values, charged = self._solve(layout, rows, mask.ravel())
            with np.errstate(over="ignore"):
                values = values.astype(dtype)
            return values.view(np.uint16).reshape(*mask.shape, width, -1), charged.reshape(mask.shape)

        shapes = (
            jax.ShapeDtypeStruct((*wanted.shape, width, dtype.itemsize // 2), jnp.uint16),
            jax.ShapeDtypeStruct(wanted.shape, bool),
        )
        sent = jax.lax.bitcast_convert_type(_without_derivative(points), jnp.uint16)
        bits, charged = jax.pure_callback(on_host, shapes, sent, wanted, vmap_method="broadcast_all")
        return split(jax.lax.bitcast_convert_type(bits, dtype), self._shapes), charged

    def _solve(self, layout: Shapes, rows: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the host: a row of outputs for each row of inputs, and which rows were computed just now."""
        values = np.full((len(rows), sum(map(math.prod, self._shapes.values()))), np.nan)
        charged = np.zeros(len(rows), bool)
        keys = {index: key_of(layout, rows[index]) for index in np.flatnonzero(wanted).tolist()}
        if not keys:
            return values, charged
        with self._lock, self._noting_errors(), self._watch.around_calls():
            new: dict[bytes, int] = {}
            for index, key in keys.items():
                if key not in self._known:
                    new.setdefault(key, index)
            if self._first_calls is not None:
                self._first_calls.expect(list(new))
            with contextlib.closing(self._batches.replies(layout, rows, list(new.values()))) as replies:
                for index, reply in replies:
                    self._take(Finished(keys[index], split(rows[index], layout), reply.without_nan()))
                    charged[index] = not reply.lost
            for index, key in keys.items():
                values[index] = self._known.get(key, np.nan)
                self._latest_failure = self._failures.get(key, self._latest_failure)
        return values, charged

    def _take(self, call: Finished) -> None:
        """Remember and record a finished call, and raise if the analysis cannot go on."""
        self._remember(*call)
        first_calls = self._first_calls
        if first_calls is not None and call.reply.error is not None:
            first_calls.hold(call)
            if first_calls.have_all_failed:
                for held in first_calls.held:
                    self._known.pop(held.key, None)
                self._first_calls = FirstCalls()
                raise RuntimeError(first_calls.message())
        else:
            self._first_calls = None
            for _, x, reply in [*first_calls.held, call] if first_calls else [call]:
                if self._journal is not None and not reply.lost:
                    self._journal.record(x, reply)
        if call.reply.lost and self.on_failure == "failure":
            raise RuntimeError(
                'A call could not be made. That is no collapse, so with on_failure="failure" the analysis has '
                f"stopped. {call.reply.error}"
            )

    @contextlib.contextmanager
    def _noting_errors(self) -> Iterator[None]:
        """Keep what stops the calls for ``interruptible``, since JAX passes on only the text of a callback's error."""
        try:
            yield
        except (KeyboardInterrupt, ValueError) as error:
            self._stopped_by = error
            raise

    def _inputs_among(self, x: dict[str, Any]) -> dict[str, Any]:
        """A journal may be from before the inputs were named."""
        return {name: value for name, value in x.items() if name in (self.inputs or x)} or x

    def _spot_check(self, calls: list[RecordedCall]) -> str:
        calls = [RecordedCall(self._inputs_among(x), outputs) for x, outputs in calls]
        return disagreement(calls, self._batches, at_once=self.workers or 1)

    def _forget(self) -> None:
        self._known.clear()
        self._failures.clear()
        self._latest_failure = None
        if self._first_calls is not None:
            self._first_calls = FirstCalls()

    def _remember(self, key: bytes, x: dict[str, Any], reply: Reply) -> None:
        self._failures.pop(key, None)
        if reply.outputs is not None:
            self._known[key] = np.concatenate([np.ravel(reply.outputs[name]) for name in self._shapes])
            return
        self._failures[key] = FailedCall(
            split(joined(x), layout_of(x)), str(reply.error)
        )  # a copy, not a view
        if not reply.lost:
            self._known[key] = np.array(np.nan)


class SolverSetup(NamedTuple):
    """The arguments of a ``BlackBox`` that can change a result, for a report. Unlike the box, they can be pickled."""

    function: Any
    inputs: Sequence[str] | None
    outputs: tuple[str, ...]
    timeout: float | None
    retries: int
    on_failure: OnFailure
    journal: os.PathLike[str] | None


def solver_setup(box: BlackBox) -> SolverSetup:
    journal = None if box._journal is None else box._journal.path
    batches = box._batches
    return SolverSetup(
        box.function,
        box.inputs,
        tuple(box._shapes),
        batches.timeout,
        batches.retries,
        box.on_failure,
        journal,
    )


def failure_note(model: Any, invalid_calls: Array | np.ndarray) -> str:
    """A black box's latest failure, for the warning about an estimate that met some."""
    if not isinstance(model, BlackBox) or model._latest_failure is None or not np.any(invalid_calls):
        return ""
    x, error = model._latest_failure
    note = f"\nAt {point_text(x)}: {error}\nThe BlackBox's .failures lists all {len(model._failures):,}."
    if model.on_failure == "ignore":
        note += (
            '\nDespite on_failure="ignore", these points count as invalid. The model also failed at every point '
            "tried close by, so its failures depend on the state."
        )
    return note


@contextlib.contextmanager
def interruptible(model: Any) -> Iterator[None]:
    """Raise a black box's Ctrl-C or refusal of its journal as itself, not as the error that JAX wraps it in."""
    if isinstance(model, BlackBox):
        model._stopped_by = None
    try:
        yield
    except Exception:
        if isinstance(model, BlackBox) and model._stopped_by is not None:
            raise model._stopped_by from None
        raise


@jax.custom_jvp
def _without_derivative(points: Array) -> Array:
    return points


@_without_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A BlackBox has no derivatives. Write the model in JAX, or take differences of estimates."
    )
