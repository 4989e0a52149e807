"""``sensitivity``: derivatives with their errors on awkward surfaces, and the variables' importance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from experiments import derivatives
from experiments.derivatives import corners, corners_log_pf, differences

KEY = jax.random.key(0)
CRUDE = ruq.MonteCarlo(samples=20_000)
SF = stats.norm.sf


def _shapes(x):
    a, b, c = x["a"], x["b"], x["c"]
    margins = [
        c - 0.8 * a - 0.6 * b,
        jnp.maximum(c - a, 0.5 - b),
        jnp.abs(a - 1) - c / 30,
        jnp.maximum(c - a, 0),
        jnp.ceil(c - a),
        c - a - 50,
        c + 50 - a,
    ]
    return jnp.select([x["shape"] == index for index in range(len(margins))], margins)


SHAPES = {
    "plane": lambda p: SF((p["c"] - 0.8 * p["a.mean"]) / np.hypot(0.8 * p["a.std"], 0.6)),
    "corner": lambda p: SF((p["c"] - p["a.mean"]) / p["a.std"]) * SF(0.5),
    "thin slab": lambda p: np.subtract(*SF((1 + np.array([-1, 1]) * p["c"] / 30 - p["a.mean"]) / p["a.std"])),
    "clipped at zero": lambda p: SF((p["c"] - p["a.mean"]) / p["a.std"]),
    "staircase": lambda p: SF((p["c"] - p["a.mean"]) / p["a.std"]),
    "certain": None,
    "impossible": None,
}


def shaped(shape):
    normal, unused = ruq.Normal(mean=0, std=1), ruq.Uniform(low=1, high=2)
    variables = {"a": normal, "b": normal, "unused": unused, "c": 1.5, "shape": list(SHAPES).index(shape)}
    return ruq.Problem(ruq.Inputs(variables), _shapes)


def exact_slopes(shape, found):
    return differences(lambda p: np.log(SHAPES[shape](p)), found.parameters)


def assert_within_errors(found, exact, names):
    for name in names:
        error = found.standard_errors[name]
        assert np.all(
            np.abs(found.derivatives[name] - exact[name]) <= 4 * error + 0.003 * np.abs(exact[name])
        )
        assert np.all(error < 0.2 * np.maximum(np.abs(exact[name]), 1))


@pytest.mark.parametrize("shape", list(SHAPES)[:4])
def test_the_mean_derivative_is_right_and_the_errors_match_the_spread(shape):
    runs = [ruq.sensitivity(jax.random.key(seed), shaped(shape), CRUDE) for seed in range(12)]
    exact = exact_slopes(shape, runs[0])
    for name in ("a.mean", "c"):
        slopes = np.array([run.derivatives[name] for run in runs])
        assert abs(slopes.mean() - exact[name]) <= 4 * stats.sem(slopes) + 0.003 * abs(exact[name])
        reported = np.sqrt(np.mean([run.standard_errors[name] ** 2 for run in runs]))
        assert abs(np.log(reported / slopes.std(ddof=1))) < 4 / np.sqrt(2 * 11)


def test_at_a_jump_the_score_function_serves_where_it_can_and_the_rest_is_nan():
    with pytest.warns(ruq.EstimateWarning, match="jumps across zero"):
        found = ruq.sensitivity(KEY, shaped("staircase"), CRUDE)
    assert_within_errors(found, exact_slopes("staircase", found), ["a.mean", "a.std", "b.mean"])
    assert all(np.isnan(found.derivatives[name]) for name in ("c", "unused.low", "unused.high"))
    assert "score function" in repr(found)


def test_certain_failure_has_no_slope_and_impossible_failure_no_sensitivity():
    assert ruq.sensitivity(KEY, shaped("certain"), CRUDE).derivatives["c"] == 0
    with pytest.warns(ruq.EstimateWarning), pytest.raises(ValueError, match="No failure was found"):
        ruq.sensitivity(KEY, shaped("impossible"), CRUDE)


@pytest.mark.parametrize("cost_ratio", [None, 0.2])
def test_importance_matches_quadrature_and_is_zero_for_what_cannot_matter(cost_ratio):
    found, pf = ruq.sensitivity(KEY, shaped("plane"), CRUDE, cost_ratio=cost_ratio), SF(1.5)
    grid, ratio = stats.norm.ppf(np.linspace(0, 1, 200_001)[1::2]), cost_ratio or pf
    for name, alpha in (("a", 0.8), ("b", 0.6)):
        risk = SF((1.5 - alpha * grid) / np.sqrt(1 - alpha**2))
        sobol = risk.var() / (pf * (1 - pf))
        information = (min(pf, ratio) - np.minimum(risk, ratio).mean()) / (min(pf, ratio) - pf * ratio)
        assert abs(found.sobol[name] - sobol) < 4 * found.sobol_errors[name] < sobol / 2
        assert abs(found.information[name] - information) < 4 * found.information_errors[name] < 0.15
    assert [found.sobol[name] + found.information[name] for name in ("unused", "c")] == [0, 0]
    assert found.elasticities["c"] == 1.5 * found.derivatives["c"]
    assert f"{int(found.calls):,} more model calls" in repr(found)


@pytest.mark.slow
def test_a_discrete_input_has_derivatives_by_its_values_and_probabilities():
    found = ruq.sensitivity(KEY, corners(), CRUDE)
    exact = differences(corners_log_pf, found.parameters)
    for name, slope in exact.items():
        assert np.all(np.abs(found.derivatives[name] - slope) <= 4 * found.standard_errors[name])
    assert np.all(found.standard_errors["D.probabilities"] < np.abs(exact["D.probabilities"]) / 2)


def test_the_experiment_runs(capsys):
    derivatives.main(["accuracy", "--quick"])
    assert "| corners | 4 | 10 |" in capsys.readouterr().out


@pytest.mark.slow
def test_a_jump_in_the_likelihood_is_noticed():
    def gauge(x):
        return jnp.where(jnp.abs(x["a"] - x["reading"]) < 0.5, 0.0, -jnp.inf)

    normal = ruq.Normal(mean=0, std=1)
    problem = ruq.Problem(
        ruq.Inputs({"a": normal, "b": normal, "reading": 0.0}), lambda x: 1 - x["a"] - x["b"]
    )
    with pytest.warns(ruq.EstimateWarning, match="likelihood probably has a jump"):
        found = ruq.sensitivity(KEY, problem.observe(ruq.LogLikelihood(gauge)), CRUDE)
    assert np.isnan(found.derivatives["reading"])
    grid = np.linspace(-0.5, 0.5, 2001)[1::2]
    weights = stats.norm.pdf(grid) / stats.norm.pdf(grid).sum()
    pf = weights @ SF(1 - grid)
    assert_within_errors(found, {"b.mean": weights @ stats.norm.pdf(1 - grid) / pf}, ["b.mean"])
    sobol = (weights @ SF(1 - grid) ** 2 - pf**2) / (pf * (1 - pf))
    assert abs(found.sobol["a"] - sobol) < 4 * found.sobol_errors["a"] < sobol


def test_a_black_box_gets_derivatives_by_its_marginals_at_no_more_calls(tmp_path):
    def log_pf(p):
        variance = p["a.std"] ** 2 + 1 + 2 * p["correlation(a, b)"] * p["a.std"]
        return stats.norm.logsf((2 - p["a.mean"]) / np.sqrt(variance))

    normal = ruq.Normal(mean=0, std=1)
    box = ruq.BlackBox(lambda x: {"y": x["a"] + x["b"]}, outputs=["y"], vectorized=True)
    inputs = ruq.Inputs({"a": normal, "b": normal}, correlation={("a", "b"): 0.4})
    found = ruq.sensitivity(KEY, ruq.Problem(inputs, lambda x: 2 - x["y"], box), CRUDE)
    assert_within_errors(
        found, differences(log_pf, found.parameters), ["a.mean", "a.std", "correlation(a, b)"]
    )
    assert found.calls == found.gradient_calls == 0
    ruq.save(tmp_path / "found.npz", found)
    assert repr(ruq.load(tmp_path / "found.npz")) == repr(found)


def test_bad_requests_are_refused():
    vector = ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: 1 - x["u"])
    with pytest.raises(ValueError, match="one limit state"):
        ruq.sensitivity(KEY, vector, CRUDE)
    with pytest.raises(ValueError, match="cost_ratio"):
        ruq.sensitivity(KEY, shaped("plane"), CRUDE, cost_ratio=2)
    with pytest.raises(ValueError, match="samples must be at least 64"):
        ruq.sensitivity(KEY, shaped("plane"), CRUDE, samples=3)
    with pytest.raises(TypeError, match="inside jit"):
        jax.eval_shape(lambda key: ruq.sensitivity(key, shaped("plane"), CRUDE), KEY)
