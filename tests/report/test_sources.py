"""The report shows the code that ran, and no other."""

import functools
import runpy

import jax
import pytest

from ruq_jax.report.sources import Sources, name_of, source_of

MODEL = """
import jax.numpy as jnp
import numpy as np

LIMIT = 50.0
TOKEN = "not for the report"
TABLE = np.arange(100.0)
UNUSED = 7.0


def stress(x, factor=1.5):
    return factor * jnp.interp(x["S"], TABLE, TABLE) * len(TOKEN)


class Bar:
    def __init__(self):
        self.area = 314.0

    def __call__(self, x):
        return stress(x) / self.area


def margin(x):
    return LIMIT - stress(x)


pair = [lambda x: x["R"] - 1, lambda x: (
    x["R"] - 2 if x else 3
)]
curried = lambda a: lambda x: x["R"] - a
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    return runpy.run_path(str(tmp_path / "model.py"))


def test_each_of_several_lambdas_on_a_line_has_its_own_text(model):
    assert list(map(name_of, model["pair"])) == [
        'lambda x: x["R"] - 1',
        'lambda x: (\n    x["R"] - 2 if x else 3\n)',
    ]
    assert name_of(model["curried"](1)) == 'lambda x: x["R"] - a'
    assert name_of(model["curried"]) == 'lambda a: lambda x: x["R"] - a'


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit, functools.partial])
def test_helpers_and_numbers_are_listed_but_no_text_that_they_read(model, wrap, tmp_path):
    sources = Sources(wrap(model["margin"]), model["curried"](4.5))
    (listing,) = sources.blocks("")
    for words in (
        "LIMIT = 50.0",
        "a = 4.5",
        "float64[100] from 0 to 99",
        "# model.py, line 11\ndef stress(x",
    ):
        assert words in listing.text
    assert "not for the report" not in listing.text and "UNUSED" not in listing.text
    assert sources.files == [tmp_path / "model.py"]


@pytest.mark.parametrize(
    ("old", "new"), [("LIMIT - stress", "LIMIT + stress"), ("\nLIMIT", "\n\nLIMIT"), (":", "")]
)
def test_the_text_of_an_edited_file_is_not_passed_off_as_the_code_that_ran(model, tmp_path, old, new):
    assert source_of(model["margin"]) == "def margin(x):\n    return LIMIT - stress(x)"
    (tmp_path / "model.py").write_text(MODEL.replace(old, new) + "\n")
    assert source_of(model["margin"]) is None
    assert "has been edited" in Sources(model["margin"]).blocks("")[0].text


def test_a_callable_object_gives_its_methods_and_its_numbers(model):
    (listing,) = Sources(model["Bar"]()).blocks("")
    assert (
        "self.area = 314.0" in listing.text
        and "def __call__" in listing.text
        and "def stress" in listing.text
    )
