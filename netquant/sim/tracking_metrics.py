"""Tracking metrics tally the error e = C x − r in place of |x|, by its norm or by a tolerance for each entry.

They begin at the reference's start. A square wave begins a new window at each edge, and the worst window counts.
"""

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import ADDRESS, MATRIX, VECTOR, Handler, fill, layout, record_at
from netquant.jit.sizes import SIZE
from netquant.numerics.vectors import magnitude, multiply
from netquant.parts.plants.base import PLANT
from netquant.parts.reference import REFERENCE, Reference, signals
from netquant.sim.metrics import METRICS, tally_error

_STATE = layout(
    plant=ADDRESS,
    outputs=SIZE,
    period_ns="i8",
    window_ns="i8",
    quarter_ns="i8",
    has_tolerances="?",
    reference=REFERENCE,
    last_window="i8",  # this and the next two are from the last call; the window is -1 before the first
    last_ns="i8",
    last_norm="f8",
    amplitude=VECTOR,  # r is this times the reference's waveform
    tolerances=VECTOR,
    error=VECTOR,
    jump=VECTOR,  # how far each output had to go in this window, which is the unit of its overshoot
    C=MATRIX,
)


class TrackingMetricsSpec(Spec):
    """This spec says which outputs' error is tallied, and in which windows."""

    C: Matrix
    reference: Reference | None  # with None, r = 0
    tolerances: Matrix | None  # with them, the size of the error is max |eᵢ| / toleranceᵢ
    window_ns: int
    quarter_ns: int  # when each window's last quarter begins, from which the error counts towards the residual

    def build(self, arena: Arena, plant: int, period_ns: int) -> Handler:
        """Return the handler for `METRICS.tracking`, which watches the PLANT record at the address `plant`."""
        state = arena.record(_STATE, plant=plant, outputs=len(self.C), C=self.C, period_ns=period_ns, last_window=-1)
        fill(state, window_ns=self.window_ns, quarter_ns=self.quarter_ns)
        if self.tolerances is not None:
            fill(state, has_tolerances=True, tolerances=self.tolerances)
        if self.reference is not None:
            fill(state, amplitude=self.reference.value)
            self.reference.configure(state["reference"])
        return arena.handler(_tally_tracking, state)


@method(_STATE, METRICS)
def _tally_tracking(state: Record, metrics: Record, at_sample: int) -> int:
    """Tally the present error, its overshoot, and the integral of |e| by the trapezoidal rule."""
    plant, tally, error, jump = record_at(state.plant, PLANT), metrics.tally, state.error, state.jump
    if plant.now < state.reference.start_ns:
        return 0
    window, elapsed_ns = divmod(plant.now - state.reference.start_ns, state.window_ns)
    level, worst_ratio = signals(state.reference, plant.now)[0], 0.0
    multiply(state.C, plant.x, state.outputs, plant.n, error)
    for i in range(state.outputs):
        error[i] -= level * state.amplitude[i]
        if window != state.last_window:
            jump[i] = -error[i] if window == 0 else 2.0 * level * state.amplitude[i]
        if state.amplitude[i] != 0.0 and jump[i] != 0.0:
            tally.overshoot = max(tally.overshoot, error[i] / jump[i])
        if state.has_tolerances:
            worst_ratio = max(worst_ratio, abs(error[i]) / state.tolerances[i])
    norm = magnitude(error, state.outputs)
    if state.last_window >= 0:
        # The error jumps at a window's edge, so the value after the edge must not count before it.
        mean = 0.5 * (state.last_norm + norm) if window == state.last_window else state.last_norm
        tally.integrated_error += mean * (plant.now - state.last_ns) * 1e-9
    state.last_window, state.last_ns, state.last_norm = window, plant.now, norm
    size = worst_ratio if state.has_tolerances else norm
    tally_error(metrics, size, elapsed_ns // state.period_ns, elapsed_ns >= state.quarter_ns, at_sample != 0)
    return 0
