"""The report's sections on what drives failure: the influential variables, the failure modes and design values."""

import dataclasses
import math

import jax
import numpy as np

from ruq_jax.estimate import run
from ruq_jax.problem.problem import Problem
from ruq_jax.report import posterior, snapshot
from ruq_jax.report.alphas import alphas
from ruq_jax.report.assessment import Assessment
from ruq_jax.report.blocks import Block, Cell, Paragraph, Table, number, warning
from ruq_jax.report.conclusion import decisive_period, governing_element
from ruq_jax.request_checks import check_request
from ruq_jax.results.elements import element_labels, element_of, element_text, worst_first
from ruq_jax.results.failure_modes import failure_modes
from ruq_jax.results.result import Result
from ruq_jax.results.text import percent, status_name
from ruq_jax.studies.influence import Influence, influence
from ruq_jax.studies.lifetime import DEFAULT_METHOD

_VARIABLES_LISTED = 10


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
    """These two, after that on the posterior, which chooses its variables by their influence."""
    if assessment.is_over_time and (cause := snapshot.obstacle(assessment.problem, assessment.last)):
        text = f"The influence of the variables, the failure modes and the α values are not shown, because {cause}."
        return {
            posterior.TITLE: posterior.section(assessment, []),
            "Influential variables": [Paragraph(text)],
        }
    subject = _at_decisive_time(assessment) if assessment.is_over_time else _governing_limit_state(assessment)
    rankings = {title: influence(result, subject.problem) for title, result in subject.results.items()}
    influential = [label for one in reversed(rankings.values()) if one for label in one.significant()]
    searched = subject.problem if assessment.is_over_time else assessment.without_solver
    table = alphas(
        subject.last, subject.whole or subject.last, subject.problem, searched, assessment.particulars
    )
    return {
        posterior.TITLE: posterior.section(assessment, influential),
        "Influential variables": _influence(assessment, subject, rankings),
        "Failure modes and α values": _modes(subject) + table,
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


def _influence(
    assessment: Assessment, subject: Subject, rankings: dict[str, Influence | None]
) -> list[Block]:
    blocks: list[Block] = [Paragraph(subject.scope, "lead")] if subject.scope else []
    blocks += [
        Paragraph(f"{title}: no ranking, because {_no_ranking(subject.results[title])}.")
        for title, ranking in rankings.items()
        if ranking is None
    ]
    if known := {title: ranking for title, ranking in rankings.items() if ranking is not None}:
        blocks.append(_ranking_table(assessment, known))
    if (last := list(rankings.values())[-1]) is not None:
        blocks.append(Paragraph(_advice(assessment, last)))
    return blocks


def _advice(assessment: Assessment, ranking: Influence) -> str:
    """Only where it is known which variables are renewed, since one of those may well have the largest share."""
    if not (assessment.is_over_time or assessment.renewed):
        return (
            "A large share does not mean that a variable can be measured: nobody can learn a future load. "
            "The author has not stated which variables are such, so this report advises no measurement."
        )
    lasting = [label for label in ranking.significant() if not assessment.is_renewed(label)]
    if not lasting:
        return "No variable that lasts is shown to have an influence of note, so this report advises no measurement."
    first, *others = lasting
    rivals = [label for label in others if ranking.interval(label)[1] >= ranking.interval(first)[0]]
    if rivals:
        names = ", ".join([first, *rivals[:3]]) + (" and others" if len(rivals) > 3 else "")
        return f"Of the variables that last, these say most about failure, and about equally much: {names}."
    return f"Of the variables that last, {first} says most about failure. If it can be measured, start there."


def _no_ranking(result: Result) -> str:
    if not result.ok:
        return f'the status of the estimate is "{status_name(result.status)}"'
    if result.failure_samples is None:
        return "the estimate has no samples. Make it with keep_samples=True"
    return "the estimate has too few samples"


def _ranking_table(assessment: Assessment, rankings: dict[str, Influence]) -> Table:
    """The variables that are most influential in any column, in the order of the last. Renewed ones come after."""
    columns = [ranking.values for ranking in rankings.values()]
    labels = list(dict.fromkeys(label for column in reversed(columns) for label in column))
    largest = sorted(labels, key=lambda label: -max(column.get(label, 0) for column in columns))
    shown = sorted(
        (label for label in labels if label in largest[:_VARIABLES_LISTED]), key=assessment.is_renewed
    )
    rows: list[list[str | Cell]] = [
        [
            label + " (renewed: cannot be learnt)" * assessment.is_renewed(label),
            *(_share(ranking, label) for ranking in rankings.values()),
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


def _share(ranking: Influence, label: str) -> Cell:
    if label not in ranking.values:
        return Cell("")
    value = ranking.values[label]
    if not ranking.from_samples:
        return Cell(f"{value:.2f}", bar=value)
    low, high = ranking.interval(label)
    ends = f"{math.floor(100 * low) / 100:.2f} to {math.ceil(100 * high) / 100:.2f}"
    return Cell(f"{value:.2f} ({ends})", bar=value, interval=(low, high))


_MEASURES = {
    True: (
        "From samples, with 95 % intervals: how much one variable says about failure, as the value of knowing it over "
        "that of knowing all. At 0 it says nothing, and at 1 it decides failure alone. The shares need not add up to 1."
    ),
    False: "From design points: the importance factors, which add up to 1. Their error is unknown.",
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
