"""Derivatives of estimates, by jax.grad and its kin."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ruq_jax as ruq
from experiments.derivatives import differences, lognormal_log_pf, posterior
from ruq_jax.derivatives.control_variates import ControlVariates
from ruq_jax.studies.sensitivity import _by_label
from ruq_kernels.roots import Bracket, chandrupatla

KEY = jax.random.key(0)
NORMAL = ruq.Normal(mean=0, std=1)
CRUDE = ruq.MonteCarlo(samples=8192)


def assert_mean_near(samples, exact, allowance=0.003):
    """Within four standard errors, which themselves are small enough for that to mean something."""
    error = stats.sem(samples, axis=0)
    assert np.all(np.abs(np.mean(samples, axis=0) - exact) <= 4 * error + allowance * np.abs(exact))
    assert np.all(error <= 0.1 * np.abs(exact))


def test_every_kind_of_number_in_a_posterior_problem_has_its_derivative():
    problem = posterior()

    def labelled(tree):
        return dict(_by_label(problem, np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])))

    method = ruq.Auto(
        max_calls=50_000
    )  # A larger budget would also compile strategies that are never taken here.
    gradient = jax.jit(jax.grad(lambda problem, key: ruq.estimate(key, problem, method).log_pf))
    found = [labelled(gradient(problem, key)) for key in jax.random.split(KEY, 24)]
    exact = differences(lognormal_log_pf, labelled(problem))
    assert len(exact) == 11
    for name, slope in exact.items():
        assert_mean_near([one[name] for one in found], slope)


def test_numbers_in_a_closure_have_forward_derivatives_for_each_limit_state_in_float32():
    def betas(limits, key, count):
        problem = ruq.Problem(ruq.Inputs({"a": NORMAL}), lambda x: 1e12 * (limits - count * x["a"]))
        return ruq.estimate(key, problem, CRUDE).beta

    with jax.enable_x64(False):
        jacobians = jax.jit(jax.vmap(jax.jacfwd(betas), (None, 0, None)))
        found = np.asarray(jacobians(jnp.array([2.0, -1.0]), jax.random.split(KEY, 16), 2))
    assert_mean_near(found[:, [0, 1], [0, 1]], 0.5)
    assert not found[:, [0, 1], [1, 0]].any()


def test_the_evidence_has_its_derivative_with_the_gaussian_constant():
    def log_evidence(data, key):
        problem = ruq.Problem(ruq.Inputs({"a": NORMAL}), lambda x: 1 - x["a"])
        measured = problem.observe(ruq.Measurement("a", value=data[0], std=data[1]))
        return ruq.estimate(key, measured, CRUDE).log_evidence

    gradient = jax.jit(jax.grad(log_evidence))
    found = [gradient(np.array([2.0, 1.0]), key) for key in jax.random.split(KEY, 16)]
    assert_mean_near(found, np.array([-2 / 2, 2**2 / 2**2 - 1 / 2]))  # The datum is N(0, 1 + std²).


def test_form_has_the_derivative_of_its_own_approximation_unless_modes_overlap():
    def log_pf(limits):
        modes = ruq.series(lambda x: limits[0] - x["u"][0], lambda x: 2 * (limits[1] - x["u"][1]))
        return ruq.estimate(KEY, ruq.Problem(ruq.Inputs.standard_normal(2), modes), ruq.FORM(starts=2)).log_pf

    gradient, limits = jax.jit(jax.grad(log_pf)), np.array([3.0, 3.5])
    np.testing.assert_allclose(
        gradient(limits), -stats.norm.pdf(limits) / stats.norm.sf(limits).sum(), rtol=1e-3
    )
    assert np.isnan(gradient(np.array([0.5, 0.6]))).all()


def _with_box(limit):
    box = ruq.BlackBox(lambda x: {"y": x["a"]}, outputs=["y"])
    return ruq.Problem(ruq.Inputs({"a": NORMAL}), lambda x: limit - x["y"], box)


def _plain(limit):
    return ruq.Problem(ruq.Inputs({"a": NORMAL, "limit": limit}), lambda x: x["limit"] - x["a"])


def _linked_discrete(limit):
    inputs = ruq.Inputs({"a": NORMAL, "d": lambda x: ruq.Discrete(values=jnp.arange(2.0) + x["a"])})
    return ruq.Problem(inputs, lambda x: limit - x["d"])


@pytest.mark.parametrize(
    ("build", "method", "derivative", "message"),
    [
        (_with_box, CRUDE, jax.grad, "BlackBox has no derivatives"),
        (_plain, ruq.SubsetSimulation(), jax.jacfwd, "SubsetSimulation left no proposal.*Use Auto"),
        (_linked_discrete, CRUDE, jax.grad, "Discrete input"),
        (_plain, CRUDE, jax.hessian, "first derivatives only"),
    ],
)
def test_what_has_no_derivative_raises_rather_than_give_zero(build, method, derivative, message):
    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(derivative(lambda limit: ruq.estimate(KEY, build(limit), method).pf), 2.0)


def test_a_plain_estimate_does_not_trace_the_derivative(monkeypatch):
    monkeypatch.setattr("ruq_jax.derivatives.surface_integral.integrate", None)
    method = ruq.MonteCarlo(samples=77)
    assert jax.eval_shape(lambda limit: ruq.estimate(KEY, _plain(limit), method).pf, 2.0).shape == ()


@jax.jit
def _root(root, slopes, jump):
    def function(x):
        return jnp.where(x > root, slopes[0] * jnp.sinh(x - root) + jump, slopes[1] * (x - root) - jump)

    ends = jnp.zeros(()), jnp.ones(())
    start = Bracket(ends[0], function(ends[0]), ends[1], function(ends[1]), jnp.asarray(0))
    return chandrupatla(function, start, 1e-9, 1e-12, jnp.asarray(True))


@given(st.floats(0.01, 0.99), st.tuples(*[st.floats(1e-3, 1e3)] * 2), st.sampled_from([0.0, 1.0]))
def test_the_root_finder_keeps_its_bracket_at_kinks_and_jumps(root, slopes, jump):
    found = _root(root, slopes, jump)
    assert abs(found.best - root) < 2e-9
    assert (found.newest_value <= 0) != (found.other_value <= 0)
    assert found.calls <= 50


def test_the_root_finder_is_quick_on_a_smooth_function():
    assert _root(0.3, (1.0, 1.0), 0.0).calls <= 7


def test_each_row_is_corrected_by_a_regression_on_the_other_rows():
    generator = np.random.default_rng(0)
    residuals, values = generator.normal(size=(12, 3)), generator.normal(size=(12, 1))
    found = jax.jit(lambda: ControlVariates.of(residuals).apply(values))()
    for row in range(12):
        design = np.delete(np.c_[np.ones(12), residuals], row, axis=0)
        slopes = np.linalg.lstsq(design, np.delete(values, row), rcond=None)[0][1:]
        assert found[row, 0] == pytest.approx(values[row, 0] - residuals[row] @ slopes, abs=0.02)


@pytest.mark.slow
def test_a_derivative_around_jit_gets_its_samples_from_a_second_run(monkeypatch):
    monkeypatch.setattr(sys.modules["ruq_jax.estimate"], "_MOST_VARIABLES_IN_SPARE_SAMPLES", 0)

    def log_pf(level):
        problem = ruq.Problem(ruq.Inputs.standard_normal(9), lambda x: level - jnp.sum(x["u"]) / 3)
        return ruq.estimate(jax.random.key(0), problem).log_pf

    assert jax.grad(jax.jit(log_pf))(3.0) == pytest.approx(-stats.norm.pdf(3) / stats.norm.sf(3), rel=0.05)
