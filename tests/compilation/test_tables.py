"""A model that closes over a large array gets the result for that array, from the program of any other."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import ruq_jax as ruq
from ruq_jax.compilation import cache, stage_programs, stages
from tests.support.studied import compilations

KEY = jax.random.key(0)
METHOD = ruq.MonteCarlo(samples=8000)
INPUTS = ruq.Inputs({"R": ruq.Normal(mean=5, std=1)})


def directly(table):
    return lambda r: r - jnp.max(table)


def as_a_jax_array(table):
    return directly(jnp.asarray(table))


def in_a_jitted_helper(table):
    inner = jax.jit(directly(table))
    return jax.jit(lambda r: inner(2 * r - r))


def in_a_loop(table):
    return lambda r: jax.lax.scan(lambda r, _: (directly(table)(r), None), r, length=1)[0]


def in_a_branch(table):
    return lambda r: jax.lax.cond(r > -100, directly(table), lambda r: r, r)


def with_a_derivative_rule(table):
    margin = jax.custom_jvp(directly(table))
    margin.defjvps(lambda slope, *_: slope)
    return margin


def in_a_jitted_helper_in_a_loop(table):
    return lambda r: jax.lax.fori_loop(0, 1, lambda _, r: jax.jit(directly(table))(r), r)


SHARING = [directly, as_a_jax_array, in_a_jitted_helper, in_a_loop, in_a_branch, with_a_derivative_rule]


def table_to(peak):
    return np.linspace(0, peak, 300)


def problem(reading, table):
    margin = reading(table)
    return ruq.Problem(INPUTS, lambda x: margin(x["R"]))


def assert_right(result, peak):
    assert np.all(np.abs(result.pf / special.ndtr(peak - 5) - 1) < 4 * result.cov)


@pytest.mark.parametrize("reading", [*SHARING, in_a_jitted_helper_in_a_loop])
def test_an_estimate_reads_its_own_table(reading):
    assert_right(ruq.estimate(KEY, problem(reading, table_to(3)), METHOD), 3)
    second = problem(reading, table_to(4))
    with compilations() as compiled:
        result = ruq.estimate(KEY, second, METHOD)
    assert_right(result, 4)
    assert len(compiled) == (0 if reading in SHARING else 1)


def test_a_later_process_reads_its_own_table(tmp_path, monkeypatch):
    ruq.enable_cache(tmp_path)
    for peak in (3, 4):
        monkeypatch.setattr(stage_programs, "_stages", cache.RecentlyUsed())
        monkeypatch.setattr(cache, "_by_program_text", cache.RecentlyUsed())
        with compilations() as compiled:
            result = ruq.estimate(KEY, problem(directly, table_to(peak)), METHOD)
        assert_right(result, peak)
        assert bool(compiled) == (peak == 3)


def test_a_study_reads_its_own_table():
    for peak in (3, 4):
        with compilations() as compiled:
            study = ruq.replicate(KEY, problem(in_a_jitted_helper, table_to(peak)), METHOD, runs=2)
        assert_right(study.results, peak)
    assert not compiled


def test_a_conditional_study_reads_its_own_table():
    inputs = ruq.Inputs({"R": ruq.Normal(mean=5, std=1), "extra": 0.0})
    for peak in (3, 4):
        margin = directly(table_to(peak))
        model = ruq.Problem(inputs, lambda x, margin=margin: margin(x["R"] - x["extra"]))
        curve = ruq.conditional(KEY, model, METHOD, draws={"extra": [0.0, 0.5]})
        assert_right(curve, peak + np.array([0, 0.5]))


def test_a_lifetime_reads_its_own_table():
    inputs = ruq.Inputs({"R": ruq.Normal(mean=5, std=1), "t": 0.0})
    for peak in (3, 4):
        margin = directly(table_to(peak))
        model = ruq.Problem(inputs, lambda x, margin=margin: margin(x["R"] - x["t"] / 4))
        life = ruq.lifetime(KEY, model, [1, 2], METHOD)
        assert_right(life.cumulative, peak + np.array([0.25, 0.5]))


@pytest.mark.filterwarnings("ignore:The design")  # Four steps need not reach the optimum.
@pytest.mark.slow
def test_a_design_reads_its_own_table():
    def build(extra):
        return ruq.Problem(INPUTS, lambda x: x["R"] + extra - jnp.max(table))

    for peak in (3, 4):
        table = table_to(peak)
        found = ruq.design(KEY, build, lambda extra: 5 + extra, 0.5, METHOD, target_beta=1.5, steps=4)
        assert_right(found.result, peak - found.parameters)


def test_a_checkpoint_belongs_to_its_table(tmp_path):
    def study(peak):
        return ruq.replicate(
            KEY, problem(in_a_jitted_helper, table_to(peak)), METHOD, runs=2, checkpoint=tmp_path
        )

    assert np.array_equal(study(3).results.pf, study(3).results.pf)
    with pytest.raises(ValueError, match="belongs to another study"):
        study(4)


def test_the_derivative_of_a_model_with_a_table():
    def pf(mean, table):
        inputs = ruq.Inputs({"R": ruq.Normal(mean=mean, std=1)})
        limit_state = problem(in_a_jitted_helper, table).limit_state
        return ruq.estimate(KEY, ruq.Problem(inputs, limit_state), ruq.FORM(starts=1)).pf

    slope = jax.jit(jax.grad(lambda mean: pf(mean, table_to(4))))(5.0)
    assert slope == pytest.approx(-np.exp(-0.5) / np.sqrt(2 * np.pi), rel=1e-3)


@pytest.mark.parametrize("reading", [directly, in_a_loop, in_a_jitted_helper_in_a_loop])
def test_an_array_may_be_changed_in_place_and_restored_from_a_copy(reading):
    tables = [table_to(3.5)]
    backup = tables[0].copy()
    model = ruq.Problem(INPUTS, lambda x: reading(tables[0])(x["R"]))
    assert_right(ruq.estimate(KEY, model, METHOD), 3.5)
    tables[0] += 1
    assert_right(ruq.estimate(KEY, model, METHOD), 4.5)
    tables[0] = backup
    assert_right(ruq.estimate(KEY, model, METHOD), 3.5)


def test_the_tables_of_earlier_models_are_released(monkeypatch):
    monkeypatch.setattr(cache, "_bytes_by_model", {})
    monkeypatch.setattr(cache, "_MOST_BYTES_OF_EARLIER_MODELS", 0)
    # The other tests' traces stay.
    monkeypatch.setattr(cache, "_tables", weakref.WeakSet())
    monkeypatch.setattr(stages, "_nested_traces", cache.RecentlyUsed())
    monkeypatch.setattr(stage_programs, "_stages", cache.RecentlyUsed())
    references = []
    for peak in (3, 3.5, 4):
        table = np.linspace(0, peak, 3000)
        references.append(weakref.ref(table))
        assert_right(ruq.estimate(KEY, problem(directly, table), METHOD), peak)
    gc.collect()
    assert [reference() is not None for reference in references] == [False, False, True]
