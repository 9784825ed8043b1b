"""Shared type names, and small conversions that need no compiler."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# One element of a structured array: a mutable struct that kernels receive by reference.
Record: TypeAlias = Any

Layout: TypeAlias = np.dtype[Any]

# A table on its way to or from a file or a socket.
Json: TypeAlias = dict[str, Any]

NS = 10**9


def nanoseconds(seconds: float) -> int:
    return round(seconds * NS)


def byte_count(bits: int) -> int:
    return (bits + 7) // 8


def length(vector: Array) -> float:
    """Euclidean length that neither overflows nor underflows."""
    return float(np.hypot.reduce(vector, initial=0.0))


def round_up(value: float) -> float:
    """To three digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / unit) * unit:.3g}")
