"""How long a user waits: for first estimates, gradients and studies, for edited models, and for Ctrl-C.

With --baseline, another commit of this repository does the same work in the same run. Each group of rows has a process
of its own, which starts with an empty cache unless the row says otherwise.
"""

import argparse
import compileall
import json
import math
import pathlib
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence

from experiments.benchmark import timing
from experiments.common import header, row

_ROOT = pathlib.Path(__file__).parents[2]
_PREAMBLE = """
import json, sys, time
begun = time.perf_counter()
root, cache, method, most_seconds = sys.argv[1:]
sys.path[:0] = [root, root + "/kernels"]
import jax
import numpy as np
import ruq_jax as ruq
jax.config.update("jax_enable_x64", True)
ruq.enable_cache(cache)
KEY, Method, found = jax.random.key(0), getattr(ruq, method), {}

def timed(name, work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    found[name] = time.perf_counter() - start
    return found[name]

def parabola(height=5.0, curvature=0.5):
    return ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: height - x["u"][1] - curvature * (x["u"][0] - 0.1) ** 2)

def log_pf(height):
    return ruq.estimate(KEY, parabola(height), Method()).log_pf

def study(problem, runs=1000, **settings):
    return ruq.replicate(KEY, problem, Method(**settings), runs=runs, progress=False).results.log_pf
"""
_SCRIPTS = {
    "estimate": """
timed("estimate", lambda: log_pf(5.0))
timed("edited estimate", lambda: log_pf(4.5))
""",
    "gradient": 'timed("gradient", lambda: jax.grad(log_pf)(5.0))',
    "vmap": 'timed("vmap", lambda: jax.vmap(log_pf)(np.linspace(4, 6, 50)))',
    "sweep": """
# The second takes the strategy of the first. In some runs the third takes another, which has stages of its own.
models = [parabola(), parabola(5.2, 0.55), parabola(4.5, 0.4)]
seconds = []
for target_cov in (0.02, 0.01, 0.03, 0.05, 0.1):
    for model in models:
        if len(seconds) < 3 or sum(seconds) < float(most_seconds):
            seconds.append(timed("sweep", lambda: study(model, target_cov=target_cov)))
found |= {"study": seconds[0], "edited study": seconds[1], "other strategy": seconds[2]}
found |= {"sweep": sum(seconds), "studies": len(seconds)}
""",
    "cached": """
study(parabola())
found["cached"] = time.perf_counter() - begun
""",
    "conditional": """
truss = ruq.catalog.get("truss_conditional").problem
for name, allowance in (("conditional", 0.0), ("edited conditional", 0.001)):
    edited = ruq.Problem(truss.inputs, lambda x, allowance=allowance: truss.limit_state(x) + allowance, truss.model)
    timed(name, lambda: ruq.conditional(KEY, edited, on=["E1", "A1", "E2", "A2"], progress=False).log_pf)
""",
    "large": """
timed("large", lambda: study(parabola(), 100_000))
timed("large again", lambda: study(parabola(), 20_000))
""",
}
_LONG_WORK = """
print("started", flush=True)
try:
    study(parabola(), target_cov=1e-6, max_calls=2**30)
except KeyboardInterrupt:
    print("stopped", flush=True)
    raise SystemExit
"""
_ROWS = {
    "estimate": "First estimate, empty cache, s",
    "edited estimate": "An estimate of an edited model, s",
    "gradient": "First gradient of an estimate, s",
    "vmap": "First vmap over 50 thresholds, s",
    "study": "First study of 1,000 runs, s",
    "edited study": "That of an edited model, s",
    "other strategy": "That of a model on which Auto needs a further strategy, s",
    "cached": "The first again, in a new process with the cache, import included, s",
    "sweep": "Five values of target_cov on three models, 1,000 runs each, s",
    "conditional": "First conditional study of the truss, 1,000 draws, s",
    "edited conditional": "That of an edited model, conditional, s",
    "large": "First study of 100,000 runs, s",
    "large again": "20,000 more, s",
    "interrupt": "From Ctrl-C to the end of a long study, worst of three, s",
}
_STUDIES_IN_A_SWEEP = 15


