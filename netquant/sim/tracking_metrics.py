"""Tracking metrics tally the error e = Cx + Du − r in place of |x|, by its norm or by a tolerance for each entry.

They begin at the reference's start. A square wave begins anew at each edge, and the worst half cycle counts. Each
step, pulse or kick begins a window with a tally of its own, in which the loop's recovery is judged.
"""

import numpy as np
from pydantic import Field

from netquant.core.logs import WINDOW_TALLY
from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, MATRIX, VECTOR, Handler, fill, layout, locate, record_at
from netquant.jit.sizes import SIZE
from netquant.numerics.vectors import magnitude, multiply
from netquant.parts.plants.base import PLANT
from netquant.parts.reference import REFERENCE, Reference, signals
from netquant.sim.metrics import METRICS, tally_error
from netquant.sim.slew import NEVER_NS

# It has the fields of METRICS that `tally_error` uses.
_WINDOW = layout(
    tally=WINDOW_TALLY,
    tolerance="f8",
    residual_step="i8",
    span_step="i8",
    quarter_step="i8",
    start_ns="i8",
    end_ns="i8",
    at_edge="?",
)
_WINDOW_BYTES = _WINDOW.itemsize

_STATE = layout(
    plant=ADDRESS,
    outputs=SIZE,
    period_ns="i8",
    edge_ns="i8",  # the time between the reference's edges
    window=ADDRESS,  # of the first window that has not ended; the last one never begins
    has_D=SIZE,
    quarter_ns="i8",
    has_tolerances="?",
    reference=REFERENCE,
    last_edge="i8",  # this and the next two are from the last call; the edge's number is -1 before the first
    last_ns="i8",
    last_norm="f8",
    amplitude=VECTOR,  # r is this times the reference's waveform
    tolerances=VECTOR,
    error=VECTOR,
    jump=VECTOR,  # how far each output had to go at the last edge, which is the unit of its overshoot
    C=MATRIX,
    D=MATRIX,
)


class Window(Spec):
    """A stretch of the run in which a recovery is judged. Its steps count from the last sample not after its start."""

    start_ns: int
    end_ns: int
    cause: str | None  # such as "the kick at 5 s"; with None, the reference's edge cut the window before short
    at_edge: bool  # whether it begins with the run or at a reference's edge, so that settling is judged in it too
    quarter_step: int  # these three are as in `MetricsSpec`
    residual_step: int
    span_step: int


class TrackingMetricsSpec(Spec):
    """This spec says which outputs' error is tallied, and in which windows."""

    C: Matrix
    D: Matrix | None = None
    reference: Reference | None  # with None, r = 0
    tolerances: Matrix | None  # with them, the size of the error is max |eᵢ| / toleranceᵢ
    window_ns: int  # settling is judged for so long, from the reference's start and from each edge
    quarter_ns: int  # when the last quarter of that begins, from which the error counts towards the residual
    windows: list[Window] = Field(default_factory=list)

    def build(self, arena: Arena, node: Record, tolerance: float) -> tuple[Handler, Array]:
        """Return the handler for `METRICS.tracking` in this plant's node, and the records of the windows."""
        windows = np.zeros(len(self.windows) + 1, _WINDOW)
        windows["start_ns"] = windows["end_ns"] = NEVER_NS
        for record, window in zip(windows, self.windows, strict=False):
            fill(record, tolerance=tolerance, **window.model_dump(exclude={"cause"}))
            fill(record["tally"], last_outside=-1, earlier_outside=-1)
        state = arena.record(_STATE, plant=locate(node, "plant"), outputs=len(self.C), C=self.C, last_edge=-1)
        fill(state, period_ns=node["period_ns"], edge_ns=NEVER_NS, quarter_ns=self.quarter_ns)
        fill(state, window=arena.keep(windows))
        if self.D is not None:
            fill(state, has_D=True, D=self.D)
        if self.tolerances is not None:
            fill(state, has_tolerances=True, tolerances=self.tolerances)
        if self.reference is not None:
            fill(state, amplitude=self.reference.value)
            self.reference.configure(state["reference"])
            if self.reference.waveform == "square":
                fill(state, edge_ns=self.reference.half_ns)
        return arena.handler(_tally_tracking, state), windows[:-1]


@method(_STATE, METRICS)
def _tally_tracking(state: Record, metrics: Record, at_sample: int) -> int:
    """Tally the present error, its overshoot, and the integral of |e| by the trapezoidal rule."""
    plant = record_at(state.plant, PLANT)
    level = signals(state.reference, plant.now)[0]
    norm, size = _measure_error(state, plant, level)
    is_settling = _tally_recovery(state, plant.now, size, at_sample != 0)
    if plant.now < state.reference.start_ns:
        return 0
    edge, elapsed_ns = divmod(plant.now - state.reference.start_ns, state.edge_ns)
    tally, error, jump = metrics.tally, state.error, state.jump
    for i in range(state.outputs):
        if edge != state.last_edge:
            jump[i] = -error[i] if edge == 0 else 2.0 * level * state.amplitude[i]
        if is_settling and state.amplitude[i] != 0.0 and jump[i] != 0.0:
            tally.overshoot = max(tally.overshoot, error[i] / jump[i])
    if state.last_edge >= 0:
        # The error jumps at an edge, so the value after the edge must not count before it.
        mean = 0.5 * (state.last_norm + norm) if edge == state.last_edge else state.last_norm
        tally.integrated_error += mean * (plant.now - state.last_ns) * 1e-9
    state.last_edge, state.last_ns, state.last_norm = edge, plant.now, norm
    if is_settling:
        tally_error(metrics, size, elapsed_ns // state.period_ns, elapsed_ns >= state.quarter_ns, at_sample != 0)
    return 0


@kernel
def _measure_error(state: Record, plant: Record, level: float) -> tuple[float, float]:
    """Set `state.error`, and return its norm and the size that is compared with the tolerance."""
    error, worst_ratio = state.error, 0.0
    multiply(state.C, plant.x, state.outputs, plant.n, error)
    for i in range(state.outputs):
        if state.has_D:
            for j in range(plant.m):
                error[i] += state.D[i, j] * plant.u[j]
        error[i] -= level * state.amplitude[i]
        if state.has_tolerances:
            worst_ratio = max(worst_ratio, abs(error[i]) / state.tolerances[i])
    norm = magnitude(error, state.outputs)
    return norm, worst_ratio if state.has_tolerances else norm


@kernel
def _tally_recovery(state: Record, now_ns: int, size: float, at_sample: bool) -> bool:
    """Tally the error in the present window, if there is one. Return whether it counts towards settling."""
    while now_ns >= record_at(state.window, _WINDOW).end_ns:
        state.window += _WINDOW_BYTES
    window = record_at(state.window, _WINDOW)
    if now_ns < window.start_ns:
        return True
    step = now_ns // state.period_ns - window.start_ns // state.period_ns
    tally_error(window, size, step, step >= window.quarter_step, at_sample)
    return bool(window.at_edge)
