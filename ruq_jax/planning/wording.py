"""A plan in words and tables, for its printout, its report and the command."""

import math
from typing import Any

import numpy as np

from ruq_jax.planning.inspection import Outcomes
from ruq_jax.planning.periodic import Candidate
from ruq_jax.planning.request import Request
from ruq_jax.planning.schedule import Action, Finding
from ruq_jax.results.printout import SURROGATE_NOTE
from ruq_jax.results.text import percent, table

Plan = Any
"""A ``Plan``, which imports this module."""

_HIGHEST_BETA = 5
_ENTRIES_EXPLAINED = 3  # A printout gives the findings of the first few inspections.


def amount(value: float) -> str:
    """Four significant digits, without an exponent."""
    decimals = max(3 - math.floor(math.log10(value)), 0) if value > 0 else 0
    return f"{value:,.{decimals}f}" if decimals < 9 else f"{value:.3e}"


def rule_text(request: Request, outcomes: Outcomes, candidate: Candidate | None) -> str:
    if candidate is None:
        return "no periodic rule keeps the target"
    if candidate.interval is None:
        return "do nothing"
    inspects, repairs = candidate.rule
    times = [f"{time:g}" for time in request.times[inspects]]
    when = ", ".join(times if len(times) <= 4 else [*times[:2], "...", times[-1]])
    limit = outcomes.edges[np.argmax(repairs != repairs[0]) - 1]
    cause = (
        "a detection" if outcomes.std is None else f"a reading {'below' if repairs[0] else 'from'} {limit:g}"
    )
    return f"inspect at {request.time} = {when}, and repair after {cause}"


def time_text(plan: Plan, time: float) -> str:
    return f"{plan.time} = {time:g}"


