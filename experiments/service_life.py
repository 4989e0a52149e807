"""Problems for ``lifetime``, each with its cumulative failure probabilities computed by quadrature in NumPy."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import ruq_jax as ruq

YEARS = np.arange(1.0, 51.0)


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem, the keywords of ``lifetime``, and the exact probability of failure by each year."""

    problem: ruq.Problem
    exact_cumulative: Callable[[], np.ndarray]
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def references(self) -> dict[str, np.ndarray]:
        cumulative = self.exact_cumulative()
        if survived := self.options.get("survived"):
            cumulative = np.maximum(cumulative - cumulative[survived - 1], 0) / (1 - cumulative[survived - 1])
        period = np.diff(cumulative, prepend=0)
        return {"cumulative": cumulative, "period": period, "hazard": period / (1 - cumulative + period)}


def crack_depth(x):
    return {"depth": jnp.maximum(x["a0"] ** -0.5 - x["k"] * x["t"], 50**-0.5) ** -2}


def pod(depth):
    return 1 - jnp.exp(-depth / 2)


def fatigue(clean=(), reading=None) -> Case:
    """A growing crack, with the years of inspections that found nothing, and a reading (year, depth, std)."""
    growth = ruq.LogNormal(mean=0.005 * np.exp(0.75**2 / 2), cov=np.sqrt(np.expm1(0.75**2)))
    inputs = ruq.Inputs({"a0": ruq.Exponential(mean=0.2), "k": growth, "t": 0.0})
    problem = ruq.Problem(inputs, lambda x: x["a0"] ** -0.5 - x["k"] * x["t"] - 50**-0.5, crack_depth)
    problem = problem.observe([ruq.Detection("depth", pod=pod, found=False, time=year) for year in clean])
    if reading:
        problem = problem.observe(ruq.Measurement("depth", time=reading[0], value=reading[1], std=reading[2]))
    exact = _exact_measured_fatigue if reading and reading[2] < reading[1] / 20 else _exact_fatigue
    return Case(problem, functools.partial(exact, clean, reading))


def _exact_fatigue(clean, reading):
    u = np.linspace(-8, 8, 801)
    v = np.linspace(-8, 9, 8501)
    start = (-0.2 * stats.norm.logsf(u)) ** -0.5

    def depth(year):
        return np.maximum(start[:, None] - 0.005 * np.exp(0.75 * v) * year, 50**-0.5) ** -2

    weights = np.outer(stats.norm.pdf(u), stats.norm.pdf(v))
    for year in clean:
        weights *= np.exp(-depth(year) / 2)
    if reading:
        weights *= stats.norm.pdf(reading[1], depth(reading[0]), reading[2])
    faster = np.cumsum(weights[:, ::-1], axis=1)[:, ::-1] - weights / 2
    critical = np.log(np.maximum(start - 50**-0.5, 1e-300)[:, None] / YEARS / 0.005) / 0.75
    return sum(np.interp(own, v, row) for own, row in zip(critical, faster, strict=True)) / weights.sum()


def _exact_measured_fatigue(clean, reading):
    """A grid of the inputs would step over the posterior's thin ridge, so this integrates over the measured depth."""
    year, value, std = reading
    errors, error_weights = _nodes(20)
    depth = (value + std * errors)[:, None]
    v = np.linspace(-8, 9, 100_001)
    rate = 0.005 * np.exp(0.75 * v)
    start = depth**-0.5 + rate * year
    weights = (
        error_weights[:, None] * stats.norm.pdf(v) * np.exp(-(start**-2) / 0.2) * start**-3 * depth**-1.5
    )
    for earlier in clean:
        weights *= np.exp(-((start - rate * earlier) ** -2) / 2)
    life = (start - 50**-0.5) / rate
    return np.cumsum(np.histogram(life, np.append(0, YEARS), weights=weights)[0]) / weights.sum()


def _nodes(count):
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def _lognormal(mean, cov, u):
    variance = np.log1p(cov**2)
    return mean * np.exp(np.sqrt(variance) * u - variance / 2)


def _gumbel_log_cdf(value, mean, std):
    scale = std * np.sqrt(6) / np.pi
    return -np.exp(np.minimum(-(value - mean) / scale - np.euler_gamma, 700))


def corroding_beam(survived=None) -> Case:
    """A resistance that falls linearly, under independent annual maximum loads."""
    inputs = ruq.Inputs(
        {
            "R": ruq.LogNormal(mean=300, cov=0.1),
            "d": ruq.LogNormal(mean=0.004, cov=0.3),
            "S": ruq.Gumbel(mean=130, std=18),
            "t": 0.0,
        }
    )
    problem = ruq.Problem(inputs, lambda x: x["R"] * (1 - x["d"] * x["t"]) - x["S"])
    return Case(problem, _exact_beam, {"renewed": "S", "survived": survived})


def _exact_beam():
    u, weights = _nodes(120)
    capacity = _lognormal(300, 0.1, u)[:, None, None] * (1 - _lognormal(0.004, 0.3, u)[:, None] * YEARS)
    failing = -np.expm1(np.cumsum(_gumbel_log_cdf(capacity, 130, 18), axis=2))
    return np.einsum("i,j,ijt->t", weights, weights, failing)


