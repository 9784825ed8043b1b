"""The estimator runs a Kalman filter, and applies the law to the state predicted for when the input will act.

The estimator knows only the decoded indices, the inputs that it has issued, and the delays that the scenario declares.
Its caller holds an ESTIMATOR record, and calls the methods in it. For each index it calls `predict` and then `update`,
and for each input `plan`.
"""

import numpy as np

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, HANDLER, VECTOR, call, copy, fill, layout, locate, pointer, record_at
from netquant.numerics.vectors import magnitude
from netquant.parts.laws.base import LAW, Rule
from netquant.parts.plants.propagator import JOINT, next_instant, propagate
from netquant.parts.quantizers.base import CODER
from netquant.parts.quantizers.measurement_model import MEASUREMENT_MODEL
from netquant.sim import kalman_filter
from netquant.sim.input_format import INPUTS, quantize_input
from netquant.sim.kalman_filter import KALMAN, KalmanSpec

ESTIMATOR = layout(
    enabled="?",  # false if the loop has no estimator
    reset=HANDLER,
    predict=HANDLER,
    update=HANDLER,
    plan=HANDLER,
    prediction=VECTOR,  # the expected reading C x, which `predict` sets
    offset=VECTOR,  # what the encoder subtracted from the reading before it quantized it
)

_STALE = -1  # This stands in `ahead_ns` once the filter has changed.

_STATE = layout(
    coder=ADDRESS,
    control=HANDLER,  # the law
    uplink_delay_ns="i8",
    downlink_delay_ns="i8",
    newest_step="i8",  # the sample to return to after a late measurement
    ahead_ns="i8",  # the time that `x_ahead` refers to
    max_norm="f8",
    limit=VECTOR,
    x_ahead=JOINT,  # the estimate, propagated to when the last plan began to act; the next plan goes on from it
    x_planned=JOINT,  # the same, propagated further through the inputs of a plan
    law=LAW,
    measurement=MEASUREMENT_MODEL,
    kalman=KALMAN,
)


class EstimatorSpec(Spec):
    """This spec holds the filter, the declared delays that it predicts across, and the limits on the input."""

    kalman: KalmanSpec
    uplink_delay_ns: int
    downlink_delay_ns: int
    limit: Matrix  # the actuator's limit on each input
    largest: float  # the limit on the norm |u|

    def configure(self, arena: Arena, estimator: Record, rule: Rule, coder: Record) -> None:
        """Fill an ESTIMATOR record, so that it takes its measurements from `coder` and its inputs from `rule`."""
        state = arena.record(_STATE, coder=locate(coder), limit=self.limit, max_norm=self.largest)
        fill(state, uplink_delay_ns=self.uplink_delay_ns, downlink_delay_ns=self.downlink_delay_ns)
        fill(state["law"], width=self.kalman.model.states, m=self.kalman.model.inputs)
        fill(state["measurement"], n=coder["n"])
        state["control"] = rule.build(arena, state["law"])
        self.kalman.configure(arena, state["kalman"])
        reset = arena.handler(_reset, state)
        fill(estimator, enabled=True, reset=reset, predict=arena.handler(_predict, state))
        fill(estimator, update=arena.handler(_update, state), plan=arena.handler(_plan, state))
        arena.call(reset, arena.record(ESTIMATOR), 0)


@method(_STATE, ESTIMATOR)
def _reset(state: Record, _estimator: Record, step: int) -> int:
    """Start afresh at this sample, from the estimate zero."""
    kalman_filter.reset(state.kalman, step)
    state.ahead_ns = _STALE
    return 0


@method(_STATE, ESTIMATOR)
def _predict(state: Record, estimator: Record, step: int) -> int:
    """Bring the filter to this sample's prior, and set `prediction`.

    Return 0 if the sample is too old, or already has its measurement. Otherwise `update` must follow.
    """
    kalman = state.kalman
    while kalman.step < step:
        kalman_filter.predict(kalman)
    if not kalman_filter.awaits_measurement(kalman, step):
        return 0
    state.newest_step = kalman.step
    if step < kalman.step:
        kalman_filter.rewind(kalman, step)
    kalman_filter.predict_output(kalman, estimator.prediction)
    return 1


@method(_STATE, ESTIMATOR)
def _update(state: Record, estimator: Record, _step: int) -> int:
    """Correct the filter with the coder's decoded value. If that came late, filter the later samples again."""
    kalman, measurement, coder = state.kalman, state.measurement, record_at(state.coder, CODER)
    copy(coder.value, coder.width, measurement.value)
    for i in range(measurement.n):
        measurement.prior[i] = estimator.prediction[i] - estimator.offset[i]
        measurement.spread[i] = kalman_filter.output_deviation(kalman, i)
    call(coder.describe, measurement, 0)
    kalman_filter.store_measurement(kalman, measurement, estimator.offset)
    state.ahead_ns = _STALE
    while True:
        kalman_filter.update(kalman)
        if kalman.step == state.newest_step:
            return 0
        kalman_filter.predict(kalman)


@method(_STATE, INPUTS)
def _plan(state: Record, inputs: Record, now_ns: int) -> int:
    """Fill `inputs` for a packet that is sent now. Return 0 if the law sends nothing.

    The first input is for the state that is expected when the packet arrives. Each later one is for the state that the
    inputs before it lead to. Only the first enters the filter's history, since the next packet should replace the rest.
    """
    kalman, propagator, x, u = state.kalman, state.kalman.propagator, state.x_planned, state.law.u
    # The filter keeps up through a silence, so that it never needs an input that has left the history.
    overdue_step = (now_ns - state.uplink_delay_ns) // kalman.period_ns - 1
    while kalman.step < overdue_step:
        kalman_filter.predict(kalman)
    if state.ahead_ns == _STALE:
        copy(kalman.x, propagator.columns, state.x_ahead)
        state.ahead_ns = kalman.step * kalman.period_ns
    arrival_ns = next_instant(propagator, now_ns + state.downlink_delay_ns)
    kalman_filter.propagate(kalman, state.x_ahead, state.ahead_ns, arrival_ns)
    state.ahead_ns = arrival_ns
    copy(state.x_ahead, propagator.columns, x)
    for k in range(inputs.count):
        if not _compute_input(state, inputs, x, now_ns + k * inputs.spacing_ns):
            return 0
        if k == 0:
            kalman_filter.record_input(kalman, arrival_ns, u)
        for j in range(kalman.m):
            pointer(inputs.values, np.float64)[k * kalman.m + j] = x[kalman.n + j] = u[j]
        span_ns = inputs.spacing_ns if k + 1 < inputs.count else 0
        while span_ns > 0:
            propagate(propagator, x, min(span_ns, kalman.period_ns), propagator.rows, propagator.columns)
            span_ns -= kalman.period_ns
    return 1


@kernel
def _compute_input(state: Record, inputs: Record, x: Array, time_ns: int) -> bool:
    """Set `law.u` to law(state) − d for x = [state, u, d, d'], or return False if the law sends nothing.

    The input is limited, quantized and saturated as it will be on its way, so that the filter knows what really acts.
    """
    law, u, n, m = state.law, state.law.u, state.kalman.n, state.kalman.m
    copy(x, n, law.value)
    if not call(state.control, law, time_ns):
        return False
    for j in range(m):
        u[j] -= x[n + m + j]
    scale = min(1.0, state.max_norm / magnitude(u, m))
    for j in range(m):
        u[j] = max(-state.limit[j], min(state.limit[j], quantize_input(inputs, j, scale * u[j])))
    return True
