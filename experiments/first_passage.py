"""Auto on first passages, over independent runs, with a gradient as three calls."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import ruq_jax as ruq
from experiments import common, dynamics_references
from experiments.benchmark import timing


def filtered(noise, frequency, damping, step):
    """A linear oscillator's displacement under white noise of two-sided intensity 1, by the FFT."""
    lags = step * jnp.arange(len(noise))
    damped = frequency * np.sqrt(1 - damping**2)
    impulse = jnp.exp(-damping * frequency * lags) * jnp.sin(damped * lags) / damped
    size = 2 ** int(np.ceil(np.log2(2 * len(noise))))
    convolved = jnp.fft.irfft(jnp.fft.rfft(noise, size) * jnp.fft.rfft(impulse, size), size)
    return np.sqrt(2 * np.pi * step) * convolved[: len(noise)]


def white_noise(instants, level, step=0.02, **further):
    inputs = ruq.Inputs({"u": ruq.Normal(mean=np.zeros(instants), std=1.0), "frequency": 7.85} | further)
    return ruq.Problem(
        inputs, ruq.first_passage(lambda x: filtered(x["u"], x["frequency"], 0.02, step), level)
    )


def oscillator(level, is_plain=False):
    given = ruq.catalog.get("oscillator").problem

    def by_hand(x):
        return level - jnp.max(jnp.abs(x["displacement"]))

    levels, curve = dynamics_references.stored_curve()
    limit_state = by_hand if is_plain else ruq.first_passage("displacement", level)
    return ruq.Problem(given.inputs, limit_state, given.model), curve.pf[np.argmin(np.abs(levels - level))]


def uncertain_frequency(measured, samples=40_000):
    """The reference averages the linear oscillator's own sampler over the frequency, by Gauss-Hermite quadrature."""
    mean, std, reading, noise = 7.85, 0.6, 7.2, 0.3
    problem = white_noise(501, 1.9, frequency=ruq.Normal(mean=mean, std=std))
    if measured:
        problem = problem.observe(ruq.Measurement("frequency", value=reading, std=noise))
        share = std**2 / (std**2 + noise**2)
        mean, std = mean + share * (reading - mean), std * np.sqrt(1 - share)
    nodes, weights = special.roots_hermitenorm(12)
    generator = np.random.default_rng(0)
    each = []
    for frequency in mean + std * nodes:
        linear = dynamics_references.LinearOscillator(frequency, 0.02, 500)
        batches = (
            linear.weights(generator, linear.paths(generator, 200), 1.9) for _ in range(samples // 200)
        )
        each.append(np.mean(list(batches)))
    return problem, weights @ each / weights.sum()


def from_catalog(name):
    entry = ruq.catalog.get(name)
    return entry.problem, entry.reference


# The problem with its reference, and the target COV.
CASES = {
    "oscillator_1.8": (lambda: oscillator(1.8), 0.02),
    "oscillator_2.4": (lambda: oscillator(2.4), 0.02),
    "plain_maximum": (lambda: oscillator(1.8, is_plain=True), 0.05),
    "hardening_oscillator": (lambda: from_catalog("hardening_oscillator"), 0.05),
    "yielding_oscillator": (lambda: from_catalog("yielding_oscillator"), 0.05),
    "vibration": (lambda: from_catalog("vibration"), 0.05),
    "uncertain_frequency": (lambda: uncertain_frequency(False), 0.05),
    "measured_frequency": (lambda: uncertain_frequency(True), 0.05),
}


def _runs(problem, method, runs):
    """One by one, which keeps the arrays of these large problems within a CPU's cache."""
    results = [ruq.estimate(jax.random.key(seed), problem, method) for seed in range(runs)]
    rows = [(one.pf, *one.interval(), one.calls + 3 * one.gradient_calls, one.ok) for one in results]
    return np.array(rows, float).T


def accuracy(name, method, runs):
    build, target_cov = CASES[name]
    problem, reference = build()
    settings = (
        ruq.Auto(target_cov=target_cov) if method == "Auto" else ruq.SubsetSimulation(check_modes=False)
    )
    pf, low, high, cost, ok = _runs(problem, settings, runs)
    errors = pf / reference - 1
    bias = f"{100 * errors.mean():+.1f} ± {100 * errors.std() / np.sqrt(runs):.1f} %"
    shares = map(
        common.percent,
        (np.sqrt(np.mean(errors**2)), np.mean((low <= reference) & (reference <= high)), ok.mean()),
    )
    common.row(
        name, method, runs, bias, *shares, f"{cost.mean():,.0f}", f"{cost.mean() * np.mean(errors**2):,.1f}"
    )


def resources(instants, step):
    problem = white_noise(instants, 2.4, step)
    seconds = []
    for seed in range(2):
        start = time.process_time()
        result = ruq.estimate(jax.random.key(seed), problem)
        seconds.append(time.process_time() - start)
    model = jax.jit(jax.vmap(lambda u: problem.limit_state({"u": u, "frequency": 7.85})))
    points = np.ones((256, instants), np.float32)
    model(points).block_until_ready()
    start = time.process_time()
    for _ in range(16):
        model(points).block_until_ready()
    return {"cells": [*seconds, time.process_time() - start], "calls": int(result.calls)}


def main(argv=None):
    parser = common.parser(__doc__, runs=100)
    parser.add_argument("--only", nargs="+", choices=[*CASES, "steps"], default=[*CASES, "steps"])
    parser.add_argument("--methods", nargs="+", choices=["Auto", "SubsetSimulation"], default=["Auto"])
    options = parser.parse_args(argv)
    if names := [name for name in options.only if name in CASES]:
        common.header("Problem", "Method", "Runs", "Bias", "RMSE", "Coverage", "Ok", "Cost", "W")
    for name in common.first_if_quick(names, options):
        for method in options.methods:
            accuracy(name, method, 2 if options.quick else options.runs)
    if "steps" in options.only:
        common.header(
            "Instants",
            "First estimate, s",
            "Second, s",
            "4,096 calls of the model alone, s",
            "Calls",
            "Peak MB",
        )
        for instants, step in common.first_if_quick([(1501, 0.02), (15_001, 0.002)], options):
            found = timing.measure((resources, {"instants": instants, "step": step}), timing.cores()[:1])
            seconds = (f"{value:.2g}" for value in found["cells"])
            common.row(f"{instants:,}", *seconds, f"{found['calls']:,}", f"{found['megabytes']:,.0f}")


if __name__ == "__main__":
    common.configure(float64=False)
    main()
