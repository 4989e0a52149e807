"""Every status has a case that produces it, and no run says ok with an error estimate that means nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import ruq_jax as ruq
from ruq_jax import Status

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")


def planar(limit_state):
    return ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: limit_state(x["u"]))


def field_survey():
    """A random field at 150 places, of which 38 are measured. Pf is 3.7780e-4."""
    places = np.arange(150)
    factor = np.linalg.cholesky(25 * np.exp(-abs(places[:, None] - places) / 15))
    inputs = ruq.Inputs({"z": ruq.Normal(mean=np.zeros(150), std=1), "S": ruq.Normal(mean=29, std=2)})
    problem = ruq.Problem(
        inputs, lambda x: x["f"][70:85].mean() - x["S"], lambda x: {"f": 40 + factor @ x["z"]}
    )
    return problem.observe(
        ruq.Measurement(lambda x: x["f"][::4], value=40 + 5 * np.sin(places[::4] / 7), std=1)
    )


def hundred_modes():
    """More modes than the check can hold, of which all but one are too steep for the sampler to see."""
    inputs = ruq.Inputs.standard_normal(100)
    return ruq.Problem(inputs, lambda x: jnp.minimum(30 * (5 - x["u"][1:].max()), 5 - x["u"][0]))


PLANE = planar(lambda u: 2 - u[0])
CRUDE = ruq.MonteCarlo(samples=1000)
FEW_CALLS = ruq.ActiveLearning(max_calls=40)
CASES = {
    Status.OK: (PLANE, CRUDE),
    Status.LEVEL_LIMIT: (planar(lambda u: 5 - u[0]), ruq.SubsetSimulation(max_levels=6)),
    Status.TARGET_NOT_REACHED: (PLANE, ruq.MonteCarlo(samples=1000, target_cov=0.01)),
    Status.DEGENERATE_WEIGHTS: (
        planar(lambda u: -u[0]).observe(ruq.Measurement("u[1]", value=1, std=0.01)),
        CRUDE,
    ),
    Status.INVALID_MODEL_OUTPUT: (planar(lambda u: jnp.sqrt(u[0] + 2) - 1), CRUDE),
    Status.NO_FAILURE_FOUND: (planar(lambda u: 9 - u[0]), CRUDE),
    Status.IMPOSSIBLE_DATA: (PLANE.observe(ruq.Inequality(lambda x: 1 + x["u"][0] ** 2)), CRUDE),
    Status.STALLED: (planar(lambda u: 8 - u[0]), ruq.CrossEntropy(family=ruq.Gaussian(safeguarded=False))),
    Status.SEARCH_FAILED: (planar(lambda u: jnp.ceil(3 - u[0])), ruq.FORM()),
    Status.ERROR_TOO_LARGE: (
        planar(lambda u: 8 - u[0]),
        ruq.SubsetSimulation(samples=100, check_modes=False),
    ),
    Status.CHAINS_COLLAPSED: (field_survey(), ruq.BUS()),
    Status.MISSED_MODE: (hundred_modes(), ruq.SubsetSimulation(check_modes=True)),
    Status.SURROGATE_INACCURATE: (planar(lambda u: 3 - u[0] + jnp.sin(1e4 * u[1])), FEW_CALLS),
    Status.TOO_MANY_VARIABLES: (ruq.catalog.get("linear_100").problem, FEW_CALLS),
    Status.DISCRETE_RESPONSE: (planar(lambda u: jnp.sign(3 - u[0])), FEW_CALLS),
}


# The tests of ``surrogate`` produce OUTSIDE_TRAINING, since its case needs an earlier run.
@pytest.mark.parametrize(
    "status", sorted(set(Status) - {Status.OUTSIDE_TRAINING}), ids=lambda status: status.name
)
def test_a_case_produces_the_status(status):
    result = ruq.estimate(KEY, *CASES[status])
    assert Status(int(result.status)) == status
    assert status == Status.OK or status.message in repr(result)


@pytest.mark.slow
def test_bus_never_says_ok_on_a_surveyed_field():
    assert not ruq.replicate(KEY, *CASES[Status.CHAINS_COLLAPSED], runs=8).results.ok.any()


def jump(r, s):
    return jnp.where(r > 5, r - s, 0.5 * s - r)


def jump_problem(idle):
    variables = {"r": ruq.Normal(mean=8.7, std=1), "s": ruq.Normal(mean=2, std=1)}
    inputs = ruq.Inputs(variables | {"idle": ruq.Normal(mean=np.zeros(idle), std=1)})
    return ruq.Problem(inputs, lambda x: jump(x["r"], x["s"]))


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (jump_problem(1), ruq.FORM()),
        (jump_problem(60), ruq.FORM(starts=1)),
        (jump_problem(1), ruq.ImportanceSampling(samples=100)),
        (ruq.Problem(jump_problem(1).inputs, lambda x: -jump(x["r"], x["s"])), ruq.FORM()),
    ],
    ids=["FORM", "many variables", "ImportanceSampling", "the origin fails"],
)
def test_a_failed_point_nearer_than_the_design_point_disproves_it(problem, method):
    result = ruq.estimate(KEY, problem, method)
    assert result.status == Status.SEARCH_FAILED and np.isnan(result.pf)


def test_with_data_a_jump_is_found_or_disproves_the_search():
    problem = jump_problem(1).observe(ruq.Measurement("s", value=2, std=1))
    for seed in range(5):
        result = ruq.estimate(jax.random.key(seed), problem, ruq.ImportanceSampling(starts=2))
        assert result.status == Status.SEARCH_FAILED or abs(result.pf / ndtr(-3.7) - 1) < 4 * result.cov < 0.3


def test_the_printout_keeps_probabilities_below_the_floating_point_range(precision):
    result = ruq.estimate(KEY, planar(lambda u: 40 - u[0]), ruq.ImportanceSampling(samples=20_000))
    row = next(line for line in repr(result).splitlines() if line.startswith("95 %"))
    low, high = (float(word.removesuffix("e-350")) for word in row.split()[-3::2])
    assert 2.8 < low < high < 4.6 and result.cov < 0.06  # Φ(-40) is 3.66e-350.


def test_the_printout_keeps_beta_near_certain_failure():
    certain = repr(ruq.estimate(KEY, planar(lambda u: u[0] - 9), CRUDE))
    assert "below -2.67" in certain and "inf" not in certain  # Wilson's limit for 1,000 of 1,000 is 0.9962.
    nearly = repr(ruq.estimate(KEY, planar(lambda u: u[0] - 9), ruq.FORM()))
    assert f"1 - {ndtr(-9):.4e}" in nearly and "-9.0000" in nearly


@pytest.mark.slow
def test_a_size_that_is_traced_smaller_stays_valid_for_its_method():
    method = ruq.SIS(samples=4_500_000, chain_length=3, move=ruq.ConditionalSampling())
    assert jax.eval_shape(lambda key: ruq.estimate(key, PLANE, method), KEY).log_pf.shape == ()
    with pytest.raises(MemoryError, match="would fit") as refusal:
        ruq.estimate(KEY, PLANE, ruq.SIS(samples=7 * 10**11, chain_length=7, move=ruq.ConditionalSampling()))
    assert int(str(refusal.value).partition("samples=")[2].split()[0]) % 7 == 0
