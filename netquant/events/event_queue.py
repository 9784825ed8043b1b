"""The one loop of events, in whole nanoseconds.

An event is a timer or a packet. The earliest goes first; at equal times, the lowest rank; within a rank, the
lowest number; and then the one that was scheduled first. Ranks follow the signal round the loop, from the
sample on, so an event sees all that happened upstream of it at the same instant. Once a loop is over, its events are
passed by, and the others go on.
"""

import ctypes
from collections.abc import Sequence

import numpy as np

from netquant.core.size_limits import MAX_LOOPS
from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, HANDLER, Handler, call, fill, layout, pointer, record_at

RANK = 1 << 48  # an event's `order` is rank * RANK + number
SAMPLE_RANK, LAST_RANK = 0, 2**14
# A medium ends its frames before any packet moves, and decides who is next when all of them have come.
ENDING_RANK, DECIDING_RANK = SAMPLE_RANK + 1, LAST_RANK + 1
NO_LOOP = MAX_LOOPS  # what a medium's events belong to

# The handler is called with the agenda as its port, and the event's address as its argument.
EVENT_FIELDS = {"time": "i8", "order": "i8", "serial": "i8", "handler": HANDLER, "loop": "i8"}
EVENT = layout(**EVENT_FIELDS)

RUNNING, FINISHED, OVERFLOWED, PAUSED = range(4)

EVENT_QUEUE = layout(
    heap=ADDRESS,  # the addresses of the events that wait
    size="i8",
    scheduled="i8",
    status="i8",
    stop_flag=ADDRESS,  # the workshop's
    not_before="i8",  # under the real clock, the present: nothing can arrive earlier
    end_order="i8",  # at the end of `run_until`, the events before this order are still handled
    paused_for="i8",  # a loop
    loops_left="i8",
    over=("u1", (MAX_LOOPS + 1,)),
)


def set_timer(timer: Record, rank: int, handler: Handler, loop: int) -> None:
    fill(timer, order=rank * RANK, handler=handler, loop=loop)


def new_event_queue(arena: Arena, capacity: int, timers: Sequence[int], loops: int = 1) -> Record:
    """`timers` go off at time zero."""
    heap, order_at = np.empty(capacity, np.int64), EVENT["time"].itemsize
    heap[: len(timers)] = sorted(timers, key=lambda timer: ctypes.c_int64.from_address(timer + order_at).value)
    event_queue = arena.record(
        EVENT_QUEUE, heap=arena.reserve(heap, len(timers)), size=len(timers), stop_flag=arena.keep(arena.stop_flag)
    )
    fill(event_queue, end_order=(SAMPLE_RANK + 1) * RANK, loops_left=loops)
    return event_queue


@kernel
def end_loop(event_queue: Record, loop: int) -> None:
    event_queue.over[loop] = True
    event_queue.loops_left -= 1
    if event_queue.loops_left == 0:
        event_queue.status = FINISHED


@kernel
def _earlier(first: int, second: int) -> bool:
    a, b = record_at(first, EVENT), record_at(second, EVENT)
    if a.time != b.time:
        return bool(a.time < b.time)
    return bool(a.order < b.order if a.order != b.order else a.serial < b.serial)


@kernel
def schedule(event_queue: Record, address: int) -> None:
    """The event at this address must not be waiting already."""
    heap, place = pointer(event_queue.heap, np.int64), event_queue.size
    event_queue.size += 1
    event_queue.scheduled += 1
    record_at(address, EVENT).serial = event_queue.scheduled
    while place > 0 and _earlier(address, heap[(place - 1) >> 1]):
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = address


@kernel
def nothing_else_is_due(event_queue: Record, now_ns: int) -> bool:
    """An event for this instant may then be handled at once, since it would be next."""
    return bool(event_queue.size == 0 or record_at(pointer(event_queue.heap, np.int64)[0], EVENT).time > now_ns)


@kernel
def _remove_first(event_queue: Record) -> None:
    heap = pointer(event_queue.heap, np.int64)
    event_queue.size -= 1
    moved, place = heap[event_queue.size], 0
    while 2 * place + 1 < event_queue.size:
        child = 2 * place + 1
        if child + 1 < event_queue.size and _earlier(heap[child + 1], heap[child]):
            child += 1
        if not _earlier(heap[child], moved):
            break
        heap[place], place = heap[child], child
    heap[place] = moved


@method(EVENT_QUEUE, EVENT_QUEUE)
def run_until(event_queue: Record, _port: Record, end_ns: int) -> int:
    """Handle every event before `end_ns`, and the first at it. Return the time of the next, or -1."""
    heap, stop_flag = pointer(event_queue.heap, np.int64), pointer(event_queue.stop_flag, np.int64)
    while event_queue.size > 0 and event_queue.status == RUNNING and not stop_flag[0]:
        address = heap[0]
        event = record_at(address, EVENT)
        if event.time > end_ns or (event.time == end_ns and event.order >= event_queue.end_order):
            return int(event.time)
        _remove_first(event_queue)
        if not event_queue.over[event.loop]:
            call(event.handler, event_queue, address)
    return -1
