"""An inbox or an outbox stands where an edge enters or leaves a process. It trades packets for plain rows."""

import struct

import numpy as np

from netquant.core.size_limits import MAX_POOL_BYTES
from netquant.core.types import Record
from netquant.events.event_queue import EVENT_QUEUE, OVERFLOWED, PAUSED, RANK, schedule
from netquant.events.packets import OUTLET, PACKET, PACKET_PAYLOAD, Outlet, free_packet, new_packet
from netquant.jit.addresses import method_at
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import ADDRESS, address_of, assign, copy, layout, locate, record_at

# The first three fields are the next packet, which the caller writes before it calls the inbox's handler.
INBOX = layout(step="i8", sent="i8", payload=PACKET_PAYLOAD, outlet=ADDRESS, rank="i8", size="i8")
# `rows` points to `count` records of _ROW, which are `stride` bytes apart and have `size` bytes of payload.
OUTBOX = layout(count="i8", rows=ADDRESS, stride="i8", size="i8", capacity="i8", pauses="?")
_ROW = layout(step="i8", time="i8", payload=PACKET_PAYLOAD)


class Inbox:
    """An inbox turns frames of `size` bytes from another process into packets of `outlet`, whose events have `rank`."""

    def __init__(self, arena: Arena, event_queue: Record, outlet: Outlet, rank: int, size: int) -> None:
        record = arena.record(INBOX, outlet=outlet.address, rank=rank, size=size)
        self.size, self.handler = size, arena.handler(_admit, record)
        self._memory, self._row = record.base.view(np.uint8).data, struct.Struct(f"=qq{size}s")
        self._admit, self._event_queue = method_at(_admit.address), locate(event_queue)

    def put(self, step: int, sent_ns: int, time_ns: int, payload: bytes) -> None:
        """Schedule a packet to reach its link or node at `time_ns`. If there is no room for it, the run ends."""
        self._row.pack_into(self._memory, 0, step, sent_ns, payload)
        self._admit(self.handler.state, self._event_queue, time_ns)


class Outbox:
    """An outbox collects up to `capacity` frames of `size` bytes that are bound for another process."""

    def __init__(self, arena: Arena, size: int, capacity: int) -> None:
        self._row = struct.Struct(f"=qq{size}s{-size % 8}x")
        capacity = min(capacity, MAX_POOL_BYTES // self._row.size)
        rows = np.empty(capacity * self._row.size, np.uint8)
        record = arena.record(OUTBOX, rows=arena.reserve(rows), stride=self._row.size, size=size, capacity=capacity)
        # Python reads a memory view much faster than a field of a record.
        self._rows, self._count = rows.data, record.base.view(np.int64).data
        self.size, self.address = size, locate(record)
        self._record, self.inlet = record, arena.handler(_collect, record)

    def pause_at_each_packet(self) -> None:
        """Make each packet pause the event queue, for a receiver whose answer the simulation cannot go on without."""
        self._record["pauses"] = True

    def latest_ns(self) -> int:
        """Return the time of the last packet that it holds."""
        return int(self._row.unpack_from(self._rows, (self._count[0] - 1) * self._row.size)[1])

    def take(self) -> tuple[list[list[int]], list[bytes]]:
        """Empty the outbox. Return the [step, time] of each packet that it held, and the payload of each."""
        times, payloads = [], []
        for step, time_ns, payload in self._row.iter_unpack(self._rows[: self._count[0] * self._row.size]):
            times.append([step, time_ns])
            payloads.append(payload)
        self._count[0] = 0
        return times, payloads


@method(INBOX, EVENT_QUEUE)
def _admit(inbox: Record, event_queue: Record, time_ns: int) -> int:
    """Schedule the packet that was written to the inbox, unless the run has overflowed."""
    if event_queue.status != OVERFLOWED:
        packet = new_packet(event_queue, inbox.outlet, inbox.step, time_ns)
        packet.sent, packet.order = inbox.sent, inbox.rank * RANK
        copy(inbox.payload, inbox.size, packet.payload)
        assign(packet.handler, record_at(inbox.outlet, OUTLET).target)
        schedule(event_queue, address_of(packet))
    return 0


@method(OUTBOX, EVENT_QUEUE)
def _collect(outbox: Record, event_queue: Record, address: int) -> int:
    """Copy a packet to the outbox's next row, and free it."""
    packet = record_at(address, PACKET)
    if outbox.count == outbox.capacity:
        event_queue.status = OVERFLOWED
    else:
        row = record_at(outbox.rows + outbox.count * outbox.stride, _ROW)
        row.step, row.time = packet.step, packet.time
        copy(packet.payload, outbox.size, row.payload)
        outbox.count += 1
        if outbox.pauses and event_queue.status != OVERFLOWED:
            event_queue.status, event_queue.paused_for = PAUSED, packet.loop
    free_packet(packet)
    return 0


METHODS = (_admit, _collect)  # A node's process loads these ahead of its run.
