"""Packets, and the outlets that senders take them from. Whoever ends a packet's journey gives it back."""

import numpy as np

from netquant.core.size_limits import MAX_PACKET_BITS, MAX_POOL_BYTES, MAX_STAGES
from netquant.core.types import Array, Record, byte_count
from netquant.events.event_queue import EVENT_FIELDS, OVERFLOWED
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, HANDLER, Handler, address_of, call, layout, locate, pointer, record_at

_HEAD = EVENT_FIELDS | {
    "sender": ADDRESS,  # its outlet
    "bits": "i8",  # payload and headers
    "step": "i8",  # the sample that it came from, for the instruments alone
    "sent": "i8",
    "link": ADDRESS,
    "hop": "i8",  # the next stage of that link
    "number": "i8",
    "sequence": "i8",
    "checksum": "i8",
    "next": ADDRESS,  # in a stage's queue, or among the free packets
    "copy": "?",
    "corrupt": "?",
    "under_way": "?",
    "spare": ("u1", (5,)),  # so that the payload starts on a whole word
}
PACKET_PAYLOAD = ("u1", (MAX_PACKET_BITS // 8,))
# Only as much of the payload as the sender uses is really there.
PACKET = layout(**_HEAD, payload=PACKET_PAYLOAD)
PACKET_HEAD = layout(**_HEAD)

OUTLET = layout(
    target=HANDLER,  # called with the agenda, and the packet's address
    loop="i8",
    bits="i8",
    size="i8",  # bytes in a payload and its trailer
    pool=ADDRESS,
    stride="i8",
    capacity="i8",
    touched="i8",
    first_free=ADDRESS,
)

# An overflow stops the run only after the present event, which may still take this many packets.
_SPARE = MAX_STAGES + 2


class Outlet:
    def __init__(self, arena: Arena, bits: int, capacity: int, trailer_bytes: int = 0, loop: int = 0) -> None:
        """A trailer follows the payload, and has the sequence number for a receiver that uses it."""
        self.bits, self.size, self.frame_size = bits, byte_count(bits), byte_count(bits) + trailer_bytes
        stride = PACKET_HEAD.itemsize + 8 * byte_count(self.frame_size)
        capacity = min(capacity, MAX_POOL_BYTES // stride)
        self.most_events = capacity + _SPARE
        # Memory that no packet touches is never committed, so a large pool costs nothing.
        self._pool = np.empty((self.most_events, stride), np.uint8)
        self._record = arena.record(
            OUTLET, bits=bits, size=self.frame_size, pool=arena.reserve(self._pool), stride=stride, capacity=capacity
        )
        self._record["loop"] = self.loop = loop
        self.address = locate(self._record)

    def connect(self, target: Handler) -> None:
        self._record["target"] = target

    def under_way(self) -> Array:
        """The heads of its packets that are on a link, in the order in which they were sent."""
        heads = self._pool[: self._record["touched"], : PACKET_HEAD.itemsize].view(PACKET_HEAD)[:, 0]
        heads = heads[heads["under_way"]]
        return np.asarray(heads[np.lexsort((heads["corrupt"], heads["order"]))])


@kernel
def new_packet(event_queue: Record, sender: int, step: int, time_ns: int) -> Record:
    """`sender` is the address of an outlet."""
    outlet = record_at(sender, OUTLET)
    address = outlet.first_free
    if address:
        outlet.first_free = record_at(address, PACKET).next
    else:
        address = outlet.pool + outlet.touched * outlet.stride
        outlet.touched += 1
        if outlet.touched > outlet.capacity:
            event_queue.status = OVERFLOWED
    packet = record_at(address, PACKET)
    packet.sender, packet.loop, packet.bits, packet.under_way = sender, outlet.loop, outlet.bits, False
    packet.step, packet.time, packet.sent = step, time_ns, time_ns
    return packet


@kernel
def clone(event_queue: Record, packet: Record) -> Record:
    twin = new_packet(event_queue, packet.sender, packet.step, packet.time)
    source, target = pointer(address_of(packet), np.int64), pointer(address_of(twin), np.int64)
    for i in range(record_at(packet.sender, OUTLET).stride >> 3):
        target[i] = source[i]
    return twin


@kernel
def send(event_queue: Record, packet: Record) -> None:
    call(record_at(packet.sender, OUTLET).target, event_queue, address_of(packet))


@kernel
def free_packet(packet: Record) -> None:
    outlet = record_at(packet.sender, OUTLET)
    packet.next, outlet.first_free = outlet.first_free, address_of(packet)
