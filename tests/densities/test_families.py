import jax
import numpy as np
import pytest
from scipy import stats

import ruq_jax as ruq
from ruq_jax.densities.family import Purpose
from ruq_jax.densities.von_mises_fisher import Components

KEY = jax.random.key(0)
CENTRES = np.array([[4.0, 0], [-4, 0], [0, 5]])


def fit(family, points, log_weights, previous=None):
    def run(points, log_weights, previous):
        previous = previous or family.prior(len(points))
        return family.fit(KEY, previous, points, log_weights, Purpose(log_weights.size))

    return jax.jit(run)(points, log_weights, previous)


def three_blobs():
    """Equally many points in each, but weights of 6, 3 and 1 tenths."""
    blob = np.repeat(np.arange(3), 200)
    points = CENTRES[blob].T + 0.3 * np.random.default_rng(0).normal(size=(2, 600))
    return points, np.log([0.6, 0.3, 0.1])[blob], blob


def test_plain_gaussian_has_the_weighted_moments():
    points, log_weights, _ = three_blobs()
    found, weights = fit(ruq.Gaussian(safeguarded=False), points, log_weights), np.exp(log_weights)
    np.testing.assert_allclose(found.means[0], np.average(points, axis=1, weights=weights))
    np.testing.assert_allclose(found.covariances[0], np.cov(points, aweights=weights, ddof=0))


def test_the_defensive_component_raises_only_the_variances_below_the_priors():
    points, log_weights, _ = three_blobs()
    fitted, defensive, _ = np.asarray(fit(ruq.Gaussian(), points * [[1], [0.1]], log_weights).covariances)
    narrow, wide = np.linalg.eigvalsh(fitted)
    assert narrow < 0.1
    np.testing.assert_allclose(np.linalg.eigvalsh(defensive), [1, wide])


def test_dbscan_finds_the_blobs_at_any_scale():
    points, log_weights, blob = three_blobs()
    log_weights = jax.numpy.asarray(log_weights)
    family = ruq.GaussianMixture(safeguarded=False)
    run = jax.jit(lambda points: family.fit(KEY, family.prior(2), points, log_weights, Purpose(600)))
    for scale in (1e-3, 1, 10):
        found = run(scale * points)
        np.testing.assert_allclose(np.exp(found.log_weights), [0.6, 0.3, 0.1, 0, 0, 0], atol=1e-9)
        expected = [scale * points[:, blob == index].mean(axis=1) for index in range(3)]
        np.testing.assert_allclose(found.means[:3], expected, rtol=1e-6)


def test_one_step_is_the_update_of_kurtz_and_song():
    points, log_weights, _ = three_blobs()
    family = ruq.GaussianMixture(components=2, one_step=True, safeguarded=False)
    means = np.array([[0.5, 0], [-0.5, 0.2]])
    previous = family.prior(2)._replace(log_weights=np.log([0.5, 0.5]), means=means)
    densities = np.stack([stats.multivariate_normal(mean).pdf(points.T) for mean in means])
    shares = densities / densities.sum(axis=0) * np.exp(log_weights)
    expected = shares @ points.T / shares.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(fit(family, points, log_weights, previous).means, expected)


def test_the_von_mises_fisher_density_matches_scipy():
    dim, generator = 5, np.random.default_rng(0)
    axes, points = np.eye(2, dim), generator.normal(size=(dim, 20))
    components = Components(
        np.log([0.3, 0.7]), axes, np.array([2.0, 9]), np.array([1.5, 40]), np.array([4.0, 6])
    )
    radii = np.linalg.norm(points, axis=0)
    density = sum(
        np.exp(log_weight)
        * stats.vonmises_fisher(axis, concentration).pdf((points / radii).T)
        * stats.nakagami(shape, scale=np.sqrt(mean_square)).pdf(radii)
        for log_weight, axis, concentration, shape, mean_square in zip(*components, strict=True)
    )
    expected = stats.norm.logpdf(points).sum(axis=0) - np.log(density / radii ** (dim - 1))
    found = jax.jit(ruq.VonMisesFisherMixture().log_ratio)(components, points)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def sizes(jaxpr):
    for equation in jaxpr.eqns:
        yield from (variable.aval.size for variable in equation.outvars)
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(inner, "eqns"):
                    yield from sizes(inner)


def test_no_array_grows_as_the_square_of_the_samples():
    problem, method = ruq.catalog.get("parabola").problem, ruq.SIS(samples=16_000)
    largest = max(sizes(jax.make_jaxpr(lambda key: ruq.estimate(key, problem, method))(KEY)))
    assert 16_000 < largest < 100 * 16_000


@pytest.mark.parametrize(
    ("family", "name", "message"),
    [
        (ruq.Gaussian(), "linear_1000", "VonMisesFisherMixture"),
        (ruq.VonMisesFisherMixture(), "linear_1", "no directions"),
        (ruq.VonMisesFisherMixture(radius="fixed"), "linear_2", "only from about 100"),
    ],
)
def test_a_family_refuses_a_dimension_that_it_cannot_serve(family, name, message):
    with pytest.raises(ValueError, match=message):
        ruq.estimate(KEY, ruq.catalog.get(name).problem, ruq.CrossEntropy(family=family))
