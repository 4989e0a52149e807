"""``design``: optima in closed form, and what it says when it finds none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import ruq_jax as ruq
from experiments import design as experiment
from experiments.calibration import one_load

KEY = jax.random.key(0)
CRUDE = ruq.MonteCarlo(samples=8192)
START = {"a": 2.0, "b": 2.5}


def two_constraints(sizes):
    """The reliability indices are a b / 2 and b."""
    limits = jnp.stack([sizes["a"] * sizes["b"] / 2, sizes["b"]])
    return ruq.Problem(ruq.Inputs.standard_normal(1), lambda x: limits - x["u"][0])


def cost(sizes):
    return sizes["a"] + 2 * sizes["b"]


def aimed(target, samples=8192):
    """The β that lies 2.25 half-widths of Monte Carlo's 95 % interval beyond the target."""

    def excess(beta):
        failures = round(stats.norm.sf(beta) * samples)
        lowest = stats.norm.isf(stats.binomtest(failures, samples).proportion_ci(method="wilson").high)
        return beta - 2.25 * (beta - lowest) - target

    return optimize.brentq(excess, target, target + 0.5)


@pytest.mark.parametrize(
    ("settings", "optimum"),
    [
        ({"target_beta": [1.0, 0.5]}, (2 * aimed(1) ** 0.5, aimed(1) ** 0.5)),
        ({"target_beta": [1.0, 1.6]}, (2 * aimed(1) / aimed(1.6), aimed(1.6))),
        ({"target_beta": [1.0, 0.5], "low": {"a": None, "b": 1.25}}, (1.6 * aimed(1), 1.25)),
        ({"target_beta": [2.0, 0.5], "high": 2.5}, (2.5, 0.8 * aimed(2))),
    ],
)
def test_the_optimum_is_found_with_either_constraint_or_a_bound_active(settings, optimum):
    found = ruq.design(KEY, two_constraints, cost, START, CRUDE, **settings)
    assert found.ok and np.all(found.result.interval()[1] <= stats.norm.sf(settings["target_beta"]))
    np.testing.assert_allclose([found.parameters[name] for name in "ab"], optimum, rtol=0.05)
    assert found.cost == pytest.approx(cost(dict(zip("ab", optimum, strict=True))), rel=0.02)
    assert found.history["beta"].shape == (40, 2) and found.calls > 41 * 8192


@pytest.mark.parametrize(
    ("target", "section"), [(3.8, 11.256), pytest.param(4.3, 12.747, marks=pytest.mark.slow)]
)
def test_form_finds_the_section_whose_own_index_is_the_target(target, section):
    found = ruq.design(KEY, one_load, lambda z: z, 10.0, ruq.FORM(starts=2), target_beta=target, steps=12)
    assert found.ok and found.parameters == pytest.approx(section, abs=1e-3)
    assert f"{target} by FORM" in repr(found) and "unknown error" in found.message


@pytest.mark.slow
def test_sorm_finds_the_optimum_on_a_curved_constraint():
    def build(sizes):
        """A paraboloid, for which SORM is exact."""
        return ruq.Problem(
            ruq.Inputs.standard_normal(2), lambda x: sizes[0] + sizes[1] * x["u"][1] ** 2 - x["u"][0]
        )

    def distance_for(curvature):
        u, weights = special.roots_hermitenorm(80)
        return optimize.brentq(
            lambda a: np.average(stats.norm.sf(a + curvature * u**2), weights=weights) - stats.norm.sf(3),
            0,
            4,
        )

    best = optimize.minimize_scalar(lambda b: distance_for(b) + b / 2, bounds=(0, 1))
    start = np.array([3.5, 0.5])
    found = ruq.design(KEY, build, lambda s: s[0] + s[1] / 2, start, ruq.SORM(starts=2), target_beta=3, low=0)
    assert found.ok and found.cost == pytest.approx(best.fun, rel=1e-3)
    assert found.parameters[0] == pytest.approx(distance_for(found.parameters[1]), abs=2e-3)


@pytest.mark.slow
def test_a_second_design_sees_what_has_changed_in_between():
    load = np.ones(())

    def build(capacity):
        return ruq.Problem(ruq.Inputs.standard_normal(1), lambda x: capacity - load * x["u"][0])

    for value in (1.0, 1.5):
        load[...] = value
        found = ruq.design(KEY, build, lambda capacity: capacity, 1.5, CRUDE, target_beta=1.0, steps=12)
        assert found.parameters == pytest.approx(value * aimed(1), rel=0.05)


def test_an_estimate_that_only_might_meet_the_target_does_not():
    # At the bounds both indices are 2.02, so the interval of a crude estimate lies on both sides of the target.
    start = {"a": 1.99, "b": 2.0}
    with pytest.warns(ruq.EstimateWarning, match="misses the target"):
        found = ruq.design(
            KEY, two_constraints, cost, start, CRUDE, target_beta=2.02, high={"a": 2.0, "b": 2.02}, steps=8
        )
    assert np.all(found.result.bounds[0] < stats.norm.sf(2.02)) and not found.meets_target


def test_a_target_out_of_reach_and_a_search_cut_short_say_so(tmp_path):
    with pytest.warns(ruq.EstimateWarning, match="misses the target"):
        found = ruq.design(KEY, two_constraints, cost, START, CRUDE, target_beta=3.0, high=2.5, steps=8)
    assert not found.ok
    with pytest.warns(ruq.EstimateWarning, match="a cheaper one may"):
        found = ruq.design(KEY, two_constraints, cost, START, CRUDE, target_beta=0.2, steps=4)
    ruq.save(tmp_path / "design.npz", found)
    assert repr(ruq.load(tmp_path / "design.npz")) == repr(found)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": {"a": 9.0, "b": 9.0}}, "No failure was found"),
        ({"low": 3.0}, "a start between them"),
        ({"low": {"c": 1.0}}, "structure of start"),
        ({"target_beta": [1.0, 1.0, 1.0]}, "one for each element"),
        ({"cost": lambda sizes: jnp.ones(2)}, "cost must be one number"),
    ],
)
def test_bad_requests_are_refused(changes, message):
    request = {"build": two_constraints, "cost": cost, "start": START, "method": CRUDE, "target_beta": 1.0}
    with pytest.raises(ValueError, match=message):
        ruq.design(KEY, **request | changes)


@pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")
@pytest.mark.slow
def test_the_truss_experiment_reaches_its_target_by_quadrature(capsys):
    experiment.main(["--quick"])
    cells = capsys.readouterr().out.strip().splitlines()[-1].split("|")
    assert float(cells[5]) == pytest.approx(
        aimed(2.0, 4000), abs=0.12
    )  # Four standard errors of the averaged steps.
