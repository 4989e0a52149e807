"""Total-effect indices, and the indices of groups, against their closed forms for a plane in normal variables."""

import jax
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq

KEY = jax.random.key(0)
CRUDE = ruq.MonteCarlo(samples=20_000)
SLOPES = np.array([1.0, 0.6, 0.3, 0.0])
CORRELATED = np.eye(4) + 0.5 * (np.eye(4, k=3) + np.eye(4, k=-3))
GROUPS = {"first two": ["a", "v[0]"], "vector": "v"}
PLACES = {"a": [0], "b": [3], "first two": [0, 1], "vector": [1, 2]}


def plane(model=None):
    """The variables are (a, v[0], v[1], b). Only the correlation ties b to failure."""
    normal = ruq.Normal(mean=0, std=1)
    variables = {
        "a": normal,
        "v": ruq.Normal(mean=np.zeros(2), std=1),
        "b": normal,
        "limit": 2.0,
        "unread": normal,
    }
    model = model or (lambda x: {"load": x["a"] + x["v"] @ SLOPES[1:3]})
    return ruq.Problem(ruq.Inputs(variables, {("a", "b"): 0.5}), lambda x: x["limit"] - x["load"], model)


def exact_total(mean, covariance, places):
    """The loads before and after the redraw are two normals, which differ by the conditional variance."""
    precision = np.linalg.inv(covariance)[np.ix_(places, places)]
    variance = SLOPES @ covariance @ SLOPES
    rho = 1 - SLOPES[places] @ np.linalg.solve(precision, SLOPES[places]) / variance
    beta = (2 - SLOPES @ mean) / np.sqrt(variance)
    both = stats.multivariate_normal(cov=[[1, rho], [rho, 1]], allow_singular=True).cdf([-beta, -beta])
    return (1 - both / stats.norm.sf(beta)) / stats.norm.cdf(beta)


def assert_indices(found, mean, covariance):
    def assert_near(value, error, exact):
        assert abs(value - exact) <= 4 * error + 1e-6 and error < 0.06

    for name, places in PLACES.items():
        assert_near(
            found.total_effects[name], found.total_effect_errors[name], exact_total(mean, covariance, places)
        )
    for index in range(2):
        exact = exact_total(mean, covariance, [1 + index])
        assert_near(found.total_effects["v"][index], found.total_effect_errors["v"][index], exact)
    for name in GROUPS:
        others = sorted({0, 1, 2, 3} - set(PLACES[name]))
        assert_near(found.sobol[name], found.sobol_errors[name], 1 - exact_total(mean, covariance, others))
    assert found.total_effects["limit"] == found.total_effects["unread"] == 0


@pytest.mark.slow
def test_the_indices_of_correlated_variables_and_groups(tmp_path):
    found = ruq.sensitivity(KEY, plane(), CRUDE, groups=GROUPS)
    assert_indices(found, np.zeros(4), CORRELATED)
    without = ruq.sensitivity(KEY, plane(), CRUDE)
    assert without.total_effects is None and found.calls - without.calls == 1024 * (4 + 2 * len(GROUPS))
    ruq.save(tmp_path / "found.npz", found)
    assert "first two" in repr(ruq.load(tmp_path / "found.npz")) and "total effect" not in repr(without)
    assert (ruq.to_pandas(found).measure == "total_effect").sum() == 8


@pytest.mark.slow
def test_with_data_a_variable_is_drawn_again_from_the_posterior():
    """A precise reading of a + v[0] ties the two, so that neither can change much alone."""
    reading = np.array([1.0, 1, 0, 0])
    gain = CORRELATED @ reading / (reading @ CORRELATED @ reading + 0.3**2)
    measured = plane().observe(ruq.Measurement(lambda x: x["a"] + x["v"][0], value=1.5, std=0.3))
    found = ruq.sensitivity(KEY, measured, ruq.MonteCarlo(samples=200_000), groups=GROUPS)
    assert_indices(found, 1.5 * gain, CORRELATED - np.outer(gain, reading @ CORRELATED))


def test_a_black_box_is_called_as_often_as_is_reported():
    seen = []

    def solver(x):
        seen.append(len(x["a"]))
        return {"load": x["a"] + x["v"] @ SLOPES[1:3]}

    box = ruq.BlackBox(solver, outputs=["load"], vectorized=True)
    found = ruq.sensitivity(KEY, plane(box), CRUDE, total_effects=True)
    assert sum(seen) == found.result.calls + found.calls
    assert (
        abs(found.total_effects["a"] - exact_total(np.zeros(4), CORRELATED, [0]))
        < 4 * found.total_effect_errors["a"]
    )


def test_a_field_counts_as_one_variable():
    field = ruq.RandomField(ruq.Normal(mean=0, std=1), places=np.arange(5.0), length=2)
    problem = ruq.Problem(ruq.Inputs({"f": field}), lambda x: 1 - x["f"][2])
    found = ruq.sensitivity(KEY, problem, CRUDE, total_effects=True)
    assert (
        found.total_effects["f"].shape == ()
        and abs(found.total_effects["f"] - 1) < 4 * found.total_effect_errors["f"]
    )
    with pytest.raises(ValueError, match="only as a whole"):
        ruq.sensitivity(KEY, problem, CRUDE, groups={"middle": ["f[2]"]})


def noise(intensity=1.0):
    """It has as many times as standard normals, so that its shape does not tell it from a vector."""
    spectrum = ruq.spectra.WhiteNoise(intensity=intensity)
    return ruq.SpectralProcess(spectrum, times=np.arange(4.0), max_frequency=1.0, terms=2)


@pytest.mark.parametrize("process", [noise(), lambda x: noise(x["intensity"])], ids=["plain", "dependent"])
def test_a_process_counts_as_one_variable(process):
    problem = ruq.Problem(ruq.Inputs({"intensity": 1.0, "f": process}), lambda x: 1 - x["f"][2])
    with pytest.raises(ValueError, match="only as a whole"):
        ruq.sensitivity(KEY, problem, CRUDE, groups={"middle": ["f[2]"]})
    found = ruq.sensitivity(KEY, problem, CRUDE, total_effects=True)
    assert found.total_effects["f"].shape == ()
    assert abs(found.total_effects["f"] - 1) < 4 * found.total_effect_errors["f"]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["a", "b"], "groups must be a dict"),
        ({"a": ["b"]}, "has the name of an input"),
        ({"loads": ["c"]}, "In the group 'loads'"),
        ({"loads": ["v[2]"]}, "In the group 'loads'"),
        ({"loads": 3}, "must list names"),
        ({"loads": ["limit"]}, "holds no random variable"),
    ],
)
def test_a_bad_group_is_named_before_the_estimate(groups, message, monkeypatch):
    monkeypatch.setattr("ruq_jax.studies.sensitivity.estimate", None)
    with pytest.raises((TypeError, ValueError), match=message):
        ruq.sensitivity(KEY, plane(), CRUDE, groups=groups)
