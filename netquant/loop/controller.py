"""The controller: it decodes each index that arrives, and sees nothing else.

It computes an input for each index, or, with a period of its own, on that timer from the latest one.
"""

from typing import Annotated

from netquant.core.compiled import kernel, method
from netquant.core.packing import write_floats
from netquant.core.records import ADDRESS, HANDLER, address_of, call, copy, fill, layout, locate, record_at
from netquant.core.types import Record
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, EVENT, schedule, set_timer
from netquant.events.packets import PACKET, Outlet, give_back, new_packet, send
from netquant.loop.node import Actor, NodeSpec
from netquant.parts.kinds import reader, tagged
from netquant.parts.laws import LAWS
from netquant.parts.laws.base import LAW, Rule
from netquant.parts.quantizers import read_code
from netquant.parts.quantizers.base import CODER, Code

_CONTROLLER = layout(
    timer=EVENT,
    period_ns="i8",
    coder=ADDRESS,
    outlet=ADDRESS,
    control=HANDLER,
    step="i8",  # of the latest index, or -1; it is passed on for the instruments, and no law sees it
    ignored="i8",
    law=LAW,
)


class ControllerSpec(NodeSpec):
    """Its form on the wire is public: see docs/protocol.md."""

    quantizer: Annotated[Code, reader(read_code)]
    law: Annotated[Rule, reader(lambda table: tagged(LAWS.values(), table))]
    inputs: int
    period_ns: int = 0  # 0 computes when a packet arrives

    @property
    def bits_in(self) -> int:
        return self.quantizer.bits

    @property
    def bits_out(self) -> int:
        return 64 * self.inputs

    @property
    def abilities(self) -> list[str]:
        return ["period"] if self.period_ns else []

    def build(self, shop: Workshop, outlet: Outlet, rank: int) -> Actor:
        coder = locate(self.quantizer.build(shop))
        controller = shop.record(_CONTROLLER, period_ns=self.period_ns, coder=coder, outlet=outlet.address, step=-1)
        fill(controller["law"], width=self.quantizer.width, m=self.inputs)
        controller["control"] = self.law.build(shop, controller["law"])
        actor = Actor(shop.handler(_receive, controller), lambda _: {"ignored": int(controller["ignored"])})
        if not self.period_ns:
            return actor
        set_timer(controller["timer"], rank, shop.handler(_tick, controller))
        return actor._replace(timers=(locate(controller, "timer"),))


@kernel
def _act(controller: Record, agenda: Record, now_ns: int) -> None:
    law = controller.law
    if call(controller.control, law, now_ns):
        packet = new_packet(agenda, controller.outlet, controller.step, now_ns)
        write_floats(law.u, law.m, packet.payload)
        send(agenda, packet)


@method(_CONTROLLER, AGENDA)
def _receive(controller: Record, agenda: Record, address: int) -> int:
    packet, coder = record_at(address, PACKET), record_at(controller.coder, CODER)
    step, now_ns = packet.step, packet.time
    copy(packet.payload, coder.size, coder.index)
    give_back(packet)
    if not call(coder.decode, coder, 0):
        controller.ignored += 1
        return 0
    if coder.adapt.function:
        call(coder.adapt, coder, 0)
    copy(coder.value, coder.width, controller.law.value)
    controller.step = step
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
