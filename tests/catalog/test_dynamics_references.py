"""The reference samplers for the oscillators agree with plain Monte Carlo where that is cheap."""

import jax
import numpy as np
import pytest
from scipy import integrate, signal, stats

import ruq_jax as ruq
from experiments import dynamics_references as references


def assert_agree(estimate, fails):
    error = np.hypot(estimate.pf * estimate.cov, fails.std() / np.sqrt(len(fails)))
    assert abs(estimate.pf - fails.mean()) < 4 * error < 0.3 * fails.mean()


def test_the_linear_sampler_agrees_with_counting():
    # The sampled impulse response is that of a recursive filter of second order.
    damped = 7.85 * np.sqrt(1 - 0.02**2)
    pole = np.exp(0.02 * (-0.02 * 7.85 + 1j * damped))
    force = np.sqrt(2 * np.pi / 0.02) * np.random.default_rng(0).standard_normal((3000, 1501))
    x = signal.lfilter([0, 0.02 * pole.imag / damped], [1, -2 * pole.real, abs(pole) ** 2], force)
    peaks = np.abs(x).max(axis=1)
    levels = np.array([1.0, 1.2])
    for level, *estimate in zip(levels, *references.oscillator(levels, 3000), strict=True):
        assert_agree(references.Estimate(*estimate), peaks > level)


@pytest.mark.parametrize(("name", "level"), [("hardening_oscillator", 0.9), ("yielding_oscillator", 1.1)])
def test_splitting_agrees_with_counting(name, level, monkeypatch):
    monkeypatch.setattr(references, "PATHS_PER_BATCH", 200)
    model = references.NONLINEAR[name]._replace(level=level)
    x, v, f, peaks = np.zeros((4, 5000))
    for u in np.random.default_rng(0).standard_normal((500, 5000)):
        v += 0.02 * (-2 * 0.05 * 2 * np.pi * v - (2 * np.pi) ** 2 * f) + np.sqrt(2 * np.pi * 0.02) * u
        x += 0.02 * v
        f = x + x**3 if name == "hardening_oscillator" else np.clip(f + 0.02 * v, -0.5, 0.5)
        peaks = np.maximum(peaks, np.abs(x))
    assert_agree(references.nonlinear(model, 4000), peaks > level)


def test_the_script_reproduces_the_stored_curve(capsys):
    references.main(["--quick"])
    rows = [
        line.split("|") for line in capsys.readouterr().out.splitlines() if line.startswith("| oscillator")
    ]
    levels, stored = references.stored_curve()
    printed = np.array([[float(cell.strip(" %")) for cell in row[2:5]] for row in rows[-len(levels) :]])
    np.testing.assert_allclose(printed[:, 0], levels)
    assert stored.cov.max() < 0.01
    # Where nearly every path fails, a quick run sees too few others to have a normal error.
    is_rare = stored.pf < 0.9
    assert np.all((np.abs(stored.pf / printed[:, 1] - 1) < 4 * printed[:, 2] / 100)[is_rare])


def displacements(name, noise):
    model = ruq.catalog.get(name).problem.model
    return jax.jit(jax.vmap(lambda u: model({"u": u})["displacement"]))(noise)


def test_the_catalogs_linear_oscillator_is_the_convolution(precision):
    noise = np.random.default_rng(0).standard_normal((3, 1501))
    transfer = references.LinearOscillator().transfer
    length = 2 * (len(transfer) - 1)
    expected = np.fft.irfft(np.fft.rfft(noise[:, :-1], length) * transfer)[:, :1500]
    found = displacements("oscillator", noise)
    np.testing.assert_array_equal(found[:, 0], 0)
    np.testing.assert_allclose(found[:, 1:], expected, atol=2e-5)


@pytest.mark.parametrize("name", references.NONLINEAR)
def test_the_catalogs_nonlinear_oscillators_take_the_references_steps(name):
    noise = 2 * np.random.default_rng(0).standard_normal((500, 3))
    model, state = references.NONLINEAR[name], np.zeros((3, 3))
    references._advance(model, state, noise)
    np.testing.assert_allclose(displacements(name, noise.T)[:, -1], state[0], atol=1e-8)
    assert ruq.catalog.get(name).problem.inputs.variables["level"].value == model.level


@pytest.mark.parametrize("name", ["bent_plane_500", "tilted_valley_100"])
def test_the_bent_planes_agree_with_quadrature(name):
    """g = 4 - a · u + (b · u)² for a unit vector a. The problem's own g gives a and b."""
    entry = ruq.catalog.get(name)
    origin = np.zeros(entry.problem.inputs.dim)
    slope = jax.grad(lambda u: entry.problem.limit_state({"u": u}))
    along, bend = -slope(origin), (slope(np.eye(1, len(origin))[0]) - slope(origin)) / 2
    size = np.linalg.norm(bend) / np.sqrt(bend[0])
    rho = along @ bend / np.linalg.norm(bend)

    def density(w):
        return stats.norm.pdf(w) * stats.norm.cdf((rho * w - 4 - (size * w) ** 2) / np.sqrt(1 - rho**2))

    assert entry.problem.limit_state({"u": origin}) == 4
    assert integrate.quad(density, -3, 3, points=[0], epsabs=0)[0] == pytest.approx(entry.reference, rel=1e-4)
