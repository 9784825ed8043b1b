"""The state-space model x' = Ax + Bu, in continuous or in discrete time, with its transitions and poles.

A discrete-time model is held in delta form: x' stands for (x[k+1] - x[k]) / step. Its A and B then have the units of
a continuous model's, and the same equilibria and controllability. Only the functions in this file tell the two apart.

SciPy is imported inside the functions, because a node's process never needs it and should start quickly.
"""

import math
from dataclasses import dataclass

import numpy as np

from netquant.core.types import NS, Array, nanoseconds

_DEADBEAT_POLE = 1e-16  # stands for a discrete pole at z = 0, whose logarithm is infinite
# A discrete pole with smaller real and imaginary parts lies at zero or on the negative axis, and has no real logarithm.
_LEAST_REAL_PART, _LEAST_IMAGINARY_PART = 1e-12, 1e-6


@dataclass(frozen=True)
class LinearModel:
    """The model x' = Ax + Bu, with A of the shape (n, n) and B of the shape (n, m).

    With dead times, input j acts only `dead_times_ns[j]` after the actuator gives it. The methods here take u to be
    the input that acts.
    """

    A: Array
    B: Array
    step_ns: int = 0  # 0 is continuous time
    dead_times_ns: tuple[int, ...] = ()  # one for each input, or none if they are all zero

    @property
    def dead_time(self) -> float:
        """The longest dead time, in seconds."""
        return max(self.dead_times_ns, default=0) / NS

    def whole_steps(self, seconds: float) -> float:
        """Round a period up to a whole number of the model's steps, if it has any."""
        if not self.step_ns:
            return seconds
        return -(-nanoseconds(seconds) // self.step_ns) * self.step_ns / NS

    def joint(self, entry: Array | None = None, dynamics: Array | None = None) -> Array:
        """Return the system matrix of [x, w], where x' = Ax + `entry` w and, in continuous time, w' = `dynamics` w.

        Without `dynamics` w is held. Without `entry` w is the input u.
        """
        entry = self.B if entry is None else entry
        n, channels = entry.shape
        if dynamics is None:
            dynamics = np.zeros((channels, channels))
        elif self.step_ns:
            dynamics = (exponential(dynamics, self.step_ns) - np.eye(channels)) * NS / self.step_ns
        return np.block([[self.A, entry], [np.zeros((channels, n)), dynamics]])

    def transition(self, spans_ns: Array | int, entry: Array | None = None, dynamics: Array | None = None) -> Array:
        """Return the transition matrix of [x, w] over each span of time. See `joint` for the other arguments."""
        return exponential(self.joint(entry, dynamics), spans_ns, self.step_ns)

    def poles(self, matrix: Array | None = None) -> Array:
        """Return the poles of A, or of another matrix such as A + BK, in 1/s. A discrete pole z gives ln(z) / step."""
        poles = np.linalg.eigvals(self.A if matrix is None else matrix)
        if not self.step_ns:
            return poles
        z = 1 + poles.astype(complex) * self.step_ns / NS
        return np.asarray(np.log(np.where(np.abs(z) > _DEADBEAT_POLE, z, _DEADBEAT_POLE)) * NS / self.step_ns)

    def in_continuous_time(self) -> "LinearModel | None":
        """Return the continuous model whose zero-order-hold discretization is this one, or None if there is none."""
        from scipy.linalg import logm

        if not self.step_ns:
            return self
        n, transition = len(self.A), self.transition(self.step_ns)
        z = np.linalg.eigvals(transition)
        if ((z.real < _LEAST_REAL_PART) & (np.abs(z.imag) < _LEAST_IMAGINARY_PART)).any():
            return None
        AB = logm(transition).real[:n] * NS / self.step_ns
        return LinearModel(AB[:, :n], AB[:, n:], 0, self.dead_times_ns)


@np.errstate(all="ignore")
def exponential(A: Array, spans_ns: Array | float, step_ns: int = 0) -> Array:
    """Return exp(At) for each span t. With a step h, return (I + Ah)^k for the k whole steps in t."""
    from scipy.linalg import expm, matrix_balance

    if step_ns:
        one_step = np.eye(len(A)) + A * step_ns / NS
        powers = [np.linalg.matrix_power(one_step, int(span) // step_ns) for span in np.ravel(spans_ns)]
        return np.reshape(powers, (*np.shape(spans_ns), *A.shape))
    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    return np.asarray(expm(np.multiply.outer(np.divide(spans_ns, NS), balanced)) * scale[:, None] / scale)


def gramian(A: Array, Q: Array, span_ns: int, step_ns: int = 0) -> tuple[Array, Array]:
    """Return the transition Phi(T) of x' = Ax over the span T, and the integral of Phi(t)ᵀ Q Phi(t) from 0 to T.

    Both are found for one short step, and then doubled up to T. In continuous time that step is by Van Loan's method,
    and is so short that a fast mode cannot overflow it.
    """
    from scipy.linalg import expm

    if step_ns:
        steps = span_ns // step_ns
        step_Phi, step_integral = exponential(A, step_ns, step_ns), Q * step_ns / NS
    else:
        n, seconds = len(A), span_ns / NS
        steps = 2 ** math.ceil(math.log2(max(np.linalg.norm(A, 1) * seconds, 1.0)))
        step, scale = seconds / steps, np.abs(Q).max() or 1.0
        van_loan = expm(np.block([[-A.T * step, Q / scale], [0 * A, A * step]]))
        step_Phi = van_loan[n:, n:]
        step_integral = step_Phi.T @ van_loan[:n, n:] * scale * step
    Phi, integral = step_Phi, step_integral
    for bit in f"{steps:b}"[1:]:
        integral, Phi = integral + Phi.T @ integral @ Phi, Phi @ Phi
        if bit == "1":
            integral, Phi = integral + Phi.T @ step_integral @ Phi, step_Phi @ Phi
    return Phi, (integral + integral.T) / 2
