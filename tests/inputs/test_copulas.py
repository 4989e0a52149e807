"""Each copula against mpmath and pyvinecopulib, its derivatives, and what ``Inputs`` refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import ruq_jax as ruq
from experiments import dependence
from experiments.dependence import FAMILIES, backward, forward, grid, rotated_pairs
from tests.support.studied import compilations

POINTS = grid([-7.0, 0.0, 7.0])
GUMBEL = ruq.GumbelCopula(tau=0.5)
NORMAL = ruq.Normal(mean=0, std=1)
each_family = pytest.mark.parametrize("family", FAMILIES)


def slow_but(*cheap):
    marked = [pytest.param(name, marks=[pytest.mark.slow] * (name not in cheap)) for name in FAMILIES]
    return pytest.mark.parametrize("family", marked)


@each_family
def test_both_directions_agree_with_mpmath_in_the_far_tails(family):
    for tau in (0.001, 0.5, 0.95):
        assert np.max(dependence.tail_errors(family, tau, POINTS)) < 1e-8


@each_family
def test_the_rotations_are_those_of_pyvinecopulib(family):
    assert dependence.peer_error(family, 0.5, grid([-2.0, 0.3, 1.5])) < 1e-9


@each_family
@given(tau=st.floats(0, 0.95), seed=st.integers(0, 2**32 - 1))
def test_the_inverse_undoes_the_transform(family, tau, seed):
    points = np.random.default_rng(seed).uniform(-7, 7, POINTS.shape)
    assert dependence.round_trip_error(rotated_pairs(family, tau), points) < 1e-8


@slow_but("gumbel")
def test_float32_keeps_the_tails(family):
    for tau in (0.0, 0.05, 0.8):
        exact = np.asarray(forward(rotated_pairs(family, tau), POINTS))
        with jax.enable_x64(False):
            scores = forward(rotated_pairs(family, tau), POINTS)
        assert scores.dtype == np.float32
        np.testing.assert_allclose(scores, exact, atol=1e-4)


@pytest.mark.parametrize("family", ["gumbel", "clayton", "frank", "gaussian"])
def test_a_tau_of_zero_is_independence(family):
    np.testing.assert_allclose(forward(rotated_pairs(family, 0.0), POINTS), POINTS, atol=1e-12)


def test_a_value_outside_the_support_has_an_infinite_normal():
    scores = np.where(np.arange(2) == 1, np.inf, POINTS)
    assert np.all(backward(rotated_pairs("clayton", 0.5), scores)[..., 1] == np.inf)


@slow_but("gumbel")
def test_derivatives_by_the_point_and_the_parameters_match_differences(family):
    def total(arguments):
        tau, dof, shift = arguments
        inputs = rotated_pairs(family, tau, **({"dof": dof} if family == "student" else {}))
        return jnp.sum(jnp.sin(inputs.to_physical(POINTS.reshape(-1, 8) + shift)["z"]))

    both = jax.jit(jax.value_and_grad(total))
    for tau in (0.1, 0.7):
        start = np.array([tau, 4.0, 0.0])
        slopes = [float(both(start + step)[0] - both(start - step)[0]) / 2e-6 for step in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(both(start)[1], slopes, rtol=1e-5, atol=1e-5)
    assert np.all(np.isfinite(both(np.array([0.0, 4.0, 0.0]))[1]))


@pytest.mark.slow
@each_family
def test_the_density_and_second_derivatives_agree_with_the_transform(family, precision):
    vine = rotated_pairs(family, 0.6).prepared().copulas

    def by_jacobian(z):
        u = vine.to_independent(z)
        return jnp.sum(z**2 - u**2) / 2 + jnp.sum(jnp.log(jnp.diag(jax.jacfwd(vine.to_independent)(z))))

    z = jax.vmap(vine.to_scores)(jnp.asarray(grid([-5.0, 0.0, 5.0]).reshape(-1, 8)))
    found, exact = (jax.jit(jax.vmap(jax.value_and_grad(one)))(z) for one in (vine.log_density, by_jacobian))
    tolerance = 1e-8 if precision == "float64" else 2e-2
    for one, other in zip(found, exact, strict=True):
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)


@each_family
def test_tau_and_the_own_parameter_give_each_other(family):
    cls, others = FAMILIES[family]
    name = "rho" if family in ("gaussian", "student") else "theta"
    for tau in (0.001, 0.2, 0.25, 0.95):
        own = dependence.own_parameter(family, tau)
        assert cls(**{name: own}, rotation=270, **others).tau == pytest.approx(-tau, rel=1e-11)
        assert cls(tau=tau, **others).prepared().parameters[name] == pytest.approx(own, rel=1e-11)


def test_a_new_tau_compiles_nothing():
    first = forward(rotated_pairs("gumbel", 0.3), POINTS)
    with compilations() as compiled:
        second = forward(rotated_pairs("gumbel", 0.6), POINTS)
    assert not compiled and not np.allclose(np.asarray(first), np.asarray(second))


def test_a_traced_parameter_out_of_range_gives_nan():
    def second(tau):
        inputs = ruq.Inputs({"a": NORMAL, "b": NORMAL}, copulas={("a", "b"): ruq.ClaytonCopula(tau=tau)})
        return inputs.to_physical(jnp.ones(2))["b"]

    assert np.isnan(jax.jit(jax.vmap(second))(np.array([-0.1, 0.5, 1.0]))).tolist() == [True, False, True]


def test_a_tree_in_any_order_beside_a_correlation():
    """The tree is d - b - c - a, so that b must wait for c."""
    pairs = {
        ("d", "b"): ruq.ClaytonCopula(theta=1.0, rotation=90),
        ("b", "c"): ruq.ClaytonCopula(theta=2.0, rotation=270),
        ("a", "c"): ruq.ClaytonCopula(theta=3.0, rotation=90),
    }
    variables = dict.fromkeys("axbcyd", NORMAL) | {"next": lambda x: x["d"] + 1}
    inputs = ruq.Inputs(variables, {("x", "y"): 0.5}, correlation_type="kendall", copulas=pairs)
    u = np.random.default_rng(0).standard_normal((20, 6))
    x = jax.jit(ruq.Inputs.to_physical)(inputs, u)

    def h(pair, which):
        peer = pv.Bicop(
            pv.families.clayton, pairs[pair].rotation, pairs[pair].parameters["theta"].reshape(1, 1)
        )
        return special.ndtri(getattr(peer, which)(special.ndtr(np.stack([x[name] for name in pair], axis=1))))

    found = [x["a"], x["x"], h(("b", "c"), "hfunc2"), h(("a", "c"), "hfunc1")]
    found += [x["y"] * 2**0.5 - x["x"], h(("d", "b"), "hfunc2")]
    np.testing.assert_allclose(np.stack(found, axis=1), u, atol=1e-8)
    np.testing.assert_allclose(jax.jit(ruq.Inputs.to_standard)(inputs, x), u, atol=1e-10)
    assert inputs.describe_dependence()[:2] == [
        "x and y: Kendall correlation of 0.5",
        "d and b: Clayton copula rotated by 90° with Kendall's τ = -0.3333 (theta = 1)",
    ]
    assert "copulas={('d', 'b'): ClaytonCopula(theta=1.0, rotation=90), " in repr(inputs)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ruq.GumbelCopula(), "exactly one of tau= and theta="),
        (lambda: ruq.StudentTCopula(tau=0.1, rho=0.1, dof=4), "exactly one of tau= and rho="),
        (lambda: ruq.GumbelCopula(tau=-0.3), "needs rotation=90 or 270"),
        (lambda: ruq.ClaytonCopula(tau=0.3, rotation=90), "needs rotation=0 or 180"),
        (lambda: ruq.FrankCopula(tau=1), "strictly between -1 and 1"),
        (lambda: ruq.FrankCopula(theta=np.inf), "must be finite"),
        (lambda: ruq.GumbelCopula(theta=0.5), "at least 1"),
        (lambda: ruq.GaussianCopula(rho=-1), "strictly between -1 and 1"),
        (lambda: ruq.StudentTCopula(tau=0.5, dof=0.5), "dof must be at least 1"),
        (lambda: ruq.GumbelCopula(tau=0.5, rotation=45), "0, 90, 180 or 270"),
        (lambda: ruq.GumbelCopula(tau=[0.5, 0.2]), "one number"),
    ],
)
def test_a_bad_copula_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize(
    ("copulas", "message"),
    [
        (GUMBEL, "must map pairs"),
        ({("a", "b", "c"): GUMBEL}, "must map pairs"),
        ({("a", "b"): 0.5}, "must be one such as"),
        ({("a", "a"): GUMBEL}, "with itself"),
        ({("a", "b"): GUMBEL, ("b", "a"): GUMBEL}, "given twice"),
        (
            dict.fromkeys([("a", "b"), ("b", "c"), ("c", "a"), ("c", "P[0]")], GUMBEL),
            "'a', 'b', 'c' form a cycle",
        ),
        ({("a", "B"): GUMBEL}, "Did you mean 'b'"),
        ({("a", "P"): GUMBEL}, "Name one element"),
        ({("a", "P[2]"): GUMBEL}, "no quantity named"),
        ({("a", "area"): GUMBEL}, "only marginals"),
        ({("a", "link"): GUMBEL}, "only marginals"),
        ({("a", "state"): GUMBEL}, "discrete"),
        ({("a", "x"): GUMBEL}, "'x' has both a correlation and a copula"),
    ],
)
def test_bad_pairs_are_refused(copulas, message):
    variables = dict.fromkeys("abcxy", NORMAL) | {
        "P": ruq.Normal(mean=np.zeros(2), std=1),
        "area": 1.0,
        "link": lambda x: ruq.Normal(mean=x["a"], std=1),
        "state": ruq.Discrete(values=[0, 1], probabilities=[0.5, 0.5]),
    }
    with pytest.raises((TypeError, ValueError), match=message):
        ruq.Inputs(variables, {("x", "y"): 0.5}, correlation_type="kendall", copulas=copulas)
