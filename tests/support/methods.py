"""Every method and family, and the cases on which the tests run each of them.

Compiling is what costs time. So all cases are branches of one limit state, picked by a constant input, and
the contract and the hard cases share their programs.
"""

import contextlib
import functools
import math
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ruq_jax as ruq
from ruq_jax import request_checks
from ruq_jax.problem.revision import current

WIDE = ruq.CustomProposal(
    sample=lambda key: 2 * jax.random.normal(key, (2,)),
    log_prob=lambda u: jax.scipy.stats.norm.logpdf(u, scale=2),
)

# One method of each kind has the mode check. The others show that they are right without its corrections.
ALONE = {"check_modes": False}
METHODS = {
    "Auto": ruq.Auto(target_cov=0.05, max_calls=50_000),
    "Auto-mixture": ruq.Auto(target_cov=0.05, max_calls=8400),  # Too few calls to try tangent planes.
    "RUSAIS": ruq.RUSAIS(),
    "RUSAIS-published": ruq.RUSAIS.as_published(),
    "MonteCarlo": ruq.MonteCarlo(samples=16_000),
    "FORM": ruq.FORM(),
    "SORM": ruq.SORM(),
    "ImportanceSampling": ruq.ImportanceSampling(samples=2000),
    "ImportanceSampling-sphere": ruq.ImportanceSampling(samples=2000, proposal=ruq.OutsideSphere(), **ALONE),
    "ImportanceSampling-custom": ruq.ImportanceSampling(samples=4000, proposal=WIDE, **ALONE),
    "LineSampling": ruq.LineSampling(target_cov=0.05),
    "DirectionalSampling": ruq.DirectionalSampling(target_cov=0.05, **ALONE),
    "SubsetSimulation": ruq.SubsetSimulation(),
    "BUS": ruq.BUS(),
    "CrossEntropy": ruq.CrossEntropy(),
    "CrossEntropy-mixture": ruq.CrossEntropy(family=ruq.GaussianMixture(), **ALONE),
    "CrossEntropy-vMF": ruq.CrossEntropy(family=ruq.VonMisesFisherMixture(), **ALONE),
    "ImprovedCrossEntropy": ruq.ImprovedCrossEntropy(**ALONE),
    "SIS": ruq.SIS(**ALONE),
    "SIS-conditional": ruq.SIS(move=ruq.ConditionalSampling(), **ALONE),
    "SequentialMonteCarlo": ruq.SequentialMonteCarlo(target_cov=0.15, max_calls=600_000, gradients=False),
}
WITH_GRADIENTS = ("FORM", "SORM", "ImportanceSampling", "ImportanceSampling-sphere", "LineSampling")
WITHOUT_DATA = ("SORM", "LineSampling", "DirectionalSampling", "ImportanceSampling-sphere")
# BUS and SubsetSimulation are one program, compiled without data for one and with data for the other.
PRIOR = [name for name in METHODS if name != "BUS"]
# A family sees weighted points only, whatever made the weights; so with data, one for each method will do.
# FORM has no samples and no error, so tests/studies/test_design_values.py has its cases with data.
POSTERIOR = [
    name for name in METHODS if "-" not in name and name not in (*WITHOUT_DATA, "SubsetSimulation", "FORM")
]
# Between them these run every method's and every family's code in float32. The rest are only traced in it.
IN_FLOAT32 = [name for name in PRIOR if ("-" not in name and name != "FORM") or name == "CrossEntropy-vMF"]
# These have every method's loops and branches. The rest differ from one of them within a stage only.
BATCHED = [name for name in PRIOR if "-" not in name or name == "SIS-conditional"]


def with_slow(names, *slow):
    """The names as parameters, of which some run only in ``make test-all``."""
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


def _uniform(u, low=0.0):
    return ruq.Uniform(low=low, high=1).to_physical(u)


def _bar(u):
    strength = ruq.LogNormal(mean=300, std=30).to_physical(u[0])
    return strength - ruq.Normal(mean=75_000, std=5000).to_physical(u[1]) / (100 * math.pi)


LIMIT_STATES = {
    "plane": lambda u: 2.5 - u[0],
    "certain": lambda u: u[0] - 5000,
    "impossible": lambda u: 2 - _uniform(u[0]),
    "origin fails": lambda u: _uniform(u[0]) - 0.9,
    "bar": _bar,
    "ties": lambda u: jnp.ceil(3 - u[0]),
    "wedge": lambda u: jnp.abs(_uniform(u[1], -1)) - 0.2 * _uniform(u[0], -1),
    "far": lambda u: 10 - u[0],
    "NaN beside": lambda u: jnp.where(u[1] > 1.5, jnp.nan, 2.5 - u[0]),
    "NaN behind": lambda u: jnp.where(u[0] > 2.8, jnp.nan, 2.5 - u[0]),
}


def switched(x):
    return x["scale"] * jax.lax.switch(x["case"].astype(int), list(LIMIT_STATES.values()), x["u"])


_recordings = []


@contextlib.contextmanager
def recording():
    """Collect the points at which the model of ``case`` is evaluated."""
    _recordings.append([])
    try:
        yield _recordings[-1]
    finally:
        _recordings.pop()