def raised_dike() -> Case:
    """Invented: a settling dike under rising water, raised after year 25, with one year's freeboard measured."""

    def freeboard(x):
        return x["crest"] - x["settling"] * x["t"] + jnp.where(x["t"] > 25, 0.8, 0) - x["water"]

    inputs = ruq.Inputs(
        {
            "t": 0.0,
            "crest": ruq.Normal(mean=5.5, std=0.25),
            "settling": ruq.LogNormal(mean=0.01, cov=0.5),
            "water": lambda x: ruq.Gumbel(mean=3 + 0.006 * x["t"], std=0.25),
        }
    )
    problem = ruq.Problem(inputs, freeboard).observe(ruq.Measurement(freeboard, value=1.1, std=0.1, time=8))
    return Case(problem, _exact_dike, {"renewed": "water", "survived": 8})


def _exact_dike():
    u, weights = _nodes(100)
    crest = (5.5 + 0.25 * u)[:, None, None] - _lognormal(0.01, 0.5, u)[:, None] * YEARS + 0.8 * (YEARS > 25)
    log_safe = _gumbel_log_cdf(crest, 3 + 0.006 * YEARS, 0.25)
    # The measured year was survived, since its freeboard lies eleven standard deviations above zero.
    log_safe[..., 7] = 0
    error, error_weights = _nodes(40)
    log_cdf = _gumbel_log_cdf(crest[..., 7, None] - 1.1 - 0.1 * error, 3 + 0.006 * 8, 0.25)
    posterior = np.outer(weights, weights) * ((-log_cdf * np.exp(log_cdf)) @ error_weights)
    return np.einsum("ij,ijt->t", posterior, -np.expm1(np.cumsum(log_safe, axis=2))) / posterior.sum()


def two_mechanisms() -> Case:
    """Invented: 31 variables. Slow creep of 30 parts governs early, and wear in another direction late."""
    inputs = ruq.Inputs(
        {"parts": ruq.Normal(mean=np.zeros(30), std=1), "wear": ruq.Normal(mean=0, std=1), "t": 0.0}
    )

    def limit_state(x):
        creep = 4.6 - 0.02 * x["t"] - jnp.sum(x["parts"]) / np.sqrt(30)
        return jnp.minimum(creep, 9 - 0.15 * x["t"] + x["wear"])

    def exact():
        return -np.expm1(special.log_ndtr(4.6 - 0.02 * YEARS) + special.log_ndtr(9 - 0.15 * YEARS))

    return Case(ruq.Problem(inputs, limit_state), exact)


def repaired_coating() -> Case:
    """Invented: corrosion is repaired after year 20, so no first failure can come until the loss is as large again."""
    inputs = ruq.Inputs(
        {"rate": ruq.LogNormal(mean=0.1, cov=0.5), "wall": ruq.Normal(mean=10, std=1), "t": 0.0}
    )

    def limit_state(x):
        return x["wall"] - x["rate"] * jnp.where(x["t"] > 20, x["t"] - 20, x["t"])

    def exact():
        u = np.linspace(-9, 9, 4001)
        age = np.maximum.accumulate(np.where(YEARS > 20, YEARS - 20, YEARS))
        failing = special.ndtr(_lognormal(0.1, 0.5, u)[:, None] * age - 10)
        return stats.norm.pdf(u) @ failing * (u[1] - u[0])

    return Case(ruq.Problem(inputs, limit_state), exact)


def replaced_joint() -> Case:
    """The crack is measured in year 30, and the joint is replaced at once. It is then a new one, 30 years younger."""
    measured = fatigue((10, 20), (30, 2.0, 0.3))

    def exact():
        old, new = measured.exact_cumulative()[:30], fatigue().exact_cumulative()[:20]
        return np.append(old, old[-1] + (1 - old[-1]) * new)

    return Case(measured.problem.observe(ruq.Repair(time=30)), exact)


def recoated_beam() -> Case:
    """Invented: after years 20 and 35 the beam's loss is made good and has a new rate. Its strength stays."""
    beam = corroding_beam()

    def exact():
        u, weights = _nodes(120)
        capacity = _lognormal(300, 0.1, u)[:, None, None] * (1 - _lognormal(0.004, 0.3, u)[:, None] * YEARS)
        one_coat = np.einsum(
            "j,ijt->it", weights, np.exp(np.cumsum(_gumbel_log_cdf(capacity, 130, 18), axis=2))
        )
        surviving = one_coat[:, :20]
        for _ in range(2):
            surviving = np.hstack([surviving, surviving[:, -1:] * one_coat[:, :15]])
        return weights @ (1 - surviving)

    repairs = [ruq.Repair(time=year, renews="d") for year in (20, 35)]
    return Case(beam.problem.observe(repairs), exact, beam.options)


