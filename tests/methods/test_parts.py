"""An importance sampler that is assembled from ``ruq.parts``. The architecture page runs one in a study."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ruq_jax as ruq
from ruq_jax.parts import Density, ImportanceSampler
from tests.support.assertions import RUNS, assert_covers, assert_unbiased
from tests.support.methods import is_right, one_by_one

KEY = jax.random.key(0)
PARABOLA = ruq.catalog.get("parabola")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Refitted(ImportanceSampler):
    """One step of cross entropy from the design points, and a share of the prior for any posterior."""

    def choose_density(self, key, integrand):
        search_key, sample_key, fit_key = jax.random.split(key, 3)
        first = Density.normals(*integrand.find_modes(search_key))
        points = first.sample(sample_key, 500)
        g, log_likelihood = integrand.evaluate(points)
        fitted = Density.fit(
            fit_key, points, jnp.where(g <= 0, log_likelihood + first.log_weights(points), -jnp.inf)
        )
        return fitted.mixed_with(Density.normals(np.zeros((1, integrand.dim))), 0.5 * integrand.has_data)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Centred(ImportanceSampler):
    centre: tuple = (0.0, 0.0)
    scale: float = 1.0

    def choose_density(self, key, integrand):
        return Density.normals([self.centre], scale=self.scale)


METHOD = Refitted(target_cov=0.05, check_modes=False)


def test_it_is_unbiased_and_its_intervals_hold():
    study = one_by_one(PARABOLA.problem, METHOD, RUNS)
    assert np.all(study.results.ok)
    assert_unbiased(study, PARABOLA.reference, spread=0.05)
    assert_covers(study, PARABOLA.reference)


def test_it_updates_with_data_and_counts_every_call_of_a_solver():
    seen = []

    def solver(x):
        seen.append(x)
        return {"sum": x["u"][0] + x["u"][1]}

    inputs = ruq.Inputs.standard_normal(2)
    problem = ruq.Problem(inputs, lambda x: 4.5 - x["sum"], ruq.BlackBox(solver, {"sum": ()}))
    result = ruq.estimate(KEY, problem.observe(ruq.Measurement("u[0]", value=1.0, std=1.0)), METHOD)
    assert is_right(result, special.ndtr(-4 / 1.5**0.5)) and result.calls == len(seen)
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(1, scale=2**0.5), abs=4 * 0.05)


def test_it_has_derivatives_and_is_saved(tmp_path):
    inputs = ruq.Inputs({"u": ruq.Normal(mean=np.zeros(2), std=1), "limit": 3.0})
    problem = ruq.Problem(inputs, lambda x: x["limit"] - x["u"][0])
    found = ruq.sensitivity(KEY, problem, METHOD)
    exact = -stats.norm.pdf(3) / special.ndtr(-3)
    assert found.derivatives["limit"] == pytest.approx(exact, abs=4 * found.standard_errors["limit"])
    assert found.standard_errors["limit"] < 0.1 * abs(exact)
    result = ruq.estimate(KEY, problem, METHOD)
    ruq.save(tmp_path / "result.npz", result)
    np.testing.assert_allclose(ruq.load(tmp_path / "result.npz").interval(), result.interval())


@pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")
def test_a_poor_density_gets_a_status_or_a_correction():
    short = ruq.estimate(KEY, PARABOLA.problem, Centred(max_calls=2048, check_modes=False))
    assert short.status == ruq.Status.DEGENERATE_WEIGHTS and short.calls == 2048
    one_mode = Centred(centre=(-2.74, 0.97), target_cov=0.05)
    corrected = ruq.estimate(KEY, PARABOLA.problem, one_mode)
    assert is_right(corrected, PARABOLA.reference)
    assert np.exp(corrected.details["unchecked_log_pf"]) < 0.8 * PARABOLA.reference


def test_a_mixture_has_the_density_of_its_parts():
    points = np.random.default_rng(0).normal(size=(10, 2))
    density = Density.normals([[3.0, 0.0]]).mixed_with(Density.normals([[0.0, 0.0]], scale=2.0), 0.1)
    exact = 0.9 * stats.norm.pdf(points, [3, 0]).prod(axis=1) + 0.1 * stats.norm.pdf(points, 0, 2).prod(
        axis=1
    )
    np.testing.assert_allclose(density.log_density(points), np.log(exact), atol=1e-5)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: Density.normals([1.0, 2.0]), "one point a row"),
        (lambda: Density.normals([[1.0, np.nan]]), "means must be finite"),
        (lambda: Density.normals([[1.0]], scale=0), "scale"),
        (lambda: Density.normals([[1.0]], [0.0, 0.0]), "one for each row"),
        (lambda: Density.fit(KEY, [[1.0], [2.0]], [0.0, np.nan]), "NaN"),
        (lambda: Density.normals([[1.0]]).mixed_with(Density.normals([[1.0, 2.0]]), 0.5), "in 1 variables"),
        (lambda: Density.normals([[1.0]]).mixed_with(Density.normals([[2.0]]), 1.5), "from 0 to 1"),
        (lambda: Density.normals([[1.0]]).log_density([[1.0, 2.0]]), r"\(n, 1\)"),
        (lambda: ruq.estimate(KEY, PARABOLA.problem, Centred(centre=(0.0,))), "Density in 2 variables"),
        (lambda: ruq.estimate(KEY, PARABOLA.problem, ImportanceSampler()), "must define choose_density"),
        (lambda: Centred(max_calls=10), "max_calls"),
    ],
)
def test_bad_input_is_named(build, cause):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=cause):
        build()
