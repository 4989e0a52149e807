"""The file in which a black box records each finished call: JSON lines under a header."""

import json
import os
import pathlib
import shutil
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ruq_jax.atomic import replacing
from ruq_jax.compilation.identity import Fingerprint, Identity, differences, unchanged
from ruq_jax.solvers.calls import Reply, Shapes

FORMAT = "ruq-jax journal"
VERSION = 2
_SECONDS_BETWEEN_SYNCS = 1.0
_LONGEST_HEADER = 2**24


def _line(entry: Mapping[str, Any]) -> bytes:
    return json.dumps(entry, default=lambda array: array.tolist()).encode() + b"\n"


class Snapshot(NamedTuple):
    """A solver at one moment, in the two forms that a header holds."""

    identity: Identity
    fingerprint: Fingerprint


class Journal:
    """The calls of one solver. A line is written whole as its call ends, so a kill can tear only the last.

    Opening an existing journal changes nothing in it, unless another solver is accepted. A worker process that
    imports the user's script opens it too, while the main process is writing.

    The header names the solver twice. ``solver`` is its identity, which is compared when the journal is opened, and
    so leaves out variables that are set after that. ``solver_in_use`` is its fingerprint at the first call; older
    journals lack it. Both leave out what the calls themselves change.

    Attributes:
        path: The file.
        calls: The number of calls recorded.
        accepted_calls: How many of them were made before the latest ``accept_changed_solver``.
        accepts_any_solver: Whether the solver is to be adopted unchecked at its first use.
    """

    def __init__(self, path: str | os.PathLike[str], shapes: Shapes, solver: Identity) -> None:
        self.path = pathlib.Path(path).absolute()
        self.calls = 0
        self.accepted_calls = 0
        self.accepts_any_solver = False
        self._shapes = shapes
        self._outputs = {name: list(shape) for name, shape in shapes.items()}
        self._solver_when_opened = solver
        self._solver = solver
        self._solver_in_use: Identity | None = None
        self._version = VERSION
        self._header_is_current = True
        self._torn_at: int | None = None
        self._last_sync = 0.0
        self._writable = True

    def _header(self) -> bytes:
        header = {"format": FORMAT, "version": VERSION, "outputs": self._outputs, "solver": self._solver}
        return _line(header | {"solver_in_use": self._solver_in_use, "accepted_calls": self.accepted_calls})

    def replay(self, accept_changed_solver: bool) -> Iterator[tuple[dict[str, np.ndarray], Reply]]:
        """Each recorded input with its reply. After the last, the file is ready for ``record``."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a+b") as file:
            file.seek(0)
            header = file.readline(_LONGEST_HEADER)
            if _is_unfinished(header):
                file.truncate(0)
                file.write(self._header())
                return
            recorded = self._checked_header(header)
            whole = len(header)
            for number, line in enumerate(file, 2):
                if not line.endswith(b"\n"):
                    self._torn_at = whole
                    break
                whole += len(line)
                if line.strip():
                    self.calls += 1
                    yield self._entry(number, line)
        if self.calls:
            self._check_solver(recorded, accept_changed_solver)
        else:
            self._header_is_current = False

    def entries(self) -> list[tuple[dict[str, np.ndarray], Reply]]:
        """The calls that the file holds now, in order. Unlike ``replay``, this changes and checks nothing."""
        if not self.path.exists():
            return []
        with self.path.open("rb") as file:
            lines = list(enumerate(file, 1))[1:]
        return [self._entry(number, line) for number, line in lines if line.endswith(b"\n") and line.strip()]

    def _check_solver(self, header: dict[str, Any], accept_changed_solver: bool) -> None:
        self.accepts_any_solver = accept_changed_solver
        self.accepted_calls = self.calls if accept_changed_solver else header.get("accepted_calls", 0)
        self._version = header["version"]
        changes = differences(header.get("solver") or {}, self._solver)
        if self._version == 1:
            warnings.warn(
                f"The journal {self.path} is of version 1, which does not say what solver wrote it. The next "
                "new call records this one.",
                stacklevel=4,
            )
        elif accept_changed_solver:
            if changes:
                self._update_header()
            owner = f"the changed solver, which differs in {changes}" if changes else "this solver, unchecked"
            warnings.warn(
                f"The journal {self.path} now belongs to {owner}. Remove accept_changed_solver, so that later "
                "changes are noticed.",
                stacklevel=4,
            )
        else:
            self._refuse(changes)
            self._solver, self._solver_in_use = header["solver"], header.get("solver_in_use")

    def _refuse(self, changes: str) -> None:
        if changes:
            raise ValueError(
                f"The journal {self.path} was written by another solver, which differs in {changes}. Choose "
                "another file. If the change cannot alter any output, pass accept_changed_solver=True once."
            )

    def adopt(self, present: Snapshot) -> None:
        """Take the solver as it is at its first use for the one that made the calls."""
        self._solver = unchanged(self._solver_when_opened, present.identity)
        self._solver_in_use = present.fingerprint.parts
        self._header_is_current = False
        if self.accepts_any_solver and self._version > 1:
            self._append(b"")
        self.accepts_any_solver = False

    def check_before_calls(self, present: Snapshot) -> None:
        """Raise if a part has changed since the journal was opened. That much is clear without a call."""
        stored = {name: value for name, value in (self._solver_in_use or {}).items() if name in self._solver}
        self._refuse(differences(stored, present.fingerprint.parts))

    def check_after_calls(self, before: Snapshot, after: Snapshot) -> None:
        """Raise if any other part or entry has changed, given the solver before and after calls were repeated.

        Only after a call does a dict or an array hold what every call writes into it alike.
        """
        if self._solver_in_use is None:
            self.adopt(before)
        else:
            present = after.fingerprint.hashes
            settings = present.keys() - before.fingerprint.changed_in(after.fingerprint)
            stored = {name: value for name, value in self._solver_in_use.items() if name in settings}
            self._refuse(differences(stored, present))
        self.leave_out_state(before, after)

    def leave_out_state(self, before: Snapshot, after: Snapshot) -> None:
        """Stop comparing what the solver's own calls have changed, but keep the other entries of such a part."""
        state = before.identity.keys() - unchanged(before.identity, after.identity).keys()
        solver = {name: value for name, value in self._solver.items() if name not in state}

        state = before.fingerprint.changed_in(after.fingerprint)
        in_use = dict(self._solver_in_use or {})
        for part in sorted(state & in_use.keys()):
            in_use |= before.fingerprint.entries.get(part, {})
        in_use = {name: value for name, value in in_use.items() if name not in state}

        if (solver, in_use) != (self._solver, self._solver_in_use):
            self._solver, self._solver_in_use = solver, in_use
            self._header_is_current = False
            self._append(b"")

    def record(self, x: Mapping[str, Any], reply: Reply) -> None:
        """Append one call."""
        outcome = {"outputs": reply.outputs} if reply.error is None else {"error": reply.error}
        self._append(_line({"x": x} | outcome))
        self.calls += 1

    def _append(self, line: bytes) -> None:
        """A full disk costs the journal, but not the analysis."""
        if not self._writable:
            return
        try:
            if self.path.exists() and not (self._header_is_current and self._torn_at is None):
                self._update_header()
            with self.path.open("ab") as file:
                file.write(line if file.tell() else self._header() + line)
                if time.monotonic() - self._last_sync > _SECONDS_BETWEEN_SYNCS:
                    file.flush()
                    os.fsync(file.fileno())
                    self._last_sync = time.monotonic()
        except OSError as error:
            self._writable = False
            warnings.warn(f"The analysis goes on without its journal: {error}", RuntimeWarning, stacklevel=1)

    def _update_header(self) -> None:
        """Put the whole lines of the file under the present header."""
        if self._torn_at is not None:
            os.truncate(self.path, self._torn_at)
            self._torn_at = None
        with replacing(self.path) as new, self.path.open("rb") as old:
            old.readline()
            new.write(self._header())
            shutil.copyfileobj(old, new)
        self._header_is_current = True

    def _checked_header(self, line: bytes) -> dict[str, Any]:
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError(f"{self.path} is not a journal, and is left untouched. Choose another file.")
        if header.get("version") not in range(1, VERSION + 1):
            raise ValueError(
                f"{self.path} is a journal of version {header.get('version')}, but this ruq-jax reads only "
                f"up to version {VERSION}. Upgrade it."
            )
        if header.get("outputs") != self._outputs:
            raise ValueError(
                f"{self.path} records the outputs {header.get('outputs')}, not {self._outputs}. "
                "Choose another file for this model."
            )
        names_solver = (
            isinstance(header.get("solver"), dict)
            and isinstance(header.get("solver_in_use"), dict | None)
            and isinstance(header.get("accepted_calls", 0), int)
        )
        if header["version"] > 1 and not names_solver:
            raise ValueError(f"The header of the journal {self.path} is damaged: it names no solver.")
        return header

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
                f"Line {number} of the journal {self.path} is damaged. "
                "Delete that line; its call is then repeated."
            ) from None


def _is_unfinished(header: bytes) -> bool:
    """Whether the file is new, or a kill came while its header was being written."""
    start = _line({"format": FORMAT})[:-2]
    return not header.endswith(b"\n") and (header.startswith(start) or start.startswith(header))
