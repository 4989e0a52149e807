"""Spectral processes and the named spectra, against formulas that are written out again here."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, signal, stats

import ruq_jax as ruq
from ruq_jax import spectra

pytestmark = pytest.mark.filterwarnings("error:A process")


def kanai_tajimi(w, intensity=0.02, frequency=15.0, damping=0.6):
    soil = frequency**2 + 2j * damping * frequency * w
    return intensity * np.abs(soil / (soil - w**2)) ** 2


def clough_penzien(w):
    return kanai_tajimi(w) * np.abs(w**2 / (2.0**2 - w**2 + 2j * 0.7 * 2.0 * w)) ** 2


def jonswap(w, height=4.0, period=8.0, gamma=3.3):
    """From the form per hertz."""
    f, peak = w / (2 * np.pi), 1 / period
    sigma = np.where(f <= peak, 0.07, 0.09)
    base = 0.3125 * height**2 * peak**4 / f**5 * np.exp(-1.25 * (peak / f) ** 4)
    enhancement = gamma ** np.exp(-((f - peak) ** 2) / (2 * sigma**2 * peak**2))
    return (1 - 0.287 * np.log(gamma)) * base * enhancement / (2 * np.pi)


def kaimal(w):
    """From the form f S(f) / σ² in the reduced frequency f L / U."""
    reduced = w / (2 * np.pi) * 42.0 / 20.0
    return 1.5**2 * 4 * reduced / (1 + 6 * reduced) ** (5 / 3) / w


SOIL = {"intensity": 0.02, "ground_frequency": 15.0, "ground_damping": 0.6}
GROUND = spectra.KanaiTajimi(**SOIL)
WAVES = spectra.JONSWAP(significant_height=4.0, peak_period=8.0)
WIND = spectra.Kaimal(std=1.5, length_scale=42.0, mean_speed=20.0)
NOISE = spectra.WhiteNoise(intensity=0.5)
# Each spectrum with its formula and a cut-off.
NAMED = {
    "WhiteNoise": (NOISE, lambda w: 0.5 + 0 * w, 10.0),
    "KanaiTajimi": (GROUND, kanai_tajimi, 60.0),
    "CloughPenzien": (
        spectra.CloughPenzien(**SOIL, filter_frequency=2.0, filter_damping=0.7),
        clough_penzien,
        60.0,
    ),
    "JONSWAP": (WAVES, jonswap, 3.0),
    "Kaimal": (WIND, kaimal, 12.0),
}
EVEN = 0.05 * np.arange(48)
UNEVEN = EVEN + 0.01 * np.sin(np.arange(48))
each_spacing = pytest.mark.parametrize("times", [EVEN, UNEVEN], ids=["even", "uneven"])

to_physical = jax.jit(ruq.SpectralProcess.to_physical)
to_standard = jax.jit(ruq.SpectralProcess.to_standard)
std_of = jax.jit(lambda process: process.std)


def make(spectrum=GROUND, **changes):
    return ruq.SpectralProcess(spectrum, **{"times": EVEN, "max_frequency": 40.0, "terms": 32} | changes)


def normals(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def matrix_of(formula, times, max_frequency=40.0, terms=32):
    """The definition of the process, as a matrix ``(dim, times)``."""
    spacing = max_frequency / terms
    omega = spacing * (np.arange(terms)[:, None] + 0.5)
    amplitudes = np.sqrt(formula(omega) * spacing)
    return np.vstack([amplitudes * np.cos(omega * times), amplitudes * np.sin(omega * times)])


def integral(formula, low, high):
    return integrate.quad(formula, low, high, limit=200)[0]


@pytest.mark.parametrize("name", NAMED)
def test_a_named_spectrum_follows_its_formula(name, precision):
    spectrum, formula, cut_off = NAMED[name]
    omega = np.linspace(0.01, 2, 200) * cut_off
    found = np.asarray(jax.jit(type(spectrum).__call__)(spectrum, np.r_[-1, 0, omega]))
    assert found.dtype == precision and found[0] == 0 and np.isfinite(found[1])
    np.testing.assert_allclose(
        found[2:], formula(omega), rtol=1e-4 if precision == "float32" else 1e-11, atol=1e-30
    )


@pytest.mark.parametrize("name", NAMED)
def test_the_sample_variance_and_spectrum_agree_with_the_formula(name):
    spectrum, formula, cut_off = NAMED[name]
    count, paths, bands = 1024, 1000, 16
    step = 0.7 * np.pi / cut_off
    process = ruq.SpectralProcess(spectrum, times=step * np.arange(count), max_frequency=cut_off, terms=600)
    x = np.asarray(to_physical(process, normals(paths, process.dim)))

    variance = integral(formula, 0, cut_off)
    np.testing.assert_allclose(std_of(process) ** 2, variance, rtol=1e-3)
    for squares in (np.mean(x**2, axis=1), x[:, 0] ** 2, x[:, -1] ** 2):
        assert abs(squares.mean() - variance) < 4 * stats.sem(squares)

    hertz, per_hertz = signal.periodogram(x, 1 / step, "hann", detrend=False)
    omega, densities = 2 * np.pi * hertz, per_hertz / (2 * np.pi)
    # The window spreads each frequency over two bins either way, which blurs the two ends of the spectrum.
    inside = np.nonzero((omega > 3 * omega[1]) & (omega < cut_off - 3 * omega[1]))[0]
    for band in np.array_split(inside, bands):
        estimates, exact = densities[:, band].mean(axis=1), formula(omega[band]).mean()
        # It also leaks a little from the peak into bands that hold next to nothing.
        leakage = 1e-5 * formula(omega[inside]).max()
        assert abs(estimates.mean() - exact) < 4 * stats.sem(estimates) + leakage
    assert densities[:, omega > 1.05 * cut_off].mean() < 1e-6 * variance / cut_off


@pytest.mark.parametrize(
    ("spectrum", "variance", "tolerance"),
    [
        (GROUND, np.pi * 0.02 * 15 * (1 + 4 * 0.6**2) / (4 * 0.6), 1e-5),
        (WIND, 1.5**2, 1e-5),
        (WAVES.replace(gamma=1.0), 4.0**2 / 16, 1e-5),
        (WAVES, 4.0**2 / 16, 0.02),
        (WAVES.replace(gamma=7.0), 4.0**2 / 16, 0.02),
    ],
)
def test_a_whole_spectrum_has_the_documented_variance(spectrum, variance, tolerance):
    omega = np.geomspace(1e-7, 1e8, 20_000)
    densities = jax.jit(type(spectrum).__call__)(spectrum, omega)
    assert integrate.trapezoid(np.asarray(densities), omega) == pytest.approx(variance, rel=tolerance)


@settings(max_examples=20)
@given(
    sizes=st.sampled_from([(2, 1), (7, 19), (40, 9)]),
    start=st.floats(-1000, 1000),
    step=st.floats(0.001, 10),
    share=st.floats(0.01, 0.999),
)
def test_the_fft_gives_the_sum_of_harmonics_for_any_steps(sizes, start, step, share):
    count, terms = sizes
    times = start + step * np.arange(count)
    cut_off = share * np.pi / step * min(1, 2 * terms / (count - 1))
    process = ruq.SpectralProcess(lambda w: 2.0, times=times, max_frequency=cut_off, terms=terms)
    # The cut-off is static, so only the sum is compiled, once for each size.
    found = jax.jit(type(process._sum).__call__)(process._sum, np.eye(process.dim))
    expected = matrix_of(lambda w: terms / cut_off + 0 * w, times, cut_off, terms)
    assert type(process._sum).__name__ == "ChirpSum"
    np.testing.assert_allclose(found, expected, atol=1e-8)


@each_spacing
def test_the_values_and_std_follow_the_definition_with_an_envelope(times, precision):
    envelope = times * np.exp(-times)
    expected = matrix_of(kanai_tajimi, times) * envelope
    tolerance = 1e-6 if precision == "float32" else 1e-13
    for given_envelope in (envelope, lambda t: t * np.exp(-t)):
        process = make(times=times, envelope=given_envelope)
        found = to_physical(process, np.eye(64))
        assert found.dtype == precision
        np.testing.assert_allclose(found, expected, atol=tolerance)
        np.testing.assert_allclose(std_of(process), np.linalg.norm(expected, axis=0), atol=tolerance)
        np.testing.assert_array_equal(process.times, times)


def test_white_noise_up_to_the_nyquist_frequency_has_independent_values():
    process = make(NOISE, max_frequency=np.pi / 0.05, terms=24)
    matrix = np.asarray(to_physical(process, np.eye(48)))
    np.testing.assert_allclose(matrix.T @ matrix, 0.5 * np.pi / 0.05 * np.eye(48), atol=1e-11)


@pytest.mark.parametrize(
    "times",
    [1e6 + 0.01 * np.arange(100_000), 1e6 + 900 + 0.01 * np.arange(20) ** 0.9],
    ids=["even", "uneven"],
)
def test_phases_of_long_records_are_accurate_in_float32(times):
    terms = 70_000
    u = normals(2 * terms)
    with jax.enable_x64(False):
        process = ruq.SpectralProcess(lambda w: 1 / 300, times=times, max_frequency=300.0, terms=terms)
        found = np.asarray(to_physical(process, u))
    expected = u @ matrix_of(lambda w: 1 / 300 + 0 * w, times[-20:], 300.0, terms)
    np.testing.assert_allclose(found[-20:], expected, atol=1e-5)


@pytest.mark.parametrize(
    "times",
    [
        0.02 * np.arange(3000),
        np.float32(0.02) * np.arange(3000, dtype=np.float32),
        np.cumsum(np.full(3000, 0.02)),
    ],
    ids=["float64", "float32", "summed"],
)
def test_even_times_take_no_matrix_of_times_by_terms(times):
    process = ruq.SpectralProcess(lambda w: 1.0, times=times, max_frequency=np.pi / 0.02, terms=1500)
    program = to_physical.lower(process, np.zeros(3000)).compile().memory_analysis()
    assert program.temp_size_in_bytes + program.argument_size_in_bytes < 200 * (3000 + 1500)


@each_spacing
def test_to_standard_gives_the_shortest_normals_with_the_same_values(times, precision):
    process = make(times=times, envelope=times)
    u = normals(3, 64)
    x = to_physical(process, u)
    back = np.asarray(to_standard(process, x))
    tolerance = 10 * np.sqrt(np.finfo(precision).eps)
    np.testing.assert_allclose(to_physical(process, back), x, atol=tolerance)
    # What is lost of u is orthogonal to what is kept.
    np.testing.assert_allclose(np.sum(back * (u - back), axis=1) / 64, 0, atol=tolerance)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_fft_may_feed_a_factorisation(jacobian):
    """LAPACK takes columns, and the FFT fails if the compiler gives it the same order."""
    process = make(terms=24)

    def singular_values(u):
        matrix = jacobian(process.to_physical)(u)
        return [jnp.linalg.svd(one, compute_uv=False) for one in (matrix, matrix.T)]

    expected = np.linalg.svd(matrix_of(kanai_tajimi, EVEN, terms=24), compute_uv=False)
    np.testing.assert_allclose(jax.jit(singular_values)(np.zeros(48)), [expected, expected], atol=1e-12)


def test_a_single_time_is_a_normal_variable():
    found = to_physical(make(times=[3.0]), np.eye(64))
    np.testing.assert_allclose(found, matrix_of(kanai_tajimi, np.array([3.0])), atol=1e-13)


@each_spacing
def test_derivatives_reach_the_parameters_of_a_spectrum_and_of_an_envelope(times):
    u = normals(64)

    def last_value(damping, decay):
        spectrum = spectra.KanaiTajimi(**SOIL | {"ground_damping": damping})
        return make(spectrum, times=times, envelope=lambda t: jnp.exp(-decay * t)).to_physical(u)[-1]

    def log_slope(w):
        """∂ ln S / ∂ζ."""
        cross = 4 * 0.6**2 * (w / 15) ** 2
        return 2 * cross / 0.6 * (1 / (1 + cross) - 1 / ((1 - (w / 15) ** 2) ** 2 + cross))

    terms = u * matrix_of(kanai_tajimi, times)[:, -1] * np.exp(-0.3 * times[-1])
    by_damping = terms @ np.tile(log_slope(40 / 32 * (np.arange(32) + 0.5)), 2) / 2
    found = jax.jit(jax.grad(last_value, (0, 1)))(0.6, 0.3)
    np.testing.assert_allclose(found, [by_damping, -times[-1] * terms.sum()], rtol=1e-10)


def test_derivatives_are_right_where_a_named_spectrum_underflows(precision):
    settings = {"times": np.arange(5.0), "max_frequency": 3.0, "terms": 3000}
    u = normals(6000)

    def reference(**changes):
        return u @ matrix_of(lambda w: jonswap(w, **changes), **settings)[:, -1]

    slopes = jax.jit(jax.grad(lambda one: one.to_physical(u)[-1]))(make(WAVES, **settings)).spectrum
    expected = [
        reference() / 4.0,
        (reference(period=8 + 1e-6) - reference(period=8 - 1e-6)) / 2e-6,
        (reference(gamma=3.3 + 1e-6) - reference(gamma=3.3 - 1e-6)) / 2e-6,
    ]
    found = [slopes.significant_height, slopes.peak_period, slopes.gamma]
    np.testing.assert_allclose(found, expected, atol=1e-5 if precision == "float32" else 1e-8)


def test_derivatives_are_right_where_a_function_is_zero():
    def total(level):
        return make(lambda w: level * jnp.where(w < 20, 1.0, 0.0)).to_physical(normals(64)).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(2.0)
    assert slope == pytest.approx(value / (2 * 2.0))


def test_a_process_may_depend_on_earlier_inputs():
    inputs = ruq.Inputs(
        {
            "G0": ruq.Normal(mean=0.02, std=0.01),
            "a": lambda x: make(spectra.KanaiTajimi(**SOIL | {"intensity": x["G0"]})),
            "b": lambda x: make(lambda w: x["G0"] * kanai_tajimi(w, intensity=1)),
        }
    )
    u = normals(64)
    found = jax.jit(ruq.Inputs.to_physical)(inputs, np.array([np.r_[1, u, u], np.r_[-3, u, u]]))
    expected = u @ matrix_of(lambda w: kanai_tajimi(w, intensity=0.03), EVEN)
    for name in "ab":
        np.testing.assert_allclose(found[name][0], expected, atol=1e-12)
        assert np.isnan(found[name][1]).all()  # A negative intensity must not pass for calm.


def exceeding_problem(times=EVEN):
    """The last value exceeds twice its standard deviation."""
    level = 2 * np.linalg.norm(matrix_of(kanai_tajimi, times, terms=16)[:, -1])
    return ruq.Problem(ruq.Inputs({"a": make(times=times, terms=16)}), lambda x: level - x["a"][-1])


# β = 2 √(G₀ / intensity), so d ln Pf / d ln intensity = β φ(β) / (2 Φ(-β)).
ELASTICITY = stats.norm.pdf(2) / stats.norm.sf(2)


@each_spacing
def test_the_leaves_are_few_and_real_and_only_parameters_are_public(times):
    """``sensitivity`` takes every leaf as a float, and reports those without a leading underscore."""
    process = make(times=times, envelope=times)
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(process)}
    assert {name for name in leaves if "._" not in name} == {f".spectrum.{name}" for name in SOIL}
    assert all(leaf.dtype == np.float64 for leaf in leaves.values())
    assert sum(map(np.size, leaves.values())) < 10 * (48 + 32)


@pytest.mark.slow
def test_sensitivity_names_the_parameters_of_the_spectrum():
    found = ruq.sensitivity(
        jax.random.key(0), exceeding_problem(), ruq.MonteCarlo(samples=16384), samples=256
    )
    assert abs(found.result.pf / stats.norm.sf(2) - 1) < 4 * found.result.cov
    assert set(found.derivatives) == {f"a.spectrum.{name}" for name in SOIL}
    error = 0.02 * found.standard_errors["a.spectrum.intensity"]
    assert abs(found.elasticities["a.spectrum.intensity"] - ELASTICITY) < 4 * error < ELASTICITY / 2


@pytest.mark.slow
@each_spacing
def test_form_and_design_values_are_exact_for_one_instant(times):
    problem = exceeding_problem(times)
    key = jax.random.key(0)
    slopes = jax.grad(lambda one: ruq.estimate(key, one, ruq.FORM()).log_pf)(problem)
    assert 0.02 * slopes.inputs["a"].spectrum.intensity == pytest.approx(ELASTICITY, rel=1e-3)
    matrix = matrix_of(kanai_tajimi, times, terms=16)
    covariances = matrix.T @ matrix[:, -1]
    found = ruq.design_values(problem, ruq.estimate(key, problem, ruq.FORM()))
    np.testing.assert_allclose(found.values["a"], 2 * covariances / np.sqrt(covariances[-1]), atol=1e-3)


def test_a_process_works_under_the_debugging_modes():
    with jax.debug_nans(), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for times in (EVEN, UNEVEN):
            assert to_physical(make(times=times, envelope=times), normals(2, 64)).shape == (2, 48)


def test_the_printed_form():
    assert repr(make(envelope=EVEN)) == (
        "SpectralProcess(KanaiTajimi(ground_damping=0.6, ground_frequency=15.0, intensity=0.02), "
        "48 times, 32 terms up to 40 rad/s, with an envelope)"
    )
    assert repr(make(kanai_tajimi)).startswith("SpectralProcess(<function of ω>, 48 times")


def advice(pattern, **changes):
    with pytest.raises(ValueError, match=pattern) as caught:
        make(lambda w: 1.0, **changes)
    return [float(number) for number in re.search(pattern, str(caught.value)).groups()]


def test_aliasing_is_refused_with_values_that_would_do():
    pattern = r"alias.*max_frequency of at most (\S+), or time steps of at most (\S+)\.$"
    cut_off, step = advice(pattern, max_frequency=63.0)
    assert (cut_off, step) == (62.83, 0.04986)
    make(lambda w: 1.0, max_frequency=cut_off)
    make(lambda w: 1.0, max_frequency=63.0, times=step * np.arange(48))
    assert advice(pattern, times=[0, 0.01, 0.11])[0] == 31.41


def test_repetition_is_refused_with_values_that_would_do():
    pattern = r"repeats.*at least (\d+) terms, or times that span at most (\S+)\.$"
    terms, duration = advice(pattern, terms=14)
    assert (terms, duration) == (15, 2.199)
    make(lambda w: 1.0, terms=15)
    make(lambda w: 1.0, terms=14, times=np.linspace(0, duration, 48))
    # A record of exactly one period would end on its first value.
    assert advice(pattern, times=np.arange(11) / 10, max_frequency=10 * np.pi, terms=5) == [6, 0.9999]


def test_too_few_terms_for_a_peak_give_a_warning():
    with pytest.warns(UserWarning, match="8 terms give a variance of .* Use more terms") as caught:
        make(WIND, max_frequency=12.0, terms=8)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"spectrum": lambda w: 10 - w}, ValueError, "not negative, but is -0.625 at ω = 10.625"),
        ({"spectrum": lambda w: np.where(w > 5, np.nan, 1)}, ValueError, "finite.* nan at ω = 5.625"),
        ({"spectrum": lambda w: np.inf}, ValueError, "finite.* inf at ω = 0.625"),
        ({"spectrum": lambda w: 1 / (1 + 1j * w)}, TypeError, "must be real"),
        ({"spectrum": lambda w: np.ones(3)}, ValueError, "one value for each of its 32"),
        ({"spectrum": lambda w: None}, TypeError, "must return a number"),
        ({"spectrum": spectra.Kaimal}, TypeError, "call it with its parameters"),
        ({"spectrum": 1.0}, TypeError, "needs a spectrum first"),
        ({"times": []}, ValueError, r"shape \(n,\)"),
        ({"times": 10.0}, ValueError, r"shape \(n,\)"),
        ({"times": [0, 0.02, 0.02]}, ValueError, "must increase, but 0.02 is followed by 0.02"),
        ({"times": [0, np.nan]}, ValueError, "times must be finite"),
        ({"max_frequency": 0}, ValueError, "max_frequency must be positive"),
        ({"max_frequency": [1, 2]}, ValueError, "one number"),
        ({"terms": 0}, ValueError, "at least 1"),
        ({"terms": 32.0}, TypeError, "whole number"),
        ({"envelope": np.ones(47)}, ValueError, "each of the 48 times"),
        ({"envelope": lambda t: np.where(t > 1, np.inf, 1)}, ValueError, "envelope must be finite"),
    ],
)
def test_bad_arguments_are_refused(changes, error, message):
    with pytest.raises(error, match=message):
        make(**changes)


def test_a_traced_discretisation_is_refused():
    with pytest.raises(TypeError, match="times must be known in advance"):
        jax.eval_shape(lambda: make(times=0.05 * jnp.arange(48)))
    with pytest.raises(TypeError, match="max_frequency must be known in advance"):
        jax.eval_shape(lambda cut_off: make(max_frequency=cut_off), 40.0)


def test_points_of_the_wrong_size_are_refused():
    with pytest.raises(ValueError, match="u must have 64 entries"):
        make().to_physical(np.zeros(32))
    with pytest.raises(ValueError, match="x must have 48 entries"):
        make().to_standard(np.zeros(64))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"peak_period": 0}, "peak_period must be positive"),
        ({"peak_period": [8, 9]}, "must be one number"),
        ({"significant_height": np.nan}, "must be finite"),
        ({"gamma": 10}, "from 1 to 7"),
    ],
)
def test_bad_parameters_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        spectra.JONSWAP(**{"significant_height": 4, "peak_period": 8} | changes)


@pytest.mark.parametrize("name", spectra.__all__)
def test_every_named_spectrum_is_tested_and_describes_its_parameters(name):
    kind = getattr(spectra, name)
    assert isinstance(NAMED[name][0], kind)
    described = re.findall(r"^    (\w+): ", inspect.getdoc(kind), re.MULTILINE)
    assert described == list(inspect.signature(kind).parameters)
