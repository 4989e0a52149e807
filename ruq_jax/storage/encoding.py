"""The library's results and settings as JSON and arrays, and back. Reading builds only the classes listed here."""

import collections
import dataclasses
import functools
import importlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ruq_jax.tree import Node

# The names are stored in files and never change. A class may move or be renamed, if its entry follows it.
METHODS = {
    "Auto": "ruq_jax.methods.auto.method:Auto",
    "RUSAIS": "ruq_jax.methods.ru_sais.method:RUSAIS",
    "MonteCarlo": "ruq_jax.methods.monte_carlo:MonteCarlo",
    "SubsetSimulation": "ruq_jax.methods.subset:SubsetSimulation",
    "BUS": "ruq_jax.methods.subset:BUS",
    "CrossEntropy": "ruq_jax.methods.cross_entropy:CrossEntropy",
    "ImprovedCrossEntropy": "ruq_jax.methods.cross_entropy:ImprovedCrossEntropy",
    "SIS": "ruq_jax.methods.sis:SIS",
    "ImportanceSampling": "ruq_jax.methods.importance_sampling:ImportanceSampling",
    "FORM": "ruq_jax.methods.form.method:FORM",
    "SORM": "ruq_jax.methods.form.sorm:SORM",
    "ActiveLearning": "ruq_jax.methods.active_learning.method:ActiveLearning",
    "SequentialMonteCarlo": "ruq_jax.methods.sequential.method:SequentialMonteCarlo",
    "LineSampling": "ruq_jax.methods.lines.line_sampling:LineSampling",
    "DirectionalSampling": "ruq_jax.methods.lines.directional:DirectionalSampling",
}
PARTS = {
    "Gaussian": "ruq_jax.densities.gaussian:Gaussian",
    "GaussianMixture": "ruq_jax.densities.gaussian:GaussianMixture",
    "VonMisesFisherMixture": "ruq_jax.densities.von_mises_fisher:VonMisesFisherMixture",
    "ConditionalSampling": "ruq_jax.methods.sis:ConditionalSampling",
    "OutsideSphere": "ruq_jax.densities.fixed:OutsideSphere",
    "CustomProposal": "ruq_jax.densities.fixed:CustomProposal",
}
CLASSES = {
    "Result": "ruq_jax.results.result:Result",
    "Samples": "ruq_jax.results.result:Samples",
    "Proposals": "ruq_jax.results.proposals:Proposals",
    "Whitening": "ruq_jax.densities.whitening:Whitening",
    "Level": "ruq_jax.results.result:Level",
    "Scatter": "ruq_jax.results.intervals:ErrorTerms",
    "ConflictTable": "ruq_jax.results.conflicts:ConflictTable",
    "Quantity": "ruq_jax.results.conflicts:Quantity",
    "Mixture": "ruq_kernels.mixture:Mixture",
    "Study": "ruq_jax.studies.study:Study",
    "Comparison": "ruq_jax.studies.comparison:Comparison",
    "Sensitivity": "ruq_jax.studies.sensitivity:Sensitivity",
    "Design": "ruq_jax.studies.design:Design",
    "Calibration": "ruq_jax.studies.calibration:Calibration",
    "DesignValues": "ruq_jax.results.design_values:DesignValues",
    "Conditional": "ruq_jax.studies.conditioning.result:Conditional",
    "Lifetime": "ruq_jax.studies.service_life.result:Lifetime",
    "Curve": "ruq_jax.studies.service_life.result:Curve",
    "Exceedance": "ruq_jax.studies.tails.curve:Exceedance",
    "WeightedValues": "ruq_jax.studies.tails.distribution:WeightedValues",
    "Conflict": "ruq_jax.results.conflicts:Conflict",
    "Anchored": "ruq_jax.studies.conditioning.anchored:Anchored",
    "InitializedSIS": "ruq_jax.studies.conditioning.initialized_sis:InitializedSIS",
    "Plan": "ruq_jax.planning.result:Plan",
    "Policy": "ruq_jax.planning.policy:Policy",
    "BeliefGraph": "ruq_jax.planning.beliefs:Graph",
    "Gains": "ruq_jax.planning.values:Gains",
    "Adjustments": "ruq_jax.planning.policy:Adjustments",
    "PeriodicRule": "ruq_jax.planning.policy:PeriodicRule",
    "Action": "ruq_jax.planning.schedule:Action",
    "Finding": "ruq_jax.planning.schedule:Finding",
    **METHODS,
    **PARTS,
}
# Fields that files hold under another name than their class gives them.
_STORED_FIELDS = {
    "Result": {
        "key_data": "_key",
        "error_terms": "_scatter",
        "proposals": "_proposals",
        "interval_kind": "_interval_kind",
        "observation_count": "_observations",
    },
    "Conditional": {"key_data": "_key", "constants": "_constants"},
}
_NAMES = {place: name for name, place in CLASSES.items()}


class UnknownTypeError(Exception):
    """A file holds a kind of result that this version lacks."""


@dataclasses.dataclass(frozen=True, repr=False)
class Unsaved:
    """What stands in loaded settings for a user's function or object, since files hold no code."""

    name: str

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError(f"{self.name} was not saved with these settings. Build the method anew to run it.")

    def __repr__(self) -> str:
        return f"<{self.name}, not saved>"


def encode(value: Any, arrays: dict[str, np.ndarray], place: str = "") -> Any:
    """The JSON form of a tree. Its arrays go into ``arrays``, named after their place in it."""
    return _Encoder(arrays).encode(value, place, in_settings=False)


