"""``Vine``: the copulas among some inputs, as a map between their normal scores and independent normals."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ruq_jax.inputs.copulas.families import Copula
from ruq_jax.inputs.copulas.recursion import Pair, Recursion, run
from ruq_jax.inputs.copulas.structure import Edge, sampling_order
from ruq_jax.inputs.marginals.base import Marginal
from ruq_jax.inputs.marginals.discrete import Discrete
from ruq_jax.inputs.variable import Variable, name_of, unknown_name_message
from ruq_jax.tree import Node


class Vine(Node):
    """Copulas on the edges of a regular vine, whose variables have labels such as ``"wind"`` or ``"P[2]"``.

    The transformations take and give vectors in the order of ``labels``, and need a prepared vine.

    Attributes:
        edges: The vine's structure.
        pairs: The copula of each edge, by its pair. An edge without one is independent.
        order: The labels in the order of the Rosenblatt transformation.
        known: The normal scores of the first few of ``order``, if the vine has been conditioned on them.
    """

    static_fields = ("edges", "order")

    def __init__(self, edges: Sequence[Edge], pairs: Mapping[Pair, Copula], preferred: Sequence[str]) -> None:
        self.edges = tuple(edges)
        self.pairs = dict(pairs)
        self.order = sampling_order(self.edges, preferred)
        self.known: dict[str, Array] = {}

    @classmethod
    def of_pairs(cls, given: Any, labels: Sequence[str]) -> Self:
        """From the ``copulas=`` of ``Inputs``, whose coordinates have these labels. Its order follows theirs."""
        if not isinstance(given, Mapping) or not all(map(_is_pair, given)):
            raise TypeError(
                'copulas must map pairs of names to copulas, as in {("wind", "wave"): ruq.GumbelCopula(tau=0.5)}. '
                "For a vine of pyvinecopulib use ruq.from_vine."
            )
        for (first, second), copula in given.items():
            if not isinstance(copula, Copula):
                raise TypeError(
                    f"The copula of {first!r} and {second!r} must be one such as ruq.GumbelCopula(tau=0.5), "
                    f"not {copula!r}."
                )
            if first == second:
                raise ValueError(f"{first!r} cannot have a copula with itself.")
            if (second, first) in given:
                raise ValueError(f"The copula of {first!r} and {second!r} is given twice.")
        mentioned = dict.fromkeys(label for pair in given for label in pair)
        # Unknown labels stay, for ``check`` to explain.
        preferred = dict.fromkeys([*(label for label in labels if label in mentioned), *mentioned])
        return cls([Edge(*pair) for pair in given], given, list(preferred))

    def check(
        self, variables: Mapping[str, Variable], labels: Sequence[str], correlated: Collection[str]
    ) -> None:
        """Refuse variables that cannot have a copula. ``labels`` are those of all the coordinates."""
        for label in self.order:
            name = name_of(label, variables)
            fault = f"Cannot give {label!r} a copula"
            if name in variables and not isinstance(variables[name], Marginal):
                raise ValueError(f"{fault}: only marginals can have one, not constants, fields or functions.")
            if label in variables and label not in labels:
                raise ValueError(f"{fault}: it is a vector. Name one element, as in '{label}[0]'.")
            if label not in labels:
                raise ValueError(f"{fault}. {unknown_name_message(label, labels)}")
            if isinstance(variables[name], Discrete):
                raise ValueError(f"{fault}: it is discrete, so its ranks are tied. Use correlation=.")
            if name in correlated:
                raise ValueError(
                    f"{name!r} has both a correlation and a copula. Give its correlated pairs among the copulas "
                    "instead, as ruq.GaussianCopula."
                )

    def __getitem__(self, pair: Pair) -> Copula:
        return self.pairs[pair]

    def __repr__(self) -> str:
        entries = (
            f"({edge.first!r}, {edge.second!r}{' | ' if edge.given else ''}{', '.join(map(repr, edge.given))}): "
            f"{self.pairs[edge.pair]}"
            for edge in self.dependent_edges
        )
        return "{" + ", ".join(entries) + "}"

    def describe(self) -> list[str]:
        """A line of words for each copula."""
        lines = []
        for edge in self.dependent_edges:
            given = f", given {', '.join(edge.given)}" if edge.given else ""
            lines.append(f"{edge.first} and {edge.second}{given}: {self.pairs[edge.pair].describe()}")
        return lines

    @property
    def labels(self) -> tuple[str, ...]:
        """The variables that are not known."""
        return self.order[len(self.known) :]

    @property
    def dependent_edges(self) -> list[Edge]:
        """Those with a copula. Two sets of variables are independent if no such edge has its pair across them."""
        return [edge for edge in self.edges if edge.pair in self.pairs]

    def pair_across(self, labels: Collection[str]) -> Pair | None:
        """A pair that ties one of these variables to one that is not among them, if there is any."""
        crossing = (
            edge for edge in self.dependent_edges if (edge.first in labels) != (edge.second in labels)
        )
        return next((edge.pair for edge in crossing), None)

    def prepared(self) -> Self:
        return self.replace(pairs={pair: copula.prepared() for pair, copula in self.pairs.items()})

    def starting_with(self, labels: Sequence[str]) -> Self | None:
        """The same distribution with these variables drawn first, or None if they have no closed form alone.

        In a tree they have one if no other variable lies on the path between two of them.
        """
        order = sampling_order(self.edges, list(dict.fromkeys([*labels, *self.order])))
        return self.replace(order=order) if set(order[: len(labels)]) == set(labels) else None

    def given(self, scores: Mapping[str, Array]) -> Self:
        """Conditioned on the normal scores of some variables, with which it must be able to start."""
        known = self.known | dict(scores)
        reordered = self.starting_with(list(known))
        assert reordered is not None
        return reordered.replace(known=known)

    def to_scores(self, u: Array) -> Array:
        """The normal scores at independent standard normals: the inverse Rosenblatt transformation."""
        recursion = self._recursion()
        return self._run(recursion, recursion.inverse_rosenblatt(self.known)[len(self.known) :], u)

    def to_independent(self, scores: Array) -> Array:
        """The inverse of ``to_scores``."""
        recursion = self._recursion()
        return self._run(recursion, recursion.rosenblatt()[len(self.known) :], scores)

    def log_density(self, scores: Array) -> Array:
        """ln of the copula's density, at these scores and the known ones."""
        recursion = self._recursion()
        return jnp.sum(self._run(recursion, recursion.log_densities(), scores))

    def _recursion(self) -> Recursion:
        return Recursion(self.edges, self.order, self.pairs)

    def _run(self, recursion: Recursion, wanted: list[int], values: Array) -> Array:
        known = [jnp.reshape(self.known[label], 1) for label in self.order[: len(self.known)]]
        table = run(tuple(recursion.steps), self.pairs, jnp.concatenate([*known, values]))
        return table[np.array(wanted, int)]


def _is_pair(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and all(isinstance(label, str) for label in key)
