"""Derivatives after the strategies that leave no mixture, with mixtures among the inputs, and outside ``jit``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from experiments.derivatives import CASES, differences
from ruq_jax.driver import loops
from ruq_jax.studies.sensitivity import _by_label
from tests.support.studied import compilations

KEY = jax.random.key(0)
CRUDE = ruq.MonteCarlo(samples=8192)


def assert_within_errors(found, exact, precise):
    """The errors of the ``precise`` ones must be small enough for that to mean something."""
    for name, slope in exact.items():
        assert np.all(np.abs(found.derivatives[name] - slope) <= 4 * found.standard_errors[name] + 1e-6), name
    for name in precise:
        assert np.all(found.standard_errors[name] < 0.15 * np.abs(exact[name])), name


@pytest.mark.parametrize(
    ("case", "strategy", "precise"),
    [
        ("product_gauge", "ridge", ["a.mean", "observations[0].value"]),
        ("series_60", "design points", ["S.mean", "R.cov"]),
        pytest.param("wires_40_outliers", "sequential Monte Carlo", ["S.mean"], marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_every_strategy_of_auto_has_derivatives(case, strategy, precise):
    build, log_pf = CASES[case]
    method = ruq.Auto(target_cov=0.05, max_calls=2_000_000 if "wires" in case else 200_000)
    found = ruq.sensitivity(KEY, build(), method)
    assert found.result.strategy.lower() == strategy.lower() and not found.message
    exact = differences(log_pf, found.parameters)
    if case == "series_60":  # A member that few ellipses reach has too rough an error to be judged alone.
        assert found.derivatives["R.mean"].sum() == pytest.approx(exact.pop("R.mean").sum(), rel=0.15)
    assert_within_errors(found, exact, precise)


def _measured_plane(value):
    plane = ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: 3 - x["u"][0] - x["u"][1])
    return plane.observe(ruq.Measurement("u[0]", value=value, std=1))


@pytest.mark.slow
def test_sequential_monte_carlo_has_a_gradient_and_keeps_its_samples_to_itself():
    def log_pf(value):
        result = ruq.estimate(
            KEY, _measured_plane(value), ruq.SequentialMonteCarlo(target_cov=0.1, max_calls=300_000)
        )
        assert result.failure_samples is None
        return result.log_pf

    beta = 2.5 / np.sqrt(1.5)
    exact = stats.norm.pdf(beta) / stats.norm.sf(beta) / 2 / np.sqrt(1.5)
    assert jax.grad(log_pf)(1.0) == pytest.approx(exact, rel=0.1)


def _two_normals(p):
    parts = [ruq.Normal(mean=0, std=p["std"]), ruq.Normal(mean=4, std=0.2)]
    return ruq.Mixture(parts, weights=jnp.stack([p["weight"], 1 - p["weight"]]))


def _cdf(p, x):
    return p["weight"] * stats.norm.cdf(x / p["std"]) + (1 - p["weight"]) * stats.norm.cdf(x, 4, 0.2)


MIXTURES = {
    "plain": (_two_normals, _cdf),
    "maximum": (lambda p: ruq.Maximum(_two_normals(p), n=p["other"]), lambda p, x: _cdf(p, x) ** p["other"]),
    "truncated": (
        lambda p: ruq.Truncated(_two_normals(p), high=p["other"] + 2),
        lambda p, x: np.minimum(_cdf(p, x) / _cdf(p, p["other"] + 2), 1),
    ),
    "correlated": (_two_normals, _cdf),
}


@pytest.mark.parametrize(
    "kind", ["plain", *(pytest.param(kind, marks=pytest.mark.slow) for kind in list(MIXTURES)[1:])]
)
def test_whatever_moves_a_mixtures_gap_has_its_derivative_with_a_measurement(kind):
    """Both the likelihood and the limit state jump across the gap."""
    marginal, cdf = MIXTURES[kind]
    start = {"weight": 0.7, "std": 0.2, "other": 2.0}

    def log_pf(p, key):
        correlation = {("R", "S"): p["other"] / 4} if kind == "correlated" else None
        variables = {"R": ruq.Normal(mean=4.5, std=1), "S": marginal(p)}
        problem = ruq.Problem(
            ruq.Inputs(variables, correlation, correlation_type="kendall"), lambda x: x["R"] - x["S"]
        )
        return ruq.estimate(key, problem.observe(ruq.Measurement("S", value=1.5, std=2)), CRUDE).log_pf

    def exact_log_pf(p):
        edges = np.linspace(-1.4, p["other"] + 2 if kind == "truncated" else 5.2, 8001)
        x = (edges[1:] + edges[:-1]) / 2
        weights = np.diff(cdf(p, edges)) * stats.norm.pdf(x, 1.5, 2)
        rho = np.sin(np.pi / 2 * p["other"] / 4) * (kind == "correlated")
        scores = (x - 4.5 - rho * stats.norm.ppf(cdf(p, x))) / np.sqrt(1 - rho**2)
        return np.log(weights @ stats.norm.cdf(scores) / weights.sum())

    gradient = jax.jit(jax.grad(log_pf))
    found = [gradient(start, key) for key in jax.random.split(KEY, 24)]
    for name, exact in differences(exact_log_pf, start).items():
        slopes = [one[name] for one in found]
        assert abs(np.mean(slopes) - exact) <= 4 * stats.sem(slopes) + 1e-6
        assert stats.sem(slopes) <= 0.1 * abs(exact) + 0.01


def test_outside_jit_gradients_run_on_stages_and_equal_those_compiled_whole(monkeypatch):
    def log_pf(limit, problem):
        return ruq.estimate(
            KEY, problem.replace(limit_state=lambda x: limit - x["u"][0] - x["u"][1]), CRUDE
        ).log_pf

    def flat(gradients):
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(gradients)])

    problem, gradient = _measured_plane(1.0), jax.grad(log_pf, (0, 1))
    whole = jax.jit(gradient)(2.0, problem)
    assert dict(_by_label(problem, flat(whole[1])))["observations[0].value"] > 0
    monkeypatch.setattr(loops, "_while_loop", None)
    np.testing.assert_allclose(flat(gradient(2.0, problem)), flat(whole), rtol=1e-6, atol=1e-9)
    with compilations() as seen:
        other = gradient(2.5, problem)[0]
    assert not seen
    limits = jnp.array([2.0, 2.5])
    for both in (
        jax.vmap(jax.grad(log_pf), (0, None)),
        jax.grad(lambda *given: jax.vmap(log_pf, (0, None))(*given).sum()),
    ):
        np.testing.assert_allclose(both(limits, problem), [whole[0], other], rtol=1e-6)


def test_an_edited_rule_for_a_derivative_is_seen():
    def gradient(factor):
        shifted = jax.custom_jvp(lambda limit: limit + 0)
        shifted.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))

        def log_pf(limit):
            problem = ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: shifted(limit) - x["u"][0])
            return ruq.estimate(KEY, problem, CRUDE).log_pf

        return jax.grad(log_pf)(1.0)

    assert gradient(3.0) == pytest.approx(3 * float(gradient(1.0)))
