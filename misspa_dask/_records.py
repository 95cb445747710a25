"""Plain-data classes that can be stored without pickle.

A record is a dataclass of scalars, arrays, lists, tuples, string-keyed dicts and other records.
Its registered name and its field names are part of the model and checkpoint formats: a new field
needs a default, and any other change needs a migration.
"""

import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from typing import IO, Any, TypeVar

import numpy as np

_Class = TypeVar("_Class", bound=type)
_Builder = TypeVar("_Builder", bound=Callable[..., Any])
_BUILDERS: dict[str, Callable[..., Any]] = {}
_NAMES: dict[type, str] = {}


def record(name: str) -> Callable[[_Class], _Class]:
    """Register a dataclass under the name by which stored files know it."""

    def register(cls: _Class) -> _Class:
        _BUILDERS[name], _NAMES[cls] = cls, name
        return cls

    return register


def migration(name: str) -> Callable[[_Builder], _Builder]:
    """Register a function that takes the fields of an earlier format's record, and builds today's."""

    def register(build: _Builder) -> _Builder:
        _BUILDERS[name] = build
        return build

    return register


def encode(value: Any) -> tuple[Any, dict[str, np.ndarray]]:
    """Split a value into a tree of strict JSON and the arrays to which the tree refers."""
    arrays: dict[str, np.ndarray] = {}
    keys: dict[int, str] = {}

    def walk(item: Any) -> Any:
        if isinstance(item, np.generic):
            item = item.item()
        if isinstance(item, float) and not math.isfinite(item):
            return {"float": repr(item)}
        if item is None or isinstance(item, bool | int | float | str):
            return item
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            key = keys.setdefault(id(item), str(len(arrays)))
            arrays[key] = item
            return {"array": key}
        if isinstance(item, list):
            return [walk(part) for part in item]
        if isinstance(item, tuple):
            return {"tuple": [walk(part) for part in item]}
        if isinstance(item, dict):
            return {"dict": {key: walk(part) for key, part in item.items()}}
        if type(item) in _NAMES:
            fields = {field.name: walk(getattr(item, field.name)) for field in dataclasses.fields(item)}
            return {"record": _NAMES[type(item)], "fields": fields}
        raise TypeError(f"A {type(item).__name__} cannot be stored.")

    return walk(value), arrays


def decode(tree: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Invert `encode`. A damaged tree raises KeyError, TypeError or ValueError."""
    if isinstance(tree, list):
        return [decode(part, arrays) for part in tree]
    if not isinstance(tree, dict):
        return tree
    if "float" in tree:
        return float(tree["float"])
    if "array" in tree:
        return arrays[tree["array"]]
    if "tuple" in tree:
        return tuple(decode(tree["tuple"], arrays))
    if "dict" in tree:
        return {key: decode(part, arrays) for key, part in dict(tree["dict"]).items()}
    fields = {key: decode(part, arrays) for key, part in dict(tree["fields"]).items()}
    return _BUILDERS[tree["record"]](**fields)


def dump(value: Any, file: IO[bytes]) -> None:
    """Write a value as one NumPy archive, which has a checksum for each array."""
    tree, arrays = encode(value)
    arrays["tree"] = np.frombuffer(json.dumps(tree).encode(), np.uint8)
    np.savez(file, **arrays)  # type: ignore[arg-type]


def load(file: IO[bytes]) -> Any:
    with np.load(file, allow_pickle=False) as archive:
        # Each array is read once, so that those which a record shares stay shared.
        arrays = dict(archive)
    return decode(json.loads(arrays["tree"].tobytes()), arrays)
