"""``Command``: an external program as a function, through template files."""

import collections
import os
import pathlib
import shutil
import signal
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

from ruq_jax.inputs.variable import unknown_name_message
from ruq_jax.solvers.calls import CallNotMade, RunningCall, describe, running_call
from ruq_jax.solvers.files import File, read_files
from ruq_jax.solvers.processes import STDERR, STDOUT, run_program
from ruq_jax.solvers.templates import Template

PathLike = str | os.PathLike[str]

_DEFAULT_FOLDER = "ruq-calls"
_LINES_SHOWN = 10
_BYTES_SHOWN = 700


class CommandError(RuntimeError):
    """The program ran and gave no result."""


class Command:
    """An external program as the function of a ``BlackBox``.

    Each call gets a fresh directory with the rendered ``templates`` and copies of ``files``. The program runs
    there without a shell, and what it prints goes to ``stdout.txt`` and ``stderr.txt``. The call returns
    ``read(directory)``.

    A call fails if the program's exit status is not 0, or if ``read`` raises. Its directory is then kept, and the
    error names it, with the exit status and the last lines of output. The ``timeout`` of the ``BlackBox`` and Ctrl-C
    end the program and its children.

    Args:
        arguments: The program and its arguments as a list, which is passed on as it is. The program is looked up
            among ``files``, then on the PATH or, if its name has a folder, from the present directory.
        templates: Jinja2 templates, which are written under their own file names. ``{{ load }}`` gives an input
            in at most 20 characters, ``{{ P[0] }}`` an element of a vector, and ``{{ 2 * load | field(8) }}`` as
            many digits of the product as fit into eight. Arithmetic is that of Python and NumPy.
        read: Takes the call's directory as a ``Path``, and returns a dict with the outputs.
        files: Files and folders to copy as they are, such as a mesh or a script.
        keep: A folder in which to make the directories and keep them all; True stands for ``ruq-calls``. By
            default they are made in the system's temporary folder, and only those of failed calls stay.

    Example:
        >>> import pathlib, sys, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     template = pathlib.Path(folder, "bar.py")
        ...     _ = template.write_text("print({{ load }} / 314)")
        ...     command = ruq.Command(
        ...         [sys.executable, "bar.py"],
        ...         templates=[template],
        ...         read=lambda directory: {"stress": float((directory / "stdout.txt").read_text())},
        ...     )
        >>> command({"load": 628.0})
        {'stress': 2.0}
    """

    def __init__(
        self,
        arguments: Sequence[PathLike],
        templates: PathLike | Sequence[PathLike] = (),
        read: Callable[[pathlib.Path], Mapping[str, Any]] | None = None,
        files: PathLike | Sequence[PathLike] = (),
        keep: bool | PathLike | None = False,
    ) -> None:
        self.arguments = _checked_arguments(arguments)
        if not callable(read):
            raise TypeError(
                "Command needs read=, a function that takes a call's directory and returns a dict of outputs."
            )
        self._read = read
        self._templates = [Template.read(path) for path in _paths(templates, "templates")]
        if self._templates and not any(template.placeholders for template in self._templates):
            raise ValueError(
                "No input would reach the program. Write placeholders into the templates, as in {{ load }}."
            )
        self._files = [file for path in _paths(files, "files") for file in read_files(path, path.name)]
        _require_distinct([one.name for one in self._templates] + [one.name for one in self._files])
        self._folder = _kept_folder(keep)
        self._origin = pathlib.Path.cwd()

    def __repr__(self) -> str:
        return f"Command({list(self.arguments)})"

    def identity_parts(self) -> dict[str, Any]:
        """What decides the outputs, for a journal or a checkpoint. The folders that hold the files do not."""
        return {
            "arguments": self.arguments,
            "read": self._read,
            "templates": sorted(template.name for template in self._templates),
            "files": sorted(file.name for file in self._files),
            **{f"the template {template.name}": template.source for template in self._templates},
            **{f"the file {file.name}": file.digest for file in self._files},
        }

    def check_inputs(self, names: Collection[str]) -> None:
        """Raise if a template has a placeholder that is none of these names."""
        for template in self._templates:
            for name in template.placeholders:
                if name not in names:
                    raise ValueError(f"In the template {template.name}: {unknown_name_message(name, names)}")

    def __call__(self, x: Mapping[str, Any]) -> Mapping[str, Any]:
        """Run the program for one point."""
        self.check_inputs(x)
        call = running_call()
        directory = self._new_directory()
        try:
            self._write_inputs(directory, x)
            outputs = self._outputs(directory, self._run(directory, call), call)
        except (CallNotMade, KeyboardInterrupt):
            self._discard(directory)
            raise
        self._discard(directory)
        return outputs

    def _new_directory(self) -> pathlib.Path:
        try:
            if self._folder is not None:
                self._folder.mkdir(parents=True, exist_ok=True)
            return pathlib.Path(tempfile.mkdtemp(prefix="ruq-call-", dir=self._folder))
        except OSError as error:
            raise CallNotMade(f"The call's directory could not be made. {describe(error)}") from error

    def _discard(self, directory: pathlib.Path) -> None:
        if self._folder is None:
            shutil.rmtree(directory, ignore_errors=True)

    def _write_inputs(self, directory: pathlib.Path, x: Mapping[str, Any]) -> None:
        name = ""
        try:
            for template in self._templates:
                name = template.name
                (directory / name).write_bytes(template.render(x))
            for file in self._files:
                name = file.name
                file.copy_into(directory)
        except Exception as error:
            raise CallNotMade(f"{name} could not be written. {describe(error)}") from error

    def _run(self, directory: pathlib.Path, call: RunningCall) -> int | None:
        """The exit status, or None after a timeout."""
        try:
            status = run_program([self._program(directory), *self.arguments[1:]], directory, call.should_stop)
        except OSError as error:
            raise CallNotMade(
                f"The program {self.arguments[0]!r} could not be started: {error.strerror}."
            ) from error
        if status is None and call.is_cancelled():
            raise CallNotMade("The call was cancelled.")
        return status

    def _program(self, directory: pathlib.Path) -> str:
        name = self.arguments[0]
        if (directory / name).is_file():
            return str(directory / name)
        return self._located(name)

    def _located(self, name: str) -> str:
        """A name with a folder counts from where the ``Command`` was made. A bare one is left to the PATH."""
        return str(self._origin / name) if os.path.dirname(name) else name

    def _outputs(self, directory: pathlib.Path, status: int | None, call: RunningCall) -> Mapping[str, Any]:
        program = pathlib.Path(self.arguments[0]).name
        if status is None:
            raise TimeoutError(
                _report(f"no result after {call.timeout:g} s, so {program} was ended", directory)
            )
        if status:
            raise CommandError(_report(f"{program} ended with {_status_text(status)}", directory))
        try:
            return call.checked(self._read(directory))
        except Exception as error:
            cause = f"{program} ended with exit status 0, but read failed ({describe(error)[:300]})"
            raise CommandError(_report(cause, directory)) from error


