"""What every method promises, tested once over all of them."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from ruq_jax.driver.method import Method
from tests.support import methods
from tests.support.methods import METHODS, POSTERIOR, PRIOR, assert_mostly, case, is_right
from tests.support.studied import compilations

ONE_LEVEL = (
    ruq.FORM,
    ruq.MonteCarlo,
    ruq.ImportanceSampling,
    ruq.LineSampling,
    ruq.DirectionalSampling,
    ruq.SequentialMonteCarlo,
)
KEY = jax.random.key(0)
# The studies on a posterior compile these whole too, and compare their drivers.
IN_OTHER_STUDIES = ("ImportanceSampling", "CrossEntropy", "SIS-conditional")
BATCHED = methods.with_slow(
    methods.BATCHED, *IN_OTHER_STUDIES, "SequentialMonteCarlo", "SORM", "LineSampling", "RUSAIS"
)


def test_every_public_method_is_on_the_list():
    def descendants(base):
        return {kind for child in base.__subclasses__() for kind in (child, *descendants(child))}

    public = {kind for kind in descendants(Method) if kind.__name__ in getattr(ruq, "__all__", ())}
    # ActiveLearning does not run under jit, which the contract needs. It has its own tests.
    assert public - {ruq.CustomMethod, ruq.ActiveLearning} <= {type(method) for method in METHODS.values()}


@pytest.mark.parametrize("method", METHODS)
def test_settings_are_frozen_values_given_by_keyword(method):
    settings = METHODS[method]
    copy = dataclasses.replace(settings)
    assert copy == settings and hash(copy) == hash(settings)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(settings, dataclasses.fields(settings)[0].name, 1)
    with pytest.raises(TypeError):
        type(settings)(1000)


@pytest.mark.parametrize("method", PRIOR)
def test_a_run_depends_on_its_key_alone(method):
    first, other, again = (methods.run(method, case("bar"), seed) for seed in (0, 1, 0))
    jax.tree.map(np.testing.assert_array_equal, first, again)
    if isinstance(METHODS[method], ruq.FORM):
        np.testing.assert_allclose(first.log_pf, other.log_pf, rtol=1e-6)
    elif isinstance(METHODS[method], ruq.MonteCarlo):  # Two counts of failures are equal once in 80 times.
        assert not np.intersect1d(*(run.failure_samples.standard[:100, 0] for run in (first, other))).size
    else:
        assert first.log_pf != other.log_pf


@pytest.mark.parametrize("method", PRIOR)
def test_new_numbers_do_not_recompile(method):
    for name in ("plane", "wedge"):  # The wedge is far from a half-space, so the mode check tests it.
        methods.run(method, case(name))
    with compilations() as compiled:
        methods.run(method, case("bar", 7.0), seed=5)
        assert not compiled
        jax.jit(lambda x: x)(np.zeros(()))
        assert compiled


@pytest.mark.parametrize("method", PRIOR)
def test_calls_count_the_points_at_which_the_model_ran(method):
    with methods.recording() as points:
        result = jax.block_until_ready(methods.run(method, case("bar")))
    distinct = len(set(map(tuple, points)))
    assert distinct <= result.calls <= len(points)
    # Each of up to 64 searches for a mode starts at a point that it has seen.
    searches_for_modes = (
        isinstance(result.method, ruq.Auto | ruq.SequentialMonteCarlo) or "mode_check_calls" in result.details
    )
    assert result.calls <= distinct + result.gradient_calls + 64 * searches_for_modes
    assert (result.gradient_calls > 0) == (method in methods.WITH_GRADIENTS)


def test_the_contract_meets_both_strategies_that_auto_has_for_a_prior():
    strategies = [methods.run(method, case("bar")).strategy for method in ("Auto", "Auto-mixture")]
    assert strategies == ["tangent planes", "mixture"]


@pytest.mark.parametrize("method", BATCHED)
def test_both_drivers_give_the_same_run_for_the_same_key(method):
    """Tempering takes Φ in float32, whose rounding depends on how XLA fuses it. Chains carry that on."""
    batch = methods.batch(method, *(("bar", seed) for seed in range(3)))
    for seed in range(3):
        alone = methods.run(method, case("bar"), seed)
        for name in ("log_pf", "cov", "calls", "gradient_calls", "levels", "status"):
            np.testing.assert_allclose(
                getattr(batch, name)[seed], getattr(alone, name), rtol=3e-5, err_msg=name
            )


@pytest.mark.parametrize("method", BATCHED)
def test_a_bad_run_does_not_spoil_its_batch(method):
    mixed = methods.batch(method, ("impossible", 0), ("bar", 1), ("NaN beside", 2))
    clean = methods.batch(method, *(("bar", seed) for seed in range(3)))
    assert not mixed.ok[0] and not mixed.ok[2]
    jax.tree.map(np.testing.assert_array_equal, methods.row(mixed, 1), methods.row(clean, 1))


@pytest.mark.parametrize("method", [name for name in METHODS if name not in methods.BATCHED])
def test_the_other_settings_trace_in_a_float32_batch(method):
    with jax.enable_x64(False):
        batch = jax.vmap(lambda key: ruq.estimate(key, case("plane"), METHODS[method]))
        result = jax.eval_shape(batch, jax.random.split(KEY, 3))
    assert result.log_pf.shape == (3,) and result.log_pf.dtype == np.float32


def weighted_mean_agrees(samples, values, expected, deviation):
    """Within four standard errors, taking a tenth of the effective size for the correlation in chains."""
    weights = np.exp(np.asarray(samples.log_weights))
    np.testing.assert_allclose(weights.sum(), 1)
    return abs(np.sum(weights * np.where(weights > 0, values, 0)) - expected) < 4 * deviation * np.sqrt(
        10 * weights @ weights
    )


@pytest.mark.parametrize("method", PRIOR)
def test_samples_history_and_report(method):
    result = methods.run(method, case("plane"))
    assert type(result.method).__name__ in repr(result) and result.log_evidence == 0
    if not isinstance(result.method, ruq.FORM):
        samples, tail = result.failure_samples, stats.truncnorm(2.5, np.inf)
        assert np.all(samples.values["u"][np.isfinite(samples.log_weights), 0] >= 2.5)
        assert weighted_mean_agrees(samples, samples.values["u"][:, 0], tail.mean(), tail.std())
    if not isinstance(result.method, ONE_LEVEL):
        history = jax.tree.map(lambda leaf: np.asarray(leaf)[np.asarray(result.history.used)], result.history)
        assert 0 < len(history.g) <= result.levels
        evaluated = np.isfinite(history.g)
        np.testing.assert_allclose(history.g[evaluated], 2.5 - history.points[:, 0][evaluated], atol=1e-12)


@pytest.mark.parametrize("method", methods.with_slow(POSTERIOR, "SequentialMonteCarlo"))
def test_data_give_the_posterior(method):
    readings = methods.one_reading(1.0, 0.5)
    results = list(methods.three_runs(method, methods.measured(*readings, 3.0)))
    assert_mostly(lambda result: is_right(result, methods.conjugate(*readings, 3.0)[0]), results)
    samples = results[0].posterior_samples
    assert weighted_mean_agrees(samples, samples.values["u"][:, 0], 0.8, np.sqrt(0.2))


def _requests():
    """For each thing that a method may be unable to take: the arguments of ``estimate`` after the method."""
    inputs = ruq.Inputs.standard_normal(2)
    plain = ruq.Problem(inputs, lambda x: 2 - x["u"][0])
    return {
        "takes_data": (plain.observe(ruq.Measurement("u[0]", value=1, std=1)), None),
        "takes_vectors": (ruq.Problem(inputs, lambda x: 2 - x["u"]), None),
        "takes_warm_start": (plain, methods.run("RUSAIS", case("plane"))),
    }


@pytest.mark.parametrize("method", METHODS)
def test_a_refusal_names_only_methods_that_can(method):
    def refuses(settings, ability):
        return not getattr(settings, ability)

    assert refuses(METHODS[method], "takes_data") == (method in methods.WITHOUT_DATA)
    for ability, (problem, warm_start) in _requests().items():
        if refuses(METHODS[method], ability):
            with pytest.raises(ValueError, match=type(METHODS[method]).__name__) as refusal:
                ruq.estimate(KEY, problem, METHODS[method], warm_start)
            advice = re.split(r"\b[Uu]se ", str(refusal.value), maxsplit=1)[1]
            named = [METHODS[word] for word in re.findall(r"\w+", advice) if word in METHODS]
            assert named and not any(refuses(settings, ability) for settings in named)


@pytest.mark.parametrize("method", [name for name in METHODS if METHODS[name].takes_vectors])
def test_a_vector_of_limit_states_gives_vectors(method):
    problem = ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: jnp.arange(3.0) - x["u"][0])
    result = jax.eval_shape(lambda: ruq.estimate(KEY, problem, METHODS[method]))
    assert result.log_pf.shape == result.cov.shape == result.status.shape == (3,)
    assert result.calls.shape == result.log_evidence.shape == ()


@pytest.mark.parametrize("method", ["Auto", "MonteCarlo", "ImportanceSampling"])
def test_each_element_of_a_vector_gets_its_own_probability(method):
    betas = np.array([2.0, 1.0])
    result = methods.run(method, ruq.Problem(ruq.Inputs.standard_normal(2), lambda x: betas - x["u"]))
    assert np.all(result.ok) and np.all(result.cov < 0.08)
    assert np.all(np.abs(result.pf / stats.norm.sf(betas) - 1) < 4 * result.cov)
