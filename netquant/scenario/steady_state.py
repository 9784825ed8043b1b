"""The motion in which the outputs follow the reference exactly."""

from dataclasses import dataclass

import numpy as np

from netquant.core.types import NS, Array, length
from netquant.parts.plants.state_space import Model
from netquant.parts.reference import Reference

_MISS = 1e-6


@dataclass(frozen=True)
class SteadyState:
    """x = `states` @ w and u = `inputs` @ w, for the reference's signals w."""

    states: Array
    inputs: Array
    is_exact: bool  # or else there is no such motion, and this is the nearest

    def largest_error(self, reference: Reference, x0: Array) -> Array:
        """The largest x less this motion that a controller meets: at the start, or at a later edge."""
        first, second = self.states.T
        errors = {"step": [x0 - first], "square": [x0 - first, 2 * first], "sine": [x0 - second, first]}
        return np.asarray(max([*errors[reference.waveform], *[x0] * bool(reference.start_ns)], key=length))


def steady_state_of(model: Model, C: Array, reference: Reference) -> SteadyState:
    """The regulator equations, in complex amplitudes."""
    (n, m), s = model.B.shape, 1j * reference.omega * (reference.waveform == "sine")
    if model.step_ns:
        s = np.expm1(s * model.step_ns / NS) * NS / model.step_ns
    system = np.block([[model.A - s * np.eye(n), model.B], [C, np.zeros((len(C), m))]])
    rows = np.where(system.any(axis=1), np.abs(system).max(axis=1), 1.0)
    system, wanted = system / rows[:, None], np.append(np.zeros(n), reference.value) / rows
    columns = np.where(system.any(axis=0), np.abs(system).max(axis=0), 1.0)
    found = np.linalg.lstsq(system / columns, wanted, rcond=None)[0] / columns
    pairs, miss = np.column_stack([found.real, found.imag]), length(np.abs(system @ found - wanted))
    return SteadyState(pairs[:n], pairs[n:], miss <= _MISS * length(wanted))
