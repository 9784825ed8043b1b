"""The one loop of events, in whole nanoseconds.

An event is a timer or a packet. The earliest goes first; at equal times, the lowest rank; within a rank, the
lowest number; and then the one that was scheduled first. Ranks follow the signal round the loop, from the
sample on, so an event sees all that happened upstream of it at the same instant.
"""

from collections.abc import Sequence

import numpy as np

from netquant.core.compiled import kernel, method
from netquant.core.records import ADDRESS, HANDLER, Handler, call, fill, layout, pointer, record_at
from netquant.core.types import Record
from netquant.core.workshop import Workshop

RANK = 1 << 48  # an event's `order` is rank * RANK + number
SAMPLE_RANK, LAST_RANK = 0, 2**14

# The handler is called with the agenda as its port, and the event's address as its argument.
EVENT_FIELDS = {"time": "i8", "order": "i8", "serial": "i8", "handler": HANDLER}
EVENT = layout(**EVENT_FIELDS)

RUNNING, FINISHED, OVERFLOWED = range(3)

AGENDA = layout(
    heap=ADDRESS,  # the addresses of the events that wait
    size="i8",
    scheduled="i8",
    status="i8",
    stop_flag=ADDRESS,  # the workshop's
    not_before="i8",  # under the real clock, the present: nothing can arrive earlier
)


def set_timer(timer: Record, rank: int, handler: Handler) -> None:
    fill(timer, order=rank * RANK, handler=handler)


def new_agenda(shop: Workshop, capacity: int, timers: Sequence[int]) -> Record:
    """`timers` go off at time zero, and must be in order of rank."""
    heap = np.empty(capacity, np.int64)
    heap[: len(timers)] = timers
    return shop.record(AGENDA, heap=shop.keep(heap), size=len(timers), stop_flag=shop.keep(shop.stop_flag))


@kernel
def _earlier(first: int, second: int) -> bool:
    a, b = record_at(first, EVENT), record_at(second, EVENT)
    if a.time != b.time:
        return bool(a.time < b.time)
    return bool(a.order < b.order if a.order != b.order else a.serial < b.serial)


@kernel
def schedule(agenda: Record, address: int) -> None:
    """The event at this address must not be waiting already."""
    heap, place = pointer(agenda.heap, np.int64), agenda.size
    agenda.size += 1
    agenda.scheduled += 1
    record_at(address, EVENT).serial = agenda.scheduled
    while place > 0 and _earlier(address, heap[(place - 1) >> 1]):
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = address


@kernel
def nothing_else_is_due(agenda: Record, now_ns: int) -> bool:
    """An event for this instant may then be handled at once, since it would be next."""
    return bool(agenda.size == 0 or record_at(pointer(agenda.heap, np.int64)[0], EVENT).time > now_ns)


@kernel
def _remove_first(agenda: Record) -> None:
    heap = pointer(agenda.heap, np.int64)
    agenda.size -= 1
    moved, place = heap[agenda.size], 0
    while 2 * place + 1 < agenda.size:
        child = 2 * place + 1
        if child + 1 < agenda.size and _earlier(heap[child + 1], heap[child]):
            child += 1
        if not _earlier(heap[child], moved):
            break
        heap[place], place = heap[child], child
    heap[place] = moved


@method(AGENDA, AGENDA)
def run_until(agenda: Record, _port: Record, end_ns: int) -> int:
    """Handle every event before `end_ns`, and the samples at it. Return the time of the next, or -1."""
    heap, stop_flag = pointer(agenda.heap, np.int64), pointer(agenda.stop_flag, np.int64)
    while agenda.size > 0 and agenda.status == RUNNING and not stop_flag[0]:
        address = heap[0]
        event = record_at(address, EVENT)
        if event.time > end_ns or (event.time == end_ns and event.order >= (SAMPLE_RANK + 1) * RANK):
            return int(event.time)
        _remove_first(agenda)
        call(event.handler, agenda, address)
    return -1
