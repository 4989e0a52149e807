"""Whatever reads the dependence of the inputs gives the right answer with copulas, or refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import ruq_jax as ruq
from experiments import dependence
from experiments.dependence import exact_conditional
from ruq_jax.problem.revision import current
from ruq_jax.scheduling.fingerprints import fingerprint
from ruq_jax.studies.conditioning.condition import Condition
from ruq_jax.studies.importance import importance, unused_inputs
from tests.support.methods import is_right
from tests.support.studied import compilations

KEY = jax.random.key(0)
NORMAL = ruq.Normal(mean=0, std=1)
CLAYTON = ruq.ClaytonCopula(tau=0.5)
LOADS = ruq.catalog.get("joint_loads")


def chain(copula=CLAYTON, limit_state=lambda x: 1 - x["a"]):
    variables = dict.fromkeys("abcd", NORMAL) | {"t": 0.0}
    return ruq.Problem(ruq.Inputs(variables, copulas={("a", "b"): copula, ("b", "c"): copula}), limit_state)


def linear_pair(as_copula, first=NORMAL, rho=0.6):
    """One problem in two spellings, of which that by ``correlation=`` has its own tests."""
    variables = {"a": first, "b": NORMAL, "c": NORMAL}
    tau = 2 / np.pi * jnp.arcsin(rho)
    if as_copula:
        inputs = ruq.Inputs(variables, copulas={("a", "b"): ruq.GaussianCopula(tau=tau)})
    else:
        inputs = ruq.Inputs(variables, {("a", "b"): tau}, correlation_type="kendall")
    return ruq.Problem(inputs, lambda x: 4 - x["b"] + 0.3 * x["a"] - x["c"])


def test_the_catalog_has_the_references_of_quadrature():
    for name in ("joint_loads_frank", "sea_state", "sea_state_steeper"):
        assert ruq.catalog.get(name).reference == pytest.approx(dependence.reference(name), rel=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", dependence.PROBLEMS)
def test_auto_finds_the_reference(name, precision):
    entry = ruq.catalog.get(name)
    assert entry.reference == pytest.approx(dependence.reference(name), rel=5e-5)
    assert is_right(ruq.estimate(KEY, entry.problem), entry.reference)


def test_the_rest_of_a_tree_follows_its_distribution_given_the_middle():
    problem = chain()
    given = Condition.of(problem, ["b"])[0].apply(problem, {"b": np.array(-3.0)}).inputs
    x = jax.jit(ruq.Inputs.to_physical)(given, np.array([1.5, -0.5, 2.0]))
    found = [exact_conditional("clayton", 0.5, float(x[name]), -3.0) for name in "ac"]
    np.testing.assert_allclose([*found, x["d"], x["b"]], [1.5, -0.5, 2.0, -3.0], atol=1e-10)


def test_conditioning_takes_a_copula_and_a_correlation_at_once():
    copulas = {("a", "b"): ruq.GaussianCopula(rho=0.6), ("e", "f"): ruq.GaussianCopula(rho=0.3)}
    inputs = ruq.Inputs(
        dict.fromkeys("abcdef", NORMAL), {("c", "d"): 0.5}, correlation_type="kendall", copulas=copulas
    )
    problem = ruq.Problem(inputs, lambda x: x["a"])
    values = {name: np.array(2.0) for name in "bdef"}
    given = Condition.of(problem, list(values))[0].apply(problem, values).inputs
    x = jax.jit(ruq.Inputs.to_physical)(given, np.ones(2))
    np.testing.assert_allclose([x["a"], x["c"]], [0.6 * 2 + 0.8, 3 * 0.5**0.5])
    np.testing.assert_allclose(jax.jit(ruq.Inputs.to_standard)(given, x), 1)


@pytest.mark.slow
def test_a_fragility_curve_over_the_later_variable_of_a_pair():
    waves = np.array([10.0, 12.0, 14.0])
    curve = ruq.conditional(KEY, LOADS.problem, draws={"wave": waves})
    scores = -special.ndtri([dependence.gumbel(10, 2).sf(34 - waves), dependence.gumbel(6, 1.5).sf(waves)])
    exact = special.ndtr([-exact_conditional("gumbel", 0.5, *pair) for pair in scores.T])
    assert np.all(curve.ok) and np.all(np.abs(curve.pf / exact - 1) < 4 * curve.cov)


def test_conditioning_without_a_closed_form_is_refused():
    with pytest.raises(ValueError, match="'a' and 'c': the copulas join them only through other"):
        ruq.conditional(KEY, chain(), on=["a", "c"])
    inputs = ruq.Inputs(
        {"a": NORMAL, "b": ruq.Uniform(low=0, high=1)}, copulas={("a", "b"): ruq.GaussianCopula(rho=0.5)}
    )
    with pytest.raises(ValueError, match="outside its support"):
        ruq.conditional(KEY, ruq.Problem(inputs, lambda x: x["a"]), draws={"b": [2.0]})


def test_renewing_a_part_of_a_tree_is_refused():
    problem = chain(ruq.GaussianCopula(rho=0.5))
    with pytest.raises(ValueError, match="'b' and 'c' have a copula, but only one of them is renewed"):
        ruq.lifetime(KEY, problem, [1, 2], renewed=["a", "b"])
    with pytest.raises(
        ValueError, match="'a' and 'b' have a copula, but only one of them is renewed by a repair"
    ):
        ruq.lifetime(KEY, problem.observe(ruq.Repair(time=1, renews="a")), [1, 2])


@pytest.mark.slow
def test_loads_with_a_copula_are_renewed_together():
    inputs = LOADS.problem.inputs
    timed = ruq.Inputs({name: inputs[name] for name in inputs} | {"t": 0.0}, copulas=inputs.copulas)
    life = ruq.lifetime(
        KEY, ruq.Problem(timed, LOADS.problem.limit_state), [1, 2, 3], renewed=["wind", "wave"]
    )
    exact = 1 - (1 - LOADS.reference) ** np.arange(1, 4)
    assert np.all(np.abs(life.cumulative.pf / exact - 1) < 4 * life.cumulative.cov)


@pytest.mark.slow
def test_sharing_a_variable_that_follows_an_unshared_one_is_refused():
    request = {"inspection": ruq.Inspection("a", cost=1, std=0.1), "repair_cost": 20, "failure_cost": 1000}
    with pytest.raises(ValueError, match="'b' is shared, but .* has a copula with one"):
        ruq.plan_inspections(KEY, chain(), [1, 2, 3], components=2, shared="b", **request)


def test_a_group_that_splits_a_copula_is_refused():
    with pytest.raises(ValueError, match="only one of 'b' and 'c'"):
        ruq.sensitivity(KEY, chain(ruq.GaussianCopula(rho=0.5)), groups={"loads": ["a", "b"]})


@pytest.mark.slow
@pytest.mark.parametrize("by_scores", [False, True])
def test_sensitivity_by_tau_agrees_with_quadrature_and_can_be_saved(by_scores, tmp_path):
    problem = LOADS.problem
    if by_scores:
        box = ruq.BlackBox(lambda x: {"g": 34 - x["wind"] - x["wave"]}, ["g"])
        problem = ruq.Problem(problem.inputs, lambda x: x["g"], box)
    runs = [
        ruq.sensitivity(key, problem, groups={"loads": ["wind", "wave"]}) for key in jax.random.split(KEY, 4)
    ]
    ruq.save(tmp_path / "found.npz", runs[0])
    found = runs[0] = ruq.load(tmp_path / "found.npz")
    changes = {
        "copula(wind, wave).tau": ({"tau": 0.501}, {"tau": 0.499}),
        "wave.mean": ({"capacity": 33.999}, {"capacity": 34.001}),
    }
    for name, ends in changes.items():
        high, low = (dependence.joint_loads_pf("gumbel", **end) for end in ends)
        exact = np.log(high / low) / 0.002
        error = np.linalg.norm([run.standard_errors[name] for run in runs]) / len(runs)
        assert abs(np.mean([run.derivatives[name] for run in runs]) - exact) < 4 * error < 0.5 * exact
    assert np.isnan(found.total_effects["wind"]) and "wind, wave are NaN" in found.message
    assert found.total_effects["loads"] == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_a_mixture_with_a_copula_has_the_derivatives_of_its_weights_and_of_tau():
    def problem(parameters):
        parts = [ruq.Normal(mean=0, std=0.3), ruq.Normal(mean=5, std=0.3)]
        mixture = ruq.Mixture(parts, weights=jnp.stack([1 - parameters[0], parameters[0]]))
        copulas = {("b", "a"): ruq.ClaytonCopula(tau=parameters[1], rotation=180)}
        return ruq.Problem(
            ruq.Inputs({"b": NORMAL, "a": mixture}, copulas=copulas), lambda x: 6 - x["a"] - x["b"]
        )

    def exact(weight, tau):
        a = np.linspace(3.2, 6.8, 91)
        scores = -special.ndtri(weight * stats.norm.sf(a, 5, 0.3))
        beyond = [
            exact_conditional("clayton", tau, one - 6, -score) for one, score in zip(a, scores, strict=True)
        ]
        return np.log(weight * stats.norm.pdf(a, 5, 0.3) @ special.ndtr(beyond))

    start = np.array([0.2, 0.4])
    slopes = [(exact(*start + step) - exact(*start - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    slope = jax.grad(lambda parameters, key: ruq.estimate(key, problem(parameters), ruq.MonteCarlo()).log_pf)
    runs = np.array([slope(start, key) for key in jax.random.split(KEY, 12)])
    errors = stats.sem(runs)
    assert np.all(np.abs(runs.mean(axis=0) - slopes) < 4 * errors) and np.all(errors < 0.05 * np.abs(slopes))


def test_a_fingerprint_tells_copulas_apart():
    others = [ruq.GaussianCopula(rho=0.5), ruq.GaussianCopula(rho=0.5000001), ruq.GaussianCopula(tau=0.5)]
    facts = [fingerprint(KEY, current(chain(copula)), ruq.Auto()) for copula in [*others, others[0]]]
    assert facts[0] == facts[3] and facts[1] != facts[0] != facts[2]


def test_a_variable_that_only_a_copula_ties_to_failure_is_not_unused():
    assert unused_inputs(chain()) == {"d", "t"}


@pytest.mark.slow
def test_importance_and_design_values_are_those_of_the_same_correlation():
    found = []
    for as_copula in (True, False):
        problem = linear_pair(as_copula).observe(ruq.Measurement("a", value=0.5, std=1))
        result = ruq.estimate(KEY, problem, keep_samples=True)
        values = ruq.design_values(problem, result)
        factors = ruq.estimate(KEY, problem, ruq.FORM()).details["importance"]
        found.append((importance(KEY, problem, result, None).sobol, factors, values.alphas, values.roles))
    np.testing.assert_allclose(*map(jax.tree.leaves, found), rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_the_importance_factors_follow_the_slopes_in_the_normal_scores():
    load = ruq.Gumbel(mean=10, std=2)
    inputs = ruq.Inputs({"a": load, "b": load}, copulas={("a", "b"): ruq.GumbelCopula(tau=0.5)})
    result = ruq.estimate(KEY, ruq.Problem(inputs, lambda x: 40 - x["a"] - x["b"]), ruq.FORM())
    # At the design point ∂g/∂z is the slope of each load's own quantile.
    scores = [load.to_standard(result.details["design_points"][name][0]) for name in "ab"]
    squares = np.array([jax.grad(load.to_physical)(score) for score in scores]) ** 2
    found = [result.details["importance"][name] for name in "ab"]
    np.testing.assert_allclose(found, squares / squares.sum(), rtol=1e-3)


@pytest.mark.slow
def test_a_sweep_over_tau_compiles_once_and_runs_under_vmap():
    def log_pf(tau):
        variables = {name: LOADS.problem.inputs[name] for name in LOADS.problem.inputs}
        inputs = ruq.Inputs(variables, copulas={("wind", "wave"): ruq.GumbelCopula(tau=tau)})
        problem = ruq.Problem(inputs, LOADS.problem.limit_state)
        return ruq.estimate(KEY, problem, ruq.MonteCarlo(samples=200_000)).log_pf

    first = log_pf(0.3)
    with compilations() as compiled:
        second = log_pf(0.7)
    assert not compiled and first < second
    np.testing.assert_allclose(jax.vmap(log_pf)(np.array([0.3, 0.7])), [first, second])
