"""A bus carries one frame at a time. Its kinds differ in whom they choose when it is free."""

import math
from collections.abc import Sequence

import numpy as np

from netquant.core.size_limits import MAX_SENDERS
from netquant.core.types import Record
from netquant.events.event_queue import DECIDING_RANK, ENDING_RANK, EVENT, EVENT_QUEUE, NO_LOOP, set_timer
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, Handler, layout, locate, pointer, record_at
from netquant.parts.media.transmission import (
    STATION,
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
BUS = layout(
    timer=EVENT, active="?", stations=ADDRESS, count="i8", ready_count="i8", ready=("i8", (MAX_SENDERS // 32,))
)


def configure_bus(arena: Arena, bus: Record, address: int, stations: Sequence[Record], choose: Handler) -> None:
    bus["stations"], bus["count"] = (
        arena.keep(np.array([locate(station) for station in stations], np.int64)),
        len(stations),
    )
    set_timer(bus["timer"], DECIDING_RANK, choose, NO_LOOP)
    for station in stations:
        put_in_charge(station, Handler(_wake.address, address), Handler(_end_frame.address, address))


@kernel
def first_ready(bus: Record, start: int) -> int:
    """The first place from this one on that has a frame, or -1."""
    for word in range(start >> 5, (bus.count + 31) >> 5):
        bits = bus.ready[word] & (-1 << max(start - 32 * word, 0))
        if bits:
            return 32 * word + int(math.log2(bits & -bits))
    return -1


@kernel
def grant(bus: Record, event_queue: Record, place: int) -> None:
    station = record_at(pointer(bus.stations, np.int64)[place], STATION)
    frame, now_ns = present_frame(station), bus.timer.time
    count_bits(event_queue, station, frame.air_bits)
    transmit(station, now_ns, now_ns + frame.ns)
    set_off(event_queue, station.timer, now_ns + frame.ns, ENDING_RANK, place)


@method(BUS, EVENT_QUEUE)
def _wake(bus: Record, event_queue: Record, address: int) -> int:
    station = record_at(address, STATION)
    bus.ready[station.place >> 5] |= 1 << (station.place & 31)
    bus.ready_count += 1
    if not bus.active:
        bus.active = True
        set_off(event_queue, bus.timer, arrival_ns(station), DECIDING_RANK, 0)
    return 0


@method(BUS, EVENT_QUEUE)
def _end_frame(bus: Record, event_queue: Record, address: int) -> int:
    station = record_at(address, STATION)  # which begins with its timer
    station.frame += 1
    if station.frame == station.frame_count:
        deliver(event_queue, station, station.timer.time)
        if not take_next(station):
            bus.ready[station.place >> 5] &= ~(1 << (station.place & 31))
            bus.ready_count -= 1
    bus.active = bus.ready_count > 0
    if bus.active:
        set_off(event_queue, bus.timer, station.timer.time, DECIDING_RANK, 0)
    return 0
