"""Small matrix functions that the design and the analysis share."""

import numpy as np

from netquant.core.types import Array

TINY = 1e-300  # This stands in for a size of zero where that would be divided by.


def plus_transpose(M: Array) -> Array:
    """Return M + M', for one matrix or for each of a stack."""
    return np.asarray(M + M.mT)


def spectral_norm(M: Array) -> float:
    """Return the largest singular value of M."""
    return float(np.linalg.norm(M, 2))


def max_abs_eigenvalue(M: Array) -> float:
    """Return the spectral radius of the matrix M."""
    return float(np.abs(np.linalg.eigvals(M)).max())


def row_scaled_inverse(M: Array) -> Array:
    """Return the inverse of M, accurately even if its rows differ widely in size."""
    row_sizes = 2.0 ** np.round(np.log2(np.abs(M).max(axis=1)))  # Powers of two add no rounding error.
    return np.asarray(np.linalg.inv(M / row_sizes[:, None]) / row_sizes)


def column_scaled_inverse(M: Array) -> Array:
    """Return the inverse of M, accurately even if its columns differ widely in size."""
    return row_scaled_inverse(M.T).T


def right_inverse(M: Array) -> Array:
    """Return the least-norm right inverse of a matrix of full row rank."""
    row_sizes = np.linalg.norm(M, axis=1)
    return np.asarray(np.linalg.pinv(M / row_sizes[:, None]) / row_sizes)
