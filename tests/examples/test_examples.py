"""The worked examples give their known answers."""

import json
import pathlib
import runpy
import shutil

import jax
import numpy as np
import pytest
from scipy import special, stats

import ruq_jax as ruq
from ruq_jax.cli import main
from tests.support.methods import is_right

EXAMPLES = pathlib.Path(__file__).parents[2] / "examples"
KEY = jax.random.key(0)


def compliance(modulus, height):
    """Of a Timoshenko cantilever's tip, for a Poisson's ratio of 0."""
    return (4 * 2000**3 / height**3 + 2.4 * 2000 / height) / (60 * modulus)


def exact_cantilever(reading=None):
    u, weights = special.roots_hermitenorm(200)
    spread = np.sqrt(np.log1p(0.06**2))
    tip = compliance(210e3 * np.exp(spread * u[:, None] - spread**2 / 2), 100 + 3 * u)
    weights = np.outer(weights, weights) * (
        1 if reading is None else stats.norm.pdf(reading, 1000 * tip, 0.05)
    )
    scale = 500 * np.sqrt(6) / np.pi
    return np.sum(weights * stats.gumbel_r.sf(20 / tip, 4000 - np.euler_gamma * scale, scale)) / weights.sum()


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed.")
def test_calculix_gives_the_failure_probability_of_beam_theory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(EXAMPLES / "cantilever" / "cantilever.py"))
    outputs = example["command"]({"E": 2e5, "height": 97.0, "load": 7000.0})
    assert outputs["deflection"] == pytest.approx(7000 * compliance(2e5, 97), rel=4e-4)
    problem = example["problem"]
    prior = ruq.estimate(KEY, problem, ruq.ActiveLearning())
    assert is_right(prior, exact_cantilever()) and prior.calls <= 100
    tested = problem.observe(ruq.read_measurements(EXAMPLES / "cantilever" / "load_test.csv", problem))
    posterior = ruq.estimate(KEY, tested, ruq.ActiveLearning(), prior)
    assert is_right(posterior, exact_cantilever(2.85)) and posterior.calls <= 100


@pytest.mark.slow
def test_the_tutorials_command_finds_the_year_and_writes_its_report(tmp_path, monkeypatch, capsys):
    shutil.copytree(EXAMPLES / "fatigue", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ruq_jax.cli.enable_cache", lambda *_: None)  # The run's shared cache stays.
    tutorial = (EXAMPLES.parent / "docs" / "tutorial.md").read_text()
    assert (tmp_path / "crack.py").read_text() in tutorial
    assert len((tmp_path / "crack.py").read_text().splitlines()) <= 30
    command = tutorial.partition("\nruq run ")[2].partition("```")[0].replace("\\\n", "").split()
    assert main(["run", *command, "--json"]) == 0
    conclusion = json.loads(capsys.readouterr().out)["conclusion"]
    assert (conclusion["verdict"], conclusion["met_until"]) == ("missed", 35)
    assert "met up to t = 35" in (tmp_path / "report.html").read_text()
