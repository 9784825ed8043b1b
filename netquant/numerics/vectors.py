"""The little linear algebra that kernels need."""

import math

import numpy as np

from netquant.core.types import Array
from netquant.jit.kernels import kernel


@kernel
def multiply(matrix: Array, vector: Array, rows: int, columns: int, out: Array) -> None:
    for i in range(rows):
        total = 0.0
        for j in range(columns):
            total += matrix[i, j] * vector[j]
        out[i] = total


@kernel
def magnitude(vector: Array, size: int) -> float:
    if size == 1:
        return float(abs(vector[0]))
    total = 0.0
    for i in range(size):
        total += vector[i] * vector[i]
    if 1e-280 < total < 1e280:
        return float(np.sqrt(total))
    total = 0.0
    for i in range(size):
        if vector[i] != 0.0:
            total = math.hypot(total, vector[i])
    return total
