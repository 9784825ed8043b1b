"""A medium carries one packet at a time, with a queue of those that wait. Its kinds differ in what a packet costs."""

from abc import abstractmethod
from typing import Annotated, Literal, NamedTuple

import numpy as np

from netquant.core.compiled import kernel, method
from netquant.core.limits import MAX_SECONDS
from netquant.core.logs import QUEUE_FULL
from netquant.core.records import ADDRESS, HANDLER, Handler, address_of, assign, layout, pointer, record_at
from netquant.core.types import Record, byte_count, nanoseconds
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, schedule
from netquant.events.journeys import charge, drop, resume
from netquant.events.packets import PACKET
from netquant.parts.stages.base import HOLD, Harm, Stage, StageSite
from netquant.parts.stages.delay import Delay
from netquant.reading.values import Count, Word

_ENDLESS = 2**62

_STATE = layout(
    air_bits=ADDRESS,  # by a packet's bits, like `service_ns`
    service_ns=ADDRESS,
    queue="i8",
    drop_oldest="?",
    busy="?",
    waiting="i8",
    first_waiting=ADDRESS,
    last_waiting=ADDRESS,
    finish=HANDLER,
)


class Cost(NamedTuple):
    air_bits: int
    seconds: float


def frames(bits: int, most_bytes: int) -> list[int]:
    """The bytes in each frame, since a packet that is too long for one is split."""
    size = byte_count(bits)
    return [min(most_bytes, size - start) for start in range(0, size, most_bytes)]


class Medium(Stage):
    queue: Count | None = None
    drop: Annotated[Literal["newest", "oldest"], Word] = "newest"

    harm = "delay"

    @abstractmethod
    def cost(self, bits: int) -> Cost:
        """Of a packet of this many bits, headers included."""

    @property
    def is_medium(self) -> bool:
        return True

    @property
    def is_steady(self) -> bool:
        return True

    @property
    def has_endless_queue(self) -> bool:
        return self.queue is None

    def busy_time(self, bits: int) -> float:
        return min(self.cost(bits).seconds, MAX_SECONDS)

    def without(self, harm: Harm, bits: int) -> Stage | None:
        return Delay.model_construct(delay=self.busy_time(bits)) if harm == "overload" else super().without(harm, bits)

    def build(self, shop: Workshop, site: StageSite) -> Handler:
        air_bits, service_ns = np.zeros((2, max(site.packet_bits) + 1), np.int64)
        for bits in site.packet_bits:
            air_bits[bits], service_ns[bits] = self.cost(bits).air_bits, nanoseconds(self.busy_time(bits))
        state = shop.record(
            _STATE,
            air_bits=shop.keep(air_bits),
            service_ns=shop.keep(service_ns),
            queue=_ENDLESS if self.queue is None else self.queue,
            drop_oldest=self.drop == "oldest",
        )
        state["finish"] = shop.handler(_finish, state)
        return shop.handler(_admit, state)


@kernel
def _serve(state: Record, agenda: Record, packet: Record, start_ns: int) -> None:
    state.busy = True
    packet.time = start_ns + pointer(state.service_ns, np.int64)[packet.bits]
    charge(packet, pointer(state.air_bits, np.int64)[packet.bits])
    assign(packet.handler, state.finish)
    schedule(agenda, address_of(packet))


@kernel
def _dequeue(state: Record) -> Record:
    packet = record_at(state.first_waiting, PACKET)
    state.first_waiting = packet.next
    state.waiting -= 1
    return packet


@method(_STATE, AGENDA)
def _admit(state: Record, agenda: Record, address: int) -> int:
    packet = record_at(address, PACKET)
    if not state.busy:
        _serve(state, agenda, packet, packet.time)
        return HOLD
    if state.waiting < state.queue or state.drop_oldest:
        if state.waiting == 0:
            state.first_waiting = address
        else:
            record_at(state.last_waiting, PACKET).next = address
        state.last_waiting = address
        state.waiting += 1
        if state.waiting <= state.queue:
            return HOLD
        packet = _dequeue(state)
    drop(agenda, packet, QUEUE_FULL)
    return HOLD


@method(_STATE, AGENDA)
def _finish(state: Record, agenda: Record, address: int) -> int:
    packet = record_at(address, PACKET)
    state.busy = False
    if state.waiting > 0:
        _serve(state, agenda, _dequeue(state), packet.time)
    resume(agenda, packet)
    return 0
