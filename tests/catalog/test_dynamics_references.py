"""The reference samplers for the oscillators agree with plain Monte Carlo where that is cheap."""

import numpy as np
import pytest
from scipy import signal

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
