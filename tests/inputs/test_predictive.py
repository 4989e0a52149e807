"""Predictive fits, against closed forms, a quadrature over both parameters, and their stated probability."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import ruq_jax as ruq
from ruq_kernels import predictive

CORES = np.array([31.2, 36.5, 28.9, 34.1, 38.4])
SCORES = np.array([-7.0, -4.32, -1.645, 0.0, 0.57, 2.05, 7.0])
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)  # noqa: E731


def student_quantiles(data, u):
    t = np.sign(u) * stats.t.isf(special.ndtr(-np.abs(u)), len(data) - 1)
    return data.mean() + data.std(ddof=1) * np.sqrt(1 + 1 / len(data)) * t


def test_a_normal_fit_is_students_t(precision):
    fitted = ruq.Normal.fit(CORES, predictive=True)
    tolerance = 1e-7 if precision == "float64" else 2e-4
    np.testing.assert_allclose(fitted.to_physical(SCORES), student_quantiles(CORES, SCORES), tolerance)


def test_the_fractile_of_five_cores_is_the_closed_form():
    fractile = ruq.LogNormal.fit(CORES, predictive=True).quantile(0.05)
    assert fractile == pytest.approx(np.exp(student_quantiles(np.log(CORES), special.ndtri(0.05))), rel=1e-9)
    assert fractile == pytest.approx(25.706, abs=5e-4)


def by_quadrature(family, x):
    """Both tails at x, from a grid over ln scale and a location that is measured in that scale."""
    data, x = (np.log(CORES), np.log(x)) if family in ("Weibull", "Frechet") else (CORES, x)
    first, second = np.meshgrid(np.linspace(-8, 8, 321), np.linspace(-4, 11, 301))
    if family == "Gamma":
        shape = np.exp(7.5 - second)
        log_step = np.sqrt(special.polygamma(1, len(data) * shape)) * 2
        given = stats.gamma(shape, scale=data.mean() / shape * np.exp(log_step * first))
    else:
        log_step = data.std() * np.exp(second)
        kind = stats.gumbel_r if family in ("Gumbel", "Frechet") else stats.gumbel_l
        given = kind(data.mean() + log_step * first, log_step)
    with np.errstate(over="ignore"):
        weights = special.softmax(sum(map(given.logpdf, data)) + np.log(log_step))
        return np.sum(weights * given.cdf(x)), np.sum(weights * given.sf(x))


@pytest.mark.parametrize("family", ["Weibull", "Gamma", slow("Gumbel"), slow("GumbelMin"), slow("Frechet")])
def test_the_tails_are_those_of_a_quadrature_over_both_parameters(family):
    fitted = getattr(ruq, family).fit(CORES, predictive=True)
    for u in (-3.09, -1.0, 3.09):
        tail = by_quadrature(family, float(fitted.to_physical(u)))[u > 0]
        assert tail == pytest.approx(special.ndtr(-abs(u)), rel=1e-4)


@pytest.mark.parametrize(
    ("scores", "truth"),
    [(predictive.gumbel_scores, stats.gumbel_r), (predictive.uniform_scores, stats.uniform)],
)
def test_one_more_value_has_a_standard_normal_score(scores, truth):
    runs = 10_000
    values = truth.rvs(size=(runs, 5), random_state=np.random.default_rng(0))
    data = values[:, 1:]
    values = (values - data.mean(axis=1, keepdims=True)) / data.std(axis=1, ddof=1, keepdims=True)
    found = jax.jit(jax.vmap(lambda row: scores(row[:1], row[1:], 1.0)[0]))(values)
    for probability in (0.01, 0.2, 0.5, 0.8, 0.99):
        error = np.sqrt(probability * (1 - probability) / runs)
        assert abs(np.mean(special.ndtr(found) < probability) - probability) < 3.5 * error


@pytest.mark.parametrize("family", ["Weibull", slow("Gamma"), slow("Uniform"), slow("Normal")])
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), spread=st.floats(1e-3, 1), u=st.floats(-3, 3))
def test_the_map_rises_and_its_inverse_returns_the_point(family, seed, spread, u):
    data = 50 * np.exp(spread * np.random.default_rng(seed).standard_normal(5))
    fitted = getattr(ruq, family).fit(data, predictive=True)
    x, back = round_trip(fitted, u + np.array([0, 1e-3]))
    assert x[0] < x[1]
    assert back[0] == pytest.approx(u, abs=1e-8)


@jax.jit
def round_trip(marginal, u):
    x = marginal.to_physical(u)
    return x, marginal.to_standard(x)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Normal", "LogNormal", "Gumbel", "Weibull", "Gamma", "Uniform"])
@pytest.mark.parametrize("count", [3, 3000])
def test_few_and_many_values_give_a_finite_rising_map(family, count, precision):
    data = getattr(ruq, family).from_quantile(value=30, probability=0.5, cov=0.1)
    data = np.asarray(data.to_physical(np.random.default_rng(0).standard_normal(count)))
    fitted, plain = (getattr(ruq, family).fit(data, predictive=choice) for choice in (True, False))
    x, slopes = jax.jvp(fitted.to_physical, (jnp.linspace(-30, 30, 1201),), (jnp.ones(1201),))
    assert np.all(np.isfinite(x)) and np.all(slopes >= 0)
    if count > 3:  # The parameters are then as good as known.
        np.testing.assert_allclose(fitted.quantile([0.05, 0.98]), plain.quantile([0.05, 0.98]), rtol=1e-3)


def test_derivatives_reach_the_data():
    def fractile(data):
        return ruq.Weibull.fit(data, predictive=True).quantile(0.05)

    direction = np.array([0.3, -1.0, 2.0, 0.0, 0.5])
    difference = (fractile(CORES + 1e-4 * direction) - fractile(CORES - 1e-4 * direction)) / 2e-4
    assert jax.jit(jax.grad(fractile))(CORES) @ direction == pytest.approx(float(difference), rel=1e-5)


def test_each_element_of_a_vector_has_its_own_count():
    data = np.ma.masked_equal([[*CORES, -999], [*CORES, 33.0]], -999)
    fitted = ruq.Normal.fit(data, predictive=True)
    expected = [student_quantiles(row.compressed(), -3.0) for row in data]
    np.testing.assert_allclose(fitted.to_physical(-3.0), expected, 1e-7)
    assert repr(fitted) == "Normal.fit(5 or 6 values, predictive=True)"


def test_values_outside_the_support_have_infinite_scores():
    found = ruq.LogNormal.fit(CORES, predictive=True).to_standard([-1.0, 0.0, np.inf])
    assert found.tolist() == [-np.inf, -np.inf, np.inf]


def test_predictive_must_be_a_bool():
    with pytest.raises(TypeError, match="predictive must be True or False"):
        ruq.Normal.fit(CORES, predictive="no")


@pytest.mark.slow
def test_a_pearson_correlation_is_refused_where_there_is_no_variance():
    variables = {"R": ruq.LogNormal.fit(CORES, predictive=True), "S": ruq.Gumbel(mean=15, std=2)}
    with pytest.raises(ValueError, match="variance"):
        ruq.Inputs(variables, correlation={("R", "S"): 0.3})
