"""Whole surveyed surfaces, with the defaults, against answers that are exact or nearly so.

Each row runs in a fresh process without a cache, so its time includes compiling. Later runs of a row are not timed.
"""

import pathlib
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import spatial, special, stats

import ruq_jax as ruq
from experiments import common
from experiments.benchmark import timing

LOG_VARIANCE, LENGTH, NOISE = np.log1p(0.2**2), 4.0, 0.04
READINGS = np.log(50) + 0.15 * np.sin(np.arange(1, 31))
YEARS = np.arange(10.0, 61.0, 10.0)
NEGLIGIBLE = 1e-8
# By years 30 and 60, from sampling the exact posterior, with a COV under 0.5 %.
WHOLE_DECK = {"any": (2.779e-3, 1.278e-1), "share": (7.56e-6, 4.83e-3)}


def centres(along, across):
    return (np.mgrid[:along, :across].reshape(2, -1).T + 0.5) * [40 / along, 10 / across]


def cover_left(x):
    return x["cover"] - x["k"] * jnp.sqrt(x["t"] / 30)


def log_cover(x):
    return {"log_cover": jnp.log(x["cover"])}


def deck(places, limit_state=cover_left, **field):
    cover = ruq.RandomField(ruq.LogNormal(mean=50, cov=0.2), places=places, length=LENGTH, **field)
    inputs = ruq.Inputs({"cover": cover, "k": ruq.LogNormal(mean=18, cov=0.2), "t": 30.0})
    return ruq.Problem(inputs, limit_state, log_cover)


def exact(places, points, values=READINGS, years=30.0):
    """Pf by these years at each place. ln(cover / k) stays normal, wherever the continuous field is read."""

    def covariance(first, second):
        return LOG_VARIANCE * np.exp(-spatial.distance.cdist(first, second) / LENGTH)

    across = covariance(points, places)
    gain = np.linalg.solve(covariance(points, points) + NOISE**2 * np.eye(len(points)), across)
    mean = np.log(50 / 18) + (values - np.log(50) + LOG_VARIANCE / 2) @ gain
    std = np.sqrt(2 * LOG_VARIANCE - np.sum(gain * across, axis=0))
    return special.ndtr(np.subtract.outer(np.log(np.asarray(years) / 30) / 2, mean) / std)


