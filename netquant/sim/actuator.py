"""The actuator: it saturates the inputs that arrive, plays them by their age, and then holds or times out."""

import numpy as np
from pydantic import Field

from netquant.core.specs import Matrix, Spec
from netquant.core.types import Array, Record
from netquant.events.event_queue import EVENT, schedule
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, VECTOR, address_of, fill, layout, pointer
from netquant.sim.input_format import INPUTS, InputFormat, read_inputs
from netquant.sim.timestamping import TIMESTAMPING, Timestamping, estimate_send_step

# An alarm's timer is never taken back. If its time has been put off, it is set again when it goes off.
_ALARM = layout(timer=EVENT, is_set="?", due_ns="i8")

ACTUATOR = layout(
    expiry=_ALARM,
    playback=_ALARM,
    timeout_ns="i8",
    timestamping=TIMESTAMPING,
    start_ns="i8",  # when the plan's first input was to act
    plan=ADDRESS,
    inputs=INPUTS,
    limit=VECTOR,
    wanted=VECTOR,
)


class ActuatorSpec(Spec):
    limit: Matrix
    timeout_ns: int  # 0 holds the input for ever
    downlink: InputFormat = InputFormat.model_construct()
    timestamping: Timestamping | None = Field(
        default=None, serialization_alias="dating"
    )  # without it, a packet counts as on time

    def configure(self, arena: Arena, record: Record) -> None:
        m = len(self.limit)
        fill(record, limit=self.limit, timeout_ns=self.timeout_ns, plan=arena.keep(np.zeros(self.downlink.count * m)))
        self.downlink.configure(arena, record["inputs"], m)
        if self.timestamping is not None:
            self.timestamping.configure(record["timestamping"])


@kernel
def _set(alarm: Record, event_queue: Record, due_ns: int) -> None:
    alarm.due_ns = due_ns
    if not alarm.is_set:
        alarm.timer.time, alarm.is_set = due_ns, True
        schedule(event_queue, address_of(alarm.timer))


@kernel
def is_due(alarm: Record, event_queue: Record) -> bool:
    """Call it when the alarm's timer goes off."""
    alarm.is_set = False
    if alarm.due_ns > alarm.timer.time:
        _set(alarm, event_queue, alarm.due_ns)
    return not alarm.is_set


@kernel
def play(actuator: Record, event_queue: Record, now_ns: int) -> None:
    """Put the plan's input for this time in `wanted`."""
    inputs, plan, place = actuator.inputs, pointer(actuator.plan, np.float64), 0
    if inputs.count > 1:
        place = max(0, min((now_ns - actuator.start_ns) // inputs.spacing_ns, inputs.count - 1))
        if place + 1 < inputs.count:
            _set(actuator.playback, event_queue, actuator.start_ns + (place + 1) * inputs.spacing_ns)
    for j in range(inputs.m):
        actuator.wanted[j] = max(-actuator.limit[j], min(actuator.limit[j], plan[place * inputs.m + j]))


@kernel
def accept(actuator: Record, event_queue: Record, frame: Array, now_ns: int) -> bool:
    """Make a frame's inputs the plan, and play it. Return False if they are not valid."""
    inputs, timestamping = actuator.inputs, actuator.timestamping
    if not read_inputs(inputs, frame):
        return False
    inputs.values, actuator.plan, actuator.start_ns = actuator.plan, inputs.values, now_ns
    if timestamping.sequence_bits:
        size = (inputs.count * inputs.m * inputs.bits + 7) >> 3
        actuator.start_ns = (
            estimate_send_step(timestamping, now_ns, frame, size) * timestamping.period_ns + timestamping.delay_ns
        )
    play(actuator, event_queue, now_ns)
    if actuator.timeout_ns:
        last_ns = max(now_ns, actuator.start_ns + (inputs.count - 1) * inputs.spacing_ns)
        _set(actuator.expiry, event_queue, last_ns + actuator.timeout_ns)
    return True


@kernel
def release(actuator: Record) -> None:
    for j in range(actuator.inputs.m):
        actuator.wanted[j] = 0.0
