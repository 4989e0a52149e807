"""Cases that trip reliability tools. Each method gives the right value, or a status that names the cause."""

import jax
import numpy as np
import pytest
from scipy.special import ndtr

import ruq_jax as ruq
from ruq_jax import Status
from tests.support import methods
from tests.support.methods import POSTERIOR, PRIOR, assert_mostly, case, is_right, three_runs

BAR = 2.91982e-2
REFERENCES = {
    "plane": ndtr(-2.5),
    "certain": 1.0,
    "origin fails": 0.9,
    "bar": BAR,
    "ties": ndtr(-3),
    "wedge": 0.05,
    "far": ndtr(-10),
}
SEARCHING = ("FORM", "SORM", "ImportanceSampling", "ImportanceSampling-sphere")
FIXED_DENSITY = ("MonteCarlo", "ImportanceSampling-custom")
# Only where a method cannot reach the value by its nature may it give a status instead.
EXCUSES = {
    "ties": dict.fromkeys(SEARCHING, Status.SEARCH_FAILED),
    "wedge": dict.fromkeys(("FORM", "SORM"), Status.SEARCH_FAILED),
    "far": dict.fromkeys(FIXED_DENSITY, Status.NO_FAILURE_FOUND),
}


def right_or_excused(method, name):
    excuse = EXCUSES.get(name, {}).get(method)
    return lambda result: int(result.status) == excuse or is_right(result, REFERENCES[name])


@pytest.mark.parametrize("name", REFERENCES)
@pytest.mark.parametrize("method", PRIOR)
def test_the_value_is_right(method, name):
    assert_mostly(right_or_excused(method, name), three_runs(method, case(name)))


@pytest.mark.parametrize("method", PRIOR)
def test_beta_is_negative_where_the_origin_fails(method):
    assert -1.6 < methods.run(method, case("origin fails")).beta < -1


@pytest.mark.parametrize("method", PRIOR)
def test_impossible_failure_is_named(method):
    result = methods.run(method, case("impossible"))
    if method in SEARCHING:
        assert result.status == Status.SEARCH_FAILED and np.isnan(result.pf)
    else:
        assert result.status == Status.NO_FAILURE_FOUND and result.pf == 0
    assert result.calls <= 200_000


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("method", PRIOR)
def test_the_scale_of_g_changes_neither_value_nor_cost(method, scale):
    scaled, plain = (list(three_runs(method, case("bar", factor))) for factor in (scale, 1.0))
    assert_mostly(lambda result: is_right(result, BAR), scaled)
    calls = [np.median([result.calls for result in results]) for results in (scaled, plain)]
    assert calls[0] == pytest.approx(calls[1], rel=0.1)


@pytest.mark.parametrize(("name", "scale"), [("far", 1.0), ("certain", 1.0), ("bar", 1e-12), ("bar", 1e12)])
@pytest.mark.parametrize("method", methods.with_slow(methods.IN_FLOAT32, "SequentialMonteCarlo"))
def test_float32_reaches_the_same_extremes(method, name, scale):
    with jax.enable_x64(False):
        assert methods.run(method, case(name, scale)).log_pf.dtype == np.float32
        assert_mostly(right_or_excused(method, name), three_runs(method, case(name, scale)))


@pytest.mark.parametrize(
    ("name", "as_safe", "as_failed"),
    [
        ("NaN beside", ndtr(-2.5) * ndtr(1.5), 1 - ndtr(2.5) * ndtr(1.5)),
        ("NaN behind", ndtr(-2.5) - ndtr(-2.8), ndtr(-2.5)),
    ],
)
@pytest.mark.parametrize("method", PRIOR)
def test_nan_from_the_model_is_counted_and_bounded(method, name, as_safe, as_failed):
    def is_honest(result):
        low, high = result.bounds
        named = result.status == Status.INVALID_MODEL_OUTPUT and 0 < result.invalid_calls < result.calls
        shown = np.isnan(methods.LIMIT_STATES[name](result.invalid_point["u"]))
        return named and shown and low <= as_safe and as_failed <= high

    assert_mostly(is_honest, three_runs(method, case(name)))


