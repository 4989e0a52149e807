"""``from_vine``: inputs whose dependence is a vine copula that pyvinecopulib has fitted."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax.typing import ArrayLike

from ruq_jax.inputs.copulas.families import (
    ClaytonCopula,
    Copula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    StudentTCopula,
)
from ruq_jax.inputs.copulas.structure import Edge
from ruq_jax.inputs.copulas.vine import Vine
from ruq_jax.inputs.joint import Inputs

# By pyvinecopulib's name, from the rotation and its parameters.
_FAMILIES: dict[str, Callable[..., Copula | None]] = {
    "indep": lambda rotation: None,
    "gaussian": lambda rotation, rho: GaussianCopula(rho=rho, rotation=rotation),
    "student": lambda rotation, rho, dof: StudentTCopula(rho=rho, dof=dof, rotation=rotation),
    "clayton": lambda rotation, theta: ClaytonCopula(theta=theta, rotation=rotation),
    "gumbel": lambda rotation, theta: GumbelCopula(theta=theta, rotation=rotation),
    "frank": lambda rotation, theta: FrankCopula(theta=theta, rotation=rotation),
}


def from_vine(
    marginals: Mapping[str, Any],
    vine: Any,
    *,
    names: Sequence[str] | None = None,
    correlation: Mapping[tuple[str, str], ArrayLike] | None = None,
    correlation_type: str = "pearson",
) -> Inputs:
    """Inputs with these marginals and the dependence of a vine copula from pyvinecopulib.

    Only the vine's structure and parameters are read. The inputs follow its inverse Rosenblatt transformation with this
    library's formulas, which keep the far tails and have derivatives. The parameters are treated as known.

    Args:
        marginals: The variables by name, as for ``Inputs``.
        vine: A ``Vinecop`` or a ``Bicop`` of continuous variables, with the families independence, Gaussian, Student,
            Clayton, Gumbel and Frank.
        names: The variable of each column of the data that the vine was fitted to. By default they are all the random
            variables, in their order.
        correlation: As for ``Inputs``, among the other variables.
        correlation_type: As for ``Inputs``.

    Example:
        >>> import numpy as np
        >>> import pyvinecopulib as pv
        >>> pair = pv.Bicop(pv.families.gumbel, parameters=np.array([[2.0]]))
        >>> loads = {"wind": ruq.Gumbel(mean=10, std=2), "wave": ruq.Gumbel(mean=6, std=1.5)}
        >>> ruq.from_vine(loads, pair).describe_dependence()
        ["wind and wave: Gumbel copula with Kendall's τ = 0.5 (theta = 2)"]
    """
    vine = _as_vinecop(vine)
    labels = _column_labels(Inputs(marginals).labels if names is None else names, vine.dim)
    matrix = vine.matrix.astype(int) - 1  # It counts the variables from 1.
    edges = []
    pairs = {}
    for tree in range(min(vine.trunc_lvl, vine.dim - 1)):
        for column in range(vine.dim - 1 - tree):
            entries = [labels[index] for index in matrix[: tree + 1, column]]
            edge = Edge(labels[matrix[vine.dim - 1 - column, column]], entries[-1], tuple(entries[:-1]))
            edges.append(edge)
            if (copula := _converted(vine.get_pair_copula(tree, column), edge)) is not None:
                pairs[edge.pair] = copula
    # pyvinecopulib draws the last variable of its order first.
    order = [labels[number - 1] for number in reversed(vine.order)]
    return Inputs(
        marginals, correlation, correlation_type=correlation_type, copulas=Vine(edges, pairs, order)
    )


def _library() -> Any:
    try:
        import pyvinecopulib
    except ImportError:
        raise ImportError('from_vine needs pyvinecopulib: install ruq-jax with its "vine" extra.') from None
    return pyvinecopulib


def _as_vinecop(vine: Any) -> Any:
    pv = _library()
    if not isinstance(vine, pv.Vinecop | pv.Bicop):
        raise TypeError(
            f"from_vine takes the marginals and then a Vinecop or Bicop of pyvinecopulib, not a {type(vine).__name__}."
        )
    if "d" in vine.var_types:
        raise ValueError("The vine has discrete variables, but from_vine takes only continuous ones.")
    if isinstance(vine, pv.Bicop):
        return pv.Vinecop.from_structure(pv.RVineStructure.from_order([1, 2]), pair_copulas=[[vine]])
    return vine


def _column_labels(names: Any, columns: int) -> list[str]:
    is_list = hasattr(names, "__iter__") and not isinstance(names, str | set | frozenset)
    labels = list(names) if is_list else []
    if not is_list or not all(isinstance(label, str) for label in labels):
        raise TypeError(
            f'names must list the variables of the columns, as in ["wind", "wave"], not {names!r}.'
        )
    if len(labels) != columns or len(set(labels)) != columns:
        raise ValueError(
            f"The vine has {columns} columns, but the variables for them are {', '.join(map(repr, labels))}. "
            "Give one for each column, in the order of the data, with names=."
        )
    return list(map(str, labels))


def _converted(pair: Any, edge: Edge) -> Copula | None:
    for name, build in _FAMILIES.items():
        if pair.family == getattr(_library().families, name):
            return build(pair.rotation, *pair.parameters.ravel())
    family_set = ", ".join(f"pv.families.{name}" for name in _FAMILIES)
    raise ValueError(
        f"The vine joins {edge.first!r} and {edge.second!r} by the family {pair.family.name}, which from_vine lacks. "
        f"Fit it with the controls family_set=[{family_set}]."
    )
