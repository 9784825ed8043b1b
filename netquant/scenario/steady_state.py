"""The steady state: the motion of x and u in which the outputs follow the reference exactly."""

from dataclasses import dataclass

import numpy as np

from netquant.core.types import NS, Array, length
from netquant.parts.plants.state_space import LinearModel
from netquant.parts.reference import Reference

_MAX_RESIDUAL = 1e-6  # a larger one, relative to the reference, is more than rounding


@dataclass(frozen=True)
class SteadyState:
    """The motion x = `states` @ w, u = `inputs` @ w, where w is the reference's pair of signals."""

    states: Array
    inputs: Array
    is_exact: bool  # if not, there is no such motion, and this is the nearest

    def largest_error(self, reference: Reference, x0: Array) -> Array:
        """Return the largest difference of x from this motion that a controller meets, at the start or at an edge."""
        in_phase, quadrature = self.states.T
        errors = [x0 - quadrature, in_phase] if reference.waveform == "sine" else [x0 - in_phase]
        if reference.waveform == "square":
            errors.append(2 * in_phase)
        if reference.start_ns:
            errors.append(x0)
        return np.asarray(max(errors, key=length))


def solve_steady_state(model: LinearModel, C: Array, D: Array | None, reference: Reference) -> SteadyState:
    """Solve the regulator equations (A - sI) x + Bu = 0 and Cx + Du = r, in complex amplitudes, by least squares."""
    n, m = model.B.shape
    s = 1j * reference.omega if reference.waveform == "sine" else 0j
    if model.step_ns:
        s = np.expm1(s * model.step_ns / NS) * NS / model.step_ns
    matrix = np.block([[model.A - s * np.eye(n), model.B], [C, np.zeros((len(C), m)) if D is None else D]])
    # Rows and columns are scaled, so that the plant's units do not decide the rank.
    row_scale = np.where(matrix.any(axis=1), np.abs(matrix).max(axis=1), 1.0)
    matrix, target = matrix / row_scale[:, None], np.append(np.zeros(n), reference.value) / row_scale
    column_scale = np.where(matrix.any(axis=0), np.abs(matrix).max(axis=0), 1.0)
    xu = np.linalg.lstsq(matrix / column_scale, target, rcond=None)[0] / column_scale
    residual = length(np.abs(matrix @ xu - target))
    amplitudes = np.column_stack([xu.real, xu.imag])
    return SteadyState(amplitudes[:n], amplitudes[n:], residual <= _MAX_RESIDUAL * length(target))
