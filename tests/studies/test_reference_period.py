"""``lifetime`` honours the period whose maximum a renewed load is, and refuses times on another scale."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import ruq_jax as ruq
from ruq_jax.cli import main
from ruq_jax.studies.service_life.steps import Steps
from tests.studies.test_lifetime import WEAR, assert_holds

KEY = jax.random.key(0)
CRUDE = ruq.MonteCarlo(samples=65_536)
FEW = ruq.MonteCarlo(samples=2048)
# One load is unfavourable when it is large, and the other when it is small.
INPUTS = ruq.Inputs({name: ruq.Normal(mean=0, std=1) for name in ("R", "high", "low")} | {"t": 0.0})
TWO_LOADS = ruq.Problem(INPUTS, lambda x: 3 + x["R"] - 0.2 * x["t"] - x["high"] + x["low"])
LOADS = {"renewed": ["high", "low"], "reference_period": 2}
UNEVEN = [0, 0.5, 1.5, 5, 5.5, 10]
STEP_ENDS = np.array([0, 0.5, 1.5, 2, 4, 5, 5.5, 6, 8, 10])
R, WEIGHTS = special.roots_hermitenorm(200)


def log_survival_of_steps():
    log_safe = special.log_ndtr((3 + R[:, None] - 0.2 * STEP_ENDS) / np.sqrt(2))
    return log_safe * np.diff(STEP_ENDS, prepend=0) / 2


def curves_of(surviving, past):
    """From the mass that survives each time, given survival of the first ``past`` times."""
    cumulative = np.maximum(1 - surviving / (surviving[past - 1] if past else 1), 0)
    period = np.diff(cumulative, prepend=0)
    return {"cumulative": cumulative, "period": period, "hazard": period / (1 - cumulative + period)}


def assert_all_hold(life, references):
    for name, exact in references.items():
        assert_holds(life.curve(name), exact)


@pytest.mark.parametrize("survived", [None, 1.5])
def test_uneven_steps_longer_and_shorter_than_the_period_with_two_loads(survived):
    life = ruq.lifetime(KEY, TWO_LOADS, UNEVEN, CRUDE, survived=survived, **LOADS)
    surviving = np.average(np.exp(np.cumsum(log_survival_of_steps(), axis=1)), axis=0, weights=WEIGHTS)
    assert_all_hold(life, curves_of(surviving[np.isin(STEP_ENDS, UNEVEN)], 3 if survived else 1))


def test_a_reading_of_a_load_holds_for_its_whole_reference_period():
    reading = ruq.Measurement(lambda x: x["high"] - x["low"], value=2, std=1, time=4.2)
    life = ruq.lifetime(KEY, TWO_LOADS.observe(reading), UNEVEN, CRUDE, **LOADS)
    log_survival = log_survival_of_steps()
    is_observed = (STEP_ENDS > 4) & (STEP_ENDS <= 6)
    posterior = stats.norm(4 / 3, np.sqrt(2 / 3))
    log_observed = posterior.logcdf(3 + R[:, None] - 0.2 * np.minimum(STEP_ENDS, 6)) * (STEP_ENDS > 4)
    each = np.exp(np.cumsum(log_survival * ~is_observed, axis=1) + log_observed)
    assert_all_hold(life, curves_of(np.average(each, axis=0, weights=WEIGHTS)[np.isin(STEP_ENDS, UNEVEN)], 1))


def test_a_failure_that_needs_no_load_counts_in_full_in_a_short_step_and_its_calls_too():
    calls = []

    def solver(x):
        calls.append(len(x["t"]))
        return {"g": np.where(x["R"] < x["t"] - 1, -1, 9 - x["high"])}

    problem = ruq.Problem(INPUTS, lambda x: x["g"], ruq.BlackBox(solver, ["g"], vectorized=True))
    life = ruq.lifetime(KEY, problem, [0.25, 0.5], FEW, **LOADS)
    assert_holds(life.cumulative, special.ndtr([-0.75, -0.5]))
    assert 0.99 * life.calls <= sum(calls) <= life.calls


@given(
    lengths=st.lists(st.floats(0.01, 7), min_size=1, max_size=8), period=st.sampled_from([1 / 12, 0.1, 1, 5])
)
def test_the_steps_of_each_period_add_up_to_its_length(lengths, period):
    times = np.cumsum(lengths)
    steps = Steps.of(times, period)
    fractions = np.ones(len(steps.times)) if steps.fractions is None else steps.fractions
    np.testing.assert_allclose(np.bincount(steps.periods, fractions) * period, lengths, atol=1e-3 * period)
    assert np.array_equal(steps.times[steps.edges[1:] - 1], times)
    assert np.all(np.unique(steps.draws) == np.arange(1, steps.draws[-1] + 1))


def test_without_a_period_only_times_one_apart_pass_in_silence(recwarn):
    assert "1 apart" not in repr(ruq.lifetime(KEY, TWO_LOADS, [1, 2], FEW, renewed="high")) and not recwarn
    for times in ([5, 10], [0.5, 1], [10]):
        with pytest.warns(ruq.EstimateWarning, match="not 1 apart.*reference_period=1"):
            assert "not 1 apart" in repr(ruq.lifetime(KEY, TWO_LOADS, times, FEW, renewed="high"))


def test_the_command_takes_the_period_and_the_saved_file_keeps_it(tmp_path, capsys):
    model = tmp_path / "model.py"
    model.write_text(f"from {__name__} import TWO_LOADS as problem")
    options = "--times 5,10 --renewed high --reference-period 2.5 --method MonteCarlo(samples=2048) --json"
    assert main(["run", str(model), *options.split(), "--save", str(tmp_path / "life.npz")]) == 0
    assert json.loads(capsys.readouterr().out)["reference_period"] == 2.5
    life = ruq.load(tmp_path / "life.npz")
    safe = special.ndtr(3 + R[:, None, None] + R[:, None] - 0.2 * np.array([2.5, 5, 7.5, 10]))
    surviving = np.einsum("i,j,ijt->t", WEIGHTS, WEIGHTS, np.cumprod(safe, axis=2)) / WEIGHTS.sum() ** 2
    assert_holds(life.cumulative, 1 - surviving[1::2])
    assert "The reference period of high is 2.5." in repr(life)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reference_period": 0}, "positive"),
        ({"reference_period": {"high": 1}}, "one length of time"),
        ({"reference_period": 1e-4}, "one unit"),
        ({"renewed": ()}, "Name them with renewed="),
        ({"times": [-5, 5]}, "must be ages"),
        ({"times": [2005, 2010]}, "must be ages"),
    ],
)
def test_a_bad_period_is_refused(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ruq.lifetime(KEY, TWO_LOADS, **{"times": [5, 10]} | LOADS | changes)


@pytest.mark.parametrize(
    ("times", "observed"),
    [
        (range(1, 51), 2010),
        (range(1, 51), 43_597),  # A spreadsheet's number for a day in 2019.
        (range(365, 18_251, 365), 20_190_512),
        (range(2001, 2051), 20_190_512),
        (range(2001, 2051), 43_597),
        (range(2001, 2051), 10),
    ],
)
def test_ages_and_calendar_times_are_not_mixed(times, observed):
    problem = WEAR.observe(ruq.Measurement("rate", value=1, std=1, time=observed))
    with pytest.raises(ValueError, match=f"time {observed}, which looks like.*same time zero"):
        ruq.lifetime(KEY, problem, times, FEW)


def test_the_command_refuses_calendar_years_before_its_first_stage(tmp_path, capsys):
    (tmp_path / "model.py").write_text(f"from {__name__} import WEAR as problem")
    (tmp_path / "data.csv").write_text("year,quantity,value,std\n2010,rate,1,1\n2020,rate,1,1")
    options = ["--times", "1:50", "--measurements", str(tmp_path / "data.csv"), "--time-column", "year"]
    assert main(["run", str(tmp_path / "model.py"), *options]) == 2
    printed = capsys.readouterr()
    assert "--time-zero" in printed.err and not printed.out


@pytest.mark.parametrize(("times", "observed"), [([8, 9], 30), ([1000, 1500], 2010), ([1900, 2020], 1890)])
def test_an_observation_outside_the_times_on_their_scale_is_used(times, observed):
    problem = ruq.Problem(WEAR.inputs, lambda x: 1.5 - x["rate"] * x["t"] / times[-1])
    reading = ruq.Measurement(
        lambda x: x["rate"] * x["t"], value=2 * observed, std=observed / 2, time=observed
    )
    life = ruq.lifetime(KEY, problem.observe(reading), times, ruq.MonteCarlo(samples=8192))
    assert life.cumulative.pf[-1] == pytest.approx(0.5, rel=4 * life.cumulative.cov[-1])
