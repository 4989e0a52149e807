"""A surveyed surface, at one time and over time, against its exact answer."""

import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import special

import ruq_jax as ruq
from experiments import surfaces
from ruq_jax.cli import main
from ruq_jax.compilation import memory
from ruq_jax.densities.whitening import Whitening
from ruq_jax.problem.integrand import Integrand
from ruq_jax.results.strategy import Strategy
from ruq_jax.search.margin_planes import with_all_planes
from ruq_kernels.draws import fast_key

KEY = jax.random.key(0)
PLACES = surfaces.centres(36, 8)
DECK, POINTS = surfaces.surveyed(PLACES)
YEARS = [5.0, 30.0, 60.0]
EXACT = surfaces.exact(PLACES, POINTS, years=YEARS)


def assert_agrees(estimates, reference):
    """The errors are about standard normal. Among hundreds, the largest may be 4.5."""
    pf, cov = np.asarray(estimates.pf), np.asarray(estimates.cov)
    scores = np.log(pf[pf > 0] / reference[pf > 0]) / cov[pf > 0]
    assert np.all(estimates.ok) and np.abs(scores).max() < 4.5
    assert len(scores) < 100 or 0.5 < np.sqrt(np.mean(scores**2)) < 1.6


@pytest.fixture(scope="module")
def result():
    return ruq.estimate(KEY, DECK, keep_samples=True)


@pytest.fixture(scope="module")
def life():
    return ruq.lifetime(KEY, DECK, YEARS)


def test_the_places_share_their_points(result):
    assert_agrees(result, EXACT[1])
    assert np.all(result.details["strategy"] == Strategy.SHARED_POINTS)
    assert result.method.target_cov == 0.1 and result.calls < 300 * len(PLACES)


def test_every_place_gets_its_curves_and_its_first_missed_time(life):
    curve = life.cumulative
    assert life.ok and curve.pf.shape == EXACT.shape
    assert_agrees(curve, EXACT)
    assert curve.negligible[0].all() and np.all(curve.upper_bound >= EXACT, where=curve.negligible)
    assert not curve.negligible[EXACT > 1e-8].any()
    is_missed = special.ndtr(-3.0) < EXACT
    expected = np.where(is_missed.any(axis=0), np.array(YEARS)[is_missed.argmax(axis=0)], np.inf)
    is_clear = np.abs(special.ndtri(EXACT) + 3.0).min(axis=0) > 0.15
    assert len(set(expected[is_clear])) > 1
    np.testing.assert_array_equal(life.first_missed(3.0, "cumulative")[is_clear], expected[is_clear])
    np.testing.assert_array_equal(life[7].cumulative.pf, curve.pf[:, 7])


def test_a_lifetime_has_samples_of_the_posterior(life):
    samples = life.posterior_samples
    weights = np.exp(samples.log_weights)
    logs = np.log(samples.values["cover"][:, 0])
    assert (
        abs(weights @ logs - surfaces.READINGS[0]) < 4 * surfaces.NOISE * np.sqrt(np.sum(weights**2)) + 0.01
    )


def test_tables_and_files_keep_the_coordinates(result, life, tmp_path):
    ruq.save(tmp_path / "both.npz", {"result": result, "life": life})
    loaded = ruq.load(tmp_path / "both.npz")
    np.testing.assert_allclose(ruq.to_pandas(loaded["result"])[["x", "y"]], PLACES)
    rows = ruq.to_pandas(loaded["life"]).query("time == 60")
    np.testing.assert_allclose(rows[["x", "y"]], PLACES)
    np.testing.assert_array_equal(rows["hazard_pf"], life.hazard.pf[2])


def test_the_maps_show_beta_the_first_missed_time_and_the_readings(result, life):
    def drawn(figure):
        mesh, *_, readings = figure.axes[0].collections
        pyplot.close(figure)
        np.testing.assert_allclose(readings.get_offsets(), np.unique(POINTS, axis=0))
        return mesh.get_array().T.ravel()

    np.testing.assert_allclose(drawn(ruq.plots.beta_map(result, DECK, 4.2)), result.beta, rtol=1e-6)
    np.testing.assert_allclose(drawn(ruq.plots.beta_map(life, DECK, time=60)), life.hazard.beta[2])
    np.testing.assert_array_equal(
        drawn(ruq.plots.beta_map(life, DECK, 3.0)), np.searchsorted(YEARS, life.first_missed(3.0))
    )
    with pytest.raises(ValueError, match="one of the times"):
        ruq.plots.beta_map(life, DECK, time=31)
    with pytest.raises(ValueError, match="plots.beta_map"):
        ruq.plots.lifetime(life)


