"""The response of the ideal loop u = Kx, which has no sampling, delay or quantization."""

from typing import NamedTuple

import numpy as np

from netquant.core.types import NS, Array
from netquant.parts.plants.state_space import LinearModel, exponential

_FIRST_TIME = 0.02  # The first point comes after this share of the fastest mode's time constant.
_MAX_CONDITION = 1e6  # Modes that are conditioned so well leave ten digits of a transition right.
_POINTS = 150  # The times lie on a logarithmic scale, so that these few show both fast and slow modes.


def largest_entries(states: Array, rows: Array | None = None) -> Array:
    """Return the largest size of each entry of x, or of rows @ x, along a response that has one x in each row."""
    return np.asarray(np.abs(states if rows is None else states @ rows.T).max(axis=0))


class Response(NamedTuple):
    """The ideal loop's response from one initial state."""

    decay_rate: float  # This is the slowest mode's, in 1/s. It is not above 0 if the loop is unstable.
    fastest_rate: float
    times: Array
    states: Array  # There is a row for each of those times, unless lqr.py has added more.
    peak_input: float
    overshoot: float  # No initial state grows in length by more than this factor.

    def extent(self, rows: Array | None = None) -> Array:
        """Return the largest size of each entry of x, or of rows @ x."""
        return largest_entries(self.states, rows)


def _transitions(A: Array, times: Array, step_ns: int) -> Array:
    """Return exp(At) for each time. Distinct modes give them all from one decomposition, which is far quicker."""
    if step_ns:
        return exponential(A, np.round(times * NS), step_ns)
    poles, modes = np.linalg.eig(A)
    if not np.linalg.cond(modes) < _MAX_CONDITION:
        return exponential(A, times * NS)
    return np.asarray((modes * np.exp(np.multiply.outer(times, poles))[:, None, :] @ np.linalg.inv(modes)).real)


def closed_loop_response(
    model: LinearModel, K: Array, x0: Array, units: Array | None = None, lifetimes: float = 6.0
) -> Response:
    """Follow the loop from x0 for `lifetimes` time constants of its slowest mode. The overshoot is in x / units."""
    closed_loop = model.A + model.B @ K
    poles = model.poles(closed_loop)
    decay_rate, fastest_rate = float(-poles.real.max()), float(np.abs(poles).max())
    times = np.zeros(1)
    if decay_rate > 0:
        times = np.geomspace(_FIRST_TIME / fastest_rate, lifetimes / decay_rate, _POINTS)
        if model.step_ns:  # A deadbeat loop takes n steps, whatever its poles say.
            times = np.union1d(times, np.arange(len(x0) + 1) * model.step_ns / NS)
    transitions = _transitions(closed_loop, times, model.step_ns)
    states = np.vstack([x0, transitions @ x0])
    peak_input = float(np.hypot.reduce(states @ K.T, axis=1, initial=0).max())
    if units is not None:
        transitions = transitions * units / units[:, None]
    overshoot = float(np.hypot.reduce(transitions.reshape(len(times), -1), axis=1).max())
    return Response(decay_rate, fastest_rate, np.append(0.0, times), states, peak_input, overshoot)
