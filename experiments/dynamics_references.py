"""First-passage probabilities of three oscillators under white noise, with NumPy and SciPy alone.

The linear oscillator takes the importance sampler of Au and Beck (2001). The nonlinear ones take splitting with
Russian roulette. Both are unbiased. ``--runs`` is the number of paths for each value in the first table. The linear
oscillator's curve, in the second table, takes a sixth as many.

The file ``oscillator_curve.csv`` is written by ``python -m experiments.dynamics_references --save``.
"""

import pathlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, special

from experiments.common import header, parser, row

STEP = 0.02
# White noise of two-sided intensity 1 changes the velocity by this much in a step, times a standard normal.
KICK = (2 * np.pi * STEP) ** 0.5

LEVELS = (1.5, 1.8, 2.0, 2.4)
CURVE_LEVELS = np.arange(24, 101) / 40
CURVE_FILE = pathlib.Path(__file__).with_name("oscillator_curve.csv")
# Up to this level about a quarter of all paths fail or more, and counting them is about as precise as the sampler.
HIGHEST_COUNTED_LEVEL = 1.15
LINEAR_BATCH = 200

OMEGA, DAMPING, STEPS = 2 * np.pi, 0.05, 500
YIELD_DISPLACEMENT = 0.5
STEPS_BETWEEN_SPLITS = 5
PATHS_PER_BATCH = 2000


class Estimate(NamedTuple):
    pf: np.ndarray
    cov: np.ndarray

    @classmethod
    def of(cls, terms: np.ndarray) -> "Estimate":
        """From independent unbiased terms along the last axis."""
        mean = terms.mean(axis=-1)
        return cls(mean, terms.std(axis=-1, ddof=1) / np.sqrt(terms.shape[-1]) / mean)


