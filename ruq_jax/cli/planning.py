"""``ruq plan``: the plan for a problem's file, from its inspections so far."""

import functools
from argparse import Namespace

from ruq_jax import plots
from ruq_jax.cli.commands import write_files
from ruq_jax.cli.job import check_combinations, check_destinations, stage_key, stages_of
from ruq_jax.cli.loading import Loaded, load_problem
from ruq_jax.cli.output import Output
from ruq_jax.cli.records import plan_record
from ruq_jax.cli.reporting import origin_of, particulars_of
from ruq_jax.planning.inspection import Inspection
from ruq_jax.planning.plan_inspections import plan_inspections
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.page import write_report

# The options that are arguments of ``plan_inspections`` under the same name.
_ARGUMENTS = (
    *(
        "repair_cost",
        "failure_cost",
        "discount_rate",
        "campaign_cost",
        "components",
        "needed",
        "shared",
        "min_beta",
    ),
    *("time", "renewed", "reference_period", "survived"),
)


def plan(options: Namespace, output: Output) -> bool:
    check_combinations(options)
    check_destinations(options)
    loaded = load_problem(options.problem)
    inspection = _inspection(loaded, options.inspection)
    *_, (_, problem) = stages_of(loaded, options, inspection.pod)
    origin = None if options.report is None else origin_of(loaded, options)
    particulars = particulars_of(loaded, options, f"Inspection plan for {options.problem}")
    given = {name: value for name in _ARGUMENTS if (value := getattr(options, name)) is not None}
    found = plan_inspections(stage_key(options.seed), problem, options.times, inspection=inspection, **given)
    output.text(f"{options.problem}\n{found}")
    output.record({"problem": options.problem, "seed": options.seed, **plan_record(found)})
    write_files(options, found, found, functools.partial(plots.plan, found))
    if options.report is not None:
        write_report(options.report, Assessment({"plan": found}, problem, particulars=particulars), origin)
    return found.ok


def _inspection(loaded: Loaded, name: str | None) -> Inspection:
    """The one that the option names, or else the file's only one."""
    if name is not None:
        found = loaded.definition(name, "--inspection")
        if not isinstance(found, Inspection):
            raise TypeError(
                f"`{name}` in {loaded.path} must be a ruq.Inspection, not a {type(found).__name__}."
            )
        return found
    names = [name for name, value in loaded.defined.items() if isinstance(value, Inspection)]
    if not names:
        raise ValueError(
            "A plan needs a Python file that defines the technique beside the problem, as in "
            'inspection = ruq.Inspection("depth", cost=1, std=0.2).'
        )
    if len(names) > 1:
        raise ValueError(f"{loaded.path} defines {', '.join(names)}. Choose one with --inspection.")
    return loaded.defined[names[0]]