def relined_wall() -> Case:
    """Invented: as ``repaired_coating``, but the repair brings a new rate. The wall keeps its thickness."""
    inputs = repaired_coating().problem.inputs
    problem = ruq.Problem(inputs, lambda x: x["wall"] - x["rate"] * x["t"])

    def exact():
        u = np.linspace(-9, 9, 4001)
        variance = np.log1p(0.5**2)
        holds = special.ndtr((np.log((10 + u)[:, None] / YEARS / 0.1) + variance / 2) / np.sqrt(variance))
        surviving = np.hstack([holds[:, :20], holds[:, 19:20] * holds[:, :30]])
        return stats.norm.pdf(u) @ (1 - surviving) * (u[1] - u[0])

    return Case(problem.observe(ruq.Repair(time=20, renews="rate")), exact)


def rotating_load() -> Case:
    """Invented: a load that turns by 270 degrees, so that every year fails in another direction."""
    inputs = ruq.Inputs({"u": ruq.Normal(mean=np.zeros(2), std=1), "t": 0.0})
    turn = 1.5 * np.pi / 50

    def limit_state(x):
        return 4 - 0.01 * x["t"] - x["u"][0] * jnp.cos(turn * x["t"]) - x["u"][1] * jnp.sin(turn * x["t"])

    def exact():
        angles = np.linspace(0, 2 * np.pi, 200_000, endpoint=False)[:, None]
        nearness = np.maximum(np.cos(angles - turn * YEARS), 1e-3) / (4 - 0.01 * YEARS)
        return np.mean(np.exp(-0.5 / np.maximum.accumulate(nearness, axis=1) ** 2), axis=0)

    return Case(ruq.Problem(inputs, limit_state), exact)


def three_members() -> Case:
    """Invented: a series system whose margins differ in their units by factors of a thousand."""
    inputs = ruq.Inputs({"u": ruq.Normal(mean=np.zeros(12), std=1), "t": 0.0})

    def member(unit, start, rate, parts):
        return lambda x: unit * (start - rate * x["t"] + jnp.sum(x["u"][parts]) / 2)

    members = [(1e3, 4.6, 0.02, slice(0, 4)), (1e-3, 5.5, 0.04, slice(4, 8)), (1, 7, 0.08, slice(8, 12))]

    def exact():
        return -np.expm1(sum(special.log_ndtr(start - rate * YEARS) for _, start, rate, _ in members))

    return Case(ruq.Problem(inputs, ruq.series(*(member(*one) for one in members))), exact)


def surveyed_settlement(layers: int, std: float) -> Case:
    """Invented: layers that settle at their own rates, each measured precisely in years 5 and 10, and a limit."""
    inputs = ruq.Inputs(
        {
            "start": ruq.Normal(mean=np.zeros(layers), std=1),
            "rate": ruq.Normal(mean=np.full(layers, 0.1), std=0.05),
            "limit": ruq.Normal(mean=11, std=1),
            "t": 0.0,
        }
    )
    problem = ruq.Problem(
        inputs,
        lambda x: x["limit"] - jnp.mean(x["settlement"]),
        lambda x: {"settlement": x["start"] + x["rate"] * x["t"]},
    )
    spread = np.cos(np.arange(layers))
    readings = np.array([0.5 + spread + (0.15 + 0.03 * spread) * year for year in (5, 10)])
    problem = problem.observe(
        ruq.Measurement("settlement", value=values, std=std, time=year)
        for year, values in zip((5, 10), readings, strict=True)
    )

    def exact():
        design = np.array([[1, 5], [1, 10]])
        prior_precision = np.diag([1, 0.05**-2])
        covariance = np.linalg.inv(prior_precision + design.T @ design / std**2)
        mean = covariance @ (prior_precision @ [0, 0.1] + design.T @ readings.mean(axis=1) / std**2)
        rows = np.column_stack([np.ones(len(YEARS)), YEARS])
        variance = np.einsum("ti,ij,tj->t", rows, covariance, rows) / layers
        # The readings leave no chance of a negative rate, so the margin only falls.
        return special.ndtr((rows @ mean - 11) / np.sqrt(1 + variance))

    return Case(problem, exact)


CASES: dict[str, Callable[[], Case]] = {
    "fatigue": fatigue,
    "fatigue_clean": functools.partial(fatigue, (10, 20)),
    "fatigue_measured": functools.partial(fatigue, (10, 20), (30, 2.0, 0.3)),
    "corroding_beam": corroding_beam,
    "corroding_beam_survived": functools.partial(corroding_beam, 30),
    "raised_dike": raised_dike,
    "two_mechanisms": two_mechanisms,
    "repaired_coating": repaired_coating,
    "replaced_joint": replaced_joint,
    "recoated_beam": recoated_beam,
    "relined_wall": relined_wall,
    "rotating_load": rotating_load,
    "three_members": three_members,
    "precise_readings": functools.partial(surveyed_settlement, 1, 1e-4),
    "survey_of_20_layers": functools.partial(surveyed_settlement, 20, 0.01),
    "fatigue_precise": functools.partial(fatigue, (10, 20), (30, 2.0, 0.01)),
}
