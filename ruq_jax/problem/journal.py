"""The file in which a black box records each finished call: JSON lines, under a header with the version."""

import json
import os
import pathlib
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ruq_jax.problem.solver_calls import Reply, Shapes

FORMAT, VERSION = "ruq-jax journal", 1
_SYNC_EVERY = 1.0  # seconds


def _line(entry: Mapping[str, Any]) -> bytes:
    return json.dumps(entry, default=lambda array: array.tolist()).encode() + b"\n"


class Journal:
    """A line is written whole as its call ends, so a kill can tear only the last, which reading drops."""

    def __init__(self, path: str | os.PathLike[str], shapes: Shapes) -> None:
        self._path, self._shapes = pathlib.Path(path).absolute(), shapes
        self._outputs = {name: list(shape) for name, shape in shapes.items()}
        self._header = _line({"format": FORMAT, "version": VERSION, "outputs": self._outputs})
        self._synced, self._writable = 0.0, True

    def replay(self) -> Iterator[tuple[dict[str, np.ndarray], Reply]]:
        """Each recorded input with its reply. After the last, the file is ready for ``record``."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a+b") as file:
            file.seek(0)
            header = file.readline(len(self._header) + 2**20)
            if header != self._header and self._header.startswith(header):  # new, or torn while being made
                file.write(self._header[len(header) :])
                return
            self._check_header(header)
            whole = len(header)
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):
                    file.truncate(whole)
                    return
                whole += len(line)
                if line.strip():
                    yield self._entry(number, line)

    def record(self, x: Mapping[str, Any], reply: Reply) -> None:
        """Append one call. A full disk costs the journal, but not the analysis."""
        if not self._writable:
            return
        outcome = {"outputs": reply.outputs} if reply.error is None else {"error": reply.error}
        try:
            with self._path.open("ab") as file:
                file.write((b"" if file.tell() else self._header) + _line({"x": x} | outcome))
                if time.monotonic() - self._synced > _SYNC_EVERY:
                    file.flush()
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
        except OSError as error:
            self._writable = False
            warnings.warn(f"The analysis goes on without its journal: {error}", RuntimeWarning, stacklevel=1)

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(f"{self._path} is not a journal, and is left untouched. Choose another file.")
        if header.get("version") != VERSION:
            raise ValueError(
                f"{self._path} is a journal of version {header.get('version')}, but this ruq-jax reads only "
                f"version {VERSION}. Upgrade it."
            )
        if header.get("outputs") != self._outputs:
            raise ValueError(
                f"{self._path} records the outputs {header.get('outputs')}, not {self._outputs}. "
                "Choose another file for this model."
            )

    def _entry(self, number: int, line: bytes) -> tuple[dict[str, np.ndarray], Reply]:
        try:
            entry = json.loads(line)
            x = {name: np.array(value, float) for name, value in entry["x"].items()}
            if "error" in entry:
                return x, Reply(error=str(entry["error"]))
            outputs = entry["outputs"]
            return x, Reply(
                {n: np.array(outputs[n], float).reshape(shape) for n, shape in self._shapes.items()}
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(
                f"Line {number} of the journal {self._path} is damaged. "
                "Delete that line; its call is then repeated."
            ) from None
