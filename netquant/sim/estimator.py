"""The estimator runs a Kalman filter, and applies the law to the state predicted for when the input will act.

The estimator knows only the decoded indices, the inputs that it has issued, and the delays that the scenario declares.
Its caller holds an ESTIMATOR record, and calls the methods in it. For each index it calls `predict` and then `update`,
and for each input `plan`.

With dead time it is a Smith predictor: each input is computed for the state at the end of its own dead time.
"""

import math

import numpy as np

from netquant.core.size_limits import MAX_STATES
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
from netquant.sim import input_history, kalman_filter
from netquant.sim.input_format import INPUTS, quantize_input
from netquant.sim.kalman_filter import KALMAN, KalmanSpec
from netquant.sim.silence import SilenceSpec
from netquant.sim.slew import NEVER_NS

ESTIMATOR = layout(
    enabled="?",  # false if the loop has no estimator
    reset=HANDLER,
    predict=HANDLER,
    update=HANDLER,
    plan=HANDLER,
    prediction=VECTOR,  # the expected reading C x + D u, which `predict` sets
    offset=VECTOR,  # what the encoder subtracted from the reading before it quantized it
)

_STALE = -1  # This stands in `ahead_ns` once the filter has changed.

_STATE = layout(
    coder=ADDRESS,
    control=HANDLER,  # the law
    note_packet=HANDLER,  # these two are a trigger's; see silence.py
    use_silence=HANDLER,
    uplink_delay_ns="i8",
    downlink_delay_ns="i8",
    newest_step="i8",  # the sample to return to after a late measurement
    ahead_ns="i8",  # the time that `x_ahead` refers to
    max_norm="f8",
    low=VECTOR,
    high=VECTOR,
    control_period_ns="i8",
    lead_ns=("i8", (MAX_STATES,)),  # each input is for the state that is expected so long after its arrival
    least_lead_ns="i8",
    planned=("i8", (MAX_STATES,)),  # how many values of each input the present plan has so far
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
    limit: Matrix  # the greatest value of each input
    largest: float  # the limit on the norm |u|
    low: Matrix | None = None  # the least value of each input; with None, it is -limit
    law_sees_input: bool = False  # whether the law gets [state, u], with the input that acted last, or only the state
    # These two go with the filter's input path.
    leads_ns: list[int] | None = None
    control_period_ns: int = 0
    silence: SilenceSpec | None = None

    @property
    def abilities(self) -> list[str]:
        """What a controller must know to run it."""
        needs = {"predictor": self.low is not None or self.kalman.path is not None, "trigger": self.silence is not None}
        return ["estimator", *(name for name, is_needed in needs.items() if is_needed)]

    def configure(self, arena: Arena, estimator: Record, rule: Rule, coder: Record) -> None:
        """Fill an ESTIMATOR record, so that it takes its measurements from `coder` and its inputs from `rule`."""
        state = arena.record(_STATE, coder=locate(coder), max_norm=self.largest)
        fill(state, low=-self.limit if self.low is None else self.low, high=self.limit)
        fill(state, uplink_delay_ns=self.uplink_delay_ns, downlink_delay_ns=self.downlink_delay_ns)
        n, m = self.kalman.model.states, self.kalman.model.inputs
        fill(state["law"], width=n + m if self.law_sees_input else n, m=m)
        if self.leads_ns is not None:
            fill(state, lead_ns=self.leads_ns, least_lead_ns=min(self.leads_ns))
            fill(state, control_period_ns=self.control_period_ns)
        fill(state["measurement"], n=coder["n"])
        state["control"] = rule.build(arena, state["law"])
        if self.silence is not None:
            state["note_packet"], state["use_silence"] = self.silence.build(arena)
        self.kalman.configure(arena, state["kalman"])
        reset = arena.handler(_reset, state)
        fill(estimator, enabled=True, reset=reset, predict=arena.handler(_predict, state))
        plan = arena.handler(_plan if self.kalman.path is None else _plan_piecewise, state)
        fill(estimator, update=arena.handler(_update, state), plan=plan)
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
    _advance_filter(state, step)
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
    if state.note_packet.function:
        call(state.note_packet, measurement, kalman.step)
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
    arrival_ns = next_instant(propagator, now_ns + state.downlink_delay_ns)
    _look_ahead(state, now_ns, arrival_ns)
    for k in range(inputs.count):
        if not _run_law(state, x, now_ns + k * inputs.spacing_ns):
            return 0
        for j in range(kalman.m):
            u[j] = _as_applied(state, inputs, j, u[j])
            pointer(inputs.values, np.float64)[k * kalman.m + j] = x[kalman.n + j] = u[j]
        if k == 0:
            input_history.record_input(kalman.history, arrival_ns, u)
        span_ns = inputs.spacing_ns if k + 1 < inputs.count else 0
        while span_ns > 0:
            propagate(propagator, x, min(span_ns, kalman.period_ns), propagator.rows, propagator.columns)
            span_ns -= kalman.period_ns
    return 1


@method(_STATE, INPUTS)
def _plan_piecewise(state: Record, inputs: Record, now_ns: int) -> int:
    """Do as `_plan`, for a history that is piecewise.

    Value k of input j is for the state at the arrival + k periods + lead j. The values are computed in the order of
    those times. So an input with a long dead time allows for what those with shorter ones will do meanwhile. They all
    enter the history, and all but the first entry are then taken back.
    """
    kalman, history, x, planned = state.kalman, state.kalman.history, state.x_planned, state.planned
    m, first, arrival_ns = kalman.m, history.count, now_ns + state.downlink_delay_ns
    x_ns = next_instant(kalman.propagator, arrival_ns + state.least_lead_ns)
    _look_ahead(state, now_ns, x_ns)
    for j in range(m):
        planned[j] = 0
    while True:
        lead_ns, fewest = NEVER_NS, inputs.count
        for j in range(m):
            lead_ns = min(lead_ns, planned[j] * state.control_period_ns + state.lead_ns[j])
            fewest = min(fewest, planned[j])
        if fewest == inputs.count:
            break
        until_ns = next_instant(kalman.propagator, arrival_ns + lead_ns)
        input_history.propagate_piecewise(history, kalman.propagator, x, x_ns, until_ns)
        x_ns = until_ns
        if not _run_law(state, x, now_ns + lead_ns - state.least_lead_ns):
            history.count = first
            return 0
        for j in range(m):
            if planned[j] * state.control_period_ns + state.lead_ns[j] == lead_ns:
                _add_to_plan(state, inputs, first, j, arrival_ns)
    history.count = first + 1
    return 1


@kernel
def _add_to_plan(state: Record, inputs: Record, first: int, j: int, arrival_ns: int) -> None:
    """Make entry j of `law.u` the next value of that input, in the plan that starts at this entry of the history."""
    history, k = state.kalman.history, state.planned[j]
    if first + k == history.count:
        input_history.record_input(history, arrival_ns + k * state.control_period_ns, history.rest)
    room = state.max_norm**2  # The inputs of one packet come from different calls of the law, but share this limit.
    for i in range(history.m):
        if state.lead_ns[i] < state.lead_ns[j]:
            room -= input_history.inputs_of(history, first + k)[i] ** 2
    largest = math.sqrt(max(room, 0.0))
    value = _as_applied(state, inputs, j, max(-largest, min(largest, state.law.u[j])))
    input_history.set_input(history, first + k, j, value)
    if k < inputs.count:
        pointer(inputs.values, np.float64)[k * history.m + j] = value
    state.planned[j] += 1


@kernel
def _advance_filter(state: Record, step: int) -> None:
    """Bring the filter forward to this sample. With a trigger, each sample without a packet is evidence on the way."""
    while state.kalman.step < step:
        if state.use_silence.function and call(state.use_silence, state.kalman, 0):
            state.ahead_ns = _STALE
        kalman_filter.predict(state.kalman)


@kernel
def _look_ahead(state: Record, now_ns: int, until_ns: int) -> None:
    """Set `x_ahead` and `x_planned` to the prediction for `until_ns`, on which no later input has any effect."""
    kalman, propagator = state.kalman, state.kalman.propagator
    # The filter keeps up through a silence, so that it never needs an input that has left the history.
    _advance_filter(state, (now_ns - state.uplink_delay_ns) // kalman.period_ns - 1)
    if state.ahead_ns == _STALE:
        copy(kalman.x, propagator.columns, state.x_ahead)
        state.ahead_ns = kalman.step * kalman.period_ns
    input_history.propagate(kalman.history, propagator, state.x_ahead, state.ahead_ns, until_ns)
    state.ahead_ns = until_ns
    copy(state.x_ahead, propagator.columns, state.x_planned)


@kernel
def _run_law(state: Record, x: Array, time_ns: int) -> bool:
    """Set `law.u` to law(state) − d for x = [state, u, d, d'], within `max_norm`. Return False to send nothing."""
    law, u, n, m = state.law, state.law.u, state.kalman.n, state.kalman.m
    copy(x, law.width, law.value)
    if not call(state.control, law, time_ns):
        return False
    for j in range(m):
        u[j] -= x[n + m + j]
    scale = min(1.0, state.max_norm / magnitude(u, m))
    for j in range(m):
        u[j] *= scale
    return True


@kernel
def _as_applied(state: Record, inputs: Record, j: int, value: float) -> float:
    """Return input j quantized and saturated as it will be on its way, so that the filter knows what really acts."""
    return float(max(state.low[j], min(state.high[j], quantize_input(inputs, j, value))))
