"""Packets wait to be sent in a first-in, first-out queue, which is linked through their `next` fields."""

from netquant.core.types import Record
from netquant.events.packets import PACKET
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, layout, record_at

# At most `capacity` packets can wait. A full queue drops the newest packet, or the oldest if `drop_oldest` is set.
QUEUE = layout(capacity="i8", drop_oldest="?", waiting="i8", first=ADDRESS, last=ADDRESS)
UNLIMITED = 2**62  # This is the `capacity` of a queue without a limit.


@kernel
def dequeue(queue: Record) -> int:
    """Remove the oldest packet, and return its address. The queue must not be empty."""
    address: int = queue.first
    queue.first = record_at(address, PACKET).next
    queue.waiting -= 1
    return address


@kernel
def enqueue(queue: Record, address: int) -> int:
    """Add the packet at this address. Return the address of a packet that the caller must drop, or 0 if all fit."""
    if queue.waiting >= queue.capacity and not queue.drop_oldest:
        return address
    if queue.waiting == 0:
        queue.first = address
    else:
        record_at(queue.last, PACKET).next = address
    queue.last = address
    queue.waiting += 1
    return dequeue(queue) if queue.waiting > queue.capacity else 0
