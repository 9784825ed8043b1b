"""A plug-in's options on the wire, where they must keep their types, or the two engines would differ.

Plain data goes as it is. Anything else goes as {TAG: [type, content]}, and nothing that is read is ever run.
"""

from collections.abc import Mapping
from datetime import date, datetime, time
from pathlib import Path, PurePath
from typing import Any

import numpy as np

TAG = "netquant type"
_COLLECTIONS = {kind.__name__: kind for kind in (tuple, set, frozenset)}


def options_to_wire(value: Any) -> Any:
    """Raises TypeError for what only code could bring back."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufcSU":
        shape = list(value.shape) if isinstance(value, np.ndarray) else None
        return {TAG: ["array", [value.dtype.str, shape, value.tobytes()]]}
    if (
        value is None
        or isinstance(value, str | bytes | float)
        or (isinstance(value, int) and -(2**63) <= value < 2**64)
    ):
        return value
    if isinstance(value, int | complex | PurePath):
        kind = "int" if isinstance(value, int) else "complex" if isinstance(value, complex) else "path"
        return {TAG: [kind, hex(value) if isinstance(value, int) else str(value)]}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value) and TAG not in value:
            return {key: options_to_wire(item) for key, item in value.items()}
        return {TAG: ["dict", [options_to_wire(list(pair)) for pair in value.items()]]}
    if isinstance(value, list) or type(value) in _COLLECTIONS.values():
        items = [options_to_wire(item) for item in value]
        return items if isinstance(value, list) else {TAG: [type(value).__name__, items]}
    if isinstance(value, date | time):  # from TOML
        return {TAG: [type(value).__name__, value.isoformat()]}
    raise TypeError(f"an option of type {type(value).__name__} cannot reach another process")


def options_from_wire(value: Any) -> Any:
    if isinstance(value, list):
        return [options_from_wire(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    if TAG not in value:
        return {key: options_from_wire(item) for key, item in value.items()}
    kind, content = value[TAG]
    if kind == "array":
        array = np.frombuffer(content[2], content[0]).copy()
        return array[0] if content[1] is None else array.reshape(content[1])
    readers: dict[str, Any] = _COLLECTIONS | {
        "dict": dict,
        "int": lambda text: int(text, 16),
        "complex": complex,
        "path": Path,
    }
    readers |= {own.__name__: own.fromisoformat for own in (date, time, datetime)}
    return readers[kind](options_from_wire(content))