def test_the_report_has_the_map_and_names_the_governing_place(result, tmp_path):
    ruq.save_report(tmp_path / "report.html", result, DECK, 3.0)
    page = (tmp_path / "report.html").read_text()
    assert "β at each place" in page and f"element {int(result.pf.argmax())} at (" in page


@pytest.mark.slow
def test_the_command_assesses_the_example_over_time(tmp_path):
    folder = pathlib.Path(__file__).parents[2] / "examples" / "deck"
    survey = ["--measurements", str(folder / "survey.csv"), "--at", "x,y"]
    files = ["--report", str(tmp_path / "deck.html"), "--csv", str(tmp_path / "deck.csv")]
    assert (
        main(["run", str(folder / "deck.py"), *survey, "--times", "60", "--target-beta", "2.3", *files]) == 0
    )
    assert "first time at which each place" in (tmp_path / "deck.html").read_text()


@pytest.mark.slow
def test_the_curve_of_any_place_and_of_one_place_rest_on_the_same_posterior():
    """One place, repeated, is a long series system with that place's Pf."""
    one = surfaces.surveyed(PLACES, lambda x: surfaces.cover_left(x)[100])[0]
    repeated = surfaces.surveyed(
        PLACES, ruq.series(ruq.elements(lambda x: jnp.tile(surfaces.cover_left(x)[100], 101)))
    )[0]
    for problem in (one, repeated):
        assert_agrees(ruq.lifetime(KEY, problem, YEARS[1:]).cumulative, EXACT[1:, 100])


def test_a_surface_that_cannot_fit_is_refused_with_what_would(monkeypatch):
    monkeypatch.setattr(memory, "device_memory", lambda device: 2**20)
    for analyse in (lambda: ruq.estimate(KEY, DECK), lambda: ruq.lifetime(KEY, DECK, YEARS)):
        with pytest.raises(MemoryError, match=r"A surface of 288 places .* \d+ places would fit"):
            analyse()


def test_each_place_may_fail_on_two_sides_or_be_flat_at_the_origin():
    levels = np.linspace(2.5, 4, 20)

    def margins(x):
        two_sided = levels[:10] - jnp.abs(x["u"][:10])
        return jnp.concatenate([two_sided, levels[10:] - 1 - jnp.maximum(x["u"][10:] - 1, 0)])

    found = ruq.estimate(KEY, ruq.Problem(ruq.Inputs.standard_normal(20), margins), ruq.Auto(target_cov=0.05))
    assert_agrees(found, np.repeat([2, 1], 10) * special.ndtr(-levels))
    assert np.all(found.details["strategy"] == Strategy.SHARED_POINTS)


@pytest.mark.parametrize("count", [2, 20])
def test_a_vector_with_a_renewed_load_and_a_survived_past(count):
    """Each member's first failure is that of a normal resistance under independent normal loads."""
    means = np.linspace(4, 5, count)
    inputs = ruq.Inputs({"R": ruq.Normal(mean=means, std=0.8), "S": ruq.Normal(mean=0, std=1), "t": 0.0})
    problem = ruq.Problem(inputs, lambda x: {"member": x["R"] - 0.2 * x["t"] - x["S"]})
    life = ruq.lifetime(KEY, problem, [1, 2, 3], ruq.Auto(target_cov=0.1), renewed="S", survived=1)
    nodes, weights = special.roots_hermitenorm(80)
    resistance = means[:, None] + 0.8 * nodes
    surviving = np.cumprod([special.ndtr(resistance - 0.2 * t) for t in (1, 2, 3)], axis=0) @ weights
    assert_agrees(life.hazard, np.vstack([np.ones(count), 1 - surviving[1:] / surviving[:-1]]))
    assert life["member[1]"].hazard.pf[-1] == life.hazard.pf[-1, 1]


def test_a_place_that_fails_only_if_its_reading_is_an_outlier_is_not_served_by_its_plane():
    """The posterior looks normal near the reading, but failure lies where its heavy tail lets the prior decide."""

    def log_likelihood(u):
        return jnp.log(0.9 * jax.scipy.stats.norm.pdf(u, 0, 0.3) + 0.1 * jax.scipy.stats.norm.pdf(u, 0, 10))

    problem = ruq.Problem(
        ruq.Inputs.standard_normal(17), lambda x: 4 - x["u"] - x["u"][0] * (np.arange(17) == 1)
    )
    problem = problem.observe(ruq.LogLikelihood(lambda x: log_likelihood(x["u"][0])))
    integrand = Integrand(problem)
    spreads = np.where(np.arange(17) == 0, 0.287, 1)
    frame = Whitening(np.zeros(17), np.diag(spreads), np.log(0.287), np.diag(1 / spreads))
    key = fast_key(KEY)
    flags, _ = with_all_planes(
        key, integrand, frame, lambda _, flags, counts: (flags, counts), integrand.new_counts()
    )
    assert flags[1] and not np.any(flags[2:])