def _record(u):
    for points in _recordings:
        points.extend(np.asarray(u).reshape(-1, 2).tolist())
    return np.zeros(u.shape[:-1], u.dtype)


def _recorded(x):
    shape, u = jax.ShapeDtypeStruct((), x["u"].dtype), jax.lax.stop_gradient(x["u"])
    return switched(x) + jax.pure_callback(_record, shape, u, vmap_method="expand_dims")


def _inputs(**constants):
    return ruq.Inputs({"u": ruq.Normal(mean=np.zeros(2), std=1)} | constants)


@functools.cache
def case(name, scale=1.0, limit_state=_recorded):
    return ruq.Problem(_inputs(case=list(LIMIT_STATES).index(name), scale=scale), limit_state)


@functools.cache
def _traced_case(problem, use_float64):
    return current(problem)


def run(method, problem, seed=0):
    """One run that keeps all it can, so that every test of a method uses the same program.

    The cases are never edited. Tracing their ten branches anew for each estimate would take most of its time.
    """
    traced = _traced_case(problem, jax.config.jax_enable_x64)
    with warnings.catch_warnings(), mock.patch.object(request_checks, "current", return_value=traced):
        warnings.simplefilter("ignore", ruq.EstimateWarning)
        return ruq.estimate(
            jax.random.key(seed), problem, METHODS[method], keep_samples=True, keep_history=True
        )


def one_by_one(problem, method, runs, seed=0, **settings):
    """A study through the Python driver, whose stages all tests share. ``replicate`` would compile the whole method."""
    keys = jax.random.split(jax.random.key(seed), runs)
    with mock.patch.object(request_checks, "current", return_value=current(problem)):  # As in any study.
        results = [jax.device_get(ruq.estimate(key, problem, method, **settings)) for key in keys]
    return ruq.Study(jax.tree.map(lambda *leaves: np.stack(leaves), *results))


@functools.cache
def _batch(method):
    return jax.jit(jax.vmap(lambda key, problem: ruq.estimate(key, problem, METHODS[method])))


@functools.cache
def batch(method, *runs):
    """Runs under ``jit`` and ``vmap``, one for each ``(case, seed)``."""
    problems = [case(name, 1.0, switched) for name, _ in runs]
    keys = jax.vmap(jax.random.key)(np.array([seed for _, seed in runs], np.uint32))
    return jax.device_get(_batch(method)(keys, jax.tree.map(lambda *leaves: np.stack(leaves), *problems)))


def row(results, index):
    return jax.tree.map(lambda leaf: leaf[index], results)


def _below_capacity(x):
    return x["capacity"] - x["u"][0] - x["u"][1]


def _unless_impossible(x):
    return x["slack"] + x["u"][1] ** 2


def measured(values, stds, capacity, slack=-1e3):
    """A thousand readings of u[0], and an inequality met everywhere, or with ``slack`` > 0 nowhere."""
    problem = ruq.Problem(_inputs(capacity=capacity, slack=slack), _below_capacity)
    return problem.observe(
        ruq.Measurement("u[0]", value=values, std=stds), ruq.Inequality(_unless_impossible)
    )


def conjugate(values, stds, capacity):
    """The exact Pf and log evidence of ``measured``."""
    precision, pull = 1 + np.sum(stds**-2), np.sum(values / stds**2)
    misfit = np.sum((values / stds) ** 2) - pull**2 / precision
    log_evidence = -(misfit + np.log(precision) + np.sum(np.log(2 * np.pi * stds**2))) / 2
    return math.erfc((capacity - pull / precision) / math.sqrt(2 + 2 / precision)) / 2, log_evidence


def one_reading(value, std):
    """Values and errors of a thousand readings, of which all but the first say nothing."""
    return np.r_[value, np.zeros(999)], np.r_[std, np.full(999, 1e6)]


def is_right(result, reference):
    """Whether a run says ok and holds the reference at 99.9 %; FORM and SORM must come within a tenth.

    A wide interval holds anything, so the COV is bounded too: by the target, or else by a tenth for each order of
    magnitude of Pf and one more, which subset simulation, the least precise method, keeps.
    """
    if isinstance(result.method, ruq.FORM):
        return bool(result.ok) and abs(math.exp(result.log_pf) / reference - 1) < 0.1
    low, high = result.interval(0.999)
    target = getattr(result.method, "target_cov", None)
    largest_cov = 1.5 * target if target else 0.1 * (1 - math.log10(reference))
    if isinstance(result.method, ruq.BUS):  # Each level that the data take is another order of magnitude.
        largest_cov = max(largest_cov, 0.1 * (1 + result.levels))
    return (
        bool(result.ok) and result.cov <= largest_cov and low * (1 - 1e-5) <= reference <= high * (1 + 1e-5)
    )


def assert_mostly(holds, results):
    """Two of three runs must pass. At 99.9 % each, that is a false alarm in 300,000 tests."""
    seen, passed = [], 0
    for result in results:
        seen.append(result)
        passed += bool(holds(result))
        if passed == 2:
            return
    raise AssertionError("\n\n".join(map(repr, seen)))


def three_runs(method, problem):
    return (run(method, problem, seed) for seed in range(3))
