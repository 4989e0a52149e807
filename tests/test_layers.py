"""Imports point down the layers only, and no package uses another's private names."""

import ast
import functools
import pathlib
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parent.parent
SOURCES = sorted((ROOT / "ruq_jax").rglob("*.py"))
LAYERS = [
    {"gaps"},
    {"tree", "version", "tuning", "atomic"},
    {"compilation"},
    {"inputs"},
    {"solvers", "spectra"},
    {"problem"},
    {"densities"},
    {"results"},
    {"driver"},
    {"coordinates"},
    {"search"},
    {"markov"},
    {"importance"},
    {"checks"},
    {"surrogates"},
    {"methods"},
    {"derivatives"},
    {"request_checks"},
    {"estimate"},
    {"storage"},
    {"scheduling"},
    {"catalog"},
    {"studies", "parts"},
    {"planning"},
    {"io"},
    {"plots"},
    {"report"},
    {"cli"},
    {"__init__", "__main__"},
]
each_source = pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ROOT)))


@functools.cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text())))


def package_of(path):
    return path.relative_to(ROOT / "ruq_jax").parts[0].removesuffix(".py")


def imported_names(path):
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer(package):
    (height,) = [height for height, names in enumerate(LAYERS) if package in names]
    return height


@each_source
def test_a_module_imports_only_from_its_own_package_and_from_below(path):
    own = package_of(path)
    for top, package, *_ in (name.split(".") + [""] for name in imported_names(path)):
        if top == "ruq_jax" and package != own:
            assert layer(package) < layer(own) or layer(own) == 0 == layer(package), (
                f"{own} imports {package}"
            )


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


@functools.cache
def private_definitions(package):
    """The private names that a package gives to its functions, classes, variables and attributes."""
    names = set()
    for node in (node for path in SOURCES if package_of(path) == package for node in nodes(path)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names.add(node.attr)
    return set(filter(is_private, names))


@each_source
def test_a_module_uses_no_private_name_of_another_package(path):
    own = package_of(path)
    others = {name for package in set.union(*LAYERS) - {own} for name in private_definitions(package)}
    used = {node.attr for node in nodes(path) if isinstance(node, ast.Attribute)}
    used |= {node.arg for node in nodes(path) if isinstance(node, ast.keyword)}
    assert not used & (others - private_definitions(own))
    assert not [name for name in imported_names(path) if is_private(name.rpartition(".")[2])]


def test_the_kernels_know_nothing_of_the_library():
    modules = [module for path in (ROOT / "kernels").rglob("*.py") for module in imported_names(path)]
    assert modules and not [module for module in modules if module.startswith("ruq_jax")]


def test_importing_changes_no_setting_and_starts_no_device():
    script = (
        "import jax, sys; before = dict(jax.config.values); import ruq_jax;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'numpyro', 'matplotlib', 'pandas', 'optax', 'scipy.special'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
