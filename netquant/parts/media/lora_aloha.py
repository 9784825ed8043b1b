"""One LoRa channel: nobody listens first, frames that overlap are lost, and each sender keeps to a duty cycle."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import Record, nanoseconds
from netquant.events.event_queue import DECIDING_RANK, ENDING_RANK, EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import layout, record_at
from netquant.parts.media.base import Frame, Medium, Sender
from netquant.parts.media.transmission import (
    STATION,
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
from netquant.readers.values import Probability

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

    def build_access_control(self, arena: Arena, senders: Sequence[Sender], stations: Sequence[Record]) -> None:
        for station in stations:
            state = arena.record(_STATE)
            put_in_charge(station, arena.handler(_wake, state), arena.handler(_go_on, state))


@kernel
def _await_turn(state: Record, event_queue: Record, station: Record) -> None:
    set_off(event_queue, station.timer, max(arrival_ns(station), state.free_ns), DECIDING_RANK, station.place)


@method(_STATE, EVENT_QUEUE)
def _wake(state: Record, event_queue: Record, address: int) -> int:
    _await_turn(state, event_queue, record_at(address, STATION))
    return 0


@method(_STATE, EVENT_QUEUE)
def _go_on(state: Record, event_queue: Record, address: int) -> int:
    """A frame begins, or ends."""
    station = record_at(address, STATION)
    frame, now_ns, state.sending = present_frame(station), station.timer.time, not state.sending
    if state.sending:
        count_bits(event_queue, station, frame.air_bits)
        transmit(station, now_ns, now_ns + frame.ns)
        set_off(event_queue, station.timer, now_ns + frame.ns, ENDING_RANK, station.place)
        return 0
    state.free_ns, state.spoilt = now_ns + frame.gap_ns, station.collided or (state.spoilt and station.frame > 0)
    station.frame += 1
    if station.frame == station.frame_count:
        if state.spoilt:
            lose(event_queue, station)
        else:
            deliver(event_queue, station, now_ns)
        take_next(station)
    if station.busy:
        _await_turn(state, event_queue, station)
    return 0
