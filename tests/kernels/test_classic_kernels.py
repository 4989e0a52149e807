"""The kernels behind subset simulation, FORM and SORM, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate, optimize, special, stats

from ruq_kernels import sqp
from ruq_kernels.paraboloid import log_beyond_paraboloid
from ruq_kernels.polyhedra import log_union_parts
from ruq_kernels.quantiles import kth_smallest, spread_over

kth, paraboloid, union = map(jax.jit, (kth_smallest, log_beyond_paraboloid, log_union_parts))
spread = jax.jit(spread_over, static_argnums=2)


@given(
    arrays(np.float32, 23, elements=st.floats(width=32, allow_nan=False, allow_subnormal=False)),
    st.integers(1, 23),
)
def test_kth_smallest_is_that_of_a_sort(values, rank):
    assert kth(values, rank) == np.sort(values)[rank - 1]


@given(arrays(bool, (3, 7)).filter(np.any), st.floats(0.01, 0.99))
def test_spread_takes_every_chosen_entry_equally_often(chosen, offset):
    counts = np.zeros(chosen.shape)
    np.add.at(counts, tuple(map(np.asarray, spread(chosen, offset, 8))), 1)
    assert counts[~chosen].sum() == 0 and np.ptp(counts[chosen]) <= 1


@given(st.floats(0, 12), st.floats(-0.5, 3))
def test_the_paraboloid_agrees_with_quadrature(distance, curvature):
    ours = float(paraboloid(distance, np.full(4, curvature)))

    def scaled(squares):
        return np.exp(
            special.log_ndtr(-distance - curvature * squares / 2) + stats.chi2.logpdf(squares, 4) - ours
        )

    assert integrate.quad(scaled, 0, 200, points=[0.1, 1, 10, 50])[0] == pytest.approx(1, abs=1e-4)


@given(st.floats(0, np.pi), st.floats(-1, 9), st.floats(-0.5, 0.5))
def test_two_half_spaces_agree_with_quadrature(angle, first, gap):
    normals, offsets = (
        np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]]),
        np.array([first, first + gap]),
    )

    def both(x):
        return stats.norm.pdf(x) * special.ndtr((x * np.cos(angle) - offsets[1]) / max(np.sin(angle), 1e-9))

    edges = np.linspace(first, first + 8, 20_001)
    common, alone = integrate.trapezoid(both(edges), edges), special.ndtr(-offsets)
    either = np.exp(union(normals[:, None], offsets[:, None], np.ones(2, bool))).sum()
    np.testing.assert_allclose(either, alone.sum() - common, rtol=5e-3)
    together = np.exp(union(normals[None], offsets[None], np.ones(1, bool)))
    np.testing.assert_allclose(together, common, rtol=5e-3, atol=1e-4 * alone.min())


@jax.jit
def nearest_point(normals, offsets, start):
    def step(_, search):
        u = search.trial
        reading = sqp.Reading(jnp.zeros(()), jnp.zeros(3), offsets - normals @ u, -normals)
        return jax.lax.cond(search.converged, lambda: search, lambda: sqp.advance(search, reading, 1e-8))

    return jax.lax.fori_loop(0, 30, step, sqp.begin(start, 4))


@given(st.integers(0, 1000))
def test_the_search_finds_the_nearest_point_of_a_polyhedron(seed):
    random = np.random.default_rng(seed)
    normals, offsets = random.normal(size=(4, 3)) + [3, 0, 0], random.uniform(-2, 8, 4)
    scales = 10.0 ** random.integers(-9, 9, 4)
    search = nearest_point(normals * scales[:, None], offsets * scales, random.normal(size=3))
    inside = optimize.LinearConstraint(normals, offsets)
    expected = optimize.minimize(lambda u: u @ u, np.zeros(3), constraints=inside, tol=1e-12).x
    assert search.converged
    np.testing.assert_allclose(search.point, expected, atol=1e-4)
