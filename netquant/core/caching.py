"""Caches for functions of arrays and settings, which Python cannot hash by their content."""

import dataclasses
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar, cast

import cachetools
import numpy as np
from pydantic import BaseModel

Function = TypeVar("Function", bound=Callable[..., Any])

_MAX_ENTRIES = 512  # This bounds the memory of each cache in a long sweep.


def content_key(*values: Any) -> Hashable:
    """Return a key that is equal for values of equal content."""
    return tuple(map(_hashable, values))


def _hashable(value: Any) -> Hashable:
    if value is None or isinstance(value, (str, int, float)):
        return value
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, BaseModel) or dataclasses.is_dataclass(value):
        return type(value).__name__, content_key(*vars(value).values())
    if isinstance(value, Mapping):
        return content_key(*value.items())
    if isinstance(value, list | tuple):
        return content_key(*value)
    return repr(value)


def cached(function: Function) -> Function:
    """Cache a function's results by the content of its arguments, which must be positional."""
    decorator = cachetools.cached(cachetools.LRUCache(_MAX_ENTRIES), key=content_key, lock=threading.Lock())
    return cast(Function, decorator(function))
