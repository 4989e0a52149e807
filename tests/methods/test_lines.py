"""Line sampling and directional sampling, beyond the contract and the hard cases that all methods share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ruq_jax as ruq
from experiments.problems import problem_and_reference
from ruq_jax.methods.lines.line_sampling import _Directions
from tests.support.assertions import RUNS, assert_covers, assert_unbiased
from tests.support.methods import METHODS, is_right, one_by_one, with_slow

KEY = jax.random.key(0)
NAMES = ["LineSampling", "DirectionalSampling"]


def _problem(limit_state):
    return ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: limit_state(x["u"]))


CURVED = {name: problem_and_reference(name) for name in ("four_branch", "parabola", "pentagon")}


def _curved(x):
    return jax.lax.switch(x["case"].astype(int), [problem.limit_state for problem, _ in CURVED.values()], x)


@pytest.mark.parametrize("case", with_slow(CURVED, "pentagon"))
@pytest.mark.parametrize("name", NAMES)
def test_several_modes_are_estimated_without_bias_and_with_intervals_that_hold(name, case):
    """The cases share one program. It has no mode check, which would correct what this test is to find."""
    inputs = ruq.Inputs({"u": ruq.Normal(mean=np.zeros(2), std=1), "case": list(CURVED).index(case)})
    method = getattr(ruq, name)(check_modes=False)
    runs = 800 if name == "LineSampling" else RUNS
    study = ruq.replicate(KEY, ruq.Problem(inputs, _curved), method, runs=runs)
    assert_unbiased(study, CURVED[case][1], spread=0.03)
    assert_covers(study, CURVED[case][1])


def test_a_line_may_cross_the_surface_four_times():
    slabs = _problem(lambda u: jnp.minimum((u[0] - 1) * (u[0] - 2), (u[0] - 2.8) * (u[0] - 3.8)))
    exact = special.ndtr(-np.array([1, 2, 2.8, 3.8])) @ [1, -1, 1, -1]
    result = ruq.estimate(KEY, slabs, ruq.LineSampling(target_cov=0.05, points=24))
    assert result.pf == pytest.approx(exact, rel=1e-3)


def test_rays_are_exact_on_a_ring():
    ring = _problem(lambda u: (u @ u - 4) * (u @ u - 16))
    result = ruq.estimate(KEY, ring, METHODS["DirectionalSampling"])
    assert is_right(result, stats.chi2.sf(4, 2) - stats.chi2.sf(16, 2)) and result.cov < 0.01


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_a_slab_thinner_than_the_grid_counts_in_full(name):
    slab = _problem(lambda u: jnp.abs(u[0] - 3) - 0.06)
    study = one_by_one(slab, METHODS[name], 10)
    assert_unbiased(study, special.ndtr(-2.94) - special.ndtr(-3.06), spread=0.08)


@pytest.mark.parametrize("float64", [False, True])
def test_the_extreme_sobol_coordinates_choose_a_direction_that_is_in_use(float64):
    with jax.enable_x64(float64):
        directions = _Directions(jnp.eye(4), jnp.array([0.0, 0.25, 0.75, 0.0]))
        bits = np.tile(np.array([0, 2**32 - 1], np.uint32), (4, 1))
        drawn = directions.draw(KEY, bits, jnp.array(16.0))
    np.testing.assert_array_equal(drawn.lines.directions, np.eye(4)[:, 1:3])
    np.testing.assert_allclose(drawn.log_controls - drawn.log_weights, np.log([0.25, 0.75]), rtol=1e-4)
