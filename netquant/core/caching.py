"""Caches for functions of arrays and settings, which Python cannot hash by their content."""

import dataclasses
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar, cast

import cachetools
import numpy as np
from pydantic import BaseModel

Function = TypeVar("Function", bound=Callable[..., Any])

_ENTRIES = 128
_PLAIN = (str, int, float)


def content_key(*values: Any) -> Hashable:
    return tuple(map(_content, values))


def _content(value: Any) -> Hashable:
    if value is None or isinstance(value, _PLAIN):
        return value
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, BaseModel) or dataclasses.is_dataclass(value):
        return type(value).__name__, content_key(*vars(value).values())
    if isinstance(value, Mapping):
        return content_key(*value.items())
    return content_key(*value) if isinstance(value, list | tuple) else repr(value)


def cached(function: Function) -> Function:
    """For positional arguments only."""
    decorator = cachetools.cached(cachetools.LRUCache(_ENTRIES), key=content_key, lock=threading.Lock())
    return cast(Function, decorator(function))
