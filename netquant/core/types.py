"""Shared type names, and small conversions that need no compiler."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# A record is one element of a structured array: a mutable struct that kernels receive by reference.
Record: TypeAlias = Any

# A layout lists the names and types of a record's fields.
Layout: TypeAlias = np.dtype[Any]

# This is a table on its way to or from a file or a socket.
Json: TypeAlias = dict[str, Any]

NS = 10**9  # There are so many nanoseconds in a second.


def nanoseconds(seconds: float) -> int:
    """Return a time in whole nanoseconds."""
    return round(seconds * NS)


def byte_count(bits: int) -> int:
    """Return the number of bytes that hold so many bits."""
    return (bits + 7) // 8


def length(vector: Array) -> float:
    """Return the Euclidean length of a vector, without overflow or underflow."""
    return float(np.hypot.reduce(vector, initial=0.0))


def round_up(value: float) -> float:
    """Round a positive number up to three significant digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / unit) * unit:.3g}")
