"""A law that acts on a model's estimate of the state, at the time when its input will act.

It knows the evidence that it is given, the inputs that it has issued, and what the scenario declares. Its
caller holds a port, and calls the port's methods with a sample's number, or with the time for `plan`.
"""

import numpy as np

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, HANDLER, VECTOR, call, copy, fill, layout, locate, pointer, record_at
from netquant.numerics.vectors import magnitude
from netquant.parts.laws.base import LAW, Rule
from netquant.parts.plants.propagator import JOINT, next_instant, propagate
from netquant.parts.quantizers.base import CODER
from netquant.parts.quantizers.measurement_model import MEASUREMENT_MODEL
from netquant.sim.input_format import INPUTS, InputFormat, as_sent
from netquant.sim.kalman_filter import (
    KALMAN,
    KalmanSpec,
    expect_measurement,
    fuse,
    go_back,
    is_open,
    keep_evidence,
    measurement_spread,
    predict,
    remember,
    restart,
    roll,
)

ESTIMATE = layout(
    forget=HANDLER,  # start again from zero
    expect=HANDLER,  # leave the expected measurement in `prior`; answers 0 if the sample is too old, or heard
    hear=HANDLER,  # after `expect`: fuse the coder's value, which is that of the measurement less `offset`
    plan=HANDLER,  # fill `inputs`; answers 0 if the law sends nothing
    inputs=INPUTS,
    prior=VECTOR,
    offset=VECTOR,
)

_STATE = layout(
    coder=ADDRESS,
    control=HANDLER,
    uplink_delay_ns="i8",
    downlink_delay_ns="i8",
    newest="i8",  # the sample to return to after a late one
    ahead_ns="i8",  # the time of `ahead`, or -1 if there is new evidence since
    largest="f8",
    limit=VECTOR,
    ahead=JOINT,
    future=JOINT,
    law=LAW,
    measurement=MEASUREMENT_MODEL,
    kalman=KALMAN,
)


class EstimatorSpec(Spec):
    kalman: KalmanSpec
    uplink_delay_ns: int
    downlink_delay_ns: int
    limit: Matrix  # on each input
    largest: float  # on |u|

    def build(self, arena: Arena, rule: Rule, coder: Record, downlink: InputFormat) -> int:
        """Returns the address of its port."""
        n, m = self.kalman.model.states, self.kalman.model.inputs
        state = arena.record(_STATE, coder=locate(coder), limit=self.limit, largest=self.largest)
        fill(state, uplink_delay_ns=self.uplink_delay_ns, downlink_delay_ns=self.downlink_delay_ns)
        fill(state["law"], width=n, m=m)
        fill(state["measurement"], n=coder["n"])
        state["control"] = rule.build(arena, state["law"])
        self.kalman.configure(arena, state["kalman"])
        methods = {"forget": _forget, "expect": _expect, "hear": _hear, "plan": _plan}
        port = arena.record(ESTIMATE, **{name: arena.handler(own, state) for name, own in methods.items()})
        downlink.configure(arena, port["inputs"], m)
        arena.call(arena.handler(_forget, state), port, 0)
        return locate(port)


@method(_STATE, ESTIMATE)
def _forget(state: Record, _port: Record, step: int) -> int:
    restart(state.kalman, step)
    state.ahead_ns = -1
    return 0


@method(_STATE, ESTIMATE)
def _expect(state: Record, port: Record, step: int) -> int:
    kalman = state.kalman
    while kalman.step < step:
        predict(kalman)
    if not is_open(kalman, step):
        return 0
    state.newest = kalman.step
    if step < kalman.step:
        go_back(kalman, step)
    expect_measurement(kalman, port.prior)
    return 1


@method(_STATE, ESTIMATE)
def _hear(state: Record, port: Record, _step: int) -> int:
    kalman, measurement, coder = state.kalman, state.measurement, record_at(state.coder, CODER)
    copy(coder.value, coder.width, measurement.value)
    for i in range(measurement.n):
        measurement.prior[i], measurement.spread[i] = port.prior[i] - port.offset[i], measurement_spread(kalman, i)
    call(coder.describe, measurement, 0)
    keep_evidence(kalman, measurement, port.offset)
    while True:
        fuse(kalman)
        if kalman.step == state.newest:
            break
        predict(kalman)
    state.ahead_ns = -1
    return 0


@kernel
def _input_for(state: Record, inputs: Record, joint: Record, time_ns: int) -> bool:
    """Leave it in `law.u`: the law's, less the disturbance, as the actuator will apply it."""
    law, n, m = state.law, state.kalman.n, state.kalman.m
    copy(joint, n, law.value)
    if not call(state.control, law, time_ns):
        return False
    for j in range(m):
        law.u[j] -= joint[n + m + j]
    share = min(1.0, state.largest / magnitude(law.u, m))
    for j in range(m):
        law.u[j] = max(-state.limit[j], min(state.limit[j], as_sent(inputs, j, share * law.u[j])))
    return True


@method(_STATE, ESTIMATE)
def _plan(state: Record, port: Record, now_ns: int) -> int:
    kalman, inputs, acts_ns = (
        state.kalman,
        port.inputs,
        next_instant(state.kalman.propagator, now_ns + state.downlink_delay_ns),
    )
    n, m, propagator = kalman.n, kalman.m, kalman.propagator
    # The filter keeps up through a silence, so that it never needs an input that it has forgotten.
    overdue = (now_ns - state.uplink_delay_ns) // kalman.period_ns - 1
    if kalman.step < overdue:
        call(port.expect, port, overdue)
    if state.ahead_ns < 0:
        copy(kalman.mean, propagator.columns, state.ahead)
        state.ahead_ns = kalman.step * kalman.period_ns
    roll(kalman, state.ahead, state.ahead_ns, acts_ns)
    state.ahead_ns = acts_ns
    copy(state.ahead, propagator.columns, state.future)
    for place in range(inputs.count):
        if not _input_for(state, inputs, state.future, now_ns + place * inputs.spacing_ns):
            return 0
        if place == 0:
            remember(kalman, acts_ns, state.law.u)
        for j in range(m):
            pointer(inputs.values, np.float64)[place * m + j] = state.future[n + j] = state.law.u[j]
        span_ns = inputs.spacing_ns if place + 1 < inputs.count else 0
        while span_ns > 0:
            propagate(propagator, state.future, min(span_ns, kalman.period_ns), propagator.rows, propagator.columns)
            span_ns -= kalman.period_ns
    return 1
