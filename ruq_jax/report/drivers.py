"""The report's sections on what drives failure: the influential variables, the failure modes and design values."""

import dataclasses
import functools
import warnings

import jax
import numpy as np

from ruq_jax.estimate import run
from ruq_jax.plots.runs import prior_and_posterior
from ruq_jax.plots.summary import has_posterior, variables_to_show
from ruq_jax.problem.problem import Problem
from ruq_jax.report import snapshot
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Block, Cell, Paragraph, Table, number, warning
from ruq_jax.report.conclusion import decisive_period, governing_element
from ruq_jax.report.figures import picture
from ruq_jax.request_checks import check_request
from ruq_jax.results.design_values import design_value_columns
from ruq_jax.results.elements import element_labels, element_of, element_text, worst_first
from ruq_jax.results.failure_modes import failure_modes
from ruq_jax.results.result import Result
from ruq_jax.results.status import EstimateWarning
from ruq_jax.results.text import percent, status_name
from ruq_jax.solvers.black_box import BlackBox
from ruq_jax.studies.design_values import design_values
from ruq_jax.studies.influence import Influence, influence
from ruq_jax.studies.lifetime import DEFAULT_METHOD

_VARIABLES_LISTED = 10
_MOST_VARIABLES_SEARCHED = 200


@dataclasses.dataclass(frozen=True)
class Subject:
    """The one failure event that these sections explain.

    Attributes:
        results: Its estimates by the title of a column: before the data if there is one, and then the last.
        problem: The problem of the last.
        scope: A sentence that says which limit state or time it is, where there are several.
        whole: The last estimate with all its limit states, if it has several.
    """

    results: dict[str, Result]
    problem: Problem
    scope: str = ""
    whole: Result | None = None

    @property
    def last(self) -> Result:
        return list(self.results.values())[-1]


def sections(assessment: Assessment) -> dict[str, list[Block]]:
    if assessment.is_over_time and (cause := snapshot.obstacle(assessment.problem, assessment.last)):
        text = f"The influence of the variables and the failure modes are not shown, because {cause}."
        return {"Influential variables": [Paragraph(text)]}
    subject = _at_decisive_time(assessment) if assessment.is_over_time else _governing_limit_state(assessment)
    return {
        "Influential variables": _influence(subject),
        "Failure modes": _modes(subject) + _design_point(subject),
    }


def _governing_limit_state(assessment: Assessment) -> Subject:
    last = assessment.last
    label, first = next(iter(assessment.stages.items()))
    results = {"After the data" if last.observation_count else "Influence": last}
    if first.observation_count < last.observation_count:
        results = {f"At {label}" if first.observation_count else "Before the data": first} | results
    if not assessment.problem.shape:
        return Subject(results, assessment.problem)
    index = int(worst_first(last.log_pf)[0])
    scope = f"This is for the limit state with the largest Pf: {element_labels(last)[index]}."
    return Subject(
        {title: element_of(one, index) for title, one in results.items()}, assessment.problem, scope, last
    )


def _at_decisive_time(assessment: Assessment) -> Subject:
    """A ``Lifetime`` keeps no samples of failure, so these come from further estimates."""
    life = assessment.at_governing_elements().last
    time = life.times[decisive_period(life, assessment.target_beta, assessment.curve)]
    problem = snapshot.held_at(assessment.problem, life.time, time)
    subject = "g"
    if problem.shape:
        index = governing_element(assessment.last, assessment.target_beta, assessment.curve)
        problem = snapshot.of_element(problem, index)
        subject = f"the g of {element_text(assessment.last, index)}"
    problems = {"Influence": problem}
    if problem.observations:
        problems = {"Before the data": problem.replace(observations=()), "After the data": problem}
    results = {}
    for position, (title, own) in enumerate(problems.items()):
        key = jax.random.fold_in(life.key, position)
        own = check_request(key, own, DEFAULT_METHOD)
        results[title] = run(key, own, DEFAULT_METHOD, keep_samples=True, checks_data=False)
    scope = (
        f"This is for {subject} ≤ 0 at {life.time} = {time:g}, from separate estimates that leave out "
        "earlier survival."
    )
    return Subject(results, problem, scope)