class LinearOscillator:
    """The displacements at steps 1, 2, ..., which are jointly normal. At step 0 the oscillator is at rest."""

    def __init__(self, frequency: float = 7.85, damping: float = 0.02, steps: int = 1500) -> None:
        times = STEP * np.arange(1, steps + 1)
        damped = frequency * np.sqrt(1 - damping**2)
        response = KICK * np.exp(-damping * frequency * times) * np.sin(damped * times) / damped
        matrix = np.tril(linalg.toeplitz(response))
        covariance = matrix @ matrix.T
        self.std = np.sqrt(np.diagonal(covariance))
        # Row k is the change in the mean of every displacement for a unit change in displacement k.
        self.regression = (covariance / self.std[:, None] ** 2).astype(np.float32)
        self.length = fft.next_fast_len(2 * steps, real=True)
        self.transfer = fft.rfft(response, self.length).astype(np.complex64)

    def paths(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Independent paths ``(count, steps)``, by FFT convolution."""
        noise = generator.standard_normal((count, len(self.std)), np.float32)
        return fft.irfft(fft.rfft(noise, self.length) * self.transfer, self.length)[:, : len(self.std)]

    def weights(self, generator: np.random.Generator, paths: np.ndarray, level: float) -> np.ndarray:
        """Au and Beck's terms: the sum of the instants' probabilities, over the number of instants that fail.

        Each path is conditioned on failure at one instant, drawn in proportion to its probability. By symmetry it
        is enough to condition on the positive side.
        """
        rows = np.arange(len(paths))
        tails = special.ndtr(-level / self.std)
        instants = generator.choice(len(tails), len(paths), p=tails / tails.sum())
        beyond = -self.std[instants] * special.ndtri((1 - generator.random(len(paths))) * tails[instants])
        shifts = (beyond - paths[rows, instants]).astype(np.float32)
        fails = np.abs(paths + shifts[:, None] * self.regression[instants]) > level
        fails[rows, instants] = True  # Rounding must not undo the condition.
        return 2 * tails.sum() / np.count_nonzero(fails, axis=1)


def oscillator(levels: np.ndarray, samples: int, seed: int = 2001) -> Estimate:
    """P(max |x| > level) of the linear oscillator. The levels share their paths, so their errors are correlated."""
    generator = np.random.default_rng(seed)
    model = LinearOscillator()
    batches = []
    for _ in range(-(-samples // LINEAR_BATCH)):
        paths = model.paths(generator, LINEAR_BATCH)
        peaks = np.abs(paths).max(axis=1)
        batches.append(
            [
                peaks > level if level <= HIGHEST_COUNTED_LEVEL else model.weights(generator, paths, level)
                for level in map(float, levels)
            ]
        )
    return Estimate.of(np.concatenate(batches, axis=1, dtype=float))


def stored_curve() -> tuple[np.ndarray, Estimate]:
    """The levels in ``oscillator_curve.csv``, and the linear oscillator's Pf and its COV at each."""
    levels, pf, cov = np.loadtxt(CURVE_FILE, delimiter=",", skiprows=1, unpack=True)
    return levels, Estimate(pf, cov)


class NonlinearOscillator(NamedTuple):
    """An oscillator whose restoring force is ω² f.

    Attributes:
        force: The new f, from the new x, the last change in x, and the previous f.
        log_importance: Of x, v and f. It should grow with the chance of failing. It affects only the variance.
        level: The displacement at which the oscillator fails.
    """

    force: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    log_importance: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    level: float


def _scaled_energy(x: np.ndarray, v: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The stationary density is exp(-energy / Var v), so splitting by nearly its inverse fills every energy."""
    velocity_variance = np.pi / (2 * DAMPING * OMEGA)
    squared = x * x
    return 0.8 * (v * v + OMEGA**2 * squared * (1 + squared / 2)) / (2 * velocity_variance)


def _scaled_offset(x: np.ndarray, v: np.ndarray, f: np.ndarray) -> np.ndarray:
    """The plastic offset once yielding has absorbed the energy that the spring cannot hold."""
    excess = np.maximum((v / OMEGA) ** 2 + f * f - YIELD_DISPLACEMENT**2, 0) / 2
    return 4.5 * np.abs(x - f + np.sign(v) * excess / YIELD_DISPLACEMENT)


NONLINEAR = {
    "hardening_oscillator": NonlinearOscillator(lambda x, move, f: x + x * x * x, _scaled_energy, 1.25),
    "yielding_oscillator": NonlinearOscillator(
        lambda x, move, f: np.clip(f + move, -YIELD_DISPLACEMENT, YIELD_DISPLACEMENT), _scaled_offset, 2.2
    ),
}


def _advance(model: NonlinearOscillator, state: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Move the rows x, v and f in place, by a step for each row of ``noise``. Returns which paths have failed."""
    x, v, f = state
    failed = np.zeros(len(x), bool)
    for normals in noise:
        v += KICK * normals - STEP * (2 * DAMPING * OMEGA * v + OMEGA**2 * f)
        move = STEP * v
        x += move
        f[:] = model.force(x, move, f)
        failed |= np.abs(x) > model.level
    return failed


def _split_batch(generator: np.random.Generator, model: NonlinearOscillator) -> float:
    """One unbiased estimate of Pf.

    At fixed steps, a path of weight w and importance I is replaced by w I copies on average, each of weight 1 / I.
    That keeps the expected weight of every future event.
    """
    state = np.zeros((3, PATHS_PER_BATCH), np.float32)
    weights = np.ones(PATHS_PER_BATCH)
    # More importance than at rest on the failure level would only multiply paths that are about to fail.
    at_level = np.array([model.level])
    most = model.log_importance(at_level, np.zeros(1), model.force(at_level, at_level, np.zeros(1)))
    failed_weight = 0.0
    for _ in range(STEPS // STEPS_BETWEEN_SPLITS):
        noise = generator.standard_normal((STEPS_BETWEEN_SPLITS, len(weights)), np.float32)
        failed = _advance(model, state, noise)
        failed_weight += weights[failed].sum()
        importance = np.exp(np.minimum(model.log_importance(*state), most))
        expected = weights * importance
        # Roulette adds variance, so a path whose weight is nearly right is left as it is.
        expected[(expected > 0.5) & (expected < 2)] = 1
        copies = np.where(failed, 0, expected + generator.random(len(weights))).astype(int)
        state = np.repeat(state, copies, axis=1)
        weights = np.repeat(weights / expected, copies)
    return failed_weight / PATHS_PER_BATCH


def nonlinear(model: NonlinearOscillator, paths: int, seed: int = 1951) -> Estimate:
    """P(max |x| > level), from that many paths before any splitting. The error is that of independent batches."""
    generator = np.random.default_rng(seed)
    batches = max(-(-paths // PATHS_PER_BATCH), 2)
    return Estimate.of(np.array([_split_batch(generator, model) for _ in range(batches)]))


def _print(name: str, level: float, pf: float, cov: float) -> None:
    row(name, level, f"{pf:.4e}", f"{100 * cov:.2f} %")


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__, runs=600_000)
    options.add_argument("--save", action="store_true", help=f"write the curve to {CURVE_FILE.name}")
    arguments = options.parse_args(argv)
    runs = 1000 if arguments.quick else arguments.runs
    header("Problem", "Level", "Pf", "COV")
    for cells in zip(LEVELS, *oscillator(np.array(LEVELS), runs), strict=True):
        _print("oscillator", *cells)
    for name, model in NONLINEAR.items():
        _print(name, model.level, *nonlinear(model, runs))
    curve = np.column_stack([CURVE_LEVELS, *oscillator(CURVE_LEVELS, runs // 6, seed=2002)])
    header("Problem", "Level", "Pf", "COV")
    for cells in curve:
        _print("oscillator", *cells)
    if arguments.save:
        np.savetxt(CURVE_FILE, curve, fmt="%.3f,%.4e,%.2e", header="level,pf,cov", comments="")


if __name__ == "__main__":
    main()
