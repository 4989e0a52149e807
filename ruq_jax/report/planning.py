"""The report's section on a plan for inspections and repairs."""

import functools
import math

from ruq_jax.planning import wording
from ruq_jax.planning.result import Plan
from ruq_jax.plots.planning import draw_plan
from ruq_jax.report.blocks import Block, Cell, Paragraph, Table, number, values_text, warning
from ruq_jax.report.conclusion import Conclusion
from ruq_jax.report.figures import picture
from ruq_jax.results.text import percent

TITLE = "Inspections and repairs"


def cautions(plan: Plan) -> list[str]:
    """All that a reader must know before relying on the plan."""
    conflicts = [conflict.message for conflict in plan.conflicts]
    return [*plan.doubts, *conflicts, *wording.notes(plan)]


def plan_conclusion(plan: Plan) -> Conclusion:
    """The top of a page that holds only a plan."""
    target = plan.min_beta or math.nan
    if not plan.ok or plan.conflicts:
        return Conclusion(target, "undecided", "This plan is in doubt.", tuple(cautions(plan)))
    reasons = (wording.cost_sentence(plan), wording.baseline_sentence(plan), wording.beta_sentence(plan))
    return Conclusion(target, "none", wording.next_sentence(plan), (*reasons, *cautions(plan)))


def plan_section(plan: Plan, has_conclusion: bool) -> list[Block]:
    """``has_conclusion`` says that the top of the page is ``plan_conclusion``, which need not be repeated."""
    sentences = (
        wording.next_sentence,
        wording.cost_sentence,
        wording.baseline_sentence,
        wording.beta_sentence,
    )
    opening = [*map(warning, cautions(plan)), Paragraph(" ".join(sentence(plan) for sentence in sentences))]
    caption = (
        "Left: the reliability index of each period, given the findings and survival so far, "
        f"while {wording.schedule_case(plan)}. Right: the expected present value of the costs, over all findings."
    )
    figure = picture(functools.partial(draw_plan, result=plan), 3.8, caption)
    return [*([] if has_conclusion else opening), figure, *_schedule(plan), _costs(plan), _assumptions(plan)]


def _schedule(plan: Plan) -> list[Block]:
    if not plan.schedule:
        return []
    header, *rows = wording.schedule_rows(plan)
    note = f"The schedule, while {wording.schedule_case(plan)}."
    note += " Components are numbered from 0." * (plan.policy.components > 1)
    blocks: list[Block] = [Table([*header[:-1], "β before"], rows, note)]
    header, *rows = wording.finding_rows(plan, list(plan.schedule))
    note = (
        "What a finding in one component leads to, if all was as scheduled until then. After it, plan again."
    )
    if plan.policy.components > 1:
        note = note.replace(
            "plan again", "follow the plan's policy, which also covers several findings at once"
        )
    return blocks + [Table(header, rows, note)] * bool(rows)


def _costs(plan: Plan) -> Table:
    rows: list[list[str | Cell]] = [
        [cause.capitalize(), number(wording.amount(cost)), Cell(percent(round(share, 3)), bar=share)]
        for cause, cost, share in wording.cost_rows(plan)
    ]
    return Table(
        ["Cause", "Expected cost", "Share"], [*rows, ["Total", number(wording.amount(plan.cost)), ""]]
    )


def _assumptions(plan: Plan) -> Table:
    given = plan.arguments
    rows = {
        "System": f"works while {given['needed']} of {given['components']} components do"
        * (given["components"] > 1),
        "Shared variables": ", ".join(given["shared"]),
        "Times": values_text(plan.times),
        "Planned from": "" if plan.today is None else wording.time_text(plan, plan.today),
        "Inspection": given["inspection"],
        "Cost of a campaign": f"{given['campaign_cost']:,.10g}" * bool(given["campaign_cost"]),
        "Cost of a repair": f"{given['repair_cost']:,.10g}",
        "Cost of failure": f"{given['failure_cost']:,.10g}",
        "Discount rate": percent(given["discount_rate"]),
        "Least annual β": "" if plan.min_beta is None else f"{plan.min_beta:g}",
    }
    return Table([], [row for row in rows.items() if row[1]], "What the plan assumes.")