def _command(
    script: str, root: pathlib.Path, cache: str, method: str, most_seconds: float = math.inf
) -> list[str]:
    return [
        "-c",
        f"{_PREAMBLE}{script}\nprint(json.dumps(found))",
        str(root),
        cache,
        method,
        str(most_seconds),
    ]


def measure(
    group: str, root: pathlib.Path, options: argparse.Namespace, most_seconds: float = math.inf
) -> dict[str, float]:
    """The figures of the release in ``root``. A sweep is cut short after ``most_seconds``."""
    found = {}
    with tempfile.TemporaryDirectory() as cache:
        for script in (group, "cached") if group == "sweep" else (group,):
            command = _command(
                _SCRIPTS[script], root, cache, "MonteCarlo" if options.quick else "Auto", most_seconds
            )
            # An installed package has its bytecode, so the first process must be allowed to leave it.
            printed = timing.confined(command, timing.cores()[: options.cores], PYTHONDONTWRITEBYTECODE="")
            found |= json.loads(printed.splitlines()[-1])
    return found


def _seconds_to_stop(wait: float) -> float:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, *_command(_LONG_WORK, _ROOT, cache, "Auto")]
        # A shell starts a background job with this signal ignored.
        heed = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=heed) as child:
            child.stdout.readline()
            time.sleep(wait)
            start = time.perf_counter()
            child.send_signal(signal.SIGINT)
            if child.stdout.readline().strip() != "stopped":
                raise RuntimeError("The long study did not end with a KeyboardInterrupt.")
            return time.perf_counter() - start


def _print_rows(present: dict[str, float], baseline: dict[str, float]) -> None:
    for name in (name for name in _ROWS if name in present):
        before = ratio = ""
        if name in baseline:
            before, ratio = f"{baseline[name]:.1f}", f"{present[name] / baseline[name]:.2f}"
        if name == "sweep" and baseline.get("studies", _STUDIES_IN_A_SWEEP) < _STUDIES_IN_A_SWEEP:
            before, ratio = (
                f"{before} for the first {baseline['studies']} of {_STUDIES_IN_A_SWEEP}",
                f"below {ratio}",
            )
        row(_ROWS[name], before, f"{present[name]:.1f}", ratio)


def main(argv: Sequence[str] | None = None) -> None:
    groups = [*(name for name in _SCRIPTS if name != "cached"), "interrupt"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    parser.add_argument("--baseline", help="the commit to compare with, such as 5654e59 for 0.2.0")
    parser.add_argument(
        "--patience", type=float, default=math.inf, help="stop the baseline's sweep at this multiple of ours"
    )
    parser.add_argument("--cores", type=int, default=2, help="cores for each process")
    parser.add_argument("--quick", action="store_true", help="two small estimates, to check the script")
    options = parser.parse_args(argv)
    timing.describe_machine(options.quick)
    header("Work", "Baseline", "This release", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        _print_groups(options, options.baseline and _export(options.baseline, pathlib.Path(folder)))


def _export(commit: str, folder: pathlib.Path) -> pathlib.Path:
    archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, stdout=subprocess.PIPE, check=True)
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    compileall.compile_dir(folder, quiet=2)  # An installed package has its bytecode.
    return folder


def _print_groups(options: argparse.Namespace, baseline: pathlib.Path | None) -> None:
    for group in ["estimate"] if options.quick else options.only:
        if group == "interrupt":
            _print_rows({group: max(map(_seconds_to_stop, (1, 4, 12)))}, {})
            continue
        present = measure(group, _ROOT, options)
        most_seconds = options.patience * present.get("sweep", 1)
        _print_rows(present, measure(group, baseline, options, most_seconds) if baseline else {})


if __name__ == "__main__":
    main()
