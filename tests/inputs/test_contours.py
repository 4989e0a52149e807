"""Contours against closed forms, also of a part of the inputs, and their plot."""

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special, stats

import ruq_jax as ruq
from experiments.dependence import THREE_HOURS_IN_25_YEARS, exact_conditional

NORMAL = ruq.Normal(mean=0, std=1)
CLAYTON = ruq.ClaytonCopula(tau=0.5)
CHAIN = ruq.Inputs(dict.fromkeys("abc", NORMAL), copulas={("a", "b"): CLAYTON, ("b", "c"): CLAYTON})


def contour(inputs, *arguments, **keywords):
    """Under ``jit``, which is quicker than one operation after another."""
    return jax.device_get(jax.jit(lambda inputs: ruq.contour(inputs, *arguments, **keywords))(inputs))


@pytest.mark.parametrize("names", [["H", "T"], ["T", "H"]])
def test_the_highest_point_of_the_25_year_sea_state(names, precision):
    found = contour(ruq.catalog.get("sea_state").problem.inputs, names, THREE_HOURS_IN_25_YEARS)
    top = np.argmax(found["H"])
    assert (found["H"][top], found["T"][top]) == pytest.approx((15.232, 13.448), rel=1e-3)
    assert found["T"].shape == (361,) and found["T"][0] == pytest.approx(found["T"][-1])


@pytest.mark.parametrize("names", [["d", "b"], ["d", "e", "b"]])
def test_correlated_normals_among_others_give_their_own_ellipsoid(names):
    correlation = {("a", "b"): 0.4, ("a", "d"): 0.4, ("b", "d"): 0.3, ("c", "d"): -0.2}
    inputs = ruq.Inputs(dict.fromkeys("abcde", NORMAL), correlation, correlation_type="kendall")
    found = contour(inputs, names, 1e-4, "isorm", points=12)
    rho = np.sin(0.15 * np.pi)
    squares = found["b"] ** 2 + (found["d"] - rho * found["b"]) ** 2 / (1 - rho**2) + found.get("e", 0) ** 2
    np.testing.assert_allclose(stats.chi2.sf(squares, len(names)), 1e-4, rtol=1e-9)
    assert found["d"].shape == ((13,) if len(names) == 2 else (7, 13))


def test_a_pair_of_a_tree_follows_its_own_copula_in_the_order_of_the_names():
    found = contour(CHAIN, ["c", "b"], special.ndtr(-4), points=8)
    second = [exact_conditional("clayton", 0.5, b, c) for b, c in zip(found["b"], found["c"], strict=True)]
    np.testing.assert_allclose(found["c"] + 1j * np.array(second), 4 * np.exp(0.25j * np.pi * np.arange(9)))


def test_a_function_of_an_element_that_is_late_in_a_tree():
    variables = {
        "P": ruq.Normal(mean=np.zeros(2), std=1),
        "a": NORMAL,
        "twice": lambda x: 2 * x["a"],
        "b": lambda x: ruq.Normal(mean=x["twice"], std=1),
    }
    inputs = ruq.Inputs(variables, copulas={("P[1]", "a"): ruq.GaussianCopula(rho=0.6)})
    found = contour(inputs, ["a", "b"], special.ndtr(-3), points=8)
    np.testing.assert_allclose(np.hypot(found["a"], found["b"] - 2 * found["a"]), 3)
    found = contour(inputs, ["a", "P[1]"], special.ndtr(-3), points=8)
    np.testing.assert_allclose(np.hypot(found["a"], (found["P[1]"] - 0.6 * found["a"]) / 0.8), 3)
    for names, message in [(["P[0]", "b"], "'b' depends on 'a'"), (["a", "twice"], "without scatter")]:
        with pytest.raises(ValueError, match=message):
            ruq.contour(inputs, names, 1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CHAIN, ["a", "c"], 1e-3), "only through other variables"),
        ((CHAIN, ["a", "B"], 1e-3), "Did you mean 'b'"),
        ((CHAIN, ["a", "a"], 1e-3), "two or three different"),
        ((CHAIN, "ab", 1e-3), "must be a list"),
        ((CHAIN, ["a", "b"], 25), "between 0 and 1"),
        ((CHAIN, ["a", "b"], 0.99), "below 0.5"),
        ((CHAIN, ["a", "b"], 1e-3, "form"), "kind must be"),
        (({"a": NORMAL}, ["a", "b"], 1e-3), "takes ruq.Inputs"),
    ],
)
def test_a_contour_without_a_closed_form_or_with_bad_arguments_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ruq.contour(*arguments)


def test_the_plot_draws_each_contour_and_the_data_by_name():
    inner = {"T": [1.0, 2.0], "$H": [3.0, 4.0]}
    outer = {"$H": [7.0, 8.0], "T": [5.0, 6.0]}
    (ax,) = ruq.plots.contour({"1 year": inner, "25 years": outer}, data=inner).axes
    assert [list(line.get_xdata()) for line in ax.lines] == [[1, 2], [1, 2], [5, 6]]
    assert ax.get_ylabel() == r"\$H" and len(ax.get_legend().get_texts()) == 3
    with pytest.raises(ValueError, match="same two variables"):
        ruq.plots.contour(inner | {"V": [0.0, 1.0]})
    with pytest.raises(ValueError, match="needs the columns"):
        ruq.plots.contour(inner, data={"T": [1.0]})
    pyplot.close("all")
