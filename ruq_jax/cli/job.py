"""All that the options ask for, read and checked before any work starts."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ruq_jax.atomic import check_destination
from ruq_jax.cli.loading import Loaded, load_problem, parse_method
from ruq_jax.cli.output import note
from ruq_jax.cli.reporting import origin_of, particulars_of
from ruq_jax.driver.method import Method
from ruq_jax.estimate import DEFAULT_METHOD
from ruq_jax.io.files import load
from ruq_jax.io.measurements import read_stages
from ruq_jax.problem.problem import Problem
from ruq_jax.problem.repairs import Repair
from ruq_jax.report.figures import require_matplotlib
from ruq_jax.report.particulars import Particulars
from ruq_jax.report.repetition import Origin
from ruq_jax.request_checks import check_request
from ruq_jax.studies.lifetime import DEFAULT_METHOD as LIFETIME_METHOD
from ruq_jax.studies.service_life.checks import check_time_origin, checked_times
from ruq_jax.studies.study import Study, checked_reference

# An option that would have no effect without another is refused, since its user expects one.
_NEEDS = {
    "time": "times",
    "time_column": "measurements",
    "at": "measurements",
    "time_zero": "time_column",
    "renewed": "times",
    "reference_period": "times renewed",
    "survived": "times",
    "repaired": "times",
    "curve": "times",
    "pod": "measurements",
    "title": "report",
    "author": "report",
    "checker": "report",
    "notes": "report",
}
# Without --times these change no number, but a report states them.
_STATED_IN_A_REPORT = ("renewed", "reference_period")


@dataclasses.dataclass(frozen=True)
class Job:
    stages: dict[str, Problem]
    method: Method
    reference: Any
    warm_start: Any
    record: dict[str, Any]
    origin: Origin | None
    particulars: Particulars

    @classmethod
    def of(cls, options: Namespace) -> "Job":
        check_combinations(options)
        check_destinations(options)
        is_over_time = _is_given(options, "times")
        default = LIFETIME_METHOD if is_over_time else DEFAULT_METHOD
        method = default if options.method is None else parse_method(options.method)
        loaded = load_problem(options.problem)
        entry = loaded.entry
        stages = dict(stages_of(loaded, options))
        reference = getattr(options, "reference", None)
        if reference is None and options.measurements is None and not is_over_time:
            reference = entry.reference
        if reference is not None:
            reference = checked_reference(reference, entry.problem.shape)
        warm_start = None if options.warm_start is None else load(options.warm_start)
        record = {"problem": options.problem, "seed": options.seed, "reference": reference}
        origin = origin_of(loaded, options) if _is_given(options, "report") else None
        particulars = particulars_of(loaded, options, f"Reliability assessment of {options.problem}")
        job = cls(stages, method, reference, warm_start, record, origin, particulars)
        if is_over_time:
            check_time_origin(
                job.problem, checked_times(options.times)
            )  # Before the stage without data runs.
        else:
            job._check_estimate(options.seed)
        return job

    def _check_estimate(self, seed: int) -> None:
        example = self.warm_start[0] if isinstance(self.warm_start, Study) else self.warm_start
        observations = self.problem.observations
        check_request(stage_key(seed), self.problem, self.method, example)
        if example is not None and example.observation_count >= max(len(observations), 1):
            note(
                f"warning: the warm start had {example.observation_count} observations, and this problem has "
                f"{len(observations)}. A warm start carries no data: list the earlier ones too."
            )

    @property
    def problem(self) -> Problem:
        """The problem with all its data."""
        return list(self.stages.values())[-1]


def stage_key(seed: int, stage: int = 0) -> jax.Array:
    """The first stage has ``jax.random.key(seed)``, so that Python gives the same numbers."""
    return jax.random.wrap_key_data(jax.device_put(np.array([stage, seed], np.uint32)), impl="threefry2x32")


def _is_given(options: Namespace, name: str) -> bool:
    return getattr(options, name, None) is not None


def check_combinations(options: Namespace) -> None:
    reports_one_time = _is_given(options, "report") and not _is_given(options, "times")
    for name, needed in _NEEDS.items():
        if reports_one_time and name in _STATED_IN_A_REPORT:
            continue
        for other in needed.split():
            if _is_given(options, name) and not _is_given(options, other):
                raise ValueError(f"--{name.replace('_', '-')} needs --{other.replace('_', '-')}.")
    if _is_given(options, "times") and _is_given(options, "warm_start"):
        raise ValueError("An analysis with --times cannot take a --warm-start.")


def stages_of(loaded: Loaded, options: Namespace, pod: Any = None) -> Iterator[tuple[str, Problem]]:
    """``pod`` serves the table's detections unless an option names another. Repairs belong to every stage."""
    problem = loaded.entry.problem
    if getattr(options, "time", None) in problem.inputs.names:
        problem = problem.replace(time=options.time)
    if _is_given(options, "repaired"):
        problem = problem.observe(Repair(time=time) for time in options.repaired)
    yield "as given" if problem.observations else "prior", problem
    if options.measurements is not None:
        reading = {name: getattr(options, name) for name in ("decimal", "encoding", "sheet")}
        reading["time"] = getattr(options, "time_column", None)
        reading["time_zero"] = getattr(options, "time_zero", None)
        reading["at"] = options.at
        reading["pod"] = pod if options.pod is None else loaded.definition(options.pod, "--pod")
        for label, observations in read_stages(options.measurements, problem, **reading).items():
            problem = problem.observe(observations)
            yield f"stage {label}", problem


def check_destinations(options: Namespace) -> None:
    """A long run must not end at a file that cannot be written, or destroy one that was its input."""
    taken = {
        path.resolve(): name
        for name in ("measurements", "file")
        if (path := getattr(options, name, None)) is not None
    }
    for name in ("save", "csv", "plot", "report"):
        if (path := getattr(options, name, None)) is None:
            continue
        check_destination(path)
        replaces_start = name != "save" and path == getattr(options, "warm_start", None)
        if path.suffix == ".py" or replaces_start or taken.setdefault(path.resolve(), name) != name:
            raise ValueError(f"--{name} would overwrite {path}, which has another use. Choose another name.")
    if _is_given(options, "plot"):
        require_matplotlib("--plot")
        if options.plot.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps"):
            raise ValueError(f"--plot needs a name that ends in .png, .pdf or .svg, not {options.plot}.")
    if _is_given(options, "report"):
        require_matplotlib("--report")
        if options.report.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"--report needs a name that ends in .html, not {options.report}.")
