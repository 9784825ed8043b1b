"""Puts a plug-in's options on the wire. They must keep their types there, or the two engines would differ.

Plain data goes as it is. Anything else goes as {TAG: [type, content]}, and nothing that is read is ever run.
"""

from collections.abc import Callable, Mapping
from datetime import date, datetime, time
from pathlib import Path, PurePath
from typing import Any

import numpy as np

TAG = "netquant type"

_READERS: dict[str, Callable[[Any], Any]] = {
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
    "dict": dict,
    "int": lambda text: int(text, 16),
    "complex": complex,
    "path": Path,
    "date": date.fromisoformat,
    "time": time.fromisoformat,
    "datetime": datetime.fromisoformat,
}


def options_to_wire(value: Any) -> Any:
    """Return a value in a form that msgpack can carry. Raise TypeError for what only code could bring back."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufcSU":
        shape = list(value.shape) if isinstance(value, np.ndarray) else None
        return {TAG: ["array", [value.dtype.str, shape, value.tobytes()]]}
    if value is None or isinstance(value, str | bytes | float):
        return value
    if isinstance(value, int):
        fits_msgpack = -(2**63) <= value < 2**64
        return value if fits_msgpack else {TAG: ["int", hex(value)]}
    if isinstance(value, complex):
        return {TAG: ["complex", str(value)]}
    if isinstance(value, PurePath):
        return {TAG: ["path", str(value)]}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value) and TAG not in value:
            return {key: options_to_wire(item) for key, item in value.items()}
        return {TAG: ["dict", [options_to_wire(list(pair)) for pair in value.items()]]}
    if isinstance(value, list):
        return [options_to_wire(item) for item in value]
    if type(value) in (tuple, set, frozenset):
        return {TAG: [type(value).__name__, options_to_wire(list(value))]}
    if isinstance(value, date | time):  # TOML has these.
        return {TAG: [type(value).__name__, value.isoformat()]}
    raise TypeError(f"an option of type {type(value).__name__} cannot reach another process")


def options_from_wire(value: Any) -> Any:
    """Return the value that `options_to_wire` was given."""
    if isinstance(value, list):
        return [options_from_wire(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    if TAG not in value:
        return {key: options_from_wire(item) for key, item in value.items()}
    type_name, content = value[TAG]
    if type_name == "array":
        dtype, shape, data = content
        array = np.frombuffer(data, dtype).copy()
        return array[0] if shape is None else array.reshape(shape)
    return _READERS[type_name](options_from_wire(content))
