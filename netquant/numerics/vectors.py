"""The little linear algebra that kernels need."""

import math

from netquant.core.types import Array
from netquant.jit.kernels import kernel

# A sum of squares between these has lost nothing to underflow or overflow.
_SMALLEST_SAFE_SQUARE, _LARGEST_SAFE_SQUARE = 1e-280, 1e280


@kernel
def multiply(matrix: Array, vector: Array, rows: int, columns: int, out: Array) -> None:
    """Set out[:rows] = matrix[:rows, :columns] @ vector[:columns]. `out` must not be `vector`."""
    for i in range(rows):
        total = 0.0
        for j in range(columns):
            total += matrix[i, j] * vector[j]
        out[i] = total


@kernel
def magnitude(vector: Array, size: int) -> float:
    """Return the Euclidean length of vector[:size], without overflow or underflow."""
    if size == 1:
        return float(abs(vector[0]))
    square = 0.0
    for i in range(size):
        square += vector[i] * vector[i]
    if _SMALLEST_SAFE_SQUARE < square < _LARGEST_SAFE_SQUARE:
        return math.sqrt(square)
    length = 0.0
    for i in range(size):
        if vector[i] != 0.0:
            length = math.hypot(length, vector[i])
    return length
