"""The recursion over a vine's edges, as a list of steps that one compiled loop runs.

Write z(a | D) for the normal score of the variable a given the variables D. The copula on the edge (a, b | D) gives

    z(a | D, b) = conditional(z(a | D), z(b | D)),    z(a | D) = inverse(z(a | D, b), z(b | D)).

Written out, a vine of d variables would compile up to d² such formulas. The loop compiles each family's only once.

Source: Aas, Czado, Frigessi and Bakken (2009), "Pair-copula constructions of multiple dependence".
"""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ruq_jax.inputs.copulas.families import Copula
from ruq_jax.inputs.copulas.structure import Edge, edges_of

Pair = tuple[str, str]


class Step(NamedTuple):
    """One formula of the copula of ``pair``, applied to two entries of the table of scores. It adds an entry.

    Attributes:
        formula: ``"conditional"``, ``"inverse"`` or ``"log_density"``.
        pair: The copula's variables.
        side: Which of the pair the entry ``own`` belongs to.
        own: The index of the score that is transformed.
        given: The index of the score that is given.
    """

    formula: str
    pair: Pair
    side: int
    own: int
    given: int


class Recursion:
    """Lists the steps of one transformation. Its table starts with an entry for each variable of ``order``.

    Attributes:
        steps: Those listed so far.
    """

    def __init__(self, edges: Sequence[Edge], order: Sequence[str], dependent: Collection[Pair]) -> None:
        self.steps: list[Step] = []
        self._order = order
        self._edges = [edge for edge in edges if edge.pair in dependent]
        self._dependent = dependent
        # For each variable, its edges to those before it.
        self._columns = {
            label: [edge for edge in edges_of(label, edges) if edge.partner(label) in order[:position]]
            for position, label in enumerate(order)
        }
        self._edge_that_gives = {
            (label, frozenset([*edge.given, edge.partner(label)])): edge
            for edge in edges
            for label in edge.pair
        }
        self._entries: dict[tuple[str, frozenset[str]], int] = {
            (label, frozenset()): entry for entry, label in enumerate(order)
        }

    def _add(self, formula: str, edge: Edge, label: str, own: int) -> int:
        """The entry that results from the formula. Independence changes no score."""
        if edge.pair not in self._dependent:
            return own
        given = self._score(edge.partner(label), edge.given)
        self.steps.append(Step(formula, edge.pair, edge.pair.index(label), own, given))
        return len(self._order) + len(self.steps) - 1

    def _score(self, label: str, given: Iterable[str]) -> int:
        """The entry of z(label | given), which is computed only once."""
        key = (label, frozenset(given))
        if key not in self._entries:
            edge = self._edge_that_gives[key]
            self._entries[key] = self._add("conditional", edge, label, self._score(label, edge.given))
        return self._entries[key]

    def rosenblatt(self) -> list[int]:
        """From the scores, the entries of each one given those before it. These are independent."""
        return [
            self._score(label, [edge.partner(label) for edge in column])
            for label, column in self._columns.items()
        ]

    def inverse_rosenblatt(self, known: Collection[str]) -> list[int]:
        """From independent normals, the entries of the scores. The ``known`` variables start as scores."""
        for entry, (label, column) in enumerate(self._columns.items()):
            for edge in reversed([] if label in known else column):
                self._entries[label, frozenset([*edge.given, edge.partner(label)])] = entry
                entry = self._add("inverse", edge, label, entry)
                self._entries[label, frozenset(edge.given)] = entry
        return [self._score(label, ()) for label in self._order]

    def log_densities(self) -> list[int]:
        """From the scores, the entries of each copula's log density."""
        return [
            self._add("log_density", edge, edge.first, self._score(edge.first, edge.given))
            for edge in self._edges
        ]


@functools.partial(jax.jit, static_argnums=0)
def run(steps: tuple[Step, ...], copulas: Mapping[Pair, Copula], start: Array) -> Array:
    """The table that begins with ``start``, after all steps. The copulas must be prepared."""
    if not steps:
        return start
    groups: dict[tuple[type, str], list[Copula]] = {}
    rows = []
    for entry, step in enumerate(steps, len(start)):
        copula = copulas[step.pair]
        kind = (type(copula), step.formula)
        members = groups.setdefault(kind, [])
        signs = copula.signs[step.side], copula.signs[1 - step.side]
        rows.append((list(groups).index(kind), len(members), step.own, step.given, entry, *signs))
        members.append(copula)
    branches = [_branch(members, formula) for (_, formula), members in groups.items()]

    def apply(table: Array, row: Array) -> tuple[Array, None]:
        branch, member, own, given, entry, own_sign, given_sign = row
        signs = jnp.stack([own_sign, given_sign]).astype(table.dtype)
        value = jax.lax.switch(branch, branches, member, signs, table[own], table[given])
        return table.at[entry].set(value), None

    return jax.lax.scan(apply, jnp.pad(start, (0, len(steps))), jnp.array(rows, jnp.int32))[0]


def _branch(members: Sequence[Copula], formula: str) -> Callable[..., Array]:
    """One formula, for any of these copulas of one family."""
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(copula.unrotated() for copula in members))

    def apply(member: Array, signs: Array, own: Array, given: Array) -> Array:
        family: Any = jax.tree.map(lambda leaf: leaf[member], stack)
        value = getattr(family, formula)(signs[0] * own, signs[1] * given)
        if formula == "log_density":
            return value
        # A value outside its marginal's support has an infinite score, which the formulas may not keep.
        return jnp.where(jnp.isinf(own), own, signs[0] * value)

    return apply
