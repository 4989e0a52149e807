"""The shares of influence, over many runs, against those of a plane in normal variables."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import ruq_jax as ruq
from ruq_jax.studies.influence import influence

INPUTS = ruq.Inputs({"R": ruq.Normal(mean=50, std=4), "S": ruq.Normal(mean=30, std=3)})
WEIGHT = 0.0471
PLANE = ruq.Problem(INPUTS, lambda x: 39.92 + WEIGHT * (x["R"] - 50) - x["S"])


def exact_shares(std_of_r):
    """1 - E[min(P(F | X), Pf)] / Pf, over 1 - Pf."""
    stds = np.array([WEIGHT * std_of_r, 3])
    alphas, beta = stds / np.linalg.norm(stds), 9.92 / np.linalg.norm(stds)
    grid, pf = np.linspace(-8, 8, 16_001)[:, None], special.ndtr(-beta)
    risks = special.ndtr((alphas * grid - beta) / np.sqrt(1 - alphas**2))
    return (1 - special.softmax(-(grid[:, 0] ** 2) / 2) @ np.minimum(risks, pf) / pf) / (1 - pf)


def test_the_weak_variable_has_the_share_that_noisy_histograms_lose():
    assert exact_shares(4)[0] == pytest.approx(0.089, abs=5e-4)


@pytest.mark.parametrize(
    ("method", "has_data"),
    [
        (ruq.Auto(), False),
        pytest.param(ruq.Auto(), True, marks=pytest.mark.slow),
        pytest.param(ruq.MonteCarlo(samples=400_000), False, marks=pytest.mark.slow),
        pytest.param(ruq.SubsetSimulation(), False, marks=pytest.mark.slow),
    ],
    ids=["Auto", "Auto with data", "MonteCarlo", "SubsetSimulation"],
)
def test_a_small_share_is_right_on_average_and_the_intervals_hold(method, has_data):
    problem = PLANE.observe(ruq.Measurement("R", value=50, std=12)) if has_data else PLANE
    exact = exact_shares((4**-2 + has_data * 12**-2) ** -0.5)
    runs = 50
    found = [
        influence(ruq.estimate(jax.random.key(seed), problem, method, keep_samples=True), problem)
        for seed in range(runs)
    ]
    small = np.array([one.values["R"] for one in found])
    # The bins may cost it a few thousandths.
    assert abs(small.mean() - exact[0]) < 0.003 + 4 * stats.sem(small)
    for name, share in zip("RS", exact, strict=True):
        low, high = np.array([one.interval(name) for one in found]).T
        assert stats.binom.sf(np.sum((low <= share) & (share <= high)) - 1, runs, 0.8) < 0.05
    # Intervals that hold only by being wide would not tell the two apart from a middling share.
    assert all(one.interval("R")[1] < 0.75 < one.interval("S")[0] for one in found)
