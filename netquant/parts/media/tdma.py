"""TDMA: a cycle of slots, each with an owner. As in TrueTime, a frame may begin inside a slot and go on in the next."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from netquant.core.size_limits import MAX_SENDERS
from netquant.core.types import Array, Record, nanoseconds
from netquant.events.event_queue import DECIDING_RANK, ENDING_RANK, EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, layout, locate, pointer, record_at
from netquant.parts.media.base import Medium, Sender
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
from netquant.parts.stages.rate import Rate
from netquant.readers.section import KeyProblem
from netquant.readers.values import Identifier, Interval

_STATE = layout(station=ADDRESS, slot_ns="i8", slots="i8", ahead=ADDRESS, left_ns="i8", sending="?")


class Tdma(Medium, Rate):
    """Each sender has its slots in a fixed cycle."""

    slot: Annotated[Interval, Field(le=1e5)] | None = None
    slots: Annotated[list[Identifier], Field(min_length=1, max_length=MAX_SENDERS)] | None = None

    def check_senders(self, senders: Sequence[Sender]) -> None:
        if self.slots is None:
            return
        for sender in (sender for sender in senders if sender.id not in self.slots):
            raise KeyProblem("slots", f"{sender.name} has none; add its id, {sender.id}")
        for first, second in itertools.pairwise(senders):
            if first.id == second.id:
                raise KeyProblem("slots", f"{first.name} and {second.name} both have the id {first.id}; change one")

    def _slot_ns(self, senders: Sequence[Sender]) -> int:
        return nanoseconds(self.slot) if self.slot else max(sender.packet_ns for sender in senders)

    def _ahead(self, senders: Sequence[Sender], place: int) -> Array:
        """For each slot, how many begin before one of this sender's."""
        owned = [place] if self.slots is None else np.flatnonzero(np.array(self.slots) == senders[place].id)
        slots = np.arange(len(self.slots or senders))
        return np.asarray(np.append(owned, owned[0] + len(slots))[np.searchsorted(owned, slots)] - slots, np.int64)

    def available_share(self, senders: Sequence[Sender], place: int) -> float:
        return float((self._ahead(senders, place) == 0).mean())

    def wait_ns(self, senders: Sequence[Sender], place: int) -> float:
        slot_ns = self._slot_ns(senders)
        return int(self._ahead(senders, place).max()) * slot_ns * math.ceil(senders[place].packet_ns / slot_ns)

    def build_access_control(self, arena: Arena, senders: Sequence[Sender], stations: Sequence[Record]) -> None:
        slot_ns = self._slot_ns(senders)
        for place, station in enumerate(stations):
            ahead = self._ahead(senders, place)
            state = arena.record(
                _STATE, station=locate(station), slot_ns=slot_ns, slots=len(ahead), ahead=arena.keep(ahead)
            )
            put_in_charge(station, arena.handler(_wake, state), arena.handler(_go_on, state))


@kernel
def _await_slot(state: Record, event_queue: Record, now_ns: int) -> None:
    station, slot = record_at(state.station, STATION), now_ns // state.slot_ns
    start_ns = (slot + pointer(state.ahead, np.int64)[slot % state.slots]) * state.slot_ns
    set_off(event_queue, station.timer, max(now_ns, start_ns), DECIDING_RANK, station.place)


@method(_STATE, EVENT_QUEUE)
def _wake(state: Record, event_queue: Record, address: int) -> int:
    _await_slot(state, event_queue, arrival_ns(record_at(address, STATION)))
    return 0


@method(_STATE, EVENT_QUEUE)
def _go_on(state: Record, event_queue: Record, address: int) -> int:
    """A piece of a frame begins, or ends."""
    station = record_at(address, STATION)
    now_ns, state.sending = station.timer.time, not state.sending
    if state.sending:
        if not state.left_ns:
            state.left_ns = present_frame(station).ns
            count_bits(event_queue, station, present_frame(station).air_bits)
        piece_ns = min(state.left_ns, state.slot_ns - now_ns % state.slot_ns)
        state.left_ns -= piece_ns
        transmit(station, now_ns, now_ns + piece_ns)
        set_off(event_queue, station.timer, now_ns + piece_ns, ENDING_RANK, station.place)
        return 0
    if not state.left_ns:
        deliver(event_queue, station, now_ns)
    if state.left_ns or take_next(station):
        _await_slot(state, event_queue, now_ns)
    return 0
