"""The actuator: it saturates the input that arrives, and holds it until the next or until its timeout."""

from netquant.core.compiled import kernel
from netquant.core.packing import read_floats
from netquant.core.records import VECTOR, address_of, fill, layout
from netquant.core.specs import Matrix, Spec
from netquant.core.types import Record
from netquant.events.agenda import EVENT, schedule

ACTUATOR = layout(timer=EVENT, timer_is_set="?", timeout_ns="i8", expires_ns="i8", limit=VECTOR, wanted=VECTOR)


class ActuatorSpec(Spec):
    limit: Matrix
    timeout_ns: int  # 0 holds the input for ever

    def configure(self, record: Record) -> None:
        fill(record, limit=self.limit, timeout_ns=self.timeout_ns)


@kernel
def _set_timer(actuator: Record, agenda: Record) -> None:
    actuator.timer.time, actuator.timer_is_set = actuator.expires_ns, True
    schedule(agenda, address_of(actuator.timer))


@kernel
def accept(actuator: Record, agenda: Record, packet: Record, m: int) -> bool:
    """Put the packet's input in `wanted`. False if it is not finite."""
    if not read_floats(packet.payload, m, actuator.wanted):
        return False
    for j in range(m):
        actuator.wanted[j] = max(-actuator.limit[j], min(actuator.limit[j], actuator.wanted[j]))
    actuator.expires_ns = packet.time + actuator.timeout_ns
    if actuator.timeout_ns and not actuator.timer_is_set:
        _set_timer(actuator, agenda)
    return True


@kernel
def expire(actuator: Record, agenda: Record, m: int) -> bool:
    """The timer has gone off. Make `wanted` zero, unless a later packet has put the timeout off."""
    if actuator.expires_ns > actuator.timer.time:
        _set_timer(actuator, agenda)
        return False
    actuator.timer_is_set = False
    for j in range(m):
        actuator.wanted[j] = 0.0
    return True
