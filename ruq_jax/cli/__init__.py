"""The ``ruq`` command."""

import argparse
import contextlib
import gc
import os
import pathlib
import sys
import traceback
import warnings
from collections.abc import Sequence

import jax

from ruq_jax.cli.arguments import parser
from ruq_jax.cli.output import Output, note
from ruq_jax.compilation.cache import disable_cache, enable_cache
from ruq_jax.results.status import EstimateWarning

_NOT_OK = 1
_ERROR = 2
_INTERRUPTED = 130
# Remedies in the library's messages that the command offers as options.
_AS_OPTIONS = {
    "Give it with pod=.": "Name its function with --pod.",
    'as in read_measurements(path, time="year")': "as in --time-column year",
    "or its name as time=.": "or its name as --time.",
    'time_zero="1990-07-01"': "--time-zero 1990-07-01",
    "with decimal=.": "with --decimal.",
    "with sheet=,": "with --sheet,",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status: 0, 1 if a run did not succeed, or 2 after an error."""
    if argv is None:  # The process is ours. Its imports live to the end, so no collection need visit them.
        gc.freeze()
    options = parser().parse_args(argv)
    options.words = list(sys.argv[1:] if argv is None else argv)
    output = Output(sys.stdout, options.json)
    try:
        _configure(options)
        # Whatever a model prints must not get into the report or the JSON.
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.simplefilter("ignore", EstimateWarning)  # The report says the same.
            warnings.showwarning = lambda message, *_, **__: note(f"warning: {_with_options(str(message))}")
            return 0 if options.command(options, output) else _NOT_OK
    except KeyboardInterrupt:
        resumable = getattr(options, "checkpoint", None)
        note("interrupted" + ("; the same command resumes from the checkpoint" if resumable else ""))
        return _INTERRUPTED
    except BrokenPipeError:  # As under `ruq list | head`. Python would complain again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _ERROR
    except Exception as error:
        if options.traceback:
            traceback.print_exc()
        else:
            problems = getattr(options, "problems", [getattr(options, "problem", "")])
            note(f"error: {_explained(error, problems)}")
        return _ERROR


def _configure(options: argparse.Namespace) -> None:
    """Set what the library leaves to its caller: the precision, the cache and the hosts."""
    jax.config.update("jax_enable_x64", not getattr(options, "float32", False))
    disable_cache()
    if getattr(options, "no_cache", False):
        jax.config.update("jax_enable_compilation_cache", False)
    elif jax.config.values["jax_compilation_cache_dir"]:
        # The user has chosen JAX's own cache, which by default leaves out programs as small as the stages.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    else:
        enable_cache()
    if getattr(options, "distributed", False):
        jax.distributed.initialize()


def _with_options(message: str) -> str:
    for keyword, option in _AS_OPTIONS.items():
        message = message.replace(keyword, option)
    return message


def _explained(error: BaseException, problems: Sequence[str]) -> str:
    """The message, after the line of the user's file that led to it."""
    if isinstance(error, OSError) and error.filename and error.strerror:
        message = f"{error.filename}: {error.strerror}."
    elif isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError) and str(error):
        message = _with_options(str(error))
    else:
        message = f"{type(error).__name__}: {error}"
    # `compare` names the pair in a note. JAX's own notes are about tracebacks.
    message = " ".join(
        [message, *(text for text in getattr(error, "__notes__", ()) if text.startswith("This concerns"))]
    )
    frames = traceback.extract_tb(error.__traceback__)
    for problem in problems:
        source = pathlib.Path(problem.partition(".py:")[0].removesuffix(".py") + ".py")
        lines = [
            frame.lineno for frame in frames if pathlib.Path(frame.filename).resolve() == source.resolve()
        ]
        if lines:
            return f"{source}, line {lines[-1]}: {message}"
    return message
