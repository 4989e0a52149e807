"""``lifetime`` against quadrature, and what it refuses."""

import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

import ruq_jax as ruq
from experiments.service_life import CASES, YEARS

KEY = jax.random.key(0)
WEAR = ruq.Problem(
    ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 0.0}), lambda x: 10 - x["rate"] * x["t"]
)
TIMES = np.arange(4.0, 9.0)
WORN = special.ndtr((1 - 10 / TIMES) / 0.5)


@functools.cache
def solved(name):
    case = CASES[name]()
    return ruq.lifetime(KEY, case.problem, YEARS, **case.options), case.references()


def assert_holds(curve, exact, cov=0.06):
    """At 99.999 %, which allows for the 150 values of a run."""
    low, high = curve.interval(0.99999)
    assert np.all(curve.ok) and np.all(curve.cov[curve.pf > 0] <= cov)
    assert np.all((low <= exact * 1.001) & (exact <= high * 1.001 + 1e-14))


@pytest.mark.parametrize("name", ["fatigue_measured", "corroding_beam_survived"])
def test_every_curve_holds_its_reference_at_every_time(name):
    life, references = solved(name)
    for curve, exact in references.items():
        assert_holds(life.curve(curve), exact)
    assert life.histories <= 200_000 and np.all(np.diff(life.cumulative.pf) >= 0)


def test_the_quadrature_gives_the_published_values():
    assert solved("fatigue_measured")[1]["cumulative"][[34, 49]] == pytest.approx(
        [6.6462e-5, 1.0165e-1], rel=2e-3
    )
    assert solved("corroding_beam_survived")[1]["period"][[30, 49]] == pytest.approx(
        [2.5285e-4, 1.4454e-3], rel=2e-3
    )


@pytest.mark.parametrize("name", ["corroding_beam", "corroding_beam_survived"])
def test_times_five_years_apart_carry_the_risk_of_every_year(name):
    case = CASES[name]()
    life = ruq.lifetime(KEY, case.problem, YEARS[4::5], reference_period=1, **case.options)
    cumulative = case.references()["cumulative"][4::5]
    period = np.diff(cumulative, prepend=0)
    assert_holds(life.cumulative, cumulative)
    assert_holds(life.period, period)
    assert_holds(life.hazard, period / (1 - cumulative + period))


def test_negligible_times_are_bounded_and_the_first_miss_is_found():
    life, references = solved("fatigue_measured")
    assert np.all(life.period.negligible[:30]) and np.all(life.period.interval()[1][:30] < 1e-6)
    assert life.first_missed(3.7) == YEARS[np.argmax(references["hazard"] > special.ndtr(-3.7))]


def test_the_reported_cov_is_that_of_the_weighted_histories():
    """The delta method's value for a ratio of two means, by quadrature."""
    rate = np.linspace(-3, 5, 80_001)[:, None]
    prior = stats.norm.pdf(rate, 1, 0.5) * 1e-4
    likelihood = stats.norm.pdf(1.5, rate, 0.5)
    fails = rate * TIMES >= 10
    evidence = np.sum(prior * likelihood)
    exact = np.sum(prior * likelihood * fails, axis=0) / evidence
    variance = np.sum(prior * (likelihood * (fails - exact) / evidence) ** 2, axis=0) / 65_536
    problem = WEAR.observe(ruq.Measurement("rate", value=1.5, std=0.5))
    life = ruq.lifetime(KEY, problem, TIMES[1:], ruq.MonteCarlo(samples=65_536))
    assert_holds(life.cumulative, exact[1:])
    np.testing.assert_allclose(life.cumulative.cov, (np.sqrt(variance) / exact)[1:], rtol=0.08)


def test_a_lifetime_is_saved_exported_and_plotted(tmp_path):
    life, _ = solved("fatigue_measured")
    ruq.save(tmp_path / "life.npz", life)
    assert repr(ruq.load(tmp_path / "life.npz")) == repr(life)
    ruq.save_csv(tmp_path / "life.csv", life)
    assert len((tmp_path / "life.csv").read_text().splitlines()) == len(ruq.to_pandas(life)) + 1 > 50
    bottom, top = ruq.plots.lifetime(life, 3.7).axes[0].get_ylim()
    assert 1e-12 < bottom < life.hazard.pf[life.hazard.pf > 0].min() and top > life.hazard.pf.max()


@pytest.mark.slow
def test_a_black_box_is_called_as_often_as_reported():
    calls = []

    def solver(x):
        calls.append(len(x["t"]))
        return {"wear": x["rate"] * x["t"]}

    problem = ruq.Problem(
        WEAR.inputs, lambda x: 10 - x["wear"], ruq.BlackBox(solver, ["wear"], vectorized=True)
    )
    life = ruq.lifetime(KEY, problem, TIMES, ruq.Auto(target_cov=0.1, max_calls=20_000))
    assert_holds(life.cumulative, WORN, 0.1)
    assert 0.99 * life.calls <= sum(calls) <= life.calls  # It remembers the few points that repeat.


@pytest.mark.slow
def test_a_surrogate_serves_every_time():
    box = ruq.BlackBox(lambda x: {"speed": x["rate"] ** 3}, ["speed"], inputs=["rate"])
    problem = ruq.Problem(
        ruq.Inputs({"rate": ruq.Normal(mean=1, std=0.5), "t": 6.0}),
        lambda x: 1000 - x["speed"] * x["t"] ** 3,
        box,
    )
    learnt = ruq.surrogate(problem, ruq.estimate(KEY, problem, ruq.ActiveLearning()))
    life = ruq.lifetime(KEY, learnt, TIMES)
    assert_holds(life.cumulative, WORN)
    assert "surrogate" in repr(life)


@pytest.mark.parametrize("found", [True, False])
@pytest.mark.slow
def test_a_detection_has_the_likelihood_of_its_outcome(found):
    detection = ruq.Detection("rate", pod=jax.scipy.special.ndtr, found=found)
    problem = ruq.Problem(WEAR.inputs, lambda x: 2 - x["rate"]).observe(detection)
    rate = np.linspace(-4, 6, 20_001)
    weights = stats.norm.pdf(rate, 1, 0.5) * special.ndtr(rate if found else -rate)
    result = ruq.estimate(KEY, problem)
    assert result.pf == pytest.approx(weights[rate >= 2].sum() / weights.sum(), rel=4 * float(result.cov))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [1, 3, 2]}, "2 comes after 3"),
        ({"times": [1, 2, 2]}, "2 is repeated"),
        ({"times": [1, np.nan]}, "finite"),
        ({"time": "year"}, "time among the inputs"),
        ({"time": "rate"}, "one constant number"),
        ({"renewed": "load"}, "Cannot renew 'load'"),
        ({"survived": 4.5}, "one of times"),
        ({"survived": 8}, "no time is left"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        ruq.lifetime(KEY, WEAR, **{"times": TIMES} | arguments)


def test_estimate_refuses_a_timed_observation_that_needs_further_calls_of_a_solver():
    box = ruq.BlackBox(lambda x: {"loss": x["rate"] * x["t"]}, outputs=["loss"])
    problem = ruq.Problem(WEAR.inputs, WEAR.limit_state, box)
    with pytest.raises(ValueError, match="only ruq.lifetime"):
        ruq.estimate(KEY, problem.observe(ruq.Measurement("loss", value=1, std=1, time=2)))
