"""Systems of a vector's elements, and the warning of a system that combines nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq

KEY = jax.random.key(0)
INPUTS = ruq.Inputs.standard_normal(3)
BETAS = np.array([0.3, 0.5, 0.8])
PFS = stats.norm.sf(BETAS)
CRUDE = ruq.MonteCarlo(samples=20_000)


def members(x):
    return np.array([1, 1000, 0.01]) * (BETAS - x["u"])


@pytest.mark.parametrize(
    "limit_state",
    [
        ruq.series(members),
        ruq.parallel(members),
        ruq.cut_sets([members]),
        lambda x: {"system": ruq.series(members)(x)},
    ],
)
def test_a_system_of_one_vector_warns_and_gives_each_member(limit_state):
    with pytest.warns(UserWarning, match=r"each member's Pf.*ruq.series\(ruq.elements\(g\)\)") as caught:
        problem = ruq.Problem(INPUTS, limit_state)
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(ruq.estimate(KEY, problem, CRUDE).pf, PFS, atol=0.014)


def test_several_vectors_are_combined_element_by_element_in_silence(recwarn):
    problem = ruq.Problem(INPUTS, ruq.series(members, lambda x: BETAS + x["u"]))
    np.testing.assert_allclose(ruq.estimate(KEY, problem, CRUDE).pf, 2 * PFS, atol=0.014)
    assert ruq.Problem(INPUTS, ruq.series(lambda x: x["u"][0])).shape == () and not recwarn


@pytest.mark.parametrize(
    ("system", "exact"),
    [
        (ruq.series(ruq.elements(members)), 1 - np.prod(1 - PFS)),
        (ruq.parallel(ruq.elements(members)), np.prod(PFS)),
        (ruq.cut_sets([ruq.elements(members)], [lambda x: 0.5 + x["u"][0]]), np.prod(PFS) + PFS[1]),
        (ruq.series(ruq.elements(lambda x: {"a": members(x)[:2], "b": members(x)[2]})), 1 - np.prod(1 - PFS)),
    ],
)
def test_elements_make_one_system(system, exact, recwarn):
    for limit_state in (system, lambda x: system(x)):
        result = ruq.estimate(KEY, ruq.Problem(INPUTS, limit_state), CRUDE)
        assert result.pf == pytest.approx(exact, rel=4 * float(result.cov))
    assert not recwarn


def test_form_sees_each_element_as_a_branch():
    result = ruq.estimate(KEY, ruq.Problem(INPUTS, ruq.series(ruq.elements(members))), ruq.FORM())
    np.testing.assert_allclose(result.details["design_betas"][:3], BETAS, atol=1e-4)
    assert result.details["design_cut_sets"][:3].tolist() == [0, 1, 2]
    assert result.pf == pytest.approx(1 - np.prod(1 - PFS), rel=0.01)


def test_the_vector_is_computed_once_and_may_not_change_its_length():
    calls, limits = [], [2.0, 3.0]
    vector = ruq.elements(lambda x: calls.append(x) or jnp.array(limits) - x["u"][0])
    problem = ruq.Problem(INPUTS, ruq.series(vector))
    calls.clear()
    assert problem.limit_state({"u": np.zeros(3)}) == 2 and len(calls) == 1
    limits.append(1.0)
    with pytest.raises(ValueError, match="now returns 3 margins.*Make the Problem again"):
        ruq.estimate(KEY, problem, CRUDE)


def test_a_long_vector_stays_one_component():
    problem = ruq.Problem(INPUTS, ruq.series(ruq.elements(lambda x: jnp.linspace(3, 1, 5000) - x["u"][0])))
    result = ruq.estimate(KEY, problem, CRUDE)
    assert len(problem.limit_state.components) == 1
    assert result.pf == pytest.approx(stats.norm.sf(1), rel=4 * float(result.cov))


def test_lifetime_gives_each_member_or_the_system():
    inputs = ruq.Inputs({"u": INPUTS["u"], "t": 0.0})
    each = ruq.lifetime(KEY, ruq.Problem(inputs, members), [1], CRUDE).cumulative
    assert np.all(np.abs(each.pf[0] / PFS - 1) < 4 * each.cov[0])
    curve = ruq.lifetime(KEY, ruq.Problem(inputs, ruq.series(ruq.elements(members))), [1], CRUDE).cumulative
    assert curve.pf[0] == pytest.approx(1 - np.prod(1 - PFS), rel=4 * curve.cov[0])


def test_elements_alone_are_no_limit_state():
    with pytest.raises(TypeError, match="ruq.series"):
        ruq.Problem(INPUTS, ruq.elements(members))
