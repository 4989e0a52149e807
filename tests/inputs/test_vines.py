"""``from_vine`` against pyvinecopulib's own transformation and density."""

import itertools

import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from scipy import special

import ruq_jax as ruq
from experiments.dependence import random_vine

NORMAL = ruq.Normal(mean=0, std=1)


def normals(dim):
    return {"z": ruq.Normal(mean=np.zeros(dim), std=1)}


@jax.jit
def there_and_back(inputs, u):
    x = inputs.to_physical(u)
    vine = inputs.prepared().copulas
    log_density = jax.vmap(vine.log_density)(x["z"][:, inputs.copula_coordinates()])
    return x["z"], inputs.to_standard(x), log_density


@pytest.mark.parametrize(
    ("dim", "trees", "families"),
    [
        (6, 5, ("clayton", "gaussian", "clayton", "indep")),
        (5, 2, ("gaussian", "indep")),
        pytest.param(
            7, 4, ("gumbel", "student", "clayton", "indep", "frank", "gaussian"), marks=pytest.mark.slow
        ),
    ],
)
def test_the_transform_and_the_density_are_those_of_the_vine(dim, trees, families):
    vine = random_vine(dim, trees, 1, families)
    u = 0.7 * np.random.default_rng(0).standard_normal((50, dim))
    z, back, log_density = map(np.asarray, there_and_back(ruq.from_vine(normals(dim), vine), u))
    np.testing.assert_allclose(special.ndtr(z), vine.inverse_rosenblatt(special.ndtr(u)), atol=1e-7)
    np.testing.assert_allclose(back, u, atol=1e-9)
    np.testing.assert_allclose(log_density, np.log(vine.pdf(special.ndtr(z))), atol=1e-7)


@pytest.mark.parametrize("trees", [2, *(pytest.param(trees, marks=pytest.mark.slow) for trees in (1, 4))])
def test_every_possible_start_gives_the_same_distribution(trees):
    """A Gaussian vine is linear, so that its covariance says all."""
    peer = random_vine(5, trees, 2, ("gaussian",))
    vine = ruq.from_vine(normals(5), peer).prepared().copulas

    def covariance(vine):
        with jax.disable_jit():
            factor = np.asarray(jax.vmap(vine.to_scores)(np.eye(5))).T[np.argsort(vine.order)]
        return factor @ factor.T

    starts = [labels for size in (1, 2) for labels in itertools.combinations(vine.order, size)]
    possible = {labels: other for labels in starts if (other := vine.starting_with(labels))}
    first_tree = {frozenset(edge.pair) for edge in vine.edges if not edge.given}
    assert {frozenset(labels) for labels in possible} == first_tree | {frozenset([one]) for one in vine.order}
    for other in {one.order: one for one in possible.values()}.values():
        np.testing.assert_allclose(covariance(other), covariance(vine), atol=1e-12)


def test_a_fitted_vine_joins_the_named_variables_among_others():
    data = random_vine(3, 2, 0, ("gumbel",)).sample(300, seeds=[0])
    vine = pv.Vinecop.from_data(data, pv.FitControlsVinecop(family_set=[pv.families.gumbel]))
    variables = dict.fromkeys("Rabc", NORMAL) | {"area": 2.0}
    inputs = ruq.from_vine(variables, vine, names=["c", "a", "b"])
    assert inputs.copulas.order == tuple("cab"[number - 1] for number in reversed(vine.order))
    assert [", given " in line for line in inputs.describe_dependence()] == [False, False, True]
    with pytest.raises(ValueError, match="3 columns, but the variables for them are 'R', 'a', 'b', 'c'"):
        ruq.from_vine(variables, vine)


def test_a_pair_keeps_the_order_of_its_arguments():
    inputs = ruq.from_vine({"a": NORMAL, "b": NORMAL}, pv.Bicop(pv.families.gumbel, 90, np.array([[2.0]])))
    assert repr(inputs.copulas) == "{('a', 'b'): GumbelCopula(theta=2.0, rotation=90)}"


def test_a_vine_without_dependence_gives_independent_inputs():
    assert ruq.from_vine(normals(3), pv.Vinecop(3)).copulas is None
    assert ruq.from_vine(normals(2), pv.Bicop()).copulas is None


@pytest.mark.parametrize(
    ("build", "names", "message"),
    [
        (
            lambda: pv.Bicop(pv.families.joe, parameters=np.array([[2.0]])),
            None,
            r"family joe.*family_set=\[pv.families.indep, ",
        ),
        (lambda: pv.Bicop(var_types=["c", "d"]), None, "discrete"),
        (lambda: ruq.GumbelCopula(tau=0.5), None, "not a GumbelCopula"),
        (lambda: pv.Bicop(), "ab", "must list"),
        (lambda: pv.Bicop(), ["a", "a"], "one for each column"),
        (
            lambda: pv.Bicop(pv.families.gaussian, parameters=np.array([[0.5]])),
            ["a", "B"],
            "Did you mean 'b'",
        ),
    ],
)
def test_what_cannot_be_converted_is_refused(build, names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ruq.from_vine({"a": NORMAL, "b": NORMAL}, build(), names=names)
