"""One LoRa channel: nobody listens first, frames that overlap are lost, and each sender keeps to a duty cycle."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from netquant.core.compiled import kernel, method
from netquant.core.limits import MAX_SECONDS
from netquant.core.records import layout, record_at
from netquant.core.types import Record, nanoseconds
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, DECIDING_RANK, ENDING_RANK
from netquant.parts.media.base import Frame, Medium, Sender
from netquant.parts.media.seats import (
    SEAT,
    arrival_ns,
    count_bits,
    deliver,
    lose,
    present_frame,
    put_in_charge,
    set_off,
    take_next,
    transmit,
)
from netquant.parts.stages.lora import Lora
from netquant.reading.values import Probability

_STATE = layout(free_ns="i8", sending="?", spoilt="?")


class LoraChannel(Medium, Lora):
    """A LoRa channel with collisions and a duty cycle."""

    duty_cycle: Annotated[Probability, Field(gt=0)] = 1.0

    def frames(self, bits: int, extended: bool) -> tuple[Frame, ...]:
        pause, most_ns = 1 / self.duty_cycle - 1, nanoseconds(MAX_SECONDS)
        frames = super().frames(bits, extended)
        return tuple(frame._replace(gap_ns=round(min(frame.ns * pause, most_ns))) for frame in frames)

    def busy_time(self, bits: int) -> float:
        return min(super().busy_time(bits) / self.duty_cycle, MAX_SECONDS)

    def delay_moments(self, bits: int) -> tuple[float, float]:
        *earlier, last = self.frames(bits, False)
        return (sum(frame.ns + frame.gap_ns for frame in earlier) + last.ns) / 1e9, 0.0

    def govern(self, shop: Workshop, senders: Sequence[Sender], seats: Sequence[Record]) -> None:
        for seat in seats:
            state = shop.record(_STATE)
            put_in_charge(seat, shop.handler(_wake, state), shop.handler(_go_on, state))


@kernel
def _await_turn(state: Record, agenda: Record, seat: Record) -> None:
    set_off(agenda, seat.timer, max(arrival_ns(seat), state.free_ns), DECIDING_RANK, seat.place)


@method(_STATE, AGENDA)
def _wake(state: Record, agenda: Record, address: int) -> int:
    _await_turn(state, agenda, record_at(address, SEAT))
    return 0


@method(_STATE, AGENDA)
def _go_on(state: Record, agenda: Record, address: int) -> int:
    """A frame begins, or ends."""
    seat = record_at(address, SEAT)
    frame, now_ns, state.sending = present_frame(seat), seat.timer.time, not state.sending
    if state.sending:
        count_bits(agenda, seat, frame.air_bits)
        transmit(seat, now_ns, now_ns + frame.ns)
        set_off(agenda, seat.timer, now_ns + frame.ns, ENDING_RANK, seat.place)
        return 0
    state.free_ns, state.spoilt = now_ns + frame.gap_ns, seat.collided or (state.spoilt and seat.frame > 0)
    seat.frame += 1
    if seat.frame == seat.frame_count:
        if state.spoilt:
            lose(agenda, seat)
        else:
            deliver(agenda, seat, now_ns)
        take_next(seat)
    if seat.busy:
        _await_turn(state, agenda, seat)
    return 0
