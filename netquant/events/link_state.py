"""What a link keeps for one sender, and what a stage may do with a packet that is on it."""

import numpy as np

from netquant.core.logs import LINK_TALLY, LOST, PACKET_ROW, QUEUE_FULL
from netquant.core.size_limits import MAX_STAGES
from netquant.core.types import Record
from netquant.events.event_queue import OVERFLOWED
from netquant.events.packets import free_packet
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, HANDLER, address_of, assign, call, layout, record_at
from netquant.jit.sizes import SIZE
from netquant.numerics.bit_packing import read_integer

LINK = layout(
    bits="i8",  # in a payload
    size=SIZE,
    period_ns="i8",
    sequence_bits=SIZE,
    checksum_bits=SIZE,
    trailer_bytes=SIZE,
    rejects_stale="?",
    polynomial="i8",
    bare_air_bits="i8",  # the cost of a packet when no stage models the medium
    rank="i8",
    stage_count=SIZE,
    stages=ADDRESS,  # of their handlers
    far=ADDRESS,  # if the link is split: the agenda for what has passed the stage before `far_hop`
    far_hop="i8",
    travel=HANDLER,
    target=HANDLER,
    newest_number="i8",
    last_sequence="i8",
    log=ADDRESS,  # 0 if it keeps none
    log_rows="i8",
    recorded="i8",
    taken="i8",
    tally=LINK_TALLY,
)

SPARE_LOG_ROWS = MAX_STAGES + 2  # for the event that fills the log
_ROW_BYTES = PACKET_ROW.itemsize


@kernel
def _write_row(event_queue: Record, link: Record, packet: Record, fate: int, late: bool) -> None:
    row = record_at(link.log + link.recorded * _ROW_BYTES, PACKET_ROW)
    link.recorded += 1
    if link.recorded > link.log_rows:
        event_queue.status = OVERFLOWED
    row.step, row.sent = packet.step, packet.sent
    row.arrived = packet.time if fate < LOST else -1
    row.index = read_integer(packet.payload, 0, link.size) if link.size < 8 else -1
    row.fate, row.late, row.corrupt, row.copy = fate, late, packet.corrupt, packet.copy


@kernel
def log_fate(event_queue: Record, packet: Record, fate: int, late: bool) -> None:
    link = record_at(packet.link, LINK)
    if link.log:
        _write_row(event_queue, link, packet, fate, late)
    if not packet.copy:
        link.tally.in_flight -= 1
        link.tally.lost += fate >= LOST
        link.tally.queue_drops += fate == QUEUE_FULL
    packet.under_way = False


@kernel
def drop(event_queue: Record, packet: Record, fate: int) -> None:
    log_fate(event_queue, packet, fate, np.bool_(False))  # type: ignore[arg-type]
    free_packet(packet)


@kernel
def count_air_bits(packet: Record, air_bits: int) -> None:
    """Count bits on the air against the packet's sender."""
    record_at(packet.link, LINK).tally.on_air_bits += air_bits


@kernel
def resume(event_queue: Record, packet: Record) -> None:
    """A stage lets go of a packet that it held, at the packet's time."""
    assign(packet.handler, record_at(packet.link, LINK).travel)
    call(packet.handler, event_queue, address_of(packet))
