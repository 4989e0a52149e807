"""The graph of a regular vine, and the orders in which its variables can be drawn.

An edge (a, b | D) holds the copula of a and b given the variables D. The edges without D form the first tree, those
with one variable in D the second, and so on. A tree of pairs is a vine that is truncated after its first tree.

Source: Dißmann, Brechmann, Czado and Kurowicka (2013), "Selecting and estimating regular vine copulae and application
to financial returns".
"""

from collections.abc import Sequence
from typing import NamedTuple


class Edge(NamedTuple):
    """Two variables by their labels, in the order of their copula's arguments, and those that are given."""

    first: str
    second: str
    given: tuple[str, ...] = ()

    @property
    def pair(self) -> tuple[str, str]:
        return self.first, self.second

    def partner(self, label: str) -> str:
        return self.second if label == self.first else self.first


def edges_of(label: str, edges: Sequence[Edge]) -> list[Edge]:
    """Those in whose pair the variable is, tree by tree."""
    return sorted((edge for edge in edges if label in edge.pair), key=lambda edge: len(edge.given))


def _can_be_last(label: str, edges: Sequence[Edge]) -> bool:
    """Whether the variable's edges give its distribution given all the others, and the other edges do without it."""
    has_one_in_each_tree = all(len(edge.given) == tree for tree, edge in enumerate(edges_of(label, edges)))
    return has_one_in_each_tree and not any(label in edge.given for edge in edges)


def sampling_order(edges: Sequence[Edge], preferred: Sequence[str]) -> tuple[str, ...]:
    """An order in which each variable has a closed form given those before it, as near to ``preferred`` as may be."""
    remaining = list(preferred)
    order: list[str] = []
    while remaining:
        last = next((label for label in reversed(remaining) if _can_be_last(label, edges)), None)
        if last is None:
            raise ValueError(
                f"The copulas among {', '.join(map(repr, remaining))} form a cycle, but their pairs must form a "
                "tree. Leave out the weakest pair, or fit a vine and use ruq.from_vine."
            )
        remaining.remove(last)
        order.insert(0, last)
        edges = [edge for edge in edges if last not in edge.pair]
    return tuple(order)
