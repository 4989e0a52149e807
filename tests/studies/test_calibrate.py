"""``calibrate``, against least squares in closed form and by quadrature."""

import jax
import numpy as np
import pytest

import ruq_jax as ruq
from experiments import calibration
from ruq_jax.studies.cases import batches_of

KEY = jax.random.key(0)
SAMPLING = ruq.MonteCarlo(samples=8192)
LOADS = np.array([0.5, 1.0, 2.0, 3.0])


def linear(factors, load):
    """β = a + b · load."""
    inputs = ruq.Inputs({"S": ruq.Normal(mean=0, std=1), "R": factors["a"] + factors["b"] * load})
    return ruq.Problem(inputs, lambda x: x["R"] - x["S"])


def calibrated(build=linear, start=None, cases=LOADS, **keywords):
    settings = {"target_beta": [0.8, 1.2, 1.1, 1.6], "method": SAMPLING} | keywords
    return ruq.calibrate(KEY, build, {"a": 0.3, "b": 0.5} if start is None else start, cases, **settings)


def test_the_factors_are_those_of_weighted_least_squares(tmp_path):
    weights = np.array([4.0, 1.0, 3.0, 0.5])
    found = calibrated(weights=weights)
    slope, intercept = np.polyfit(LOADS, found.target_beta, 1, w=np.sqrt(weights))
    assert found.ok
    for name, exact in {"a": intercept, "b": slope}.items():
        assert abs(found.factors[name] - exact) < 4.5 * found.standard_errors[name] < 0.05
    assert np.all(
        np.abs(found.beta - found.factors["a"] - found.factors["b"] * LOADS) < 4 * found.beta_errors
    )
    np.testing.assert_allclose(found.start_beta, 0.3 + 0.5 * LOADS, atol=0.12)
    assert "beta at the start" in repr(found)
    ruq.save(tmp_path / "factors.npz", found)
    assert repr(ruq.load(tmp_path / "factors.npz")) == repr(found)
    assert ruq.to_pandas(found)[["a", "beta"]].to_numpy()[2].tolist() == [found.factors["a"], found.beta[2]]


def test_cases_that_differ_in_a_text_get_their_own_batches():
    cases = [{"kind": "steel", "load": 1}, {"kind": "timber", "load": 2.5}, {"kind": "steel", "load": 3.5}]
    steel, timber = batches_of(cases)
    assert (steel.indices.tolist(), timber.indices.tolist()) == ([0, 2], [1])
    assert steel.case([column[1] for column in steel.columns]) == cases[2]


@pytest.mark.slow
def test_batches_return_to_the_order_of_the_cases():
    def build(factors, case):
        load, is_doubled = case
        return linear(factors, 2 * load if is_doubled else load)

    cases = [(0.5, False), (0.5, True), (2.0, False), (1.5, True)]
    found = calibrated(build, cases=cases, method=ruq.FORM())
    assert found.ok and not found.beta_errors.any()
    np.testing.assert_allclose(found.beta, np.polyval(np.polyfit(LOADS, found.target_beta, 1), LOADS), 1e-4)


def test_factors_that_the_cases_do_not_determine_are_refused():
    with pytest.raises(ValueError, match="There are 2 factors, but the cases determine only 1"):
        calibrated(cases=[1.0] * 4)


def test_a_start_without_a_beta_names_its_case():
    with pytest.raises(ValueError, match="case 3, counted from 0, has no finite β"):
        calibrated(cases=[0.5, 1.0, 2.0, 30.0])


def test_a_target_that_no_factor_reaches_is_not_ok():
    def bounded(factor, load):
        return linear({"a": factor / (1 + factor), "b": 0.0}, load)

    with pytest.warns(ruq.EstimateWarning, match="still moving"):
        assert not calibrated(bounded, 1.0, target_beta=1.5).ok


@pytest.mark.parametrize(
    ("keywords", "error", "text"),
    [
        ({"cases": {"load": LOADS}}, TypeError, "cases must be a list"),
        ({"cases": []}, ValueError, "cases is empty"),
        ({"cases": [1.0, np.nan, 2.0, 3.0]}, ValueError, "Case 1, counted from 0, holds a NaN"),
        ({"target_beta": [1.0, 2.0]}, ValueError, "one for each of the 4 cases"),
        ({"weights": [1, 1, -1, 1]}, ValueError, "weights must not be negative"),
        ({"start": {}}, ValueError, "start holds no factor"),
        ({"build": None}, TypeError, "a function build"),
        ({"build": lambda factors, load: linear(factors, max(load, 1))}, TypeError, "put a text or a bool"),
        ({"build": lambda factors, load: linear(factors, np.sqrt(load))}, TypeError, "must use jax.numpy"),
        ({"build": lambda factors, load: linear(factors, load * np.ones(2))}, ValueError, "one limit state"),
    ],
)
def test_bad_input_is_named(keywords, error, text):
    with pytest.raises(error, match=text):
        calibrated(**keywords)


@pytest.mark.slow
def test_the_factors_of_the_load_ratios():
    exact = calibration.exact_factors()
    np.testing.assert_allclose(exact, [1.2338, 1.8312], atol=2e-4)
    found = ruq.calibrate(
        KEY, calibration.load_ratios, calibration.CODE_FACTORS, calibration.RATIOS, target_beta=4.7
    )
    assert found.ok
    np.testing.assert_allclose([found.factors["G"], found.factors["Q"]], exact, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("target", calibration.ONE_LOAD)
def test_the_design_and_the_factors_of_one_load(target):
    np.testing.assert_allclose(
        calibration.design_and_factors(target), calibration.ONE_LOAD[target], rtol=0.005
    )
