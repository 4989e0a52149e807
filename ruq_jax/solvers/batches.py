"""A black box's points as the tasks of single or vectorised calls."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Generator

import jax
import numpy as np

from ruq_jax.solvers.calls import Reply, Shapes, Task
from ruq_jax.solvers.command import Command
from ruq_jax.solvers.executors import Runner
from ruq_jax.solvers.layouts import split

Replies = Generator[tuple[int, Reply], None, None]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Batches:
    """How the solver is called. ``BlackBox`` describes the settings.

    Attributes:
        runner: Where the calls run.
        shapes: The outputs at one point.
        isolates_errors: Whether the points of a batch that raises are called again singly, also without retries.
    """

    runner: Runner
    shapes: Shapes
    vectorized: bool
    batch_size: int | None
    timeout: float | None
    retries: int
    isolates_errors: bool

    def replies(self, layout: Shapes, rows: np.ndarray, indices: list[int]) -> Replies:
        """The index and the reply of each of these rows, as it is finished."""
        size = self._points_a_call(len(indices))
        if size == 1:
            yield from self._in_batches(layout, rows, indices, 1, self.retries)
            return
        failed = []
        with contextlib.closing(self._in_batches(layout, rows, indices, size, 0)) as replies:
            for index, reply in replies:
                needs_own_call = reply.error is not None and self.isolates_errors
                if needs_own_call or (self.retries and reply.has_failed):
                    failed.append(index)
                else:
                    yield index, reply
        yield from self._in_batches(layout, rows, sorted(failed), 1, max(self.retries - 1, 0))

    def _in_batches(
        self, layout: Shapes, rows: np.ndarray, indices: list[int], size: int, retries: int
    ) -> Replies:
        if not indices:
            return
        batches = [indices[start : start + size] for start in range(0, len(indices), size)]
        function = self.runner.function_to_call()
        is_command = isinstance(self.runner.function, Command)
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        tasks = []
        for batch in batches:
            leading = (len(batch),) if self.vectorized else ()
            shapes = {name: (*leading, *shape) for name, shape in self.shapes.items()}
            x = split(rows[batch].reshape(*leading, -1), layout)
            tasks.append(Task(function, x, shapes, self.timeout, retries, is_command, x64))
        with contextlib.closing(self.runner.replies(tasks)) as replies:
            for number, reply in replies:
                for position, index in enumerate(batches[number]):
                    if reply.outputs is None:
                        yield index, reply
                    else:
                        own = {n: v[position] if self.vectorized else v for n, v in reply.outputs.items()}
                        yield index, Reply(own)

    def _points_a_call(self, count: int) -> int:
        if not self.vectorized:
            return 1
        shares = 4 * (os.cpu_count() or 1) if self.runner.is_parallel else 1
        return self.batch_size or max(math.ceil(count / shares), 1)