def surveyed(places, limit_state=cover_left):
    """With the catalog's 30 readings, at the same shares of the cells' numbers, and their points."""
    points = places[67 * np.arange(30) * len(places) // 2000]
    reading = ruq.Measurement("log_cover", value=READINGS, std=NOISE, at=points)
    return deck(places, limit_state).observe(reading), points


def between_cells(places, folder):
    """The same readings from a file, each moved by up to half a cell."""
    points = surveyed(places)[1] + np.random.default_rng(0).uniform(-0.5, 0.5, (30, 2)) * 2 * places[0]
    path = pathlib.Path(folder) / "survey.csv"
    rows = [f"log_cover,{x},{y},{value},{NOISE}" for (x, y), value in zip(points, READINGS, strict=True)]
    path.write_text("\n".join(["quantity,x,y,value,std", *rows]))
    problem = deck(places)
    return problem.observe(ruq.read_measurements(path, problem, at=("x", "y"))), points


def plate(samples=200_000):
    """A plate whose Weibull thickness is read directly, and whose resistance goes with its square, and its Pf.

    Monte Carlo draws the field at the readings and the two other variables. Given those, each place is normal.
    """
    places = np.mgrid[:20, :15].reshape(2, -1).T * 0.5
    seen, values, noise = (
        np.array([17, 70, 131, 160, 222, 288]),
        np.array([9.2, 10.8, 8.4, 10.1, 11.0, 9.6]),
        0.5,
    )
    thickness, strength, load = (
        stats.weibull_min(9, scale=10.5),
        stats.lognorm(0.08, scale=3),
        stats.gumbel_r(75, 12),
    )
    marginal = ruq.Weibull(mean=thickness.mean(), std=thickness.std())
    field = ruq.RandomField(marginal, places=places, length=3, smoothness=1.5)
    inputs = ruq.Inputs({"thickness": field, "strength": strength, "load": load})
    problem = ruq.Problem(inputs, lambda x: x["strength"] * x["thickness"] ** 2 - x["load"])
    problem = problem.observe(ruq.Measurement("thickness", value=values, std=noise, at=places[seen]))
    distances = np.sqrt(3) * spatial.distance.cdist(places[seen], places) / 3
    across = (1 + distances) * np.exp(-distances)
    gain = np.linalg.solve(across[:, seen], across)
    std = np.sqrt(np.maximum(1 - np.sum(gain * across, axis=0), 1e-12))
    generator = np.random.default_rng(0)
    sums, squares, total = 0, 0, 0
    for _ in range(samples // 20_000):
        # Around the readings, and towards high loads, with the prior's density in the weights.
        near = stats.norm(special.ndtri(thickness.cdf(values)), 0.7)
        z, v = near.rvs((20_000, 6), generator), generator.normal(1.5, 1.3, 20_000)
        log_weights = stats.multivariate_normal(cov=across[:, seen]).logpdf(z) - near.logpdf(z).sum(axis=1)
        log_weights += stats.norm.logpdf(v) - stats.norm.logpdf(v, 1.5, 1.3)
        log_weights += stats.norm.logpdf(values, thickness.ppf(special.ndtr(z)), noise).sum(axis=1)
        needed = np.sqrt(load.isf(special.ndtr(-v)) / strength.rvs(20_000, generator))
        terms = np.exp(log_weights)[:, None] * special.ndtr(
            (special.ndtri(thickness.cdf(needed))[:, None] - z @ gain) / std
        )
        sums, squares, total = (
            sums + terms.sum(axis=0),
            squares + np.sum(terms**2, axis=0),
            total + np.exp(log_weights).sum(),
        )
    return problem, sums / total, np.sqrt(squares) / sums


def _case(name, folder):
    """The problem and its references, which are NaN where there is none, and have an axis of years if over time."""
    places = centres(200, 40) if name == "8000" else centres(100, 20)
    if name in ("any", "share", "cell"):
        limit_states = {
            "any": ruq.series(ruq.elements(cover_left)),
            "share": ruq.failed_share(cover_left, 0.1),
            "cell": lambda x: cover_left(x)[500],
        }
        problem, points = surveyed(places, limit_states[name])
        reference = np.full(len(YEARS), np.nan)
        reference[[2, 5]] = WHOLE_DECK.get(name) or exact(places, points, years=YEARS)[[2, 5], 500]
        return problem, reference
    if name == "plate":
        problem, reference, cov = plate(2_000_000)
        return problem, np.where(cov < 0.02, reference, np.nan)
    problem, points = between_cells(places, folder) if name == "file" else surveyed(places)
    return problem, exact(places, points, years=YEARS if name == "lifetime" else 30.0)


def measure(name, runs):
    with tempfile.TemporaryDirectory() as folder:
        problem, reference = _case(name, folder)
    is_judged = reference > NEGLIGIBLE if np.ndim(reference) > len(problem.shape) else reference > 0
    ok, errors, holds, calls, figures = [], [], [], [], {}
    for seed in range(runs):
        if np.ndim(reference) > len(problem.shape):
            life = ruq.lifetime(jax.random.key(seed), problem, YEARS)
            found = life.cumulative
            calls.append(life.histories)
        else:
            found = ruq.estimate(jax.random.key(seed), problem)
            calls.append(int(found.calls + 3 * found.gradient_calls))
        holds.append(common.holds(found, reference)[is_judged])
        figures.setdefault("cpu_seconds", time.process_time())
        ok.append(np.mean(found.ok))
        errors.append((np.asarray(found.beta) + special.ndtri(reference))[is_judged])
    means = {"ok": ok, "bias": errors, "holds": holds, "calls": calls, "mean_square": np.square(errors)}
    return (
        figures
        | {name: float(np.mean(values)) for name, values in means.items()}
        | {"judged": int(is_judged.sum())}
    )


ROWS = {
    "2000": ("2,000 cells in year 30", 10),
    "8000": ("8,000 cells in year 30", 1),
    "file": ("2,000 cells, readings between them", 3),
    "plate": ("A Weibull plate of 300 places", 10),
    "lifetime": ("2,000 cells in years 10 to 60", 1),
    "cell": ("Cell 500 in years 10 to 60", 10),
    "any": ("Any cell in years 10 to 60", 3),
    "share": ("A tenth of the cells in years 10 to 60", 1),
}


def decks(options):
    """Each row has its own number of runs, and ``--runs`` limits that."""
    accuracy = ("Values judged", "Mean error in β", "RMS error in β", "Coverage, %")
    common.header("Case", "Runs", "ok, %", *accuracy, "Cost", "CPU s", "MB")
    for name in common.first_if_quick(ROWS, options):
        title, runs = ROWS[name][0], 1 if options.quick else min(options.runs, ROWS[name][1])
        found = timing.measure((measure, {"name": name, "runs": runs}), timing.cores())
        errors = f"{found['bias']:+.3f}", f"{found['mean_square'] ** 0.5:.3f}"
        spent = (f"{found[part]:,.0f}" for part in ("calls", "cpu_seconds", "megabytes"))
        ok, coverage = common.in_percent(found["ok"]), common.in_percent(found["holds"])
        common.row(title, runs, ok, f"{found['judged']:,}", *errors, coverage, *spent)


def straub(options):
    common.header("Case", "Runs", "ok, %", "RMS error in β", "Coverage, %", "Calls", "Gradients")
    for case in common.first_if_quick("abc", options):
        entry = ruq.catalog.get(f"gaussian_process_{case}")
        results = ruq.replicate(jax.random.key(0), entry.problem, runs=options.runs).results
        error = np.sqrt(np.mean((results.beta + special.ndtri(entry.reference)) ** 2))
        ok, coverage = np.mean(results.ok), np.mean(common.holds(results, entry.reference))
        counts = (f"{np.mean(count):,.0f}" for count in (results.calls, results.gradient_calls))
        common.row(
            case, options.runs, common.in_percent(ok), f"{error:.3f}", common.in_percent(coverage), *counts
        )


def main(argv=None):
    common.make_parts(__doc__, [decks, straub], argv, runs=10)


if __name__ == "__main__":
    common.configure(float64=False)
    main()
