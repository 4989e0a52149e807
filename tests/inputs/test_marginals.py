"""Marginals against SciPy and mpmath: both tails, inverses, derivatives and moments."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ruq_jax as ruq
from experiments import marginal_tails
from experiments.marginal_tails import FAMILIES, reference_quantiles, worst_error
from ruq_kernels import log_concave

U = np.array([-38, -25, -14, -8, -5.5, -2, -0.5, 0, 0.25, 1, 3, 6, 8, 14, 25, 38.0])
EXACT = np.abs(U) <= 8


@jax.jit
def _with_slopes(marginal, u):
    """The quantile, and by reverse mode its derivatives by the parameters and by u."""

    def at(u):
        x, pull = jax.vjp(lambda marginal, u: marginal.to_physical(u), marginal, jnp.full(marginal.shape, u))
        return x, *pull(jnp.ones_like(x))

    return jax.vmap(at)(u)


@functools.cache
def _case(name):
    build, parameters, refer = FAMILIES[name]
    reference = refer(*parameters.values())
    return build(**parameters), reference, reference_quantiles(reference, U[EXACT])


@pytest.mark.parametrize("name", FAMILIES)
def test_both_tails_are_exact_and_nothing_is_nan_far_beyond(name, precision):
    marginal, reference, exact = _case(name)
    x, by_parameters, by_u = jax.device_get(_with_slopes(marginal, U))
    assert x.dtype == precision
    assert worst_error(x[EXACT], reference, exact) < (1e-9 if precision == "float64" else 1e-4)
    assert all(np.isfinite(part).all() for part in jax.tree.leaves((x, by_parameters, by_u)))
    assert (np.diff(x, axis=0) >= -4 * np.finfo(x.dtype).eps * np.abs(x[1:])).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_derivatives_agree_with_differences(name):
    marginal = _case(name)[0]
    x, by_parameters, by_u = jax.device_get(_with_slopes(marginal, U))

    def check(slope, step, moved):
        up, down = (np.asarray(_with_slopes(*moved(sign * step))[0]) for sign in (1, -1))
        error = np.abs(slope * step - (up - down) / 2)
        assert (error <= 1e-4 * np.abs(slope * step) + 1e-11 * np.abs(x) + 1e-13 * np.abs(x[9]) + 1e-290)[
            EXACT
        ].all()

    check(by_u, 1e-5, lambda step: (marginal, U + step))
    for parameter, value in marginal.parameters.items():

        def moved(step, parameter=parameter, value=value):
            return marginal.replace(parameters=marginal.parameters | {parameter: value + step}), U

        if value.ndim:
            check(
                by_parameters.parameters[parameter],
                1e-6 * np.where(np.abs(value) < 2e-7, 0.01, np.abs(value)),
                moved,
            )


@pytest.mark.parametrize("name", FAMILIES)
def test_to_standard_inverts_and_is_infinite_outside_the_support(name):
    marginal, reference, exact = _case(name)
    low, high = (np.broadcast_to(end, marginal.shape) for end in reference.support())
    x = np.vstack([exact, np.where(np.isfinite(low), low - 1, 0), np.where(np.isfinite(high), high + 1, 0)])
    u = np.asarray(jax.jit(lambda marginal, x: jax.vmap(marginal.to_standard)(x))(marginal, x))
    # Next to a bound other than 0, x itself has lost the digits.
    resolved = np.minimum(exact - low, high - exact) > 1e-7 * np.abs(exact) + 1e-290
    assert np.abs(u[:-2] - U[EXACT, None])[resolved].max() < 1e-7
    assert np.isneginf(u[-2, np.isfinite(low)]).all() and np.isposinf(u[-1, np.isfinite(high)]).all()


MEANS, COVS = np.array([3e-3, 40, 2e11, 7]), np.array([0.002, 0.1, 0.3, 0.6])
BY_MOMENTS = {
    "LogNormal": lambda **moments: ruq.LogNormal(**moments, low=-MEANS),
    "Gumbel": ruq.Gumbel,
    "GumbelMin": ruq.GumbelMin,
    "Weibull": ruq.Weibull,
    "Frechet": ruq.Frechet,
    "GEV": lambda **moments: ruq.GEV(**moments, shape=[-0.6, 0, 1e-3, 0.3]),
    "Gamma": lambda **moments: ruq.Gamma(**moments, low=MEANS / 4),
    "Beta": lambda **moments: ruq.Beta(**moments, low=-MEANS, high=1.4 * MEANS),
    "Uniform": ruq.Uniform.from_moments,
    "StudentT": lambda **moments: ruq.StudentT(**moments, dof=[4, 9, 30, 1e4]),
    "TruncatedNormal": lambda **moments: ruq.TruncatedNormal(**moments, low=0.35 * MEANS),
}


@pytest.mark.parametrize("name", BY_MOMENTS)
def test_moments_are_those_given(name):
    marginal, u = BY_MOMENTS[name](mean=MEANS, cov=COVS), np.linspace(-12, 12, 241)
    weights = stats.norm.pdf(u) / stats.norm.pdf(u).sum()
    x = np.asarray(marginal_tails.quantiles(marginal, u))
    np.testing.assert_allclose(weights @ x, MEANS, rtol=1e-9)
    np.testing.assert_allclose(np.sqrt(weights @ (x - MEANS) ** 2), COVS * MEANS, rtol=1e-8)


@pytest.mark.parametrize("name", ["Weibull", "GEV", "TruncatedNormal"])
def test_solved_parameters_hold_in_float32_and_have_derivatives(name):
    marginal = BY_MOMENTS[name](mean=MEANS, std=COVS * MEANS)
    tangent = jax.tree.map(np.zeros_like, marginal)
    tangent.parameters["std"] = marginal.std
    tails = jax.jit(
        lambda m, dm: jax.jvp(lambda m: jax.vmap(m.to_physical)(np.array([-8.0, 8])), (m,), (dm,))
    )
    exact, slope = tails(marginal, tangent)
    up, down = (
        tails(jax.tree.map(lambda p, dp, h=h: p + h * dp, marginal, tangent), tangent)[0]
        for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(slope / MEANS, (up - down) / 2e-6 / MEANS, rtol=1e-5, atol=1e-8)
    with jax.enable_x64(False):
        single = np.asarray(marginal_tails.quantiles(marginal, np.array([-8.0, 8])))
    np.testing.assert_allclose(single, exact, rtol=1e-4)


_gamma_round_trip = jax.jit(
    lambda u, a: (t := log_concave.gamma_log_quantile(u, a), log_concave.gamma_standard_normal(t, a))
)


@given(u=st.floats(-30, 30), log_shape=st.floats(-1.3, 3))
def test_gamma_quantiles_far_beyond_scipys_range(u, log_shape):
    shape = 10**log_shape
    t, back = map(float, _gamma_round_trip(np.float64(u), np.float64(shape)))
    with mpmath.workdps(30):
        x = shape * mpmath.exp(t)
        tail = mpmath.gammainc(shape, *((0, x) if u < 0 else (x, mpmath.inf)), regularized=True)
        assert abs(tail / mpmath.ncdf(-abs(u)) - 1) < 1e-8
    assert back == pytest.approx(u, abs=1e-9)


def test_second_derivatives_exist_for_sorm():
    u, gamma = 1.7, stats.gamma(2.5)
    x = gamma.isf(stats.norm.sf(u))
    slope = stats.norm.pdf(u) / gamma.pdf(x)
    found = jax.jit(jax.hessian(ruq.Gamma.from_shape_scale(shape=2.5, scale=1).to_physical))(u)
    assert found == pytest.approx(-u * slope - (1.5 / x - 1) * slope**2, rel=1e-8)


def test_discrete_keeps_rare_outcomes_in_both_tails(precision):
    rare = 1e-12
    marginal = ruq.Discrete(values=[5, -1, 9, 2, 7], probabilities=[0.7, rare, rare, 0.3, 0])
    edge, middle = stats.norm.isf(rare), stats.norm.ppf(0.3)
    u = np.array(
        [-30, -edge - 0.01, -edge + 0.01, middle - 0.01, middle + 0.01, edge - 0.01, edge + 0.01, 30]
    )
    x, back = jax.jit(lambda m: (x := m.to_physical(u), m.to_physical(m.to_standard(x))))(marginal)
    assert x.tolist() == back.tolist() == [-1, -1, 2, 2, 5, 5, 9, 9]


def test_discrete_vectors_and_equal_chances():
    marginal = ruq.Discrete(values=[[1, 2], [30, 10]])
    assert marginal.shape == (2,)
    assert jax.jit(marginal.to_physical)(np.array([0.1, -0.1])).tolist() == [2, 10]


def test_a_negative_mean_with_a_cov_has_a_positive_std():
    assert ruq.Normal(mean=-10, cov=0.1).to_physical(1.0) == pytest.approx(-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ruq.Normal(mean=1, std=0), "std must be positive"),
        (lambda: ruq.Normal(mean=1), "exactly one of std= and cov="),
        (lambda: ruq.Normal(mean=0, cov=0.1), "needs std="),
        (lambda: ruq.Normal(mean=np.nan, std=1), "must be finite"),
        (lambda: ruq.Normal(mean="3", std=1), "must be a number"),
        (lambda: ruq.Normal(mean=[1, 2], std=[1, 2, 3]), "broadcast"),
        (lambda: ruq.Weibull(mean=-1, std=1), "mean must be positive"),
        (lambda: ruq.Gamma(mean=1, std=1, low=2), "above low"),
        (lambda: ruq.Exponential(mean=1, low=1), "above low"),
        (lambda: ruq.Uniform(low=1, high=1), "low < high"),
        (lambda: ruq.Beta(mean=3, std=1), "below high"),
        (lambda: ruq.Beta(mean=0.5, std=0.6), "must be below 0.5"),
        (lambda: ruq.GEV(mean=1, std=1, shape=0.5), "no variance"),
        (lambda: ruq.StudentT(mean=1, std=1, dof=2), "no variance"),
        (lambda: ruq.TruncatedNormal(mean=MEANS, std=1.1 * MEANS, low=0 * MEANS), "from_parent"),
        (lambda: ruq.Discrete(values=[1, 2], probabilities=[0.5, 0.6]), "add up to 1"),
        (lambda: ruq.Discrete(values=[1, 2], probabilities=[1]), "one probability for each"),
        (lambda: ruq.Discrete(values=3), "list of outcomes"),
    ],
)
def test_bad_parameters_are_refused_with_the_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_the_experiment_runs(capsys):
    marginal_tails.main(["--quick"])
    assert "| Gumbel |  | " in capsys.readouterr().out