THOUSAND = (0.7 + 2 * np.random.default_rng(0).standard_normal(1000), np.full(1000, 2.0))


@pytest.mark.parametrize(
    ("readings", "capacity"),
    [(THOUSAND, 2.5), (methods.one_reading(20.0, 1.0), 13.0)],
    ids=["1000", "20 std away"],
)
@pytest.mark.parametrize("method", methods.with_slow(POSTERIOR, "SequentialMonteCarlo"))
def test_the_evidence_of_extreme_data_is_the_conjugate_value(method, readings, capacity):
    pf, log_evidence = methods.conjugate(*readings, capacity)

    def holds(result):
        if method == "MonteCarlo" and capacity == 13:
            return np.isfinite(result.log_evidence) and not result.ok
        if method == "BUS" and capacity == 13 and result.status == Status.CHAINS_COLLAPSED:
            return np.isfinite(result.log_evidence)
        error = np.sqrt(np.log1p(max(result.details.get("evidence_cov", 0), result.cov) ** 2))
        return is_right(result, pf) and abs(result.log_evidence - log_evidence) < 4 * max(error, 0.02)

    assert_mostly(holds, three_runs(method, methods.measured(*readings, capacity)))


@pytest.mark.parametrize("method", methods.with_slow(POSTERIOR, "SequentialMonteCarlo"))
def test_impossible_data_are_named(method):
    result = methods.run(method, methods.measured(*methods.one_reading(0.0, 1.0), 2.0, slack=1.0))
    assert result.status == Status.IMPOSSIBLE_DATA and np.isnan(result.pf)


@pytest.mark.parametrize("method", ["FORM", "SORM"])
def test_constants_and_unused_variables_have_no_importance(method):
    importance = methods.run(method, case("plane")).details["importance"]
    assert importance["scale"] == importance["case"] == importance["u"][1] == 0
    assert importance["u"][0] == 1


@pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")
def test_subset_simulation_with_twenty_samples():
    problem = case("plane", limit_state=methods.switched)
    results = ruq.replicate(
        jax.random.key(0), problem, ruq.SubsetSimulation(samples=20, check_modes=False), runs=200
    ).results
    assert np.all(results.ok == (results.cov <= 1.5)) and np.all(np.isfinite(results.log_pf))
    assert np.all(np.isfinite(results.cov) & (results.cov > 0))


@pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")
def test_subset_simulation_with_chains_that_never_move():
    first_level = []

    def solver(x):
        """Five of the first 100 points fail. Any later one is safer than all of them."""
        first_level.append(x)
        return {"g": len(first_level) - 5.5 if len(first_level) <= 100 else 999.0}

    problem = ruq.Problem(
        ruq.Inputs.standard_normal(1), lambda x: x["g"], ruq.BlackBox(solver, outputs=["g"])
    )
    first_level.clear()
    result = ruq.estimate(jax.random.key(0), problem, ruq.SubsetSimulation(samples=100, check_modes=False))
    assert result.ok and result.levels == 2
    np.testing.assert_allclose(result.pf, 0.05)
    # Were the second level's points independent, the COV would be 0.32.
    assert 0.33 < result.cov < 1


def test_strong_and_unattainable_correlations():
    normal, skewed = ruq.Normal(mean=0, std=1), ruq.LogNormal(mean=1, std=2)
    inputs = ruq.Inputs({"a": normal, "b": normal}, correlation={("a", "b"): 0.995})
    result = ruq.estimate(
        jax.random.key(0), ruq.Problem(inputs, lambda x: 0.2 + x["a"] - x["b"]), ruq.MonteCarlo()
    )
    assert is_right(result, ndtr(-2))
    with pytest.raises(ValueError, match=r"between -0\.2\d* and 1\.0"):
        ruq.Inputs({"a": skewed, "b": skewed}, correlation={("a", "b"): -0.5})
    with pytest.raises(ValueError, match="positive definite"):
        ruq.Inputs(dict.fromkeys("abc", normal), correlation={("a", "b"): 0.9, ("a", "c"): 0.9})


def test_a_negative_mean_with_a_cov_has_a_positive_deviation():
    np.testing.assert_allclose(ruq.Normal(mean=-10, cov=0.2).to_physical(1.0), -8)
