"""TDMA: a cycle of slots, each with an owner. As in TrueTime, a frame may begin inside a slot and go on in the next."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from netquant.core.compiled import kernel, method
from netquant.core.limits import MAX_SENDERS
from netquant.core.records import ADDRESS, layout, locate, pointer, record_at
from netquant.core.types import Array, Record, nanoseconds
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, DECIDING_RANK, ENDING_RANK
from netquant.parts.media.base import Medium, Sender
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
from netquant.parts.stages.rate import Rate
from netquant.reading.section import KeyProblem
from netquant.reading.values import Identifier, Interval

_STATE = layout(seat=ADDRESS, slot_ns="i8", slots="i8", ahead=ADDRESS, left_ns="i8", sending="?")


class Tdma(Medium, Rate):
    """Each sender has its slots in a fixed cycle."""

    slot: Annotated[Interval, Field(le=1e5)] | None = None
    slots: Annotated[list[Identifier], Field(min_length=1, max_length=MAX_SENDERS)] | None = None

    def check(self, senders: Sequence[Sender]) -> None:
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

    def room(self, senders: Sequence[Sender], place: int) -> float:
        return float((self._ahead(senders, place) == 0).mean())

    def wait_ns(self, senders: Sequence[Sender], place: int) -> float:
        slot_ns = self._slot_ns(senders)
        return int(self._ahead(senders, place).max()) * slot_ns * math.ceil(senders[place].packet_ns / slot_ns)

    def govern(self, shop: Workshop, senders: Sequence[Sender], seats: Sequence[Record]) -> None:
        slot_ns = self._slot_ns(senders)
        for place, seat in enumerate(seats):
            ahead = self._ahead(senders, place)
            state = shop.record(_STATE, seat=locate(seat), slot_ns=slot_ns, slots=len(ahead), ahead=shop.keep(ahead))
            put_in_charge(seat, shop.handler(_wake, state), shop.handler(_go_on, state))


@kernel
def _await_slot(state: Record, agenda: Record, now_ns: int) -> None:
    seat, slot = record_at(state.seat, SEAT), now_ns // state.slot_ns
    start_ns = (slot + pointer(state.ahead, np.int64)[slot % state.slots]) * state.slot_ns
    set_off(agenda, seat.timer, max(now_ns, start_ns), DECIDING_RANK, seat.place)


@method(_STATE, AGENDA)
def _wake(state: Record, agenda: Record, address: int) -> int:
    _await_slot(state, agenda, arrival_ns(record_at(address, SEAT)))
    return 0


@method(_STATE, AGENDA)
def _go_on(state: Record, agenda: Record, address: int) -> int:
    """A piece of a frame begins, or ends."""
    seat = record_at(address, SEAT)
    now_ns, state.sending = seat.timer.time, not state.sending
    if state.sending:
        if not state.left_ns:
            state.left_ns = present_frame(seat).ns
            count_bits(agenda, seat, present_frame(seat).air_bits)
        piece_ns = min(state.left_ns, state.slot_ns - now_ns % state.slot_ns)
        state.left_ns -= piece_ns
        transmit(seat, now_ns, now_ns + piece_ns)
        set_off(agenda, seat.timer, now_ns + piece_ns, ENDING_RANK, seat.place)
        return 0
    if not state.left_ns:
        deliver(agenda, seat, now_ns)
    if state.left_ns or take_next(seat):
        _await_slot(state, agenda, now_ns)
    return 0
