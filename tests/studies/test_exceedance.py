"""Exceedance curves against closed forms, their derivatives, their statuses, and where they go afterwards."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import ruq_jax as ruq
from experiments import exceedance as experiment
from ruq_jax.studies.tails import anchors
from tests.support.assertions import RUNS, assert_share_holds

pytestmark = pytest.mark.filterwarnings("error::ruq_jax.EstimateWarning")

KEY = jax.random.key(0)
HOSTILE = "<script>$x^$</script>"
DECADES = 10.0 ** -np.arange(1, 7)
EXACT = stats.lognorm(0.5)


def two_normals(mean=0.0, std=1.0, model=None):
    inputs = ruq.Inputs({"a": ruq.Normal(mean=mean, std=std), "b": ruq.Normal(mean=0, std=1)})
    return ruq.Problem(inputs, lambda x: 3 - x["a"], model)


PROBLEM = two_normals()


def product(x):
    return jnp.exp(0.3 * x["a"]) * jnp.exp(0.4 * x["b"])


def exact_tail_mean(probability):
    return EXACT.mean() * stats.norm.cdf(0.5 - stats.norm.isf(probability)) / probability


@pytest.fixture(scope="module")
def curve():
    return ruq.exceedance(KEY, PROBLEM, product)


def assert_follows(curve, levels, exact):
    """Ok, within four of the largest standard errors that this allows, and within its own widest intervals."""
    low, high = curve.interval(levels, 0.9999)
    assert curve.ok and curve.cov.max() <= 1.2 * curve.target_cov
    np.testing.assert_allclose(curve.probability(levels), exact, rtol=4 * 1.2 * curve.target_cov)
    assert np.all((low <= exact) & (exact <= high))


def test_a_curve_follows_the_exact_one(curve):
    assert_follows(curve, EXACT.isf(DECADES), DECADES)
    assert curve.tail_mean(1e-4) == pytest.approx(exact_tail_mean(1e-4), rel=0.04)


@pytest.mark.slow
def test_many_runs_have_no_bias_and_their_intervals_hold():
    curves = [ruq.exceedance(key, PROBLEM, product) for key in jax.random.split(KEY, RUNS)]
    levels = EXACT.isf(DECADES)
    errors = np.array([one.probability(levels) for one in curves]) / DECADES - 1
    assert all(one.ok for one in curves) and np.sqrt(np.mean(errors**2, axis=0)).max() < 0.07
    assert np.all(np.abs(errors.mean(axis=0)) < 4 * stats.sem(errors))
    for bounds, exact in (
        ([one.interval(levels) for one in curves], DECADES),
        ([one.quantile_interval(DECADES) for one in curves], levels),
    ):
        low, high = np.stack(bounds, axis=1)
        for holds in ((low <= exact) & (exact <= high)).T:
            assert_share_holds(holds)
    errors = np.array([one.tail_mean(DECADES) for one in curves]) / exact_tail_mean(DECADES) - 1
    assert errors.std(axis=0).max() < 0.02 and np.all(np.abs(errors.mean(axis=0)) < 4 * stats.sem(errors))


def test_a_quantile_inverts_the_probability_in_any_shape(curve):
    probabilities = DECADES.reshape(2, 3)
    levels = curve.quantile(probabilities)
    assert np.all(curve.probability(levels) <= probabilities)
    assert np.all(curve.probability(np.nextafter(levels, 0)) > probabilities)
    assert (
        np.shape(curve.quantile(0.5))
        == np.shape(curve.interval(1.0)[0])
        == np.shape(curve.tail_mean(0.5))
        == ()
    )
    assert curve.probability(-np.inf) == pytest.approx(1)
    assert repr(ruq.exceedance(curve.key, PROBLEM, product)) == repr(curve)


def test_beyond_its_end_a_curve_gives_a_bound_and_no_estimate(curve):
    far = EXACT.isf(1e-9)
    with pytest.warns(ruq.EstimateWarning, match="smaller down_to"):
        assert np.isnan(curve.probability(far))
    low, high = curve.interval(far)
    assert low == 0 and 1e-9 < high < 2e-6
    for read in (curve.quantile, curve.quantile_interval, curve.tail_mean):
        with pytest.raises(ValueError, match="from down_to = 1e-06 to 1, but one is 1e-07"):
            read([1e-3, 1e-7])


def test_a_curve_whose_last_level_is_at_down_to_still_reaches_the_true_one(curve):
    cut_short = curve.replace(levels=np.minimum(curve.levels, EXACT.isf(1.1e-6)))
    assert cut_short.probability(EXACT.isf(1e-6)) == curve.probability(EXACT.isf(1e-6))


def test_a_mode_that_takes_over_in_the_tail_is_found():
    found = ruq.exceedance(KEY, PROBLEM, lambda x: jnp.maximum(x["a"], -20 * (x["b"] + 4.2)))
    levels = np.array([1.0, 3, 4, 5, 10])
    assert_follows(found, levels, 1 - stats.norm.cdf(levels) * stats.norm.cdf(levels / 20 + 4.2))


@pytest.mark.slow
def test_a_quantity_with_few_values_and_a_largest_one():
    found = ruq.exceedance(KEY, PROBLEM, lambda x: jnp.clip(jnp.floor(x["a"]), 0, 4))
    assert_follows(found, np.arange(4), stats.norm.sf(np.arange(1, 5)))
    assert found.quantile([0.5, 1e-2, 1e-4, 1e-6]).tolist() == [0, 2, 3, 4]
    assert found.probability(4) == 0 and found.tail_mean(1e-6) == 4


def test_a_tail_without_a_mean_gets_no_confident_one():
    pareto = ruq.exceedance(KEY, PROBLEM, lambda x: 1 / jax.scipy.special.ndtr(-x["a"]))
    assert_follows(pareto, 1 / DECADES, DECADES)
    with pytest.warns(ruq.EstimateWarning, match="may be far too low"):
        pareto.tail_mean(0.1)
    assert repr(pareto).count("unknown") == 7


def test_a_black_box_is_called_as_often_as_is_reported():
    seen = []

    def solver(x):
        seen.append(len(x["a"]))
        return {"y": x["a"]}

    found = ruq.exceedance(KEY, two_normals(model=ruq.BlackBox(solver, outputs=["y"], vectorized=True)), "y")
    assert_follows(found, stats.norm.isf(DECADES), DECADES)
    assert found.calls == sum(seen)


def test_derivatives_reach_the_inputs_and_what_a_function_closes_over():
    def quantile(mean, factor):
        found = ruq.exceedance(KEY, two_normals(mean), lambda x: x["a"] + factor * x["b"], down_to=1e-3)
        with pytest.raises(NotImplementedError, match="tail_mean has no derivative"):
            found.tail_mean(1e-3)
        return found.quantile(1e-3)

    beta = stats.norm.isf(1e-3)
    value, (by_mean, by_factor) = jax.value_and_grad(quantile, (0, 1))(1.0, 2.0)
    assert value == pytest.approx(1 + beta * 5**0.5, rel=0.02) and by_mean == pytest.approx(1)
    assert by_factor == pytest.approx(beta * 2 / 5**0.5, rel=0.08)


def test_too_small_a_budget_is_kept_and_reported():
    with pytest.warns(ruq.EstimateWarning, match="Raise max_calls or target_cov"):
        found = ruq.exceedance(KEY, PROBLEM, product, target_cov=0.002, max_calls=20_000)
    assert found.status == ruq.Status.TARGET_NOT_REACHED and 19_000 < found.calls <= 20_000
    assert "Raise max_calls" in repr(found)
    figure = ruq.plots.exceedance(found)
    assert (
        figure.axes[0].get_legend().get_texts()[0].get_text() == "(not ok)" and not figure.axes[0].collections
    )
    pyplot.close(figure)


def test_invalid_points_widen_the_intervals_by_their_probability():
    with pytest.warns(ruq.EstimateWarning, match="gave NaN"):
        found = ruq.exceedance(KEY, PROBLEM, lambda x: x["a"] + 0 * jnp.sqrt(x["b"] + 3.5))
    assert found.status == ruq.Status.INVALID_MODEL_OUTPUT and found.invalid_point["b"] < -3.5
    assert found.interval(4.5)[1] > stats.norm.sf(3.5) and found.quantile_interval(1e-5)[1] == np.inf


def test_a_curve_below_the_estimate_at_one_of_its_levels_is_not_ok(monkeypatch):
    def too_high(*arguments, run=anchors.run, **options):
        result = run(*arguments, **options)
        return result.replace(log_pf=result.log_pf + 1)

    monkeypatch.setattr(anchors, "run", too_high)
    with pytest.warns(ruq.EstimateWarning, match="misses a region"):
        assert ruq.exceedance(KEY, PROBLEM, product).status == ruq.Status.MISSED_MODE


def test_a_curve_is_saved_and_tabulated(curve, tmp_path):
    ruq.save(tmp_path / "curve.npz", curve)
    loaded = ruq.load(tmp_path / "curve.npz")
    assert repr(loaded) == repr(curve) and loaded.interval(3.0) == curve.interval(3.0)
    table = ruq.to_pandas(loaded)
    np.testing.assert_array_equal(table["level"], curve.quantile([0.5, *DECADES]))
    np.testing.assert_array_equal(table[["low", "high"]].T, curve.quantile_interval([0.5, *DECADES]))


def test_the_plot_and_the_report_show_the_curve_and_keep_labels_as_text(curve, tmp_path):
    figure = ruq.plots.exceedance({HOSTILE: curve})
    levels, probabilities = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(probabilities, EXACT.sf(levels), rtol=0.3)
    assert probabilities.min() <= 1e-6 and figure.axes[0].get_xlabel() == "product"
    pyplot.close(figure)
    path = tmp_path / "report.html"
    result = ruq.estimate(KEY, PROBLEM, ruq.MonteCarlo(samples=100_000))
    for results, headline in (
        ({HOSTILE: curve}, "no conclusion"),
        ({"a": result, HOSTILE: curve}, "β = 2 is met"),
    ):
        ruq.save_report(path, results, PROBLEM, 2 if len(results) > 1 else None)
        page = path.read_text()
        assert headline in page and f"{curve.quantile(1e-6):.5g}" in page
        assert "<script" not in page and "&lt;script&gt;" in page
    with pytest.raises(ValueError, match="no limit state to compare"):
        ruq.save_report(path, curve, PROBLEM, 3.8)
    with pytest.raises(ValueError, match="other variables"):
        ruq.save_report(path, curve, ruq.catalog.get("parabola").problem)


@pytest.mark.parametrize(
    ("quantity", "options", "message"),
    [
        ("c", {}, "In the quantity: There is no quantity named 'c'"),
        (3.0, {}, "quantity must be the name"),
        (lambda x: x["a"] > 0, {}, "not a condition"),
        (lambda x: jnp.ones(5) * x["a"], {}, r'shape \(5,\).*peak="absolute"'),
        ("a", {"peak": "absolute"}, "peak is for a time history"),
        ("a", {"peak": True}, "peak must be"),
        ("a", {"down_to": 0.999}, "down_to must be a probability"),
        ("a", {"target_cov": 5}, "target_cov"),
        ("a", {"max_calls": 500}, "max_calls must be at least"),
    ],
)
def test_a_bad_request_is_named(quantity, options, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        ruq.exceedance(KEY, PROBLEM, quantity, **options)


@pytest.mark.parametrize("transformation", [jax.jit, jax.vmap])
def test_jit_and_vmap_are_refused(transformation):
    with pytest.raises(TypeError, match="under jit or vmap"):
        transformation(lambda mean: ruq.exceedance(KEY, two_normals(jnp.sum(mean)), "a"))(jnp.zeros(2))


@pytest.mark.slow
def test_with_data_the_curve_is_that_of_the_posterior():
    measured = PROBLEM.observe(ruq.Measurement("a", value=2.0, std=1))
    found = ruq.exceedance(KEY, measured, lambda x: x["a"] + x["b"])
    assert_follows(found, stats.norm.isf(DECADES, 1, 1.5**0.5), DECADES)
    assert found.log_evidence == pytest.approx(stats.norm.logpdf(2, 0, 2**0.5), abs=0.15)


@pytest.mark.parametrize("peak", ["absolute", pytest.param("upper", marks=pytest.mark.slow)])
def test_the_peak_of_a_history(peak):
    """White noise, whose instants pass a level independently."""
    problem = ruq.Problem(ruq.Inputs.standard_normal(40), lambda x: 0.0)
    found = ruq.exceedance(KEY, problem, lambda x: 2 * x["u"], peak=peak, down_to=1e-5)
    levels = 2 * np.array([2.0, 3, 4, 5])
    assert_follows(found, levels, 1 - (1 - (1 + (peak == "absolute")) * stats.norm.sf(levels / 2)) ** 40)
    assert found.calls < 20_000  # A maximum written by hand takes several times as many.


@pytest.mark.slow
def test_derivatives_of_a_posterior_and_of_a_probability():
    def both(value):
        measured = PROBLEM.observe(ruq.Measurement("a", value=value, std=1))
        found = ruq.exceedance(KEY, measured, lambda x: x["a"] + x["b"], down_to=1e-3)
        return jnp.stack([found.quantile(1e-3), jnp.log(found.probability(4.0))])

    exact = stats.norm(1, 1.5**0.5)
    np.testing.assert_allclose(jax.jacobian(both)(2.0), [0.5, 0.5 * exact.pdf(4) / exact.sf(4)], rtol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["oscillator", "largest_of_60", "survey_60", "rare_load", "bounded"])
def test_a_case_of_the_experiment(name):
    case = experiment.CASES[name]()
    levels = np.array([case.quantile(probability) for probability in DECADES])
    assert_follows(ruq.exceedance(KEY, case.problem, case.quantity, peak=case.peak), levels, DECADES)


@pytest.mark.slow
def test_the_experiment_runs(capsys):
    experiment.main(["--quick"])
    assert "| lognormal_product | 2 |" in capsys.readouterr().out
