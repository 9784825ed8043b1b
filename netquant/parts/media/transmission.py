"""A sender's seat on a medium, and what every kind of medium does with one."""

import numpy as np

from netquant.core.logs import AIR_TALLY, FRAME_ROW, LOST, QUEUE_FULL, SENDER_TALLY
from netquant.core.types import Record
from netquant.events.event_queue import EVENT, EVENT_QUEUE, RANK, schedule
from netquant.events.link_state import count_air_bits, drop
from netquant.events.packet_queue import QUEUE, dequeue, enqueue
from netquant.events.packets import PACKET, free_packet
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, HANDLER, STREAM, Handler, address_of, call, fill, layout, pointer, record_at
from netquant.parts.stages.base import HOLD

FRAME = layout(air_bits="i8", ns="i8", gap_ns="i8")
AIR = layout(tally=AIR_TALLY, lone=ADDRESS, log=ADDRESS, log_rows="i8", recorded="i8")
STATION = layout(
    timer=EVENT,  # for the medium's own use
    wake=HANDLER,
    air=ADDRESS,
    place="i8",
    queue=QUEUE,
    busy="?",
    packet=ADDRESS,  # the one that is being sent, until its fate is known
    frames=ADDRESS,
    frame_count="i8",
    frame="i8",
    collided="?",  # what it last put on the air
    row=ADDRESS,  # of that in the log
    rng=STREAM,
    histogram=ADDRESS,  # of latencies: for each bin, their count and the longest
    lowest_bin="i8",
    tally=SENDER_TALLY,
)

_BIN_SHIFT = 45  # keeps a double's exponent and seven bits: bins up to 0.8% wide
_FIRST_BIN = 1023 << 7
BINS = 64 << 7
_FRAME_BYTES, _ROW_BYTES = FRAME.itemsize, FRAME_ROW.itemsize


def put_in_charge(station: Record, wake: Handler, on_timer: Handler) -> None:
    fill(station, wake=wake)
    fill(station["timer"], handler=on_timer)


@kernel
def set_off(event_queue: Record, timer: Record, time_ns: int, rank: int, place: int) -> None:
    timer.time, timer.order = time_ns, rank * RANK + place
    schedule(event_queue, address_of(timer))


@kernel
def arrival_ns(station: Record) -> int:
    return int(record_at(station.packet, PACKET).time)


@kernel
def present_frame(station: Record) -> Record:
    return record_at(station.frames + station.frame * _FRAME_BYTES, FRAME)


@kernel
def count_bits(event_queue: Record, station: Record, air_bits: int) -> None:
    packet = record_at(station.packet, PACKET)
    if station.packet and packet.link and not event_queue.over[packet.loop]:
        count_air_bits(packet, air_bits)


@kernel
def _spoil(station: Record) -> None:
    station.collided = True
    station.tally.collisions += 1
    if station.row:
        record_at(station.row, FRAME_ROW).collided = 1


@kernel
def transmit(station: Record, now_ns: int, end_ns: int) -> None:
    """Whatever overlaps on the air has collided. Of all that is there, at most one has not."""
    air = record_at(station.air, AIR)
    station.collided, station.row = False, 0
    if air.recorded < air.log_rows:
        station.row = air.log + air.recorded * _ROW_BYTES
        air.recorded += 1
        row = record_at(station.row, FRAME_ROW)
        row.start, row.end, row.sender = now_ns, end_ns, station.place
    if air.tally.busy_until > now_ns:
        _spoil(station)
        if air.lone:
            _spoil(record_at(air.lone, STATION))
        air.lone = 0
    else:
        air.lone = address_of(station)
    air.tally.busy += max(end_ns - max(now_ns, air.tally.busy_until), 0)
    air.tally.busy_until = max(end_ns, air.tally.busy_until)


@kernel
def _discard(event_queue: Record, station: Record, address: int, fate: int) -> None:
    packet = record_at(address, PACKET)
    station.tally.lost += 1
    station.tally.queue_drops += fate == QUEUE_FULL
    if not packet.link:
        free_packet(packet)
    elif not event_queue.over[packet.loop]:
        drop(event_queue, packet, fate)


@kernel
def lose(event_queue: Record, station: Record) -> None:
    _discard(event_queue, station, station.packet, np.int64(LOST))  # type: ignore[arg-type]
    station.packet = 0


@kernel
def deliver(event_queue: Record, station: Record, now_ns: int) -> None:
    packet, tally, histogram = record_at(station.packet, PACKET), station.tally, pointer(station.histogram, np.int64)
    latency = now_ns - packet.time
    tally.delivered += 1
    tally.latency_sum += latency
    tally.latency_max = max(tally.latency_max, latency)
    place = (np.float64(latency).view(np.int64) >> _BIN_SHIFT) - _FIRST_BIN
    station.lowest_bin = min(station.lowest_bin, place)
    histogram[2 * place] += 1
    histogram[2 * place + 1] = max(histogram[2 * place + 1], latency)
    if packet.link:
        packet.time = now_ns
        schedule(event_queue, station.packet)  # it goes on along its link, in its own turn
    else:
        free_packet(packet)
    station.packet = 0


@kernel
def take_next(station: Record) -> bool:
    """False if the seat is now idle."""
    station.busy, station.frame = station.queue.waiting > 0, 0
    if station.busy:
        station.packet = dequeue(station.queue)
        station.tally.waiting_since = arrival_ns(station)
    return bool(station.busy)


@method(STATION, EVENT_QUEUE)
def admit(station: Record, event_queue: Record, address: int) -> int:
    station.tally.sent += 1
    if not station.busy:
        station.busy, station.packet = True, address
        station.tally.waiting_since = arrival_ns(station)
        call(station.wake, event_queue, address_of(station))
        return HOLD
    surplus = enqueue(station.queue, address)
    station.tally.most_queued = max(station.tally.most_queued, station.queue.waiting)
    if surplus:
        _discard(event_queue, station, surplus, np.int64(QUEUE_FULL))  # type: ignore[arg-type]
    return HOLD
