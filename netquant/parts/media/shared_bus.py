"""What CAN and round robin have in common: a bus that carries one whole frame at a time.

A kind of bus supplies one method, `choose`. It is called at `bus.timer.time`, when the bus is free and at least one
station has a frame. It must `grant` the bus to such a station, or call `schedule_choice` to be asked again later.
"""

import math
from collections.abc import Sequence

import numpy as np

from netquant.core.size_limits import MAX_SENDERS
from netquant.core.types import Record
from netquant.events.event_queue import ARBITRATION_RANK, EVENT, EVENT_QUEUE, NO_LOOP, schedule, set_timer
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, Handler, address_of, fill, layout, locate, pointer, record_at
from netquant.parts.media.transmission import STATION, arrival_ns, deliver, send_frame, set_handlers, take_next

# `ready` is a bitmap of the stations that have a frame, with 32 of them in each word. While `ready_count` is above 0,
# either a frame is on the bus or the timer is set.
BUS = layout(timer=EVENT, stations=ADDRESS, count="i8", ready_count="i8", ready=("i8", (MAX_SENDERS // 32,)))


def configure_bus(arena: Arena, bus: Record, stations: Sequence[Record], choose: Handler) -> None:
    """Put the stations on a bus, which is a record of the layout BUS."""
    addresses = np.array([locate(station) for station in stations], np.int64)
    fill(bus, stations=arena.keep(addresses), count=len(stations))
    set_timer(bus["timer"], ARBITRATION_RANK, choose, NO_LOOP)
    for station in stations:
        set_handlers(arena, station, bus, _mark_ready, _end_frame)


@kernel
def first_ready(bus: Record, start: int) -> int:
    """Return the lowest index from `start` on of a station that has a frame, or -1 if there is none."""
    for word in range(start >> 5, (bus.count + 31) >> 5):
        bits = bus.ready[word] & (-1 << max(start - 32 * word, 0))
        if bits:
            return 32 * word + int(math.log2(bits & -bits))  # `bits & -bits` is the lowest bit that is set.
    return -1


@kernel
def schedule_choice(bus: Record, event_queue: Record, time_ns: int) -> None:
    """Have `choose` called at this time, after all packets of that instant have come."""
    bus.timer.time = time_ns
    schedule(event_queue, address_of(bus.timer))


@kernel
def grant(bus: Record, event_queue: Record, index: int) -> int:
    """Let the station with this index send its current frame now, and return the time at which that ends."""
    station = record_at(pointer(bus.stations, np.int64)[index], STATION)
    send_frame(event_queue, station, bus.timer.time)
    return int(station.timer.time)


@method(BUS, EVENT_QUEUE)
def _mark_ready(bus: Record, event_queue: Record, address: int) -> int:
    """Note that a station has a frame, and start the bus if it was idle."""
    station = record_at(address, STATION)
    bus.ready[station.index >> 5] |= 1 << (station.index & 31)
    bus.ready_count += 1
    if bus.ready_count == 1:
        schedule_choice(bus, event_queue, arrival_ns(station))
    return 0


@method(BUS, EVENT_QUEUE)
def _end_frame(bus: Record, event_queue: Record, address: int) -> int:
    """Deliver the station's packet if this was its last frame, and have the next sender chosen."""
    station = record_at(address, STATION)
    station.frame += 1
    if station.frame == station.frame_count:
        deliver(event_queue, station, station.timer.time)
        if not take_next(station):
            bus.ready[station.index >> 5] &= ~(1 << (station.index & 31))
            bus.ready_count -= 1
    if bus.ready_count > 0:
        schedule_choice(bus, event_queue, station.timer.time)
    return 0
