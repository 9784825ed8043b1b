"""Judges a run by something other than |x|: by y - r, or by each entry against a tolerance of its own.

It judges from the reference's start. A square wave begins a new window at each edge, and the worst one counts.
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
from netquant.sim.metrics import METRICS

_STATE = layout(
    plant=ADDRESS,
    count=SIZE,
    period_ns="i8",
    window_ns="i8",
    quarter_ns="i8",
    boxed="?",
    reference=REFERENCE,
    window="i8",  # the number of the present one
    last_ns="i8",
    last_error="f8",
    value=VECTOR,
    tolerances=VECTOR,
    error=VECTOR,
    jump=VECTOR,  # how far each output had to go in this window
    C=MATRIX,
)


class TrackingMetricsSpec(Spec):
    C: Matrix
    reference: Reference | None
    tolerances: Matrix | None  # with them, the size of an error is its largest entry in tolerances
    window_ns: int
    quarter_ns: int  # from here on in each window, the error counts towards the residual

    def build(self, arena: Arena, plant: int, period_ns: int) -> Handler:
        state = arena.record(_STATE, plant=plant, count=len(self.C), C=self.C, period_ns=period_ns, window=-1)
        fill(state, window_ns=self.window_ns, quarter_ns=self.quarter_ns)
        if self.tolerances is not None:
            fill(state, boxed=True, tolerances=self.tolerances)
        if self.reference is not None:
            fill(state, value=self.reference.value)
            self.reference.configure(state["reference"])
        return arena.handler(_judge, state)


@method(_STATE, METRICS)
def _judge(state: Record, metrics: Record, at_a_sample: int) -> int:
    plant, tally, error = record_at(state.plant, PLANT), metrics.tally, state.error
    if plant.now < state.reference.start_ns:
        return 0
    window, since_ns = divmod(plant.now - state.reference.start_ns, state.window_ns)
    level, worst = signals(state.reference, plant.now)[0], 0.0
    multiply(state.C, plant.x, state.count, plant.n, error)
    for i in range(state.count):
        error[i] -= level * state.value[i]
        if window != state.window:
            state.jump[i] = -error[i] if window == 0 else 2.0 * level * state.value[i]
        if state.value[i] != 0.0 and state.jump[i] != 0.0:
            tally.overshoot = max(tally.overshoot, error[i] / state.jump[i])
        if state.boxed:
            worst = max(worst, abs(error[i]) / state.tolerances[i])
    distance = magnitude(error, state.count)
    if state.window >= 0:
        mean = 0.5 * (state.last_error + distance) if window == state.window else state.last_error
        tally.integrated_error += mean * (plant.now - state.last_ns) * 1e-9
    state.window, state.last_ns, state.last_error = window, plant.now, distance
    size = worst if state.boxed else distance
    step = since_ns // state.period_ns
    if size > metrics.tolerance:
        tally.last_outside = max(tally.last_outside, step)
        if step < metrics.span_step:
            tally.earlier_outside = max(tally.earlier_outside, step)
    if since_ns >= state.quarter_ns:
        tally.quarter_peak = max(tally.quarter_peak, size)
    if since_ns >= state.quarter_ns or step >= metrics.residual_step:
        tally.residual = max(tally.residual, size)
        tally.sampled_residual = max(tally.sampled_residual, size * at_a_sample)
    return 0
