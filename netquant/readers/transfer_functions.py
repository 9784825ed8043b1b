"""The realization of transfer functions as state-space matrices. Coefficients come with the highest power first."""

from collections.abc import Sequence

import numpy as np

from netquant.core.size_limits import MAX_STATES
from netquant.core.types import Array

_RANK_TOLERANCE = 1e-10  # A direction that is this much weaker than the matrix that reaches it is only rounding.


def _realize_siso(num: Array, den: Array) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D of num / den in observability canonical form.

    The states are y and its derivatives, or its next values, less what the input adds to them. So A is a companion
    matrix, C is [1 0 ... 0], and D and B hold the Markov parameters.
    """
    num, den = (np.trim_zeros(np.asarray(polynomial, float).ravel(), "f") for polynomial in (num, den))
    if not len(den):
        raise ValueError("den is zero; give its coefficients, highest power first")
    if len(num) > len(den):
        raise ValueError("num has a higher degree than den; add a fast pole to den")
    n = len(den) - 1
    num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]
    markov = np.zeros(n + 1)
    for k in range(n + 1):
        markov[k] = num[k] - den[k:0:-1] @ markov[:k]
    A = np.eye(n, k=1)
    A[n - 1 :] = -den[:0:-1] + 0.0  # Adding zero turns -0.0 into 0.0.
    return A, markov[1:, None], np.eye(1, n), markov[:1, None]


def _controllable_basis(A: Array, B: Array) -> Array:
    """Return orthonormal columns that span [B, AB, A²B, ...]."""
    basis, block, scale = np.zeros((len(A), 0)), B, np.linalg.norm(B)
    while basis.shape[1] < len(A) and block.size:
        for _ in range(2):  # The second pass of Gram-Schmidt removes what rounding left.
            block = block - basis @ (basis.T @ block)
        U, singular_values, _ = np.linalg.svd(block, full_matrices=False)
        U = U[:, singular_values > _RANK_TOLERANCE * scale]
        basis, block, scale = np.hstack([basis, U]), A @ U, np.linalg.norm(A)
    return basis


def realize(nums: Sequence[Sequence[Array]], dens: Sequence[Sequence[Array]]) -> dict[str, Array]:
    """Return A, B, C and D by name, where nums[i][j] / dens[i][j] leads from the input j to the output i.

    With several inputs or outputs the realization is minimal. A plain gain has D alone.
    """
    from scipy.linalg import block_diag, matrix_balance

    rows = [[_realize_siso(*pair) for pair in zip(*row, strict=True)] for row in zip(nums, dens, strict=True)]
    A = block_diag(*(a for row in rows for a, _, _, _ in row))
    B = np.vstack([block_diag(*(b for _, b, _, _ in row)) for row in rows])
    C = block_diag(*(np.hstack([c for _, _, c, _ in row]) for row in rows))
    D = np.block([[d for _, _, _, d in row] for row in rows])
    if D.size > 1 and A.size:  # The entries share poles, and a second copy of an unstable one could not be controlled.
        A, (scale, _) = matrix_balance(A, permute=False, separate=True)
        B, C = B / scale[:, None], C * scale
        # Each pass keeps the controllable part and takes its dual, so the second one keeps the observable part.
        for _ in range(2):
            T = _controllable_basis(A, B)
            A, B, C = (T.T @ A @ T).T, (C @ T).T, (T.T @ B).T
    if len(A) > MAX_STATES:
        raise ValueError(f"it has {len(A)} states, and the limit is {MAX_STATES}; reduce the model")
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
        raise ValueError("its coefficients span more than double precision can hold; rescale time")
    return {"A": A, "B": B, "C": C, "D": D} if A.size else {"D": D}
