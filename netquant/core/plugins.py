"""Users' classes: finding them by import path, and describing their failures."""

import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from netquant.core.errors import InputError
from netquant.core.types import Array


@dataclass(frozen=True)
class Context:
    """The first argument of a plug-in's constructor."""

    rng: np.random.Generator
    period: float
    bits: int | None = None
    K: Array | None = None
    P: Array | None = None
    reference: Callable[[float], Array] | None = None


def load_class(path: str, folders: Sequence[Path]) -> type:
    """Import "module:Class", looking in `folders` first."""
    module, _, name = path.partition(":") if ":" in path else path.rpartition(".")
    if not module or not name:
        raise InputError(f'"{path}" is not an import path; write "module:Class"')
    sys.path[:0] = [str(folder) for folder in folders if str(folder) not in sys.path]
    importlib.invalidate_caches()
    try:
        found = getattr(importlib.import_module(module), name, None)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise InputError(f"no module {module}; put it beside the scenario, or install it") from None
        raise InputError(describe_failure(path, error)) from error
    if found is None and module == "__main__":
        raise InputError(f"{name} was an object in a Python program; give it again there, or put a class in a module")
    if not isinstance(found, type):
        raise InputError(f"the module {module} has no class {name}")
    return found


def construct(kind: Callable[..., Any], context: Context, options: Mapping[str, Any]) -> Any:
    """A class that takes nothing, or only its options, gets no context."""
    try:
        first = next(iter(inspect.signature(kind).parameters.values()), None)
    except ValueError:  # a compiled class
        return kind(context, **options)
    is_option = first is not None and (first.name in options or first.kind in (first.KEYWORD_ONLY, first.VAR_KEYWORD))
    is_setting = (
        first is not None and first.default is not first.empty and first.default is not None and first.name != "context"
    )
    return kind(**options) if first is None or is_option or is_setting else kind(context, **options)


def describe_failure(path: str, error: BaseException) -> str:
    return f"the plug-in {path} raised an exception:\n" + "".join(traceback.format_exception(error)).rstrip()
