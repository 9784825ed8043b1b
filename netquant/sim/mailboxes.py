"""Where an edge enters or leaves a process: packets as plain rows, for whatever carries them."""

import struct

import numpy as np

from netquant.core.size_limits import MAX_POOL_BYTES
from netquant.core.types import Record
from netquant.events.event_queue import EVENT_QUEUE, OVERFLOWED, PAUSED, RANK, schedule
from netquant.events.packets import OUTLET, PACKET, PACKET_PAYLOAD, Outlet, free_packet, new_packet
from netquant.jit.arena import Arena
from netquant.jit.kernels import SIGNATURE, method
from netquant.jit.records import ADDRESS, address_of, assign, copy, layout, locate, record_at

INBOX = layout(step="i8", sent="i8", payload=PACKET_PAYLOAD, outlet=ADDRESS, rank="i8")
OUTBOX = layout(count="i8", rows=ADDRESS, stride="i8", size="i8", capacity="i8", urgent="?")
_ROW = layout(step="i8", time="i8", payload=PACKET_PAYLOAD)


class Inbox:
    def __init__(self, arena: Arena, event_queue: Record, outlet: Outlet, rank: int, size: int) -> None:
        """Its frames have `size` bytes."""
        record = arena.record(INBOX, outlet=outlet.address, rank=rank)
        self.size, self.handler = size, arena.handler(_admit, record)
        self._memory, self._write = record.base.view(np.uint8).data, struct.Struct(f"=qq{self.size}s").pack_into
        self._admit, self._records = SIGNATURE(_admit.address), (locate(record), locate(event_queue))

    def put(self, step: int, sent_ns: int, time_ns: int, payload: bytes) -> bool:
        """It reaches its link or node at `time_ns`. False if there is no room, which ends the run."""
        self._write(self._memory, 0, step, sent_ns, payload)
        return bool(self._admit(*self._records, time_ns))


class Outbox:
    def __init__(self, arena: Arena, size: int, capacity: int) -> None:
        self._row = struct.Struct(f"=qq{size}s{-size % 8}x")
        capacity = min(capacity, MAX_POOL_BYTES // self._row.size)
        rows = np.empty(capacity * self._row.size, np.uint8)
        record = arena.record(OUTBOX, rows=arena.reserve(rows), stride=self._row.size, size=size, capacity=capacity)
        self._rows, self._count = rows.data, record.base.view(np.int64).data
        self.size, self.address = size, locate(record)
        self._record, self.inlet = record, arena.handler(_collect, record)

    def pause_at_each_packet(self) -> None:
        """For a receiver whose answer the world cannot go on without."""
        self._record["urgent"] = True

    def latest_ns(self) -> int:
        """The time of the last packet that it holds."""
        return int(self._row.unpack_from(self._rows, (self._count[0] - 1) * self._row.size)[1])

    def take(self) -> tuple[list[list[int]], list[bytes]]:
        """The packets since the last call: the step and time of each, and its payload."""
        times, payloads = [], []
        for step, time_ns, payload in self._row.iter_unpack(self._rows[: self._count[0] * self._row.size]):
            times.append([step, time_ns])
            payloads.append(payload)
        self._count[0] = 0
        return times, payloads


@method(INBOX, EVENT_QUEUE)
def _admit(inbox: Record, event_queue: Record, time_ns: int) -> int:
    if event_queue.status == OVERFLOWED:
        return 0
    outlet, packet = record_at(inbox.outlet, OUTLET), new_packet(event_queue, inbox.outlet, inbox.step, time_ns)
    packet.sent, packet.order = inbox.sent, inbox.rank * RANK
    copy(inbox.payload, outlet.size, packet.payload)
    assign(packet.handler, outlet.target)
    schedule(event_queue, address_of(packet))
    return 1


@method(OUTBOX, EVENT_QUEUE)
def _collect(outbox: Record, event_queue: Record, address: int) -> int:
    packet = record_at(address, PACKET)
    if outbox.count == outbox.capacity:
        event_queue.status = OVERFLOWED
    else:
        row = record_at(outbox.rows + outbox.count * outbox.stride, _ROW)
        row.step, row.time = packet.step, packet.time
        copy(packet.payload, outbox.size, row.payload)
        outbox.count += 1
        if outbox.urgent and event_queue.status != OVERFLOWED:
            event_queue.status, event_queue.paused_for = PAUSED, packet.loop
    free_packet(packet)
    return 0


METHODS = (_admit, _collect)
