"""The other tests switch XLA's optimiser off. This one runs each method as users do, in a process of its own."""

import functools
import json
import os
import subprocess
import sys

import pytest
from scipy import stats

SCRIPT = """
import json, sys, jax, numpy as np, ruq_jax as ruq
entry = ruq.catalog.get("parabola")
for name in sys.argv[1:]:
    results = [ruq.estimate(jax.random.key(seed), entry.problem, getattr(ruq, name)()) for seed in range(40)]
    errors = [float(result.pf) / entry.reference - 1 for result in results]
    print(json.dumps([name, errors, all(result.ok for result in results)]))
"""
# The most that each method's RMSE may be at its default settings: half as much again as its target or its theory.
RMSE = {
    "Auto": 0.03,
    "RUSAIS": 0.075,
    "MonteCarlo": 0.09,
    "FORM": 0.1,
    "SORM": 0.02,
    "ImportanceSampling": 0.04,
    "SubsetSimulation": 0.35,
    "BUS": 0.35,
    "CrossEntropy": 0.2,
    "ImprovedCrossEntropy": 0.15,
    "SIS": 0.25,
}


ALWAYS = ("Auto", "RUSAIS", "SubsetSimulation")


@functools.cache
def runs(names):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "JAX_"))}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT, *names], env=environment, text=True)
    return {name: rest for name, *rest in map(json.loads, printed.splitlines())}


@pytest.mark.parametrize(
    "method", [name if name in ALWAYS else pytest.param(name, marks=pytest.mark.slow) for name in RMSE]
)
def test_a_method_is_accurate_with_the_optimiser_on(method):
    errors, all_ok = runs(ALWAYS if method in ALWAYS else tuple(name for name in RMSE if name not in ALWAYS))[
        method
    ]
    assert all_ok and sum(error**2 for error in errors) / len(errors) < RMSE[method] ** 2
    if method not in ("FORM", "SORM"):
        assert abs(stats.tmean(errors)) < 4 * stats.sem(errors)
