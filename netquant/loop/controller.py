"""The controller: it decodes each index that arrives, and sees nothing else.

It computes an input for each index, or, with a period of its own, on that timer. The law acts on the latest
value, or on an estimator's prediction.
"""

from collections.abc import Sequence

import numpy as np

from netquant.core.compiled import kernel, method
from netquant.core.packing import read_integer
from netquant.core.records import ADDRESS, HANDLER, address_of, call, copy, fill, layout, locate, pointer, record_at
from netquant.core.specs import Spec
from netquant.core.types import Record, byte_count
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, EVENT, schedule, set_timer
from netquant.events.packets import PACKET, Outlet, give_back, new_packet, send
from netquant.loop.dating import DATING, Dating, date
from netquant.loop.estimator import ESTIMATE, EstimatorSpec
from netquant.loop.innovation import SHARED, InnovationSpec
from netquant.loop.inputs import INPUTS, InputFormat, write_inputs
from netquant.loop.node import Actor, NodeSpec
from netquant.parts.laws.base import LAW
from netquant.parts.laws.tracking import AnyRule
from netquant.parts.quantizers.base import CODER
from netquant.parts.quantizers.schedule import AnyCode

_CONTROLLER = layout(
    timer=EVENT,
    period_ns="i8",
    coder=ADDRESS,
    outlet=ADDRESS,
    control=HANDLER,
    estimate=ADDRESS,
    shared=ADDRESS,
    dating=DATING,
    step="i8",  # of the latest index, or -1; it is passed on for the instruments
    ignored="i8",
    inputs=INPUTS,
    law=LAW,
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

    @property
    def bits_in(self) -> int:
        return self.quantizer.bits

    @property
    def trailer_bytes(self) -> int:
        return 0 if self.estimation is None else byte_count(self.estimation.dating.sequence_bits)

    @property
    def bits_out(self) -> int:
        return self.downlink.payload_bits(self.inputs)

    @property
    def abilities(self) -> Sequence[str]:
        needs = {"period": self.period_ns, "levels": self.downlink.range is not None, "estimator": self.estimation}
        own = [ability for ability, needed in needs.items() if needed]
        return [*own, *self.quantizer.abilities, *self.law.abilities]

    def build(self, shop: Workshop, outlet: Outlet, rank: int) -> Actor:
        coder = self.quantizer.build(shop, describing=self.estimation is not None)
        controller = shop.record(_CONTROLLER, period_ns=self.period_ns, coder=locate(coder), outlet=outlet.address)
        if (estimation := self.estimation) is None:
            fill(controller["law"], width=self.quantizer.width, m=self.inputs)
            fill(controller, control=self.law.build(shop, controller["law"]), step=-1)
            self.downlink.configure(shop, controller["inputs"], self.inputs)
        else:
            controller["estimate"] = estimation.estimator.build(shop, self.law, coder, self.downlink)
            controller["shared"] = 0 if estimation.innovation is None else estimation.innovation.build(shop, coder)
            estimation.dating.configure(controller["dating"])
        actor = Actor(shop.handler(_receive, controller), lambda _: {"ignored": int(controller["ignored"])})
        actor = actor._replace(counter=locate(controller, "ignored"))
        if not self.period_ns:
            return actor
        set_timer(controller["timer"], rank, shop.handler(_tick, controller), outlet.loop)
        return actor._replace(timers=(locate(controller, "timer"),))


@kernel
def _act(controller: Record, agenda: Record, now_ns: int) -> None:
    law, inputs = controller.law, controller.inputs
    if controller.estimate:
        estimate = record_at(controller.estimate, ESTIMATE)
        ready, inputs = call(estimate.plan, estimate, now_ns), estimate.inputs
    else:
        ready = call(controller.control, law, now_ns)
        copy(law.u, law.m, pointer(inputs.values, np.float64))
    if ready:
        packet = new_packet(agenda, controller.outlet, controller.step, now_ns)
        write_inputs(inputs, packet.payload)
        send(agenda, packet)


@kernel
def _estimate(controller: Record, n: int, sample: int) -> bool:
    """Fuse the decoded value, as that of this sample. False if it is of no use."""
    estimate = record_at(controller.estimate, ESTIMATE)
    if controller.shared:
        shared = record_at(controller.shared, SHARED)
        if not call(shared.foresee, shared, sample):
            return False
        call(shared.learn, shared, sample)
        copy(shared.offset, n, estimate.offset)
    if not call(estimate.expect, estimate, sample):
        return False
    call(estimate.hear, estimate, sample)
    return True


@method(_CONTROLLER, AGENDA)
def _receive(controller: Record, agenda: Record, address: int) -> int:
    packet, coder, dating = record_at(address, PACKET), record_at(controller.coder, CODER), controller.dating
    step, now_ns = packet.step, packet.time
    sequence = read_integer(packet.payload, coder.size, coder.size + ((dating.sequence_bits + 7) >> 3))
    copy(packet.payload, coder.size, coder.index)
    give_back(packet)
    if not call(coder.decode, coder, step):
        controller.ignored += 1
        return 0
    if controller.estimate:
        used = _estimate(controller, coder.n, date(dating, now_ns, sequence))
        controller.ignored += not used
        controller.step = max(controller.step, step * used)
    else:
        copy(coder.value, coder.width, controller.law.value)
        controller.step = step
    if coder.adapt.function:
        call(coder.adapt, coder, 0)
    if not controller.period_ns:
        _act(controller, agenda, now_ns)
    return 0


@method(_CONTROLLER, AGENDA)
def _tick(controller: Record, agenda: Record, _event: int) -> int:
    if controller.step >= 0:
        _act(controller, agenda, controller.timer.time)
    controller.timer.time += controller.period_ns
    schedule(agenda, address_of(controller.timer))
    return 0
