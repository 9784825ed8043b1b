"""What a link keeps for one sender, and what a stage may do with a packet that is on it."""

import numpy as np

from netquant.core.compiled import kernel
from netquant.core.limits import MAX_STAGES
from netquant.core.logs import LINK_TALLY, LOST, PACKET_ROW, QUEUE_FULL
from netquant.core.packing import read_integer
from netquant.core.records import ADDRESS, HANDLER, address_of, assign, call, layout, record_at
from netquant.core.sizes import SIZE
from netquant.core.types import Record
from netquant.events.agenda import OVERFLOWED
from netquant.events.packets import give_back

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
def _write_row(agenda: Record, link: Record, packet: Record, fate: int, late: bool) -> None:
    row = record_at(link.log + link.recorded * _ROW_BYTES, PACKET_ROW)
    link.recorded += 1
    if link.recorded > link.log_rows:
        agenda.status = OVERFLOWED
    row.step, row.sent = packet.step, packet.sent
    row.arrived = packet.time if fate < LOST else -1
    row.index = read_integer(packet.payload, 0, link.size) if link.size < 8 else -1
    row.fate, row.late, row.corrupt, row.copy = fate, late, packet.corrupt, packet.copy


@kernel
def log_fate(agenda: Record, packet: Record, fate: int, late: bool) -> None:
    link = record_at(packet.link, LINK)
    if link.log:
        _write_row(agenda, link, packet, fate, late)
    if not packet.copy:
        link.tally.in_flight -= 1
        link.tally.lost += fate >= LOST
        link.tally.queue_drops += fate == QUEUE_FULL
    packet.under_way = False


@kernel
def drop(agenda: Record, packet: Record, fate: int) -> None:
    log_fate(agenda, packet, fate, np.bool_(False))  # type: ignore[arg-type]
    give_back(packet)


@kernel
def charge(packet: Record, air_bits: int) -> None:
    """Count bits on the air against the packet's sender."""
    record_at(packet.link, LINK).tally.on_air_bits += air_bits


@kernel
def resume(agenda: Record, packet: Record) -> None:
    """A stage lets go of a packet that it held, at the packet's time."""
    assign(packet.handler, record_at(packet.link, LINK).travel)
    call(packet.handler, agenda, address_of(packet))
