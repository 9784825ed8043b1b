"""A queue of packets that wait to be sent."""

from netquant.core.types import Record
from netquant.events.packets import PACKET
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, layout, record_at

QUEUE = layout(room="i8", drop_oldest="?", waiting="i8", first=ADDRESS, last=ADDRESS)
ENDLESS = 2**62


@kernel
def dequeue(queue: Record) -> int:
    address: int = queue.first
    queue.first = record_at(address, PACKET).next
    queue.waiting -= 1
    return address


@kernel
def enqueue(queue: Record, address: int) -> int:
    """The address of the packet for which there is no room, or 0."""
    if queue.waiting >= queue.room and not queue.drop_oldest:
        return address
    if queue.waiting == 0:
        queue.first = address
    else:
        record_at(queue.last, PACKET).next = address
    queue.last = address
    queue.waiting += 1
    return dequeue(queue) if queue.waiting > queue.room else 0
