"""Readings by coordinates and by time, truncated fields, and the failed share of a surface."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import spatial, special

import ruq_jax as ruq
from ruq_jax.inputs import kriging

PLACES = np.mgrid[:8, :6].reshape(2, -1).T * 1.0
FIELD = ruq.RandomField(ruq.Normal(mean=10, std=2), places=PLACES, length=3)
SLAB = ruq.Problem(
    ruq.Inputs({"X": FIELD, "t": 0.0}), lambda x: x["X"] - 4, lambda x: {"loss": x["t"] * x["X"]}
)
KEY = jax.random.key(0)


def covariance(first, second):
    return 4 * np.exp(-spatial.distance.cdist(first, second) / 3)


def posterior_covariance(problem):
    """Of the places, from the resolved readings, which are linear in them."""
    precision = np.linalg.inv(covariance(PLACES, PLACES))
    for one in problem.observations:
        rows = np.zeros((len(one.quantity.points), len(PLACES)))
        np.put_along_axis(rows, np.array(one.quantity.indices), np.array(one.quantity.weights), axis=1)
        rows /= np.reshape(one.std, (-1, 1))
        precision += rows.T @ rows
    return np.linalg.inv(precision)


def exact_covariance(points, std):
    across = covariance(points, PLACES)
    gain = np.linalg.solve(covariance(points, points) + std**2 * np.eye(len(points)), across)
    return covariance(PLACES, PLACES) - across.T @ gain


def test_readings_between_places_give_the_posterior_of_the_continuous_field():
    points = np.array([[1.5, 1.5], [5.3, 3.6], [6.9, 0.2], [2.0, 4.0]])
    problem = SLAB.observe(ruq.Measurement("X", value=[9, 10, 11, 12], std=0.1, at=points))
    found, exact = np.diag(posterior_covariance(problem)), np.diag(exact_covariance(points, 0.1))
    np.testing.assert_allclose(found, exact, rtol=0.02)


@pytest.mark.parametrize("spread", [0.0, 0.05])
def test_many_readings_in_one_cell_claim_no_more_than_they_know_even_over_stages(spread):
    points = [3.5, 2.5] + spread * np.random.default_rng(0).normal(size=(6, 2))
    problem = SLAB
    for pair in points.reshape(3, 2, 2):
        problem = problem.observe([ruq.Measurement("X", value=10, std=0.05, at=point) for point in pair])
    assert np.all(np.diag(posterior_covariance(problem)) >= 0.99 * np.diag(exact_covariance(points, 0.05)))


@given(st.floats(-0.5, 7.5), st.floats(-0.5, 5.5))
def test_kriging_keeps_a_constant_and_leaves_less_than_the_nearest_place_would(x, y):
    point = np.array([[x, y]])
    assert kriging.is_on_surface(PLACES, point).all()
    assert kriging.krige(FIELD, point).weights.sum() == pytest.approx(1)
    nearest = 2 * (1 - covariance(point, PLACES).max() / 4)
    assert 0 <= kriging.residual_variances(FIELD, point)[0] <= nearest + 1e-6


def test_a_reading_at_a_place_is_that_of_its_index():
    x = SLAB.with_responses({"X": jnp.arange(48.0), "t": 2.0})
    (one,) = SLAB.observe(ruq.Measurement("loss", value=3, std=0.5, at=(2, 3))).observations
    assert one.quantity(x) == x["loss"][15] and one.std == 0.5
    assert repr(one) == "Measurement('loss', value=3.0, std=0.5, at=[2. 3.])"


def test_the_added_error_follows_the_quantitys_slope_at_the_readings_time():
    direct, scaled = (
        SLAB.observe(ruq.Measurement(name, value=value, std=1e-6, at=(2.5, 2.5), time=5)).observations[0].std
        for name, value in (("X", 10), ("loss", 50))
    )
    assert direct > 0.5 and scaled == pytest.approx(5 * direct)


def test_every_kind_of_observation_is_blurred_between_places():
    at = (2.5, 2.5)
    std = SLAB.observe(ruq.Measurement("X", value=10, std=1e-9, at=at)).observations[0].std
    bound, inequality, detection = (
        SLAB.observe(one).observations[0]
        for one in (
            ruq.Bound("X", at_least=9, at=at),
            ruq.Inequality(lambda x: 9 - x["X"], at=at),
            ruq.Detection("X", pod=lambda size: jax.scipy.special.ndtr(size - 9), found=True, at=at),
        )
    )
    np.testing.assert_allclose([bound.std, inequality.std[0]], std, rtol=1e-5)
    expected = special.ndtr(1 / np.sqrt(1 + std**2))
    assert float(jnp.exp(detection.term({"X": jnp.full(48, 10.0)}))) == pytest.approx(expected, rel=1e-5)


def test_a_masked_value_takes_its_point_with_it():
    values = np.ma.masked_equal([9, -1, 11], -1)
    (one,) = SLAB.observe(ruq.Measurement("X", value=values, std=1, at=[(0, 0), (1, 1), (2, 2)])).observations
    np.testing.assert_array_equal(one.quantity({"X": jnp.arange(48.0)}), [0, 14])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"value": [1, 2], "at": [(1, 1), (3, 7)]},
            r"\(3, 7\) in row 1 of at, counted from 0, is off the surface",
        ),
        ({"at": (1, 1, 1)}, "3 coordinates for a point, but the field's places have 2"),
        ({"value": [1, 2, 3], "at": [(1, 1), (2, 2)]}, "one value for each point"),
        ({"at": (1, np.nan)}, "must be finite"),
        ({"quantity": "t", "at": (1, 1)}, "must read a RandomField"),
        ({"at": (1.5, 1), "std": "t"}, "its std is the name of an input"),
    ],
)
def test_bad_coordinates_are_refused_with_their_cause(settings, message):
    with pytest.raises(ValueError, match=message):
        SLAB.observe(ruq.Measurement(**{"quantity": "X", "value": 1, "std": 1} | settings))


def test_a_hole_in_a_grid_and_a_gap_among_scattered_places_are_off_the_surface():
    with_hole = PLACES[np.abs(PLACES - [3.5, 2.5]).max(axis=1) > 1]
    assert kriging.is_on_surface(with_hole, np.array([[3.5, 2.5], [2.4, 2.5]])).tolist() == [False, True]
    scattered = np.random.default_rng(0).uniform(size=(200, 2))
    assert kriging.is_on_surface(scattered, np.array([[0.5, 0.5], [1.5, 0.5]])).tolist() == [True, False]


def test_a_file_gives_coordinates_and_a_wrong_one_names_its_row(tmp_path):
    path = tmp_path / "survey.csv"
    path.write_text("quantity;East (m);North (m);value;std\nx;1,5;2;9;0,5\nX;2;9,5;9;0,5\nX[3];;;8;1\n")
    first, second, third = ruq.read_measurements(path, SLAB, at=("East", "North"))
    assert (first.quantity, first.at.tolist(), third.at) == ("X", [1.5, 2], None)
    with pytest.raises(ValueError, match=r"survey.csv: Row 3: .* \(2, 9.5\) is off the surface"):
        SLAB.observe(first, second)
    with pytest.raises(ValueError, match="Row 2: .* name their columns"):
        ruq.read_measurements(path, SLAB)
    with pytest.raises(ValueError, match="named for two purposes"):
        ruq.read_measurements(path, SLAB, at=("East", "East"))
    path.write_text("quantity,x,y,value,std\nX,1,,9,1\nX[3],1,1,9,1\n")
    with pytest.raises(
        ValueError, match="(?s)Row 2: the coordinate y is missing.*Row 3: .* takes no coordinates"
    ):
        ruq.read_measurements(path, SLAB, at=("x", "y"))


def test_a_truncated_field_warns_only_of_readings_that_it_cannot_follow():
    field = ruq.RandomField(ruq.Normal(mean=10, std=2), places=PLACES, length=3, terms=10)
    problem = ruq.Problem(ruq.Inputs({"X": field}), lambda x: x["X"] - 4, lambda x: {"mean": x["X"].mean()})
    share = 4 * (1 - float(field.explained_variance[20])) / 0.5**2
    with pytest.warns(UserWarning, match=f"leave out {share:.2g} times .* Leave out terms="):
        problem.observe(ruq.Measurement("X[20]", value=9, std=0.5))
    with warnings.catch_warnings(action="error"):
        problem.observe(ruq.Measurement("X[20]", value=9, std=4), ruq.Measurement("mean", value=9, std=0.5))


@given(st.permutations(range(10)), st.integers(0, 10), st.sampled_from([0.1, 0.3, 0.35, 0.7]))
def test_the_failed_share_counts_places_or_their_areas(order, failed, share):
    x = {"g": jnp.array(order) - failed + 0.5}
    areas = np.arange(1.0, 11)
    assert (ruq.failed_share(lambda x: x["g"], share)(x) <= 0) == (failed >= round(10 * share, 6))
    by_area = ruq.failed_share(lambda x: x["g"], share, areas=areas)(x)
    assert (by_area <= 0) == (areas[np.array(order) < failed].sum() >= share * 55)


def test_the_failed_share_refuses_a_percentage_and_hides_no_nan():
    with pytest.raises(ValueError, match="between 0 and 1"):
        ruq.failed_share(lambda x: x["g"], 10)
    assert jnp.isnan(ruq.failed_share(lambda x: x["g"], 0.5)({"g": jnp.array([1, 2, jnp.nan, 3])}))


def wall(name="t", **settings):
    inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), name: 5.0})
    problem = ruq.Problem(
        inputs, lambda x: 8 - x["loss"], lambda x: {"loss": x["rate"] * x[name]}, **settings
    )
    return problem.observe(ruq.Measurement("loss", value=2.6, std=1, time=2))


# The reading says that the rate is 1.3 ± 0.5, so the posterior is 1.15 ± 0.354.
WALL_PF = special.ndtr((1.15 - 1.6) / np.sqrt(0.125))


def test_every_analysis_reads_an_observation_at_its_own_time():
    method = ruq.MonteCarlo(samples=40_000)
    result = ruq.estimate(KEY, wall("age", time="age"), method, keep_samples=True)
    assert abs(result.pf / WALL_PF - 1) < 4 * result.cov
    samples = result.posterior_samples
    assert float(np.exp(samples.log_weights) @ samples.values["rate"]) == pytest.approx(1.15, abs=0.02)
    life = ruq.lifetime(KEY, wall("age", time="age"), [5], method)
    assert abs(life.cumulative.pf[0] / WALL_PF - 1) < 4 * life.cumulative.cov[0]
    samples = life.posterior_samples
    assert np.exp(samples.log_weights) @ samples.values["rate"] == pytest.approx(1.15, abs=0.02)


def test_a_derivative_by_the_time_leaves_the_readings_own_time_alone():
    found = ruq.sensitivity(KEY, wall(), ruq.MonteCarlo(samples=40_000))
    beta = -special.ndtri(WALL_PF)
    expected = np.exp(-(beta**2) / 2) / np.sqrt(2 * np.pi) / WALL_PF * 8 / 25 / np.sqrt(0.125)
    assert abs(found.derivatives["t"] - expected) < 4 * found.standard_errors["t"] < 0.2 * expected


def test_a_time_is_not_guessed():
    with pytest.raises(ValueError, match="not clear which input is the time"):
        ruq.estimate(KEY, wall("age"))
    inputs = ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.01, "age": 5.0})
    thin = ruq.Problem(inputs, lambda x: x["t"] - x["loss"], lambda x: {"loss": x["rate"] * x["age"]})
    with pytest.raises(ValueError, match="not clear which input is the time"):
        ruq.estimate(KEY, thin.observe(ruq.Measurement("loss", value=2.6, std=1, time=2)))
    with pytest.raises(ValueError, match="name of an input that is one number"):
        ruq.Problem(inputs, thin.limit_state, thin.model, time="year")
