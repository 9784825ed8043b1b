"""The controller's node: it hands each frame that arrives to the receiver, and sends the inputs that it computes.

It asks for an input after each index, or, with a period of its own, on that timer. It also copies the sample's step
from the packets that come in to those that go out, for the instruments. Nothing else depends on that step.
"""

from collections.abc import Sequence
from typing import Self

from netquant.core.compiled import kernel, method
from netquant.core.records import ADDRESS, address_of, fill, layout, locate, record_at
from netquant.core.specs import Spec
from netquant.core.types import Json, Record
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, EVENT, schedule, set_timer
from netquant.events.packets import PACKET, Outlet, give_back, new_packet, send
from netquant.loop.dating import UNDECLARED, Dating
from netquant.loop.estimator import EstimatorSpec
from netquant.loop.innovation import InnovationSpec
from netquant.loop.inputs import InputFormat
from netquant.loop.node import Actor, NodeSpec
from netquant.loop.receiver import INVALID, RECEIVER, USED, compute_inputs, take_frame, write_frame
from netquant.parts.laws.tracking import AnyRule
from netquant.parts.quantizers.schedule import AnyCode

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
    dating: Dating
    innovation: InnovationSpec | None


class ControllerSpec(NodeSpec):
    """Its form on the wire is public: see docs/protocol.md."""

    quantizer: AnyCode
    law: AnyRule
    inputs: int
    period_ns: int = 0  # 0 computes when a packet arrives
    downlink: InputFormat = InputFormat.model_construct()
    estimation: Estimation | None = None
    dating: Dating | None = None  # for a decoder that needs each index's sample; an estimation has its own

    @classmethod
    def from_setup(cls, setup: Json) -> Self:
        """Return the spec in a `setup` message. The first release's launcher declares no delay for round robin."""
        spec = super().from_setup(setup)
        if spec._uplink_dating is not None or not spec.quantizer.needs_sample:
            return spec
        dating = Dating(period_ns=setup["period_ns"], delay_ns=UNDECLARED, sequence_bits=0)
        return spec.model_copy(update={"dating": dating})

    @property
    def _uplink_dating(self) -> Dating | None:
        return self.dating if self.estimation is None else self.estimation.dating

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

    def _configure_receiver(self, shop: Workshop, receiver: Record) -> None:
        coder = self.quantizer.build(shop, describing=self.estimation is not None)
        receiver["coder"] = locate(coder)
        if self._uplink_dating is not None:
            self._uplink_dating.configure(receiver["dating"])
        if (estimation := self.estimation) is None:
            fill(receiver["law"], width=self.quantizer.width, m=self.inputs)
            receiver["control"] = self.law.build(shop, receiver["law"])
            self.downlink.configure(shop, receiver["inputs"], self.inputs)
        else:
            receiver["estimate"] = estimation.estimator.build(shop, self.law, coder, self.downlink)
            receiver["shared"] = 0 if estimation.innovation is None else estimation.innovation.build(shop, coder)

    def build(self, shop: Workshop, outlet: Outlet, rank: int) -> Actor:
        controller = shop.record(_CONTROLLER, period_ns=self.period_ns, outlet=outlet.address)
        self._configure_receiver(shop, controller["receiver"])
        actor = Actor(shop.handler(_receive, controller), lambda _: {"ignored": int(controller["ignored"])})
        actor = actor._replace(counter=locate(controller, "ignored"))
        if not self.period_ns:
            return actor
        set_timer(controller["timer"], rank, shop.handler(_tick, controller), outlet.loop)
        return actor._replace(timers=(locate(controller, "timer"),))


@kernel
def _act(controller: Record, agenda: Record, now_ns: int) -> None:
    if compute_inputs(controller.receiver, now_ns):
        packet = new_packet(agenda, controller.outlet, controller.step, now_ns)
        write_frame(controller.receiver, packet.payload)
        send(agenda, packet)


@method(_CONTROLLER, AGENDA)
def _receive(controller: Record, agenda: Record, address: int) -> int:
    packet = record_at(address, PACKET)
    now_ns = packet.time
    fate = take_frame(controller.receiver, packet.payload, now_ns)
    if fate != USED:
        controller.ignored += 1
    elif controller.receiver.estimate:  # an estimate keeps the newest sample when an older one comes late
        controller.step = max(controller.step, packet.step)
    else:
        controller.step = packet.step
    give_back(packet)
    if fate != INVALID and not controller.period_ns:
        _act(controller, agenda, now_ns)
    return 0


@method(_CONTROLLER, AGENDA)
def _tick(controller: Record, agenda: Record, _event: int) -> int:
    _act(controller, agenda, controller.timer.time)
    controller.timer.time += controller.period_ns
    schedule(agenda, address_of(controller.timer))
    return 0
