"""The triangular, Pareto and derived marginals against mpmath, and in the places where marginals are used."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ruq_jax as ruq
from experiments import derived_tails
from experiments.derived_tails import CASES, U, quantile_error, tail_error
from ruq_jax.derivatives.model import obstacle
from ruq_jax.inputs.joint import as_variable
from ruq_jax.studies.scores import score_slopes
from ruq_jax.studies.sensitivity import _by_label
from ruq_kernels.roots import root_to_last_digit

NAMES = [name for name in CASES if name != "Truncated Weibull"]  # One truncation is enough to compile.
NORMAL = ruq.Normal(mean=0, std=1)


@jax.jit
def _evaluate(marginal, u):
    """The quantiles, their standard normals, and by reverse mode the derivatives by the parameters and by u."""

    def at(u):
        x, pull = jax.vjp(lambda marginal, u: marginal.to_physical(u), marginal, jnp.full(marginal.shape, u))
        return x, marginal.to_standard(x), *pull(jnp.ones_like(x))

    return jax.vmap(at)(u)


def evaluate(marginal, u=U):
    return jax.device_get(_evaluate(marginal, u))


@functools.cache
def case(name):
    return derived_tails.build(CASES[name])


@pytest.mark.parametrize("name", NAMES)
def test_quantiles_and_probabilities_are_exact_out_to_1e_minus_12(name):
    marginal, cdfs = case(name)
    x, u, *_ = evaluate(marginal)
    assert quantile_error(x, cdfs) <= 1e-9
    assert tail_error(x, u, cdfs) <= 1e-9


def test_the_comparison_notices_an_error():
    marginal, cdfs = case("Maximum")
    x, u, *_ = evaluate(marginal)
    assert quantile_error(x * (1 + 5e-8), cdfs) == 1e-7
    assert tail_error(x, u * (1 + 1e-9), cdfs) > 1e-8


@pytest.mark.parametrize("name", ["Triangular", "GeneralizedPareto", "Mixture"])
def test_float32_keeps_the_tails(name):
    marginal, cdfs = case(name)
    with jax.enable_x64(False):
        x = jax.jit(lambda marginal, u: jax.vmap(marginal.to_physical)(u))(marginal, U)
    assert x.dtype == np.float32 and quantile_error(x, cdfs) <= 1e-4


@pytest.mark.parametrize("name", NAMES)
def test_derivatives_agree_with_differences(name):
    marginal, _ = case(name)
    points = U + 0.05  # Differences fail next to the gap of a mixture, and two of the gaps lie at U.
    x, _, by_parameters, by_u = evaluate(marginal, points)

    def check(change, up, down):
        assert np.all(np.abs(change - (up - down) / 2) <= 1e-3 * np.abs(change) + 1e-10 * np.abs(x))

    check(1e-4 * by_u, *(evaluate(marginal, points + step)[0] for step in (1e-4, -1e-4)))
    leaves, structure = jax.tree.flatten(marginal)
    for index, (leaf, slope) in enumerate(zip(leaves, jax.tree.leaves(by_parameters), strict=True)):
        if leaf.ndim == 0:
            continue
        step = 1e-5 * leaf * ([1, -1] if leaf.ndim == 2 else 1)
        if name == "Triangular":  # A mode at a bound can move only with it.
            step = step * (marginal.low < marginal.mode) * (marginal.mode < marginal.high)
        moved = [
            structure.unflatten([*leaves[:index], leaf + h, *leaves[index + 1 :]]) for h in (step, -step)
        ]
        change = (slope * step).reshape(*x.shape, -1).sum(axis=-1)
        check(change, *(evaluate(one, points)[0] for one in moved))


@pytest.mark.parametrize("name", NAMES)
@given(points=st.lists(st.floats(-38, 38), min_size=len(U), max_size=len(U)))
def test_quantiles_rise_and_stay_finite_with_their_derivatives(name, points):
    u = np.sort(points) + 1e-3  # In a mixture's gap the slope is infinite.
    x, back, by_parameters, by_u = evaluate(case(name)[0], u)
    assert all(np.isfinite(part).all() for part in jax.tree.leaves((x, by_parameters, by_u)))
    assert np.all(np.diff(x, axis=0) >= -1e-10 * np.abs(x[1:])) and np.all(by_u >= -1e-14 * np.abs(x))
    assert np.all(np.abs(back - u[:, None])[np.abs(u) < 4] < 1e-8) and not np.isnan(back).any()


@given(location=st.floats(-20, 20), low=st.floats(-2, 30), width=st.floats(0.1, 50), log_n=st.floats(-2, 12))
def test_truncations_keep_their_bounds_and_maxima_their_power(location, low, width, log_n):
    truncated, _ = case("Truncated Gumbel")
    ones = np.ones(truncated.shape)
    parent = ruq.Gumbel.from_location_scale(location=min(location, low + 4) * ones, scale=2)
    x = evaluate(ruq.Truncated(parent, low=low * ones, high=(low + width) * ones))[0]
    assert np.all((low <= x) & (x <= low + width))

    parent = ruq.LogNormal.from_log(log_mean=1, log_std=ones)
    x = evaluate(ruq.Maximum(parent, n=np.exp(log_n) * ones))[0][:, 0]
    np.testing.assert_allclose(
        np.exp(log_n) * special.log_ndtr(np.log(x) - 1), special.log_ndtr(U), rtol=1e-9
    )


_cube_root = jax.jit(
    jax.value_and_grad(
        lambda y: root_to_last_digit(lambda x: x**3 - y, jnp.array(-1e90), jnp.array(1e90), jnp.array(True))
    )
)


@given(exponent=st.floats(-200, 200), sign=st.sampled_from([-1, 1]))
def test_a_root_of_any_magnitude_has_all_its_digits(exponent, sign):
    y = sign * 10.0**exponent
    root, slope = _cube_root(y)
    np.testing.assert_allclose([root, slope], [np.cbrt(y), np.cbrt(y) / (3 * y)], rtol=2e-15)


def test_a_truncation_with_one_bound_is_flat_outside_its_support():
    marginal = ruq.Truncated(ruq.Uniform(low=0, high=4), high=3)
    x = np.array([-np.inf, -1, 0, 3e-12, 1.5, 2, 3 - 3e-12, 3, 3.5, 5, np.inf])
    np.testing.assert_allclose(marginal.cdf(x), np.clip(x / 3, 0, 1), rtol=1e-13)


def test_a_mixture_with_a_gap_has_the_right_density_everywhere():
    mixture = ruq.Mixture([stats.uniform(0, 1), ruq.Uniform(low=2, high=4)], weights=[0.25, 0.75])
    x = np.array([-1, 0.5, 1.5, 3, 5])
    u, slopes = jax.jit(lambda x: jax.jvp(mixture.to_standard, (x,), (jnp.ones_like(x),)))(x)
    np.testing.assert_allclose(stats.norm.cdf(u), [0, 0.125, 0.25, 0.625, 1])
    np.testing.assert_allclose(stats.norm.pdf(u) * slopes, [0, 0.25, 0, 0.375, 0])


def test_the_pareto_distribution_by_moments_and_from_scipy():
    native = ruq.GeneralizedPareto(mean=25, cov=0.2, shape=0.2).prepared().parameters
    frozen = stats.genpareto(*(float(native[name]) for name in ("shape", "location", "scale")))
    assert (frozen.mean(), frozen.std()) == pytest.approx((25, 5))
    assert as_variable("X", frozen).parameters == native
    assert as_variable("X", stats.triang(0.25, 1, 4)).parameters == {"low": 1, "mode": 2, "high": 5}


def test_scalar_marginals_of_one_structure_are_evaluated_together():
    variables = {"a": ruq.Maximum(NORMAL, n=50), "b": ruq.Maximum(NORMAL, n=2)}
    x = jax.jit(ruq.Inputs.to_physical)(ruq.Inputs(variables), np.zeros(2))
    assert [x["a"], x["b"]] == pytest.approx(special.ndtri(0.5 ** np.array([1 / 50, 1 / 2])))


def test_the_pearson_correlation_of_a_mixture_with_a_gap():
    """Against a normal, ρ = ρ₀ E[X u(X)] / std, which is integrated over each component."""
    weights, means, stds = np.array([0.9, 0.1]), np.array([15, 300.0]), np.array([3, 50.0])
    mixture = ruq.Mixture([ruq.Normal(mean=m, std=s) for m, s in zip(means, stds, strict=True)], weights)
    z = np.linspace(-7, 7, 2801)
    x = means + stds * z[:, None]
    u = special.ndtri(special.ndtr((x[..., None] - means) / stds) @ weights)
    covariance = stats.norm.pdf(z) * (z[1] - z[0]) @ (x * u) @ weights
    std = np.sqrt(weights @ (stds**2 + means**2) - (weights @ means) ** 2)
    inputs = ruq.Inputs({"load": mixture, "speed": NORMAL}, {("load", "speed"): 0.4})
    gaussian = inputs.correlation.factor(inputs.variables)[1, 0]
    assert gaussian * covariance / std == pytest.approx(0.4, abs=1e-4)


@pytest.mark.slow
def test_sensitivity_names_and_scores_the_parameters_of_nested_marginals():
    def build(first_mean, second_mean, weight, n):
        components = [ruq.Normal(mean=first_mean, std=1), ruq.Normal(mean=second_mean, std=1)]
        return ruq.Maximum(ruq.Mixture(components, [weight, 1 - weight]), n=n)

    def log_pf(first_mean, second_mean, weight, n):
        below = weight * special.ndtr(2 - first_mean) + (1 - weight) * special.ndtr(2 - second_mean)
        return np.log1p(-(below**n))

    start = np.array([0, 1, 0.7, 3])
    exact = [(log_pf(*(start + step)) - log_pf(*(start - step))) / 2e-6 for step in 1e-6 * np.eye(4)]
    problem = ruq.Problem(ruq.Inputs({"S": build(*start)}), lambda x: 2 - x["S"])
    # Exact failure samples spare compiling an estimate.
    tails = np.random.default_rng(0).uniform(size=(4096, 1)) * np.exp(log_pf(*start))
    samples = ruq.Samples({}, -special.ndtri(tails), np.full(len(tails), -np.log(len(tails))))
    found = score_slopes(problem, types.SimpleNamespace(failure_samples=samples))
    slopes, errors = (dict(_by_label(problem, part)) for part in found)
    names = ["S.parent.components[0].mean", "S.parent.components[1].mean", "S.parent.weights", "S.n"]
    # The weights are normalised, so raising the first alone by h raises its share by 0.3 h.
    for name, slope in zip(names, exact * np.array([1, 1, 0.3, 1]), strict=True):
        error = np.ravel(errors[name])[0]
        assert abs(np.ravel(slopes[name])[0] - slope) < 4 * error < 0.25 * abs(slope)


def test_a_mixture_whose_gaps_cannot_be_followed_is_kept_from_the_surface_integral():
    """That integral misses the likelihood's jump across a gap, and would give a wrong derivative by the weights."""
    mixture = ruq.Mixture([NORMAL, ruq.Normal(mean=50, std=1)])
    nested = ruq.Truncated(ruq.Maximum(mixture, n=2), high=60)
    for variable in (nested, lambda x: mixture, ruq.RandomField(mixture, places=[0], length=1)):
        problem = ruq.Problem(ruq.Inputs({"S": variable}), lambda x: 52 - x["S"])
        assert obstacle(problem.observe(ruq.Bound("S", at_most=60)), ruq.MonteCarlo(), None) is None
        measured = problem.observe(ruq.Measurement("S", value=30, std=20))
        assert "can jump between the components of 'S'" in obstacle(measured, ruq.MonteCarlo(), None)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ruq.Triangular(low=0, mode=2, high=1), "low ≤ mode ≤ high"),
        (lambda: ruq.Triangular(low=1, mode=1, high=1), "low < high"),
        (lambda: ruq.GeneralizedPareto(mean=1, std=1, shape=0.5), "no variance"),
        (
            lambda: ruq.GeneralizedPareto.from_location_scale(location=0, scale=0, shape=0),
            "scale must be pos",
        ),
        (lambda: ruq.Truncated(NORMAL), "needs low=, high= or both"),
        (lambda: ruq.Truncated(NORMAL, low=2, high=1), "low < high"),
        (lambda: ruq.Truncated(NORMAL, low=np.nan), "low must be finite"),
        (lambda: ruq.Truncated(ruq.Uniform(low=0, high=4), high=-1), "no probability between the bounds"),
        (lambda: ruq.Truncated(ruq.Discrete(values=[1, 2]), low=1), "continuous marginal"),
        (lambda: ruq.Maximum(ruq.Gumbel, n=50), "needs a marginal"),
        (lambda: ruq.Maximum(NORMAL, n=0), "n must be positive"),
        (lambda: ruq.Minimum(ruq.Normal(mean=[1, 2], std=1), n=[1, 2, 3]), "broadcast"),
        (lambda: ruq.Mixture([]), "list of marginals"),
        (lambda: ruq.Mixture([NORMAL, 3.0]), "needs a marginal"),
        (lambda: ruq.Mixture([NORMAL, NORMAL], weights=[1]), "one weight for each of its 2"),
        (lambda: ruq.Mixture([NORMAL, NORMAL], weights=[0.5, 0.6]), "add up to 1"),
        (lambda: ruq.Mixture([NORMAL, NORMAL], weights=[1.5, -0.5]), "weights must be positive"),
    ],
)
def test_bad_parameters_are_refused_with_the_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_the_experiment_runs(capsys):
    derived_tails.main(["--quick"])
    assert "| Triangular | 1e-1" in capsys.readouterr().out
