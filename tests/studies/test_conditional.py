"""``conditional``: the problem given some inputs, the draws, the methods, and the result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ruq_jax as ruq
from experiments import conditional as experiment
from experiments import conditional_sis, truss_reference
from experiments.conditional import two_normals, two_normals_log_pf
from ruq_jax.results.proposals import Proposals
from ruq_jax.studies.conditioning.anchored import farthest
from ruq_jax.studies.conditioning.borrowing import AnchorMixtures, ShortRun, in_one_basis, linearise
from ruq_jax.studies.conditioning.condition import Condition
from ruq_jax.studies.conditioning.initialized_sis import nearest_neighbour_order
from ruq_kernels.mixture import Mixture, centred

KEY = jax.random.key(0)
NORMAL = ruq.Normal(mean=0, std=1)
CRUDE = ruq.MonteCarlo(samples=20_000)
CHAINS = ruq.SIS(samples=500, move=ruq.ConditionalSampling())


def assert_matches(study, log_pf):
    """No draw is five of its own standard errors off."""
    assert study.ok.all()
    assert np.all(np.abs(study.log_pf - log_pf) < 5 * study.cov + 1e-3)


@pytest.fixture(scope="module")
def correlated():
    return ruq.conditional(KEY, two_normals(0.6), on="b", draws=300)


def test_the_default_matches_the_closed_form_cheaply(correlated):
    exact = two_normals_log_pf(correlated.values["b"], 0.6)
    assert correlated.ok.all() and np.sqrt(np.mean((correlated.log_pf - exact) ** 2)) < 0.1
    low, high = correlated.interval()
    assert np.sum((low <= np.exp(exact)) & (np.exp(exact) <= high)) >= stats.binom.ppf(1e-4, 300, 0.93)
    assert correlated.calls == correlated.draw_calls.sum() < 500 * 300
    assert correlated.details["anchor"].sum() == 8
    assert stats.kstest(correlated.values["b"], "norm").pvalue > 1e-4


def test_the_experiment_runs(capsys):
    experiment.main(["--quick"])
    assert capsys.readouterr().out.count("| two normals") == 2


@pytest.mark.parametrize("grid", [np.linspace(-3, 5, 30), np.array([1.0]), np.zeros(12)])
def test_a_grid_gives_a_fragility_curve(grid):
    study = ruq.conditional(KEY, two_normals(0.6), draws={"b": grid})
    assert study.ok.all()
    np.testing.assert_allclose(study.log_pf, two_normals_log_pf(grid, 0.6), atol=0.3)


def test_a_checkpoint_resumes_its_own_study_only(correlated, tmp_path):
    for _ in range(2):
        again = ruq.conditional(KEY, two_normals(0.6), on="b", draws=300, checkpoint=tmp_path)
        np.testing.assert_array_equal(again.log_pf, correlated.log_pf)
    with pytest.raises(ValueError, match="another study"):
        ruq.conditional(KEY, two_normals(0.5), on="b", draws=300, checkpoint=tmp_path)


def _either_side(x):
    return jnp.where(x["limit"] > 0, 3 - jnp.abs(x["u"] + x["shift"]), 1.0)


@pytest.mark.slow
def test_the_default_follows_a_change_of_mode_and_reports_impossible_failure_in_float32():
    problem = ruq.Problem(ruq.Inputs({"u": NORMAL, "shift": 0.0, "limit": 1.0}), _either_side)
    shift, limit = np.linspace(-1.5, 1.5, 60), np.where(np.arange(60) % 20 == 0, -1.0, 1.0)
    method = ruq.Anchored(method=ruq.Auto(target_cov=0.05, max_calls=5000))
    with jax.enable_x64(False), pytest.warns(ruq.EstimateWarning, match="3 of 60 draws: No failure"):
        study = ruq.conditional(KEY, problem, method, draws={"shift": shift, "limit": limit})
    exact = np.where(limit > 0, stats.norm.sf(3 - shift) + stats.norm.sf(3 + shift), 0)
    np.testing.assert_allclose(study.pf, exact, rtol=0.4)
    assert study.details["solved_in_full"].sum() < 20


def test_a_draw_depends_neither_on_the_batch_size_nor_on_the_number_of_draws():
    few, more = (
        ruq.conditional(
            KEY, two_normals(0.6), CRUDE, draws={"b": np.linspace(2, 3, 11)[:count]}, batch_size=size
        )
        for count, size in ((5, 1), (11, 4))
    )
    np.testing.assert_allclose(few.log_pf, more.log_pf[:5], rtol=1e-12)


@pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")
def test_each_draw_has_the_interval_of_its_method():
    study = ruq.conditional(KEY, two_normals(0.6), CRUDE, draws={"b": np.linspace(-4, 3, 11)}, batch_size=4)
    failures = np.round(study.pf * 20_000).astype(int)
    wilson = [stats.binomtest(count, 20_000).proportion_ci(0.9, method="wilson") for count in failures]
    assert failures[0] == 0 < failures[-1]
    np.testing.assert_allclose(np.transpose(study.interval(0.9)), wilson, atol=1e-12)


def test_short_runs_keep_their_degrees_of_freedom(correlated):
    low, high = correlated.interval()
    factors = np.log(high / low) / (2 * np.sqrt(np.log1p(correlated.cov**2)))
    # From 64 scramblings in strata of four come 3 to 48 degrees of freedom.
    assert np.all((factors > stats.t.ppf(0.975, 63)) & (factors < stats.t.ppf(0.975, 2.9)))


@pytest.mark.slow
def test_posterior_draws_and_data_on_both_kinds_of_input():
    data = (
        ruq.Measurement("b", value=1.0, std=1.0),
        ruq.Measurement(lambda x: x["a"] - x["b"], value=0.5, std=1.0),
    )
    problem = ruq.Problem(ruq.Inputs({"a": NORMAL, "b": NORMAL}), lambda x: 1 - x["a"]).observe(data)
    assert len(Condition.of(problem, ["b"])[1].observations) == 1
    small = ruq.RUSAIS(components=2, samples=500, final_samples=4000)
    study = ruq.conditional(
        KEY, problem, ruq.MonteCarlo(samples=8192), on="b", draws=1600, posterior_method=small
    )
    b = study.values["b"]
    # Beside the prior, b is measured as 1 with a variance of 1, and as -0.5 with a variance of 2.
    assert stats.kstest(b, stats.norm(0.75 / 2.5, 2.5**-0.5).cdf).pvalue > 1e-4
    assert len(np.unique(b)) > 1560
    assert_matches(study, stats.norm.logsf(1, (b + 0.5) / 2, 0.5**0.5))


@pytest.mark.slow
def test_anchored_with_data_on_the_other_inputs():
    problem = ruq.Problem(ruq.Inputs({"a": NORMAL, "b": 0.0}), lambda x: 3 - x["a"] - x["b"])
    problem = problem.observe(ruq.Measurement("a", value=1.0, std=1.0))
    b = np.linspace(0, 1, 60)
    method = ruq.Anchored(anchors=4, method=ruq.RUSAIS(components=2, samples=500, final_samples=4000))
    study = ruq.conditional(KEY, problem, method, draws={"b": b})
    assert_matches(study, stats.norm.logsf(3 - b, 0.5, 0.5**0.5))
    assert study.details["solved_in_full"].sum() < 30


def test_a_known_link_of_a_chain_is_data_on_its_parent():
    chain = {"a": NORMAL, "b": lambda x: ruq.Normal(mean=x["a"], std=1), "c": lambda x: x["a"] + x["b"]}
    problem, b = ruq.Problem(ruq.Inputs(chain), lambda x: 2 - x["c"]), np.array([0.0, 0.5, 1.0])
    assert_matches(
        ruq.conditional(KEY, problem, CRUDE, draws={"b": b}), stats.norm.logsf(2, 1.5 * b, 0.5**0.5)
    )
    with pytest.raises(ValueError, match="no density of its own"):
        ruq.conditional(KEY, problem, CRUDE, draws={"c": b})


def test_correlated_inputs_follow_their_conditional_distribution():
    matrix = np.array([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    pairs = {("a", "b"): 0.5, ("a", "c"): -0.3, ("b", "c"): 0.2}
    problem = ruq.Problem(
        ruq.Inputs({"free": NORMAL} | dict.fromkeys("abc", NORMAL), pairs), lambda x: x["a"]
    )
    condition, _ = Condition.of(problem, ["b"])

    def rest(u):
        x = condition.apply(problem, {"b": jnp.asarray(2.0)}).inputs.to_physical(u)
        return jnp.stack([x["a"], x["c"]])

    mean, factor = jax.jit(lambda u: (rest(u), jax.jacfwd(rest)(u)))(np.zeros(3))
    ties = matrix[[0, 2], 1]
    np.testing.assert_allclose(mean, 2 * ties, atol=1e-6)
    np.testing.assert_allclose(factor @ factor.T, matrix[::2, ::2] - np.outer(ties, ties), atol=1e-6)


def test_a_black_box_makes_exactly_the_calls_reported():
    calls = []

    def solve(x):
        calls.append(len(x["a"]))
        return {"y": x["a"] + x["b"]}

    box = ruq.BlackBox(solve, outputs=["y"], vectorized=True)
    problem, b = (
        ruq.Problem(ruq.Inputs({"a": NORMAL, "b": NORMAL}), lambda x: 2 - x["y"], box),
        np.arange(3.0),
    )
    study = ruq.conditional(KEY, problem, ruq.MonteCarlo(samples=2000), draws={"b": b})
    assert_matches(study, stats.norm.logsf(2 - b))
    assert study.calls == sum(calls)


@pytest.mark.parametrize("method", [ruq.Anchored(anchors=4), ruq.InitializedSIS(method=CHAINS)])
@pytest.mark.slow
def test_the_strategies_take_a_black_box(method):
    calls = []

    def solve(x):
        calls.append(len(x["a"]))
        return {"y": x["a"] + x["b"]}

    box = ruq.BlackBox(solve, outputs=["y"], vectorized=True)
    problem = ruq.Problem(ruq.Inputs({"a": NORMAL, "b": NORMAL}), lambda x: 3 - x["y"], box)
    b = np.linspace(0, 1, 8)
    study = ruq.conditional(KEY, problem, method, draws={"b": b})
    assert_matches(study, stats.norm.logsf(3 - b))
    assert study.calls == sum(calls)


def test_the_catalog_truss_agrees_with_the_closed_form_and_the_pinned_values():
    problem = ruq.catalog.get("truss_conditional").problem
    x = jax.device_get(jax.jit(problem.inputs.to_physical)(np.random.default_rng(0).normal(size=10)))
    solved = float(jax.jit(problem.model)(x)["deflection"])
    assert solved == pytest.approx(truss_reference.deflection(x), rel=1e-9)
    assert x["limit"] == pytest.approx(truss_reference.LIMIT)
    members = {"E1": [2.1e11, 1.8e11, 2.4e11], "A1": [2e-3, 1.8e-3, 2.2e-3], "E2": 2.1e11, "A2": 1e-3}
    pinned = {name: np.broadcast_to(value, 3) for name, value in members.items()}
    known = (1.1222e-6, 7.029e-3, 6.418e-11)
    np.testing.assert_allclose(np.exp(truss_reference.exact_log_pf(pinned)), known, rtol=4e-3)


@pytest.mark.filterwarnings("ignore::ruq_jax.EstimateWarning")
@pytest.mark.slow
def test_the_sis_experiment_draws_its_figure(capsys):
    conditional_sis.main(["--quick"])
    assert "| prior | SIS-I | 12 |" in capsys.readouterr().out


@pytest.mark.parametrize("search", ["nearest", "single_point"])
def test_sis_i_reuses_densities_bridges_and_restarts(search):
    method = ruq.InitializedSIS(method=CHAINS, search=search, bridge=True)
    area = np.append(np.linspace(1.55e-3, 1.8e-3, 30), [1.92e-3, 1.2e-3, 2.4e-3])
    members = {"E1": 2.1e11, "A1": area, "E2": 2.1e11, "A2": 1e-3}
    study = ruq.conditional(KEY, conditional_sis.problems()["prior"], method, draws=members)
    assert_matches(study, truss_reference.exact_log_pf(study.values))
    restarted = study.details["restarted"]
    assert 0 < restarted.sum() < 12
    assert np.median(study.draw_calls[~restarted]) < 0.7 * np.median(study.draw_calls[restarted])
    assert study.details["bridged"].any() or search == "single_point"


def test_sis_i_adds_no_bias_when_it_takes_over_a_density():
    """The second draw inherits the error of the first, so their difference shows the new weights alone."""
    members = {"E1": 2.1e11, "A1": np.array([1.6e-3, 1.62e-3]), "E2": 2.1e11, "A2": 1e-3}
    problem, method = conditional_sis.problems()["prior"], ruq.InitializedSIS(method=CHAINS, bridge=True)
    studies = [ruq.conditional(key, problem, method, draws=members) for key in jax.random.split(KEY, 20)]
    exact = truss_reference.exact_log_pf(studies[0].values)
    errors = [(study.log_pf - exact)[study.details["order"]] for study in studies]
    added = np.diff(errors).ravel()
    assert sum(study.details["restarted"].sum() for study in studies) < 25
    assert abs(added.mean()) < 4 * stats.sem(added) < 0.1


def test_statistics_and_files(correlated, tmp_path):
    median = correlated.quantile(0.5)
    assert correlated.cdf([0, median, 1]) == pytest.approx([0, 0.5, 1], abs=0.004)
    assert correlated.mean == pytest.approx(correlated.pf.mean())
    assert correlated.mean_error == pytest.approx(stats.sem(correlated.pf))
    ruq.save(tmp_path / "study.npz", correlated)
    assert repr(ruq.load(tmp_path / "study.npz")) == repr(correlated)
    broken = correlated.replace(log_pf=np.append(np.nan, correlated.log_pf[1:]))
    assert np.isnan([broken.mean, broken.quantile(0.5), broken.cdf(0.1)]).all()


def test_reweighting_gives_the_posterior_without_calls(correlated):
    updated = correlated.reweight(ruq.Measurement("b", value=1.0, std=1.0))
    b, error = correlated.values["b"], 0.5**0.5 / updated.effective_draws**0.5
    assert abs(updated.weights @ b - 0.5) < 4 * error
    assert updated.calls == correlated.calls and updated.quantile(0.5) > correlated.quantile(0.5)
    bounded = updated.reweight([ruq.Bound("b", at_most=1.0)])
    assert not bounded.weights[b > 1].any() and bounded.weights.sum() == pytest.approx(1)
    with pytest.warns(ruq.EstimateWarning, match="carry the weight"):
        correlated.reweight(ruq.Measurement("b", value=2.5, std=0.2))
    with pytest.raises(ValueError, match="data on b only"):
        correlated.reweight(ruq.Measurement("a", value=1.0, std=1.0))
    with pytest.raises(ValueError, match="No draw agrees"):
        correlated.reweight(ruq.Bound("b", at_least=10.0))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, TypeError, "needs on="),
        ({"method": ["b"]}, TypeError, "Give the names as on="),
        ({"on": ["B"]}, ValueError, "Did you mean 'b'"),
        ({"on": ["a", "b"]}, ValueError, "every random variable"),
        ({"on": ["b", "b"]}, ValueError, "only once"),
        ({"on": "c"}, ValueError, "is a constant"),
        ({"on": "b", "draws": 0}, ValueError, "draws must be at least 1"),
        ({"on": "a", "draws": {"b": [1.0]}}, ValueError, "but on names"),
        ({"draws": {"b": [1.0, 2.0], "c": [1.0, 2.0, 3.0]}}, ValueError, "same number of draws"),
        ({"draws": {"b": np.ones((2, 2))}}, ValueError, "must have shape"),
        ({"draws": {"b": [np.nan]}}, ValueError, "must be finite"),
        ({"on": "b", "method": ruq.InitializedSIS()}, ValueError, "bear on the others"),
        ({"on": "b", "method": ruq.SORM()}, ValueError, "observations"),
    ],
)
def test_bad_requests_are_refused(arguments, error, message):
    problem = ruq.Problem(ruq.Inputs({"a": NORMAL, "b": NORMAL, "c": 1.0}), lambda x: x["c"] - x["a"])
    with pytest.raises(error, match=message):
        ruq.conditional(KEY, problem.observe(ruq.Measurement("a", value=0, std=1)), **arguments)


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=20))
def test_orders_visit_every_draw_once_even_when_draws_repeat(numbers):
    places = np.array(numbers, float)[:, None]
    assert (
        sorted(nearest_neighbour_order(places))
        == sorted(farthest(places, [], len(places)))
        == list(range(len(places)))
    )


def test_mixtures_in_different_subspaces_keep_their_place_in_a_common_one():
    bases = np.stack([np.eye(9)[:, :3], np.eye(9)[:, 4:7]])
    factors = np.broadcast_to(np.diag([0.3, 1, 1]), (2, 1, 3, 3))
    stacked = Mixture(
        np.zeros((2, 1)), np.array([[[3.0, 0, 0]], [[4.0, 0, 0]]]), factors, np.linalg.inv(factors)
    )
    common = in_one_basis(Proposals(stacked, None, bases))
    np.testing.assert_allclose(
        common.failure.means[:, 0] @ common.basis.T, [3 * np.eye(9)[0], 4 * np.eye(9)[4]], atol=1e-9
    )
    assert np.linalg.norm(np.eye(9)[4] @ common.basis @ common.failure.factors[1, 0]) == pytest.approx(
        0.3, abs=1e-4
    )


def test_a_short_run_traces_in_a_subspace_with_data():
    problem = ruq.Problem(ruq.Inputs.standard_normal(40), lambda x: 3 - x["u"][0])
    problem = problem.observe(ruq.Measurement("u[1]", value=1, std=0.5))
    stacked = jax.tree.map(lambda leaf: np.stack([leaf] * 4), centred(17, 8))
    anchors = AnchorMixtures(stacked, stacked, np.eye(40, 17), np.ones((6, 17)))

    def short_run(anchors):
        linearisation = jax.vmap(lambda place: linearise(KEY, problem, anchors, place)[0])(jnp.arange(4))
        return ShortRun(0.1)(KEY, problem, (anchors, linearisation), (jnp.arange(3), jnp.full(3, 1 / 3)))

    assert jax.eval_shape(short_run, anchors).log_pf.shape == ()
