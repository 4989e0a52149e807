"""A journal answers only for the solver that wrote it."""

import functools
import math
import subprocess
import sys
import types

import numpy as np
import pytest

import ruq_jax as ruq

SOURCE = """
import math, numpy as np
E = 210.0
TABLE = np.ones(3000)
SETTINGS = {"mesh": 4}
def helper(a):
    return a * E + TABLE.sum()
def solve(x, factor=1.0):
    return {"g": factor * helper(x["a"]) / SETTINGS["mesh"] + math.pi * (x["a"] in {1.5, "b", "c"})}
"""


def solver_from(source):
    variables = {"__name__": "solver"}
    exec(source, variables)
    return variables["solve"]


def write(path, solver, **settings):
    return ruq.BlackBox(solver, ["g"], journal=path, **settings)({"a": 1.0})["g"]


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, x):
        return {"g": self.factor * x["a"]}


def scaled(factor, x):
    return {"g": factor * x["a"]}


def closure(factor):
    return lambda x: scaled(factor, x)


def through_a_module(factor):
    helpers = types.ModuleType("helpers")
    helpers.factor = factor
    return lambda x: {"g": helpers.factor * x["a"]}


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("/ SETTINGS", "* SETTINGS", "its code"),
        ("a * E +", "a * E -", "`helper`"),
        ("210.0", "70.0", "`E`"),
        ("np.ones(3000)", "np.r_[np.ones(1500), 2, np.ones(1499)]", "`TABLE`"),
        ('"mesh": 4', '"mesh": 8', "`SETTINGS`"),
        ("factor=1.0", "factor=2.0", "`defaults`"),
    ],
)
def test_an_edited_solver_is_refused_with_the_part_that_differs(tmp_path, old, new, part):
    write(path := tmp_path / "journal", solver_from(SOURCE))
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another solver, which differs in {part}.*accept_changed_solver"):
        write(path, solver_from(SOURCE.replace(old, new)))
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "make",
    [Scaled, closure, through_a_module, lambda k: functools.partial(scaled, k), lambda k: Scaled(k).__call__],
)
def test_the_values_inside_a_callable_count(tmp_path, make):
    assert write(path := tmp_path / "journal", make(2.0)) == write(path, make(2.0)) == 2
    with pytest.raises(ValueError, match="another solver"):
        write(path, make(3.0))


def test_comments_docstrings_and_another_process_do_not_count(tmp_path):
    script = f"{SOURCE}import sys, ruq_jax\nruq_jax.BlackBox(solve, ['g'], journal=sys.argv[1])({{'a': 1.0}})"
    subprocess.run([sys.executable, "-c", script, path := tmp_path / "journal"], check=True)
    commented = SOURCE.replace("    return a", '    """The stiffness."""\n    # In GPa.\n    return a')
    assert "1 points known" in repr(ruq.BlackBox(solver_from(commented), ["g"], journal=path))


def test_a_counter_that_the_solver_keeps_does_not_count(tmp_path):
    calls = []

    def solve(x):
        calls.append(x)
        return {"g": math.sqrt(x["a"])}

    for spot_check, count in ((True, 1), (False, 1), (True, 2)):
        write(tmp_path / "journal", solve, spot_check=spot_check)
        assert len(calls) == count


def test_a_change_can_be_accepted_once(tmp_path):
    write(path := tmp_path / "journal", closure(np.float64(2)))
    with pytest.warns(UserWarning, match="now belongs to the changed solver"):
        assert write(path, closure(3.0), accept_changed_solver=True) == 2
    with pytest.warns(UserWarning, match="g was 2 and is now 3. They are used because of an earlier accept"):
        assert write(path, closure(3.0)) == 2
