"""Masked entries and pandas' NA: left out of data, and refused everywhere else."""

import jax
import numpy as np
import numpyro
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ruq_jax as ruq
from ruq_jax.problem.stacks import grouped

KEY = jax.random.key(0)
READINGS = [24.1, 27.9, -999, 22.4, 31.0, 25.6, 26.3]
PRESENT = [value for value in READINGS if value != -999]
WITH_NA = [pandas.NA if value == -999 else value for value in READINGS]
FORMS = {
    "masked array": np.ma.masked_equal(READINGS, -999),
    "masked NaN": np.ma.masked_invalid([np.nan if value == -999 else value for value in READINGS]),
    "list of its entries": list(np.ma.masked_equal(READINGS, -999)),
    "nullable series": pandas.Series(WITH_NA, dtype="Float64"),
    "series of objects": pandas.Series(WITH_NA),
    "pandas array": pandas.array(WITH_NA),
    "list with NA": WITH_NA,
}


def gapped(*values):
    """The last value is masked. It is a valid one, so that nothing but the mask can refuse it."""
    return np.ma.array(values, mask=np.arange(len(values)) == len(values) - 1)


@pytest.mark.parametrize("form", FORMS)
def test_a_gap_is_neither_fitted_nor_measured(form):
    assert ruq.Gumbel.fit(FORMS[form]).quantile(0.98) == pytest.approx(33.93, abs=0.005)
    assert ruq.Measurement("R", value=FORMS[form], std=1).value.tolist() == PRESENT
    assert ruq.Bound("R", at_least=FORMS[form]).at_least.tolist() == PRESENT


def test_each_element_of_a_vector_is_fitted_to_its_own_results():
    rows = [np.ma.masked_equal(row, -999) for row in ([1, 2, 3, -999], [-999, 4, 6, 11], [1, 1, 2, 4])]
    frame = pandas.DataFrame([row.tolist() for row in rows], dtype="Int64")
    for data in (np.ma.stack(rows), rows, frame):
        assert ruq.Normal.fit(data).mean.tolist() == pytest.approx([2, 7, 2])
    assert ruq.Normal.fit([rows, rows]).shape == (2, 3)


def log_likelihood(observations, point):
    stacks = grouped(observations)
    return sum(float(one.term(point) + (one.log_peak() if hasattr(one, "log_peak") else 0)) for one in stacks)


@settings(max_examples=10)
@given(st.lists(st.lists(st.booleans(), min_size=3, max_size=3), min_size=2, max_size=2), st.booleans())
def test_the_values_beside_a_gap_keep_their_elements(masks, has_named_std):
    point = {"P": np.array([1.0, 2.0, 4.0]), "s": np.array([0.5, 1.0, 2.0])}
    values = np.ma.array([[1.5, 2.5, 3.0], [0.0, 1.0, 6.0]], mask=masks)
    values.mask[0, 1] = values.mask[1, 2] = False
    stds = np.ma.array(np.where(values.mask, -999, point["s"]), mask=values.mask)
    scores = ((values - point["P"]) / point["s"]).compressed()
    pairs = list(zip(values, ["s", "s"] if has_named_std else stds, strict=True))

    expected = np.sum(stats.norm.logpdf(scores) - np.log(stds.compressed()))
    together = ruq.Measurement("P", value=values, std="s" if has_named_std else stds)
    assert log_likelihood([together], point) == pytest.approx(expected)
    apart = [ruq.Measurement("P", value=value, std=std) for value, std in pairs]
    assert log_likelihood(apart, point) == pytest.approx(expected)
    bounds = [ruq.Bound("P", at_most=value, std=std) for value, std in pairs]
    assert log_likelihood(bounds, point) == pytest.approx(np.sum(stats.norm.logcdf(scores)), abs=1e-6)


def vector_problem():
    inputs = ruq.Inputs({"P": ruq.Normal(mean=np.zeros(3), std=1), "t": 0.0})
    return ruq.Problem(inputs, lambda x: 2 - x["P"][2] * x["t"], lambda x: {"y": x["P"] * x["t"]})


def test_a_conflict_names_the_element_behind_a_gap():
    reading = ruq.Measurement("P", value=np.ma.masked_equal([-999, 0.3, 28], -999), std=1)
    with pytest.warns(ruq.EstimateWarning):
        result = ruq.estimate(KEY, vector_problem().observe(reading), ruq.MonteCarlo(samples=1000))
    assert [(one.quantity, one.value) for one in result.conflicts] == [("P[2]", 28)]


