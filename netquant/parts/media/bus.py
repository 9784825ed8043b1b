"""A bus carries one frame at a time. Its kinds differ in whom they choose when it is free."""

import math
from collections.abc import Sequence

import numpy as np

from netquant.core.compiled import kernel, method
from netquant.core.limits import MAX_SENDERS
from netquant.core.records import ADDRESS, Handler, layout, locate, pointer, record_at
from netquant.core.types import Record
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, DECIDING_RANK, ENDING_RANK, EVENT, NO_LOOP, set_timer
from netquant.parts.media.seats import (
    SEAT,
    arrival_ns,
    count_bits,
    deliver,
    present_frame,
    put_in_charge,
    set_off,
    take_next,
    transmit,
)

# When `timer` goes off, the bus is free and somebody is ready. Its handler calls `grant`, or sets it again.
BUS = layout(timer=EVENT, active="?", seats=ADDRESS, count="i8", ready_count="i8", ready=("i8", (MAX_SENDERS // 32,)))


def configure_bus(shop: Workshop, bus: Record, address: int, seats: Sequence[Record], choose: Handler) -> None:
    bus["seats"], bus["count"] = shop.keep(np.array([locate(seat) for seat in seats], np.int64)), len(seats)
    set_timer(bus["timer"], DECIDING_RANK, choose, NO_LOOP)
    for seat in seats:
        put_in_charge(seat, Handler(_wake.address, address), Handler(_end_frame.address, address))


@kernel
def first_ready(bus: Record, start: int) -> int:
    """The first place from this one on that has a frame, or -1."""
    for word in range(start >> 5, (bus.count + 31) >> 5):
        bits = bus.ready[word] & (-1 << max(start - 32 * word, 0))
        if bits:
            return 32 * word + int(math.log2(bits & -bits))
    return -1


@kernel
def grant(bus: Record, agenda: Record, place: int) -> None:
    seat = record_at(pointer(bus.seats, np.int64)[place], SEAT)
    frame, now_ns = present_frame(seat), bus.timer.time
    count_bits(agenda, seat, frame.air_bits)
    transmit(seat, now_ns, now_ns + frame.ns)
    set_off(agenda, seat.timer, now_ns + frame.ns, ENDING_RANK, place)


@method(BUS, AGENDA)
def _wake(bus: Record, agenda: Record, address: int) -> int:
    seat = record_at(address, SEAT)
    bus.ready[seat.place >> 5] |= 1 << (seat.place & 31)
    bus.ready_count += 1
    if not bus.active:
        bus.active = True
        set_off(agenda, bus.timer, arrival_ns(seat), DECIDING_RANK, 0)
    return 0


@method(BUS, AGENDA)
def _end_frame(bus: Record, agenda: Record, address: int) -> int:
    seat = record_at(address, SEAT)  # which begins with its timer
    seat.frame += 1
    if seat.frame == seat.frame_count:
        deliver(agenda, seat, seat.timer.time)
        if not take_next(seat):
            bus.ready[seat.place >> 5] &= ~(1 << (seat.place & 31))
            bus.ready_count -= 1
    bus.active = bus.ready_count > 0
    if bus.active:
        set_off(agenda, bus.timer, seat.timer.time, DECIDING_RANK, 0)
    return 0
