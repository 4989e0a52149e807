"""Rare failure probabilities, updated with measurements, thousands at once."""

import importlib
import pathlib
import re
from typing import Any

from ruq_jax.version import __version__ as __version__


def __getattr__(name: str) -> Any:
    """Scaffolding until the list of exports is settled: find a public name wherever it is defined."""
    root = pathlib.Path(__file__).parent
    if (root / name / "__init__.py").exists() or (root / f"{name}.py").exists():
        return importlib.import_module(f"ruq_jax.{name}")
    for path in sorted(root.rglob("*.py")):
        if name[0] != "_" and re.search(rf"^(class|def) {name}\b", path.read_text(), re.MULTILINE):
            module = ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
            return getattr(importlib.import_module(module), name)
    raise AttributeError(name)