def _influence(subject: Subject) -> list[Block]:
    blocks: list[Block] = [Paragraph(subject.scope)] if subject.scope else []
    rankings = {}
    for title, result in subject.results.items():
        if (found := influence(result, subject.problem)) is not None:
            rankings[title] = found
        else:
            blocks.append(Paragraph(f"{title}: no ranking, because {_no_ranking(result)}."))
    if rankings:
        blocks.append(_ranking_table(rankings))
    if has_posterior(subject.last):
        names = variables_to_show(subject.results, subject.problem)
        draw = functools.partial(prior_and_posterior, subject.last, subject.problem, names)
        caption = "The most influential variables, and those that the data changed most."
        blocks.append(picture(lambda figure: draw(figure=figure), 2.2, caption))
    return blocks


def _no_ranking(result: Result) -> str:
    if not result.ok:
        return f'the status of the estimate is "{status_name(result.status)}"'
    if result.failure_samples is None:
        return "the estimate has no samples. Make it with keep_samples=True"
    return "the estimate has too few samples"


def _ranking_table(rankings: dict[str, Influence]) -> Table:
    """The variables that are most influential in any column, in the order of the last."""
    columns = [ranking.values for ranking in rankings.values()]
    labels = list(dict.fromkeys(label for column in reversed(columns) for label in column))
    largest = sorted(labels, key=lambda label: -max(column.get(label, 0) for column in columns))
    shown = [label for label in labels if label in largest[:_VARIABLES_LISTED]]
    rows: list[list[str | Cell]] = [
        [
            label,
            *(
                Cell(f"{column[label]:.2f}", bar=column[label]) if label in column else Cell("")
                for column in columns
            ),
        ]
        for label in shown
    ]
    notes = [
        _MEASURES[from_samples]
        for from_samples in dict.fromkeys(one.from_samples for one in rankings.values())
    ]
    if len(shown) < len(labels):
        notes.append(f"These are the largest {len(shown)} of {len(labels):,}.")
    return Table(["Variable", *rankings], rows, " ".join(notes))


_MEASURES = {
    True: (
        "From samples: the value of learning one variable, as a share of the value of learning all. At 0 it says "
        "nothing about failure, and at 1 it decides failure alone. The shares need not add up to 1."
    ),
    False: "From design points: the importance factors, which add up to 1.",
}


def _modes(subject: Subject) -> list[Block]:
    result = subject.last
    if "mode_shares" not in result.details:
        return [
            Paragraph(f"{type(result.method).__name__} does not tell failure modes apart. Auto and FORM do.")
        ]
    modes = failure_modes(result.details) if np.isfinite(np.asarray(result.log_pf)) else []
    if not modes:
        return [Paragraph("No failure mode was found.")]
    rows: list[list[str | Cell]] = [
        [number(str(rank)), Cell(percent(share), bar=share), point]
        for rank, (share, point) in enumerate(modes, 1)
    ]
    doubt = (
        []
        if result.ok
        else [warning(f'These are from an estimate with the status "{status_name(result.status)}".')]
    )
    return [*doubt, Table(["Mode", "Share of Pf", "Typical point"], rows, subject.scope)]


def _design_point(subject: Subject) -> list[Block]:
    """Its search needs new calls, which a report must not make of a slow solver."""
    problem = subject.problem
    if (
        isinstance(problem.model, BlackBox)
        or problem.inputs.dim > _MOST_VARIABLES_SEARCHED
        or not subject.last.ok
    ):
        return []
    try:
        with warnings.catch_warnings(action="ignore", category=EstimateWarning):
            found = design_values(problem, subject.whole or subject.last)
    except ValueError as refusal:
        return [Paragraph(f"There is no design point to show. {refusal}")]
    if not found.ok:
        return [Paragraph(found.message)]
    columns = design_value_columns(found)
    rows: list[list[str | Cell]] = [
        [
            columns["name"][index],
            columns["role"][index],
            number(f"{columns['design_value'][index]:.5g}"),
            number(f"{columns['alpha'][index]:+z.2f}"),
        ]
        for index in np.argsort(-np.abs(columns["alpha"]), kind="stable")[:_VARIABLES_LISTED]
    ]
    note = (
        f"The most probable failure, with β = {found.beta:.2f}. α is positive where the design value is low."
    )
    return [Table(["Variable", "Role", "Design value", "α"], rows, note)]
