import chex
import jax
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from experiments import demo, ru_sais
from ruq_jax import tuning
from tests.support.assertions import assert_covers, assert_unbiased

KEY = jax.random.key(0)
BIMODAL = ruq.catalog.get("bimodal_update")


@pytest.fixture(scope="module")
def safeguarded():
    return ruq.replicate(KEY, BIMODAL.problem, ruq.RUSAIS(), runs=400)


def test_the_safeguards_keep_both_modes(safeguarded):
    assert_unbiased(safeguarded, BIMODAL.reference, allowance=0.02, spread=0.075)
    assert_covers(safeguarded, BIMODAL.reference, 0.9)


def test_the_evidence_includes_the_gaussian_constant(safeguarded):
    evidence = np.exp(safeguarded.results.log_evidence)
    assert abs(evidence.mean() - 1.31885e-2 / (2 * np.pi * 0.8)) <= 4 * stats.sem(evidence)


def test_calls_follow_the_papers_count(safeguarded):
    details = safeguarded.results.details
    levels, refinements = details["integral_levels"].sum(1), details["integral_refinements"].sum(1)
    as_in_the_paper = 500 * (1 + levels + 2) + 1000 * refinements
    assert as_in_the_paper.mean() <= 8000
    for_the_mode_check = safeguarded.results.calls - as_in_the_paper
    assert for_the_mode_check.min() >= tuning.SEARCH_POINTS and np.median(for_the_mode_check) <= 600


def test_other_measured_values_compile_nothing(safeguarded, caplog):
    again = ruq.replicate(KEY, BIMODAL.problem, ruq.RUSAIS(), runs=3)
    chex.assert_trees_all_close(again.results.log_pf, safeguarded.results.log_pf[:3])
    prior = ruq.Problem(BIMODAL.problem.inputs, BIMODAL.problem.limit_state, BIMODAL.problem.model)
    other = prior.observe(ruq.Measurement("s1", value=1.2, std=0.7), ruq.Measurement("s2", value=2, std=1))
    with jax.log_compiles():
        changed = ruq.replicate(KEY, other, ruq.RUSAIS(), runs=3)
    assert "Compiling" not in caplog.text
    assert np.all(changed.results.log_pf != again.results.log_pf)


def test_as_published_loses_a_mode_without_noticing():
    study = ruq.replicate(KEY, BIMODAL.problem, ruq.RUSAIS.as_published(components=10), runs=60)
    assert np.median(study.results.pf) / BIMODAL.reference == pytest.approx(0.7, abs=0.05)
    assert np.mean(study.results.ok) > 0.5


def test_the_script_prints_both_variants(capsys):
    ru_sais.main(["--quick"])
    assert capsys.readouterr().out.count("| bimodal_update |") == 2


@pytest.mark.slow
def test_the_demo_updates_the_truss_twice(capsys):
    demo.main(runs=4)
    rows = capsys.readouterr().out.splitlines()[-3:]
    for row, name in zip(rows, demo.STAGES, strict=True):
        pf, low, _, high = row[24:].split()[:4]
        assert abs(float(pf) - ruq.catalog.get(name).reference) < float(high) - float(low)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"samples": 100, "final_samples": 50}, "final_samples"),
        ({"target_cov": 5}, "target_cov"),
        ({"samples": 1e3}, "whole"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ruq.RUSAIS(**settings)


def test_too_many_variables_name_a_method_that_can():
    with pytest.raises(ValueError, match="Auto"):
        ruq.estimate(KEY, ruq.catalog.get("linear_100").problem, ruq.RUSAIS())
