"""The exported inputs, and the methods that users call on them, describe every argument and have an example."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import pytest

import ruq_jax as ruq

METHODS = re.compile(r"from_\w+|fit|cdf|quantile|to_physical|to_standard|standard_normal")
EXPORTS = [getattr(module, name) for module in (ruq, ruq.spectra) for name in module.__all__]
CLASSES = [one for one in EXPORTS if getattr(one, "__module__", "").startswith("ruq_jax.inputs.")]
CALLABLES = {
    one.__qualname__: one
    for cls in CLASSES
    for one in (cls, *(getattr(cls, name) for name in dir(cls) if METHODS.fullmatch(name)))
}


@pytest.mark.parametrize("name", CALLABLES)
def test_every_argument_is_described_and_the_example_holds(name):
    text = inspect.getdoc(CALLABLES[name])
    arguments = set(inspect.signature(CALLABLES[name]).parameters) - {"self"}
    assert set(re.findall(r"^    (\w+): ", text, re.MULTILINE)) == arguments
    example = doctest.DocTestParser().get_doctest(text, {"ruq": ruq, "jax": jax, "jnp": jnp}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