@dataclasses.dataclass
class _Encoder:
    arrays: dict[str, np.ndarray]

    def encode(self, value: Any, place: str, in_settings: bool) -> Any:
        if isinstance(value, np.generic) and (in_settings or isinstance(value, str)):
            value = value.item()
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self.array(value, place)
        if isinstance(value, float) and not math.isfinite(value):
            return {"kind": "float", "text": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, Unsaved):
            return {"kind": "unsaved", "name": value.name}
        if isinstance(value, Node) and stable_name(value):
            stored = _STORED_FIELDS.get(stable_name(value) or "", {})
            fields = {stored.get(name, name): item for name, item in vars(value).items()}
            return self.instance("node", value, fields, place, in_settings)
        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            return self.instance("record", value, value._asdict(), place, in_settings)
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            fields = {
                field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init
            }
            return self.instance("settings", value, fields, place, True)
        if isinstance(value, Mapping) and all(isinstance(name, str) for name in value):
            return {"kind": "dict", "fields": self.fields(value, place, in_settings)}
        if isinstance(value, tuple | list):
            items = self.fields(dict(enumerate(value)), place, in_settings).values()
            return {"kind": "tuple" if isinstance(value, tuple) else "list", "items": list(items)}
        if in_settings or callable(value):
            return {"kind": "unsaved", "name": getattr(value, "__qualname__", type(value).__name__)}
        raise TypeError(f"Cannot save the {type(value).__name__} at {place or 'the top'}.")

    def array(self, value: Any, place: str) -> dict[str, str]:
        # Users' names may hold anything, and an archive's members should be plain names.
        name = (
            "".join(c if c.isascii() and (c.isalnum() or c in "._") else "_" for c in place)[:200] or "array"
        )
        while name in self.arrays:
            name += "_"
        self.arrays[name] = np.asarray(value)
        return {"kind": "array", "name": name}

    def fields(self, fields: Mapping[Any, Any], place: str, in_settings: bool) -> dict[Any, Any]:
        prefix = f"{place}." if place else ""
        return {name: self.encode(item, f"{prefix}{name}", in_settings) for name, item in fields.items()}

    def instance(
        self, kind: str, value: Any, fields: Mapping[str, Any], place: str, in_settings: bool
    ) -> Any:
        name = stable_name(value)
        # A user's class is marked, so that it is never taken for a library class of the same name.
        own = {} if name or getattr(value, "_from_library", False) else {"foreign": True}
        return {
            "kind": kind,
            "type": name or type(value).__name__,
            **own,
            "fields": self.fields(fields, place, in_settings),
        }


def stable_name(value: Any) -> str | None:
    return _NAMES.get(f"{type(value).__module__}:{type(value).__qualname__}")


def listed_class(name: str) -> Any:
    module, attribute = CLASSES[name].split(":")
    return getattr(importlib.import_module(module), attribute)


def decode(form: Any, read_array: Callable[[str], np.ndarray]) -> Any:
    """The inverse of ``encode``."""
    if not isinstance(form, dict):
        return form
    kind = form["kind"]
    if kind == "array":
        return read_array(form["name"])
    if kind == "float":
        return float(form["text"])
    if kind == "unsaved":
        return Unsaved(form["name"])
    if kind in ("tuple", "list"):
        items = [decode(item, read_array) for item in form["items"]]
        return tuple(items) if kind == "tuple" else items
    fields = {name: decode(item, read_array) for name, item in form["fields"].items()}
    if kind == "dict":
        return fields
    name = form["type"]
    foreign = form.get("foreign", False)
    known = listed_class(name) if name in CLASSES and not foreign else None
    if kind == "node":
        return _node(name, known, fields)
    return _record(name, known, fields) if kind == "record" else _settings(name, known, fields, foreign)


def _node(name: str, known: Any, fields: dict[str, Any]) -> Node:
    if known is None or not issubclass(known, Node):
        raise UnknownTypeError(name)
    present_names = {stored: field for field, stored in _STORED_FIELDS.get(name, {}).items()}
    fields = {present_names.get(field, field): item for field, item in fields.items()}
    # A field that was added after the file was written takes the default that its class declares.
    declared = getattr(known, "__annotations__", {})
    defaults = {
        field: vars(known)[field] for field in declared if field in vars(known) and field != "static_fields"
    }
    if absent := {*declared, *known.static_fields} - {*fields, *defaults, "static_fields"}:
        raise KeyError(f"{name} lacks {', '.join(sorted(absent))}")
    node = object.__new__(known)
    vars(node).update(defaults | fields)
    return node


def _record(name: str, known: Any, fields: dict[str, Any]) -> tuple[Any, ...]:
    if known is None:
        return _record_class(name, tuple(fields))(**fields)
    return known(**{field: value for field, value in fields.items() if field in known._fields})


def _settings(name: str, known: Any, fields: dict[str, Any], foreign: bool) -> Any:
    """The real settings if this version accepts them; else a frozen stand-in with the same name and fields."""
    if known is not None:
        try:
            return known(**fields)
        except (TypeError, ValueError):
            pass
    return _settings_class(name, tuple(fields), foreign)(**fields)


@functools.cache
def _record_class(name: str, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(name, fields)


@functools.cache
def _settings_class(name: str, fields: tuple[str, ...], foreign: bool) -> Any:
    return dataclasses.make_dataclass(name, fields, frozen=True, namespace={"_from_library": not foreign})
