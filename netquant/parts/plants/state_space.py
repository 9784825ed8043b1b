"""A linear model, in continuous or in discrete time.

A discrete one is held in delta form: x' stands for (x[k+1] - x[k]) / step. Its A and B then have the units of
a continuous model's, and the same equilibria and controllability. Only what is in this file differs.
"""

import math
from dataclasses import dataclass

import numpy as np

from netquant.core.types import NS, Array, nanoseconds

_INSTANT = 1e-16  # a discrete pole at zero counts as this


@dataclass(frozen=True)
class Model:
    A: Array
    B: Array
    step_ns: int = 0  # 0 is continuous time

    def whole_steps(self, seconds: float) -> float:
        """The least period from this on that the model allows."""
        return -(-nanoseconds(seconds) // self.step_ns) * self.step_ns / NS if self.step_ns else seconds

    def rates(self, dynamics: Array) -> Array:
        """A signal's w' = `dynamics` @ w, as it is in this model's time."""
        if not self.step_ns:
            return dynamics
        return np.asarray((exponential(dynamics, self.step_ns) - np.eye(len(dynamics))) * NS / self.step_ns)

    def joint(self, entry: Array | None = None, dynamics: Array | None = None) -> Array:
        """The matrix of [x, w], where w enters through `entry` and is held, or has `dynamics`. By default w is u."""
        entry = self.B if entry is None else entry
        n, m = entry.shape
        own = np.zeros((m, m)) if dynamics is None else self.rates(dynamics)
        return np.block([[self.A, entry], [np.zeros((m, n)), own]])

    def transition(self, spans_ns: Array | int, entry: Array | None = None, dynamics: Array | None = None) -> Array:
        """For each time, the matrix that moves [x, w] on."""
        return exponential(self.joint(entry, dynamics), spans_ns, self.step_ns)

    def poles(self, matrix: Array | None = None) -> Array:
        """Those of A or of another matrix in this model's time, in 1/s: stable if the real part is negative."""
        poles = np.linalg.eigvals(self.A if matrix is None else matrix)
        if not self.step_ns:
            return poles
        factors = 1 + poles.astype(complex) * self.step_ns / NS
        return np.asarray(np.log(np.where(np.abs(factors) > _INSTANT, factors, _INSTANT)) * NS / self.step_ns)

    def in_continuous_time(self) -> "Model | None":
        """The model that gives this one under a held input. None if there is none."""
        from scipy.linalg import logm

        if not self.step_ns:
            return self
        n, step = len(self.A), self.transition(self.step_ns)
        factors = np.linalg.eigvals(step)
        if ((factors.real < 1e-12) & (np.abs(factors.imag) < 1e-6)).any():
            return None
        joint = logm(step).real[:n] * NS / self.step_ns
        return Model(joint[:, :n], joint[:, n:])


def exponential(matrix: Array, spans_ns: Array | float, step_ns: int = 0) -> Array:
    """For each time, what x' = `matrix` @ x does in it. A discrete model takes whole steps only."""
    from scipy.linalg import expm, matrix_balance  # not needed in a node

    with np.errstate(all="ignore"):
        if step_ns:
            step = np.eye(len(matrix)) + matrix * step_ns / NS
            powers = [np.linalg.matrix_power(step, int(span) // step_ns) for span in np.ravel(spans_ns)]
            return np.reshape(powers, (*np.shape(spans_ns), *step.shape))
        balanced, (scale, _) = matrix_balance(matrix, permute=False, separate=True)
        return np.asarray(expm(np.multiply.outer(np.divide(spans_ns, NS), balanced)) * scale[:, None] / scale)


def gramian(A: Array, weights: Array, span_ns: int, step_ns: int = 0) -> tuple[Array, Array]:
    """The transition E(t) at that time, and the integral of E(t)' weights E(t) up to it.

    In continuous time it is Van Loan's method, over a time so short that a fast mode cannot overflow it.
    """
    from scipy.linalg import expm

    size, seconds = len(A), span_ns / NS
    if step_ns:
        count, first = span_ns // step_ns, (exponential(A, step_ns, step_ns), weights * step_ns / NS)
    else:
        count = 2 ** max(math.ceil(math.log2(max(np.linalg.norm(A, 1) * seconds, 1e-300))), 0)
        step, scale = seconds / count, np.abs(weights).max() or 1.0
        both = expm(np.block([[-A.T * step, weights / scale], [0 * A, A * step]]))
        first = both[size:, size:], both[size:, size:].T @ both[:size, size:] * scale * step
    move, total = first
    for digit in f"{count:b}"[1:]:
        total, move = total + move.T @ total @ move, move @ move
        if digit == "1":
            total, move = total + move.T @ first[1] @ move, first[0] @ move
    return move, (total + total.T) / 2