class CommandSetup(NamedTuple):
    """What a ``Command`` runs, for a report.

    Attributes:
        arguments: The program and its arguments.
        program: The program's file on this machine, or None if it is among ``files`` or cannot be found.
        templates: The templates, as they were read.
        files: The files and folders that each call gets, as they were read.
        read: The function that reads the outputs.
    """

    arguments: tuple[str, ...]
    program: str | None
    templates: list[Template]
    files: list[File]
    read: Callable[..., Any]


def setup_of(command: Command) -> CommandSetup:
    name = command.arguments[0]
    is_copied = os.path.normpath(name) in [one.name for one in (*command._templates, *command._files)]  # type: ignore[attr-defined]
    program = None if is_copied else shutil.which(command._located(name))
    return CommandSetup(command.arguments, program, command._templates, command._files, command._read)


def _checked_arguments(arguments: Any) -> tuple[str, ...]:
    if isinstance(arguments, str | bytes) or not isinstance(arguments, Sequence) or not arguments:
        raise TypeError(
            f'arguments must be a list such as ["ccx", "-i", "beam"], not {arguments!r}. No shell is involved.'
        )
    for argument in arguments:
        if not isinstance(argument, str | os.PathLike):
            raise TypeError(f"Each of the arguments must be a string or a path, but one is {argument!r}.")
    return tuple(map(os.fspath, arguments))


def _paths(given: Any, label: str) -> list[pathlib.Path]:
    try:
        if isinstance(given, Mapping):
            raise TypeError
        listed = [given] if isinstance(given, str | os.PathLike) else list(given)
        return [pathlib.Path(os.path.abspath(path)) for path in listed]
    except TypeError:
        raise TypeError(f"{label} must be a list of paths, not {given!r}.") from None


def _require_distinct(names: list[str]) -> None:
    for name, count in collections.Counter([*names, STDOUT, STDERR]).items():
        if count > 1:
            raise ValueError(
                f"A call's directory would hold two files named {name}. It gets the templates and the files under "
                f"their own names, and the program's output as {STDOUT} and {STDERR}."
            )


def _kept_folder(keep: Any) -> pathlib.Path | None:
    if keep is None or keep is False:
        return None
    if keep is not True and not isinstance(keep, str | os.PathLike):
        raise TypeError(f"keep must be True, False or a folder, not {keep!r}.")
    return pathlib.Path(_DEFAULT_FOLDER if keep is True else keep).absolute()


def _status_text(status: int) -> str:
    if -status in signal.valid_signals():
        return f"exit status {status} ({signal.strsignal(-status)})"
    return f"exit status {status}"


def _report(cause: str, directory: pathlib.Path) -> str:
    lines = [f"{cause}. Its directory is kept: {directory}"]
    for name in (STDOUT, STDERR):
        if last := _last_lines(directory / name):
            lines += [f"The end of {name}:", *(f"  {line}" for line in last)]
    return "\n".join(lines)


def _last_lines(path: pathlib.Path) -> list[str]:
    try:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - _BYTES_SHOWN, 0))
            text = file.read(_BYTES_SHOWN).decode(errors="replace")
    except OSError:  # The program may have removed it.
        return []
    return [line.rstrip() for line in text.splitlines() if line.strip()][-_LINES_SHOWN:]
