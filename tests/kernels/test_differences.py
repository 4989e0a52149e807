"""Finite differences, the choice among duplicates, and evenly spread starts."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from ruq_kernels import draws
from ruq_kernels.differences import Stencil
from ruq_kernels.duplicates import is_distinct, squared_distances

SEEDS = st.integers(0, 2**31)


@pytest.mark.parametrize("kind", ["forward", "central", "full"])
@given(seed=SEEDS)
def test_a_stencil_gives_the_derivatives_of_a_quadratic(kind, seed):
    random = np.random.default_rng(seed)
    centres, linear, root = random.normal(size=(3, 2)), random.normal(size=3), random.normal(size=(3, 3))
    hessian = root + root.T
    stencil = Stencil(3, kind)
    x = np.asarray(stencil.around(centres))
    values = linear @ x + np.sum(x * (hessian @ x), axis=0) / 2
    truncation = (kind == "forward") * stencil.step / 2 * np.diag(hessian)
    assert x.shape == (3, 2 * stencil.size)
    np.testing.assert_array_equal(stencil.centre(x), centres)
    np.testing.assert_allclose(
        stencil.slopes(values), (linear + truncation)[:, None] + hessian @ centres, atol=1e-9
    )
    if kind != "forward":
        known = hessian if kind == "full" else np.diag(np.diag(hessian))
        np.testing.assert_allclose(stencil.hessians(values), np.stack([known] * 2, axis=-1), atol=1e-9)


def test_a_slope_comes_from_the_side_on_which_the_function_is_valid():
    stencil = Stencil(2, "central")
    x = np.asarray(stencil.around(np.zeros((2, 1))))
    values = np.where((x[0] > 0) | (x[1] != 0), np.nan, 3 * x[0] + x[1])
    np.testing.assert_allclose(stencil.slopes(values)[:, 0], [3, 0])


@given(seed=SEEDS)
def test_the_best_of_each_cluster_is_kept(seed):
    random = np.random.default_rng(seed)
    clusters = random.integers(0, 4, 12)
    columns = 10 * np.eye(4)[:, clusters] + 0.1 * random.normal(size=(4, 12))
    scores = random.choice([-np.inf, 0.0, 1.0], 12)
    best = {np.argmax(np.where(clusters == one, scores, -np.inf)) for one in clusters[scores > -np.inf]}
    assert set(np.flatnonzero(is_distinct(squared_distances(columns) < 4, scores))) == best


@given(seed=SEEDS)
def test_latin_normals_have_one_draw_in_each_part_of_every_row(seed):
    columns = jax.jit(draws.latin_normal, static_argnums=(1, 2))(jax.random.key(seed), 5, 15)
    places = 15 * special.ndtr(np.sort(columns, axis=1))
    np.testing.assert_allclose(places, np.tile(np.arange(15) + 0.5, (5, 1)), atol=0.501)
    assert len({tuple(np.argsort(row)) for row in np.asarray(columns)}) == 5
