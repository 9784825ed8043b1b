"""Transfer functions as state-space matrices."""

from collections.abc import Sequence

import numpy as np

from netquant.core.size_limits import MAX_STATES
from netquant.core.types import Array

_NEGLIGIBLE = 1e-10


def _one_channel(num: Array, den: Array) -> tuple[Array, Array, Array, Array]:
    """The states are y and its derivatives, or its next values, less what the input adds to them."""
    num, den = (np.trim_zeros(np.asarray(own, float).ravel(), "f") for own in (num, den))
    if not len(den):
        raise ValueError("den is zero; give its coefficients, highest power first")
    if len(num) > len(den):
        raise ValueError("num has a higher degree than den; add a fast pole to den")
    n, num, den = len(den) - 1, np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
    markov = np.zeros(n + 1)
    for k in range(n + 1):
        markov[k] = num[k] - den[k:0:-1] @ markov[:k]
    A = np.eye(n, k=1)
    A[n - 1 :] = -den[:0:-1] + 0.0
    return A, markov[1:, None], np.eye(1, n), markov[:1, None]


def _reached(A: Array, B: Array) -> Array:
    """Orthonormal columns for all the states that B reaches."""
    basis, fresh, size = np.zeros((len(A), 0)), B, np.linalg.norm(B)
    while basis.shape[1] < len(A) and fresh.size:
        for _ in range(2):  # the second pass removes what rounding left
            fresh = fresh - basis @ (basis.T @ fresh)
        axes, strengths, _ = np.linalg.svd(fresh, full_matrices=False)
        axes = axes[:, strengths > _NEGLIGIBLE * size]
        basis, fresh, size = np.hstack([basis, axes]), A @ axes, np.linalg.norm(A)
    return basis


def realize(nums: Sequence[Sequence[Array]], dens: Sequence[Sequence[Array]]) -> dict[str, Array]:
    """A, B, C and D for a table of polynomials, with a row for each output. A plain gain has D alone."""
    from scipy.linalg import block_diag, matrix_balance

    rows = [[_one_channel(*pair) for pair in zip(*row, strict=True)] for row in zip(nums, dens, strict=True)]
    A = block_diag(*(channel[0] for row in rows for channel in row))
    B = np.vstack([block_diag(*(channel[1] for channel in row)) for row in rows])
    C = block_diag(*(np.hstack([channel[2] for channel in row]) for row in rows))
    D = np.block([[channel[3] for channel in row] for row in rows])
    if D.size > 1 and A.size:  # channels share poles, and a second copy of an unstable one could not be controlled
        A, (scale, _) = matrix_balance(A, permute=False, separate=True)
        B, C = B / scale[:, None], C * scale
        for _ in range(2):
            kept = _reached(A, B)
            A, B, C = (kept.T @ A @ kept).T, (C @ kept).T, (kept.T @ B).T
    if len(A) > MAX_STATES:
        raise ValueError(f"it has {len(A)} states, and the limit is {MAX_STATES}; reduce the model")
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
        raise ValueError("its coefficients span more than double precision can hold; rescale time")
    return {"A": A, "B": B, "C": C, "D": D} if A.size else {"D": D}