def test_a_gap_is_left_out_over_time():
    reading = ruq.Measurement("y", value=np.ma.masked_equal([0.5, -999, 1.0], -999), std=1, time=1)
    life = ruq.lifetime(KEY, vector_problem().observe(reading), [1, 2], ruq.MonteCarlo(samples=20_000))
    exact = stats.norm.sf([2, 1], loc=0.5, scale=np.sqrt(0.5))
    assert np.all(np.abs(life.cumulative.pf / exact - 1) < 4 * life.cumulative.cov)
    assert np.all(life.cumulative.cov < 0.15)


def test_a_gap_in_a_solvers_output_is_a_failed_call():
    def solver(x):
        return {"y": [np.ma.masked_greater([x["u"][0]], 1.0), np.ma.zeros(1)]}

    box = ruq.BlackBox(solver, outputs={"y": 2})
    problem = ruq.Problem(ruq.Inputs.standard_normal(1), lambda x: 1 + x["y"][0], box)
    with pytest.warns(ruq.EstimateWarning):
        result = ruq.estimate(KEY, problem, ruq.MonteCarlo(samples=400))
    assert not result.ok
    assert result.invalid_calls / result.calls == pytest.approx(stats.norm.sf(1), abs=0.07)


def numpyro_data():
    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal())
        numpyro.sample("y", numpyro.distributions.Normal(x, validate_args=False), obs=[gapped(1.0, 2.0)])

    return ruq.from_numpyro(model, lambda x: 3 - x["x"])


NORMAL = ruq.Normal(mean=0, std=1)
PAIR = {"a": ruq.Normal(mean=np.zeros(2), std=1), "b": ruq.Normal(mean=np.zeros(2), std=1)}
REFUSED = {
    "parameter": lambda: ruq.Normal(mean=gapped(1, 2), std=1),
    "parameter that is NA": lambda: ruq.Normal(mean=1, std=pandas.NA),
    "parameter of SciPy": lambda: ruq.Inputs({"a": stats.norm(gapped(1.0, 2.0))}),
    "infinite bound": lambda: ruq.Truncated(NORMAL, low=0, high=gapped(np.inf, np.inf)),
    "outcome": lambda: ruq.Discrete(values=gapped(1, 2)),
    "constant": lambda: ruq.Inputs({"a": NORMAL, "c": gapped(1, 2)}),
    "correlation": lambda: ruq.Inputs(PAIR, correlation={("a", "b"): gapped(0.1, 0.2)}),
    "matrix": lambda: ruq.RandomField.from_correlation(NORMAL, [gapped(1, 0.5), np.array([0.5, 1])]),
    "place": lambda: ruq.RandomField(NORMAL, places=gapped(0, 1), length=1),
    "cdf": lambda: NORMAL.cdf(gapped(0, 1)),
    "quantile": lambda: NORMAL.quantile(gapped(0.1, 0.2)),
    "transform": lambda: ruq.LogNormal(mean=1, std=1).to_standard(gapped(1, 2)),
    "point": lambda: ruq.Inputs.standard_normal(2).to_physical(gapped(0, 1)),
    "std of a value": lambda: ruq.Measurement("a", value=[1, 2], std=gapped(1, 1)),
    "std beside a gap": lambda: ruq.Measurement("a", value=gapped(1, 2), std=gapped(1, 1)[::-1]),
    "every value": lambda: ruq.Measurement("a", value=np.ma.masked, std=1),
    "time": lambda: ruq.Measurement("a", value=1, std=1, time=np.ma.masked),
    "times": lambda: ruq.lifetime(KEY, vector_problem(), gapped(1, 2), ruq.MonteCarlo()),
    "survived": lambda: ruq.lifetime(KEY, vector_problem(), [0, 1], ruq.MonteCarlo(), survived=np.ma.masked),
    "draw": lambda: ruq.conditional(KEY, vector_problem(), ruq.MonteCarlo(), draws={"t": gapped(1, 2)}),
    "response": lambda: ruq.Problem(ruq.Inputs(PAIR), lambda x: x["a"], lambda x: {"y": [gapped(1, 2)]}),
    "data of NumPyro": numpyro_data,
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_gap_without_a_meaning_is_refused(name):
    with pytest.raises(ValueError, match="masked or missing"):
        REFUSED[name]()


def test_nan_is_refused_with_the_way_to_mask_it():
    with pytest.raises(ValueError, match="masked_invalid"):
        ruq.Normal.fit(pandas.Series([1, 2, np.nan, 4]))


def test_a_masked_array_without_gaps_is_an_ordinary_one():
    assert ruq.Normal(mean=np.ma.array([1, 2], mask=False), std=1).mean.tolist() == [1, 2]
