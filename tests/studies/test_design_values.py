"""Design values from any method, FORM with data, and FORM by finite differences, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import ruq_jax as ruq
from tests.support import methods
from tests.support.methods import is_right

KEY = jax.random.key(0)
INPUTS = ruq.Inputs({"R": ruq.Normal(mean=50, std=4), "S": ruq.Normal(mean=30, std=3)})
PROBLEM = ruq.Problem(INPUTS, lambda x: x["R"] - x["S"])
MEASURED = PROBLEM.observe(ruq.Measurement("R", value=46, std=3))  # The posterior of R is N(47.44, 2.4).


@pytest.mark.parametrize("method", [ruq.Auto(), ruq.FORM()], ids=["Auto", "FORM"])
def test_signed_alphas_and_partial_factors(method, tmp_path):
    found = ruq.design_values(PROBLEM, ruq.estimate(KEY, PROBLEM, method), {"R": 44.0, "S": 31.0})
    assert found.ok and found.beta == pytest.approx(4)
    assert (found.alphas["R"], found.alphas["S"]) == pytest.approx((0.8, -0.6), abs=1e-4)
    assert (found.values["R"], found.values["S"]) == pytest.approx((37.2, 37.2), rel=1e-4)
    assert (found.partial_factors["R"], found.partial_factors["S"]) == pytest.approx(
        (44 / 37.2, 1.2), rel=1e-4
    )
    ruq.save(tmp_path / "values.npz", found)
    assert repr(ruq.load(tmp_path / "values.npz")) == repr(found)
    assert list(ruq.to_pandas(found)["role"]) == ["resistance", "load"]


def test_a_dependent_process_has_the_roles_of_its_times_and_not_of_its_terms():
    def process(x):
        spectrum = ruq.spectra.WhiteNoise(intensity=x["intensity"])
        return ruq.SpectralProcess(spectrum, times=np.arange(4.0), max_frequency=1.0, terms=2)

    problem = ruq.Problem(ruq.Inputs({"intensity": 1.0, "f": process}), lambda x: 3 - x["f"][0])
    found = ruq.design_values(problem, ruq.estimate(KEY, problem, ruq.FORM()))
    # The sines are zero at the first instant, but every later value is correlated with it.
    lags = np.arange(4.0)
    np.testing.assert_allclose(found.alphas["f"], -(np.cos(lags / 4) + np.cos(3 * lags / 4)) / 2, atol=1e-6)
    np.testing.assert_array_equal(found.roles["f"], -1)


def test_form_is_exact_for_a_normal_posterior():
    result = ruq.estimate(KEY, MEASURED, ruq.FORM())
    assert result.ok and result.beta == pytest.approx(17.44 / np.hypot(2.4, 3), rel=1e-4)
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(46, 50, 5), abs=1e-4)
    assert ruq.design_values(MEASURED, result).alphas["R"] == pytest.approx(2.4 / np.hypot(2.4, 3), abs=1e-3)


def test_form_takes_a_proof_load():
    result = ruq.estimate(KEY, PROBLEM.observe(ruq.Bound("R", at_least=40)), ruq.FORM())
    r = np.linspace(40, 80, 40_001)
    weights = stats.norm.pdf(r, 50, 4)
    assert result.ok and result.pf == pytest.approx(
        weights @ stats.norm.sf(r, 30, 3) / weights.sum(), rel=0.01
    )


def test_form_ignores_an_inequality_that_always_holds_and_refuses_one_that_never_does():
    readings = methods.one_reading(1.0, 0.5)
    result = methods.run("FORM", methods.measured(*readings, 3.0))
    assert (result.pf, result.log_evidence) == pytest.approx(methods.conjugate(*readings, 3.0), rel=1e-4)
    impossible = methods.run("FORM", methods.measured(*readings, 3.0, slack=1.0))
    assert not impossible.ok and np.isnan(impossible.pf)


def test_form_does_not_vouch_for_a_posterior_with_two_modes():
    with pytest.warns(ruq.EstimateWarning):
        result = ruq.estimate(KEY, ruq.catalog.get("bimodal_update").problem, ruq.FORM())
    assert result.status == ruq.Status.SEARCH_FAILED


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"characteristic": {"Q": 1.0}}, "no quantity named 'Q'"),
        ({"characteristic": {"R": 0.0}}, "is 0"),
        ({"mode": 3}, "number of design points is 1"),
        ({"element": 0}, "only one"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ruq.design_values(PROBLEM, ruq.estimate(KEY, PROBLEM, ruq.FORM()), **arguments)


def test_the_result_of_another_problem_is_refused():
    with pytest.raises(ValueError, match="number of observations"):
        ruq.design_values(MEASURED, ruq.estimate(KEY, PROBLEM, ruq.FORM()))


@pytest.mark.parametrize("method", [ruq.FORM(), ruq.SORM(), ruq.ImportanceSampling(samples=500)], ids=repr)
def test_finite_differences_tolerate_six_printed_digits(method):
    calls = []

    def solver(x):
        calls.append(x)
        return {"stress": float(f"{x['F'] / x['A']:.6g}")}

    inputs = ruq.Inputs({"F": ruq.LogNormal(mean=6e4, cov=0.1), "A": ruq.LogNormal(mean=300, cov=0.05)})
    problem = ruq.Problem(inputs, lambda x: 290 - x["stress"], ruq.BlackBox(solver, ["stress"]))
    variances = np.log1p([0.01, 0.0025])
    beta = (np.log(290 / 200) + (variances[0] - variances[1]) / 2) / np.sqrt(variances.sum())
    result = ruq.estimate(KEY, problem, method)
    assert is_right(result, special.ndtr(-beta)) and result.calls == len(calls) and result.gradient_calls == 0
    if isinstance(method, ruq.FORM):
        assert result.beta == pytest.approx(beta, abs=0.005)
