"""The problems of the catalog and the invented ones by name, and studies of them."""

import jax

import ruq_jax as ruq
from experiments import invented
from experiments.invented import hard, surveys

_INVENTED = invented.DEVELOPMENT | invented.HELD_OUT | surveys.SURVEYS | surveys.FAR_FROM_NORMAL | hard.CASES


def problem_and_reference(name):
    if name in _INVENTED:
        return _INVENTED[name]()
    entry = ruq.catalog.get(name)
    return entry.problem, entry.reference


def study_and_reference(name, method, runs):
    problem, reference = problem_and_reference(name)
    return ruq.replicate(jax.random.key(0), problem, method, runs=runs), reference


def compare(names, methods, runs):
    found = {name: problem_and_reference(name) for name in names}
    problems = {name: problem for name, (problem, _) in found.items()}
    references = {name: reference for name, (_, reference) in found.items()}
    return ruq.compare(jax.random.key(0), problems, methods, runs=runs, references=references)
