"""Semidefinite programs, with their matrices worked out in NumPy.

A variable is an array with one more axis in front: its value at each basis vector of the unknowns, after a first
entry for the constant term. So `@` and `+` build the coefficients of a whole inequality at once, and cvxpy gets each
as one product. On an expression tree it would spend most of a design's time.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from netquant.core.types import Array


def symmetric_basis(size: int) -> Array:
    rows, columns = np.triu_indices(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1.0
    return basis


def variables(*bases: Array) -> list[Array]:
    """The constant 1, then a variable for each basis of matrices."""
    bases = (np.ones((1, 1, 1)), *bases)
    ends = np.cumsum([len(basis) for basis in bases])
    return [
        np.pad(own, [(end - len(own), ends[-1] - end), (0, 0), (0, 0)]) for own, end in zip(bases, ends, strict=True)
    ]


class Optimum(NamedTuple):
    unknowns: Array
    duals: list[Array]  # of the inequalities

    def of(self, variable: Array) -> Array:
        return np.asarray(np.tensordot(self.unknowns, variable, 1))


def minimize(cost: Array, positive: Sequence[Array], zero: Sequence[Array] = ()) -> Optimum | None:
    """Those in `positive` are to be positive semidefinite. None if the solver finds nothing."""
    if not all(np.isfinite(matrix).all() for matrix in (*positive, *zero)):
        return None
    unknowns = cp.Variable(len(cost) - 1)

    def entries(matrix: Array) -> cp.Expression:
        flat = matrix.reshape(len(matrix), -1)
        return sparse.csc_array(flat[1:].T) @ unknowns + flat[0]

    inequalities = [cp.PSD(cp.reshape(entries(matrix), matrix.shape[1:], order="F")) for matrix in positive]
    program = cp.Problem(cp.Minimize(entries(cost)), inequalities + [entries(matrix) == 0 for matrix in zero])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate solution fails the recheck, or is good enough
        try:
            program.solve(solver=cp.CLARABEL, tol_gap_rel=1e-6, tol_gap_abs=1e-7, max_iter=60, max_threads=1)
        except cp.SolverError:
            return None
        except BaseException as error:  # Clarabel reports a numerical breakdown as a Rust panic
            if type(error).__name__ != "PanicException":
                raise
            return None
    if program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return None
    return Optimum(np.append(1.0, unknowns.value), [inequality.dual_value for inequality in inequalities])
