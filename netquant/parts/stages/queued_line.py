"""A line carries one sender's packets, one at a time, with a queue. Its kinds differ in what a packet costs."""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, NamedTuple

from netquant.core.logs import QUEUE_FULL
from netquant.core.size_limits import MAX_PACKET_BITS, MAX_SECONDS
from netquant.core.types import Record, byte_count, nanoseconds
from netquant.events.event_queue import EVENT_QUEUE, schedule
from netquant.events.link_state import count_air_bits, drop, resume
from netquant.events.packet_queue import ENDLESS, QUEUE, dequeue, enqueue
from netquant.events.packets import PACKET
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import HANDLER, Handler, assign, fill, layout, record_at
from netquant.parts.stages.base import HOLD, Impairment, Stage, StageSite
from netquant.parts.stages.delay import Delay
from netquant.readers.values import Count, Word

_STATE = layout(air_bits="i8", service_ns="i8", gap_ns="i8", free_ns="i8", busy="?", queue=QUEUE, finish=HANDLER)


class Cost(NamedTuple):
    air_bits: int
    seconds: float  # until it has arrived
    gap: float = 0.0  # after that, until the next may begin


class Line(Stage):
    queue: Count | None = None
    drop: Annotated[Literal["newest", "oldest"], Word] = "newest"

    impairment = "delay"
    frame_bytes: ClassVar[int] = MAX_PACKET_BITS

    @abstractmethod
    def cost(self, bits: int) -> Cost:
        """Of a packet of this many bits, headers included."""

    def frame_sizes(self, bits: int) -> list[int]:
        """In bytes, since a packet that is too long for one frame is split."""
        size = byte_count(bits)
        return [min(self.frame_bytes, size - start) for start in range(0, max(size, 1), self.frame_bytes)]

    @property
    def counts_air_bits(self) -> bool:
        return True

    @property
    def is_steady(self) -> bool:
        return True

    @property
    def has_endless_queue(self) -> bool:
        return self.queue is None

    def busy_time(self, bits: int) -> float:
        cost = self.cost(bits)
        return min(cost.seconds + cost.gap, MAX_SECONDS)

    def delay_moments(self, bits: int) -> tuple[float, float]:
        return min(self.cost(bits).seconds, MAX_SECONDS), 0.0

    def without(self, impairment: Impairment, bits: int) -> Stage | None:
        if impairment == "overload":
            return Delay.model_construct(delay=self.usual_delay(bits))
        return super().without(impairment, bits)

    def configure_queue(self, queue: Record) -> None:
        fill(queue, room=ENDLESS if self.queue is None else self.queue, drop_oldest=self.drop == "oldest")

    def build(self, arena: Arena, site: StageSite) -> Handler:
        cost, service_ns = self.cost(site.packet_bits), nanoseconds(self.usual_delay(site.packet_bits))
        state = arena.record(_STATE, air_bits=cost.air_bits, service_ns=service_ns, gap_ns=nanoseconds(cost.gap))
        self.configure_queue(state["queue"])
        state["finish"] = arena.handler(_finish, state)
        return arena.handler(_admit, state)


@kernel
def _serve(state: Record, event_queue: Record, address: int, now_ns: int) -> None:
    packet = record_at(address, PACKET)
    packet.time = max(now_ns, state.free_ns) + state.service_ns
    state.busy, state.free_ns = True, packet.time + state.gap_ns
    count_air_bits(packet, state.air_bits)
    assign(packet.handler, state.finish)
    schedule(event_queue, address)


@method(_STATE, EVENT_QUEUE)
def _admit(state: Record, event_queue: Record, address: int) -> int:
    if not state.busy:
        _serve(state, event_queue, address, record_at(address, PACKET).time)
        return HOLD
    surplus = enqueue(state.queue, address)
    if surplus:
        drop(event_queue, record_at(surplus, PACKET), QUEUE_FULL)
    return HOLD


@method(_STATE, EVENT_QUEUE)
def _finish(state: Record, event_queue: Record, address: int) -> int:
    packet = record_at(address, PACKET)
    state.busy = False
    if state.queue.waiting > 0:
        _serve(state, event_queue, dequeue(state.queue), packet.time)
    resume(event_queue, packet)
    return 0
