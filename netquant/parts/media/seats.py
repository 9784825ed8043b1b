"""A sender's seat on a medium, and what every kind of medium does with one."""

import numpy as np

from netquant.core.compiled import kernel, method
from netquant.core.logs import AIR_TALLY, FRAME_ROW, LOST, QUEUE_FULL, SENDER_TALLY
from netquant.core.randomness import STREAM
from netquant.core.records import ADDRESS, HANDLER, Handler, address_of, call, fill, layout, pointer, record_at
from netquant.core.types import Record
from netquant.events.agenda import AGENDA, EVENT, RANK, schedule
from netquant.events.journeys import charge, drop
from netquant.events.packets import PACKET, give_back
from netquant.events.queues import QUEUE, dequeue, enqueue
from netquant.parts.stages.base import HOLD

FRAME = layout(air_bits="i8", ns="i8", gap_ns="i8")
AIR = layout(tally=AIR_TALLY, lone=ADDRESS, log=ADDRESS, log_rows="i8", recorded="i8")
SEAT = layout(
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


def put_in_charge(seat: Record, wake: Handler, on_timer: Handler) -> None:
    fill(seat, wake=wake)
    fill(seat["timer"], handler=on_timer)


@kernel
def set_off(agenda: Record, timer: Record, time_ns: int, rank: int, place: int) -> None:
    timer.time, timer.order = time_ns, rank * RANK + place
    schedule(agenda, address_of(timer))


@kernel
def arrival_ns(seat: Record) -> int:
    return int(record_at(seat.packet, PACKET).time)


@kernel
def present_frame(seat: Record) -> Record:
    return record_at(seat.frames + seat.frame * _FRAME_BYTES, FRAME)


@kernel
def count_bits(agenda: Record, seat: Record, air_bits: int) -> None:
    packet = record_at(seat.packet, PACKET)
    if seat.packet and packet.link and not agenda.over[packet.loop]:
        charge(packet, air_bits)


@kernel
def _spoil(seat: Record) -> None:
    seat.collided = True
    seat.tally.collisions += 1
    if seat.row:
        record_at(seat.row, FRAME_ROW).collided = 1


@kernel
def transmit(seat: Record, now_ns: int, end_ns: int) -> None:
    """Whatever overlaps on the air has collided. Of all that is there, at most one has not."""
    air = record_at(seat.air, AIR)
    seat.collided, seat.row = False, 0
    if air.recorded < air.log_rows:
        seat.row = air.log + air.recorded * _ROW_BYTES
        air.recorded += 1
        row = record_at(seat.row, FRAME_ROW)
        row.start, row.end, row.sender = now_ns, end_ns, seat.place
    if air.tally.busy_until > now_ns:
        _spoil(seat)
        if air.lone:
            _spoil(record_at(air.lone, SEAT))
        air.lone = 0
    else:
        air.lone = address_of(seat)
    air.tally.busy += max(end_ns - max(now_ns, air.tally.busy_until), 0)
    air.tally.busy_until = max(end_ns, air.tally.busy_until)


@kernel
def _discard(agenda: Record, seat: Record, address: int, fate: int) -> None:
    packet = record_at(address, PACKET)
    seat.tally.lost += 1
    seat.tally.queue_drops += fate == QUEUE_FULL
    if not packet.link:
        give_back(packet)
    elif not agenda.over[packet.loop]:
        drop(agenda, packet, fate)


@kernel
def lose(agenda: Record, seat: Record) -> None:
    _discard(agenda, seat, seat.packet, np.int64(LOST))  # type: ignore[arg-type]
    seat.packet = 0


@kernel
def deliver(agenda: Record, seat: Record, now_ns: int) -> None:
    packet, tally, histogram = record_at(seat.packet, PACKET), seat.tally, pointer(seat.histogram, np.int64)
    latency = now_ns - packet.time
    tally.delivered += 1
    tally.latency_sum += latency
    tally.latency_max = max(tally.latency_max, latency)
    place = (np.float64(latency).view(np.int64) >> _BIN_SHIFT) - _FIRST_BIN
    seat.lowest_bin = min(seat.lowest_bin, place)
    histogram[2 * place] += 1
    histogram[2 * place + 1] = max(histogram[2 * place + 1], latency)
    if packet.link:
        packet.time = now_ns
        schedule(agenda, seat.packet)  # it goes on along its link, in its own turn
    else:
        give_back(packet)
    seat.packet = 0


@kernel
def take_next(seat: Record) -> bool:
    """False if the seat is now idle."""
    seat.busy, seat.frame = seat.queue.waiting > 0, 0
    if seat.busy:
        seat.packet = dequeue(seat.queue)
        seat.tally.waiting_since = arrival_ns(seat)
    return bool(seat.busy)


@method(SEAT, AGENDA)
def admit(seat: Record, agenda: Record, address: int) -> int:
    seat.tally.sent += 1
    if not seat.busy:
        seat.busy, seat.packet = True, address
        seat.tally.waiting_since = arrival_ns(seat)
        call(seat.wake, agenda, address_of(seat))
        return HOLD
    surplus = enqueue(seat.queue, address)
    seat.tally.most_queued = max(seat.tally.most_queued, seat.queue.waiting)
    if surplus:
        _discard(agenda, seat, surplus, np.int64(QUEUE_FULL))  # type: ignore[arg-type]
    return HOLD
