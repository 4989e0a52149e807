"""Reference values of the catalog's vibrating building, with NumPy and SciPy alone.

The linear building's drift is normal, so its answer is exact. The hysteretic one takes Monte Carlo runs.
"""

import numpy as np
from scipy.special import ndtr

from experiments.common import header, parser, percent, row

LIMITS = {"instantaneous": (0.01, 0.02, 0.035, 0.05), "first passage": (0.025, 0.05, 0.06)}
LINEAR_LIMIT = 0.05

STEP, STEPS, SPACING, WAVES = 0.025, 160, 0.3, 100
STIFFNESS, DAMPING, YIELD_DRIFT, HARDENING = 400.0, 4.5, 0.015, 0.2
TO_DRIFTS = np.eye(3) - np.eye(3, k=-1)
BATCH = 4000


def ground_motion() -> np.ndarray:
    """The matrix from 200 standard normals to the ground's acceleration at each step."""
    omega = SPACING * np.arange(1, WAVES + 1)
    filtered = 1 + 2j * 0.6 * omega / (5 * np.pi)
    spectrum = 0.01 * np.abs(filtered / (filtered - (omega / (5 * np.pi)) ** 2)) ** 2
    waves = np.sqrt(2 * spectrum * SPACING) * np.exp(1j * np.outer(STEP * np.arange(STEPS), omega))
    return np.hstack([waves.real, waves.imag])


def drifts(u: np.ndarray, hardening: float = HARDENING) -> tuple[np.ndarray, np.ndarray]:
    """The first storey's last drift, and its largest in size, for each column of ``u``."""
    to_drifts = TO_DRIFTS.astype(u.dtype)
    velocity, drift, rate, hysteretic = np.zeros((4, 3, u.shape[1]), u.dtype)
    peak = np.zeros_like(u[0])
    for ground in ground_motion().astype(u.dtype) @ u:
        shear = STIFFNESS * (hardening * drift + (1 - hardening) * hysteretic) + DAMPING * rate
        velocity -= STEP * (to_drifts.T @ shear + ground)
        rate = to_drifts @ velocity
        change = STEP * rate
        # Bouc-Wen with equal shape factors is elastic on unloading, and softens in proportion on loading.
        hysteretic += change - np.sign(change) * np.maximum(change * hysteretic, 0) / YIELD_DRIFT
        np.clip(hysteretic, -YIELD_DRIFT, YIELD_DRIFT, out=hysteretic)
        drift += change
        np.maximum(peak, np.abs(drift[0]), out=peak)
    return drift[0], peak


def linear_reference(limit: float = LINEAR_LIMIT) -> float:
    """The drift is a weighted sum of the variables, and the weights are the responses to each alone."""
    return float(ndtr(-limit / np.linalg.norm(drifts(np.eye(2 * WAVES), hardening=1.0)[0])))


def main(argv: list[str] | None = None) -> None:
    arguments = parser(__doc__, runs=100_000_000).parse_args(argv)
    batches = 1 if arguments.quick else -(-arguments.runs // BATCH)
    generator = np.random.default_rng(2016)
    counts = {kind: np.zeros(len(limits)) for kind, limits in LIMITS.items()}
    for _ in range(batches):
        last, peak = drifts(generator.standard_normal((2 * WAVES, BATCH), np.float32))
        # The building is symmetric, so drifts both ways are counted, and the share is halved below.
        counts["instantaneous"] += (np.abs(last)[:, None] >= LIMITS["instantaneous"]).sum(axis=0)
        counts["first passage"] += (peak[:, None] >= LIMITS["first passage"]).sum(axis=0)
    header("Failure", "Limit (m)", "Pf", "COV")
    row("instantaneous, linear", LINEAR_LIMIT, f"{linear_reference():.6e}", "exact")
    for kind, limits in LIMITS.items():
        for limit, count in zip(limits, counts[kind], strict=True):
            share = count / (batches * BATCH)
            pf = share / 2 if kind == "instantaneous" else share
            row(kind, limit, f"{pf:.4e}", percent(np.sqrt((1 - share) / count)) if count else "unknown")


if __name__ == "__main__":
    main()
