"""The controller's node: it hands each frame that arrives to the receiver, and sends the inputs that it computes.

It asks for an input after each index, or, with a period of its own, on that timer. It also copies the sample's step
from the packets that come in to those that go out, for the instruments. Nothing else depends on that step.
"""

from collections.abc import Sequence
from typing import Self

from pydantic import Field

from netquant.core.specs import Spec
from netquant.core.types import Json, Record
from netquant.events.event_queue import EVENT, EVENT_QUEUE, schedule, set_timer
from netquant.events.packets import PACKET, Outlet, free_packet, new_packet, send
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, address_of, fill, layout, locate, record_at
from netquant.parts.laws.tracking import AnyRule
from netquant.parts.quantizers.schedule import AnyCode
from netquant.sim.estimator import EstimatorSpec
from netquant.sim.innovation import InnovationSpec
from netquant.sim.input_format import InputFormat
from netquant.sim.node import Component, NodeSpec
from netquant.sim.receiver import INVALID, RECEIVER, USED, compute_inputs, take_frame, write_frame
from netquant.sim.timestamping import UNDECLARED, Timestamping

_CONTROLLER = layout(
    timer=EVENT,
    period_ns="i8",
    outlet=ADDRESS,
    step="i8",  # of the sample behind the next input, for the instruments alone
    ignored="i8",
    receiver=RECEIVER,
)


class Estimation(Spec):
    estimator: EstimatorSpec
    timestamping: Timestamping = Field(serialization_alias="dating")
    innovation: InnovationSpec | None


class ControllerSpec(NodeSpec):
    """Its form on the wire is public: see docs/protocol.md."""

    quantizer: AnyCode
    law: AnyRule
    inputs: int
    period_ns: int = 0  # 0 computes when a packet arrives
    downlink: InputFormat = InputFormat.model_construct()
    estimation: Estimation | None = None
    timestamping: Timestamping | None = Field(
        default=None, serialization_alias="dating"
    )  # for a decoder that needs each index's sample; an estimation has its own

    @classmethod
    def from_setup(cls, setup: Json) -> Self:
        """Return the spec in a `setup` message. The first release's launcher declares no delay for round robin."""
        spec = super().from_setup(setup)
        if spec._uplink_dating is not None or not spec.quantizer.needs_sample:
            return spec
        timestamping = Timestamping(period_ns=setup["period_ns"], delay_ns=UNDECLARED, sequence_bits=0)
        return spec.model_copy(update={"timestamping": timestamping})

    @property
    def _uplink_dating(self) -> Timestamping | None:
        return self.timestamping if self.estimation is None else self.estimation.timestamping

    @property
    def bits_in(self) -> int:
        return self.quantizer.bits

    @property
    def trailer_bytes(self) -> int:
        return 0 if self._uplink_dating is None else self._uplink_dating.trailer_bytes

    @property
    def bits_out(self) -> int:
        return self.downlink.payload_bits(self.inputs)

    @property
    def abilities(self) -> Sequence[str]:
        needs = {"period": self.period_ns, "levels": self.downlink.range is not None, "estimator": self.estimation}
        own = [ability for ability, needed in needs.items() if needed]
        return [*own, *self.quantizer.abilities, *self.law.abilities]

    def _configure_receiver(self, arena: Arena, receiver: Record) -> None:
        coder = self.quantizer.build(arena, describing=self.estimation is not None)
        receiver["coder"] = locate(coder)
        if self._uplink_dating is not None:
            self._uplink_dating.configure(receiver["timestamping"])
        if (estimation := self.estimation) is None:
            fill(receiver["law"], width=self.quantizer.width, m=self.inputs)
            receiver["control"] = self.law.build(arena, receiver["law"])
            self.downlink.configure(arena, receiver["inputs"], self.inputs)
        else:
            receiver["estimate"] = estimation.estimator.build(arena, self.law, coder, self.downlink)
            receiver["shared"] = 0 if estimation.innovation is None else estimation.innovation.build(arena, coder)

    def build(self, arena: Arena, outlet: Outlet, rank: int) -> Component:
        controller = arena.record(_CONTROLLER, period_ns=self.period_ns, outlet=outlet.address)
        self._configure_receiver(arena, controller["receiver"])
        actor = Component(arena.handler(_receive, controller), lambda _: {"ignored": int(controller["ignored"])})
        actor = actor._replace(counter=locate(controller, "ignored"))
        if not self.period_ns:
            return actor
        set_timer(controller["timer"], rank, arena.handler(_tick, controller), outlet.loop)
        return actor._replace(timers=(locate(controller, "timer"),))


@kernel
def _act(controller: Record, event_queue: Record, now_ns: int) -> None:
    if compute_inputs(controller.receiver, now_ns):
        packet = new_packet(event_queue, controller.outlet, controller.step, now_ns)
        write_frame(controller.receiver, packet.payload)
        send(event_queue, packet)


@method(_CONTROLLER, EVENT_QUEUE)
def _receive(controller: Record, event_queue: Record, address: int) -> int:
    packet = record_at(address, PACKET)
    now_ns = packet.time
    fate = take_frame(controller.receiver, packet.payload, now_ns)
    if fate != USED:
        controller.ignored += 1
    elif controller.receiver.estimate:  # an estimate keeps the newest sample when an older one comes late
        controller.step = max(controller.step, packet.step)
    else:
        controller.step = packet.step
    free_packet(packet)
    if fate != INVALID and not controller.period_ns:
        _act(controller, event_queue, now_ns)
    return 0


@method(_CONTROLLER, EVENT_QUEUE)
def _tick(controller: Record, event_queue: Record, _event: int) -> int:
    _act(controller, event_queue, controller.timer.time)
    controller.timer.time += controller.period_ns
    schedule(event_queue, address_of(controller.timer))
    return 0
