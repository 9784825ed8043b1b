"""The base of the stages that send one packet at a time, while the others wait in a queue.

A kind of line defines `packet_cost`, and `max_frame_bytes` if it splits long packets. `rate.py` is the shortest.
"""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, NamedTuple

from netquant.core.logs import QUEUE_FULL
from netquant.core.size_limits import MAX_PACKET_BITS, MAX_SECONDS
from netquant.core.types import Record, byte_count, nanoseconds
from netquant.events.event_queue import EVENT_QUEUE, schedule
from netquant.events.link_state import count_air_bits, drop, resume
from netquant.events.packet_queue import QUEUE, UNLIMITED, dequeue, enqueue
from netquant.events.packets import PACKET
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import HANDLER, Handler, assign, fill, layout, record_at
from netquant.parts.stages.base import HOLD, Impairment, Stage, StageSite
from netquant.parts.stages.delay import Delay
from netquant.readers.values import Count, Word

# The next packet may begin at `free_ns`. A packet that is being sent is an event, which `on_sent` handles.
_LINE = layout(air_bits="i8", duration_ns="i8", gap_ns="i8", free_ns="i8", busy="?", queue=QUEUE, on_sent=HANDLER)


class PacketCost(NamedTuple):
    """What it takes to send one packet, with all its frames."""

    air_bits: int
    seconds: float  # The packet has arrived this long after it began.
    gap: float = 0.0  # The line then stays idle for this many seconds.


class QueuedLine(Stage):
    """A line with one sender. At most `queue` packets wait, and `drop` says which one is lost when it is full."""

    queue: Count | None = None
    drop: Annotated[Literal["newest", "oldest"], Word] = "newest"

    impairment = "delay"
    counts_air_bits: ClassVar[bool] = True
    max_frame_bytes: ClassVar[int] = MAX_PACKET_BITS  # By default, no packet is long enough to be split.

    @abstractmethod
    def packet_cost(self, bits: int) -> PacketCost:
        """Return the cost of a packet of this many bits, headers included."""

    def frame_sizes(self, bits: int) -> list[int]:
        """Return the bytes of payload in each frame of a packet. An empty packet has one frame."""
        size = byte_count(bits)
        return [min(self.max_frame_bytes, size - start) for start in range(0, max(size, 1), self.max_frame_bytes)]

    @property
    def is_steady(self) -> bool:
        return True

    @property
    def has_endless_queue(self) -> bool:
        return self.queue is None

    def busy_time(self, bits: int) -> float:
        cost = self.packet_cost(bits)
        return min(cost.seconds + cost.gap, MAX_SECONDS)

    def delay_moments(self, bits: int) -> tuple[float, float]:
        return min(self.packet_cost(bits).seconds, MAX_SECONDS), 0.0

    def without(self, impairment: Impairment, bits: int) -> Stage | None:
        if impairment == "overload":
            return Delay.model_construct(delay=self.usual_delay(bits))
        return super().without(impairment, bits)

    def configure_queue(self, queue: Record) -> None:
        """Write the keys `queue` and `drop` into a record of the layout QUEUE."""
        fill(queue, capacity=UNLIMITED if self.queue is None else self.queue, drop_oldest=self.drop == "oldest")

    def build(self, arena: Arena, site: StageSite) -> Handler:
        cost = self.packet_cost(site.packet_bits)
        duration_ns = nanoseconds(self.usual_delay(site.packet_bits))
        line = arena.record(_LINE, air_bits=cost.air_bits, duration_ns=duration_ns, gap_ns=nanoseconds(cost.gap))
        self.configure_queue(line["queue"])
        line["on_sent"] = arena.handler(_finish_sending, line)
        return arena.handler(_admit, line)


@kernel
def _start_sending(line: Record, event_queue: Record, address: int, now_ns: int) -> None:
    """Occupy the line with this packet, and schedule the end of its transmission."""
    packet = record_at(address, PACKET)
    packet.time = max(now_ns, line.free_ns) + line.duration_ns
    line.busy, line.free_ns = True, packet.time + line.gap_ns
    count_air_bits(packet, line.air_bits)
    assign(packet.handler, line.on_sent)
    schedule(event_queue, address)


@method(_LINE, EVENT_QUEUE)
def _admit(line: Record, event_queue: Record, address: int) -> int:
    """Send a new packet at once if the line is free, and queue it otherwise."""
    if not line.busy:
        _start_sending(line, event_queue, address, record_at(address, PACKET).time)
        return HOLD
    dropped = enqueue(line.queue, address)
    if dropped:
        drop(event_queue, record_at(dropped, PACKET), QUEUE_FULL)
    return HOLD


@method(_LINE, EVENT_QUEUE)
def _finish_sending(line: Record, event_queue: Record, address: int) -> int:
    """Start on the next packet that waits, and pass this one on to the next stage."""
    packet = record_at(address, PACKET)
    line.busy = False
    if line.queue.waiting > 0:
        _start_sending(line, event_queue, dequeue(line.queue), packet.time)
    resume(event_queue, packet)
    return 0