def components_text(plan: Plan, components: tuple[int, ...]) -> str:
    """As in "0 to 4, 7"."""
    count = plan.policy.components
    if len(components) in (0, count):
        return "" if not components else "all" if count > 1 else "yes"
    numbers = np.array(components)
    runs = np.split(numbers, np.flatnonzero(numbers[1:] > numbers[:-1] + 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs)


def cost_sentence(plan: Plan) -> str:
    low, high = plan.interval()
    return f"The expected cost is {amount(plan.cost)} (95 % interval {amount(low)} to {amount(high)})."


def baseline_sentence(plan: Plan) -> str:
    if not math.isfinite(plan.baseline):
        return f"{plan.baseline_rule.capitalize()}."
    if plan.policy.follows_rule:
        return f"No better policy was found than the best periodic rule: {plan.baseline_rule}."
    return (
        f"That is {100 * plan.saving:.1f} % below the {amount(plan.baseline)} of the best periodic rule: "
        f"{plan.baseline_rule}."
    )


def _beta_text(plan: Plan, beta: float) -> str:
    """Few of the sampled lives fail in a period that is far safer than any decision needs, so its index is rough."""
    highest = max(_HIGHEST_BETA, math.ceil((plan.min_beta or 0) + 0.5))
    return "" if math.isnan(beta) else f"{beta:.2f}" if beta <= highest else f"above {highest}"


def beta_sentence(plan: Plan) -> str:
    lowest = int(np.nanargmin(plan.beta))
    target = "" if plan.min_beta is None else f" The annual target is {plan.min_beta:g}."
    return (
        f"Along the schedule, the lowest beta of a period is {_beta_text(plan, plan.beta[lowest])}, "
        f"at {time_text(plan, plan.times[lowest])}.{target}"
    )


def schedule_case(plan: Plan) -> str:
    return "nothing is found" if plan.is_detection else "every reading is as expected"


def next_sentence(plan: Plan) -> str:
    if not plan.schedule:
        return f"No inspection or repair pays before {time_text(plan, plan.times[-1])}."
    first = plan.schedule[0]
    # A repair after an inspection depends on the finding.
    repair = tuple(component for component in first.repair if component not in first.inspect)
    tasks = [_task(plan, verb, own) for verb, own in (("inspect", first.inspect), ("repair", repair)) if own]
    is_now = plan.today is not None and math.isclose(first.time, plan.today, rel_tol=1e-6)
    return f"Next: {' and '.join(tasks)} {'now, ' if is_now else ''}at {time_text(plan, first.time)}."


def _task(plan: Plan, verb: str, components: tuple[int, ...]) -> str:
    if plan.policy.components == 1:
        return verb
    if len(components) == plan.policy.components:
        return f"{verb} all components"
    return f"{verb} component{'s' * (len(components) > 1)} {components_text(plan, components)}"


def schedule_rows(plan: Plan) -> list[tuple[str, ...]]:
    """With a header."""
    betas = dict(zip(plan.times.tolist(), plan.beta, strict=True))
    rows = [
        (
            f"{entry.time:g}",
            components_text(plan, entry.inspect),
            components_text(plan, entry.repair),
            _beta_text(plan, betas[entry.time]),
        )
        for entry in plan.schedule
    ]
    return [(plan.time, "Inspect", "Repair", "Beta before"), *rows]


def finding_rows(plan: Plan, entries: list[Action]) -> list[tuple[str, ...]]:
    """With a header."""
    rows = [
        (
            "" if number else f"{entry.time:g}",
            _finding_text(plan, finding),
            percent(float(f"{finding.probability:.2g}")) if finding.probability >= 1e-4 else "rare",
            _response_text(plan, finding),
        )
        for entry in entries
        for number, finding in enumerate(entry.findings)
    ]
    return [(plan.time, "Finding", "Chance", "Then"), *rows]


def _finding_text(plan: Plan, finding: Finding) -> str:
    has_low, has_high = math.isfinite(finding.low), math.isfinite(finding.high)
    if not has_low and not has_high:
        return "any"
    if plan.is_detection:
        return "detected" if has_low else "nothing"
    if has_low and has_high:
        return f"{finding.low:g} to {finding.high:g}"
    return f"{finding.low:g} or more" if has_low else f"below {finding.high:g}"


def _response_text(plan: Plan, finding: Finding) -> str:
    if finding.repair:
        return "repair now"
    if finding.next_time is None:
        return "leave it"
    return (
        f"{'repair' if finding.next_is_repair else 'inspect again'} at {time_text(plan, finding.next_time)}"
    )


def cost_rows(plan: Plan) -> list[tuple[str, float, float]]:
    """Each cause that has a price, its cost, and its share."""
    causes = [cause for cause in plan.costs if cause != "campaign" or plan.arguments["campaign_cost"]]
    return [(cause, plan.costs[cause], plan.costs[cause] / (plan.cost or 1)) for cause in causes]


def notes(plan: Plan) -> list[str]:
    """Assumptions that a reader might not expect."""
    found = [SURROGATE_NOTE] if plan.on_surrogate else []
    if plan.observation_count and plan.policy.components > 1:
        found.append(
            f"Each of the {plan.policy.components} components is taken to have the history in the data."
        )
    return found


def printout(plan: Plan) -> str:
    split = ", ".join(f"{cause} {amount(cost)}" for cause, cost, _ in cost_rows(plan))
    lines = [
        cost_sentence(plan),
        baseline_sentence(plan),
        f"By cause: {split}.",
        beta_sentence(plan),
        next_sentence(plan),
    ]
    if plan.schedule:
        lines += ["", f"The schedule, while {schedule_case(plan)}:", table(schedule_rows(plan))]
    if inspections := [entry for entry in plan.schedule if entry.findings]:
        shown = inspections[:_ENTRIES_EXPLAINED]
        part = f", at the first {len(shown)} inspections" if len(shown) < len(inspections) else ""
        lines += ["", f"After a finding in one component{part}:", table(finding_rows(plan, shown))]
    lines += [] if plan.ok and not plan.conflicts else ["", plan.message]
    return "\n".join([*lines, *notes(plan)])
