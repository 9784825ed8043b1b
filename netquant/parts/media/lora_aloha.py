"""One LoRa channel, with pure ALOHA: nobody listens first, and frames that overlap are lost.

To keep to its duty cycle d, a sender is silent after each frame for the frame's time on air times (1/d - 1).
"""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import Record, nanoseconds
from netquant.events.event_queue import EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import layout, record_at
from netquant.parts.media import transmission
from netquant.parts.media.base import Frame, Medium, Sender
from netquant.parts.media.transmission import STATION
from netquant.parts.stages.lora import Lora
from netquant.readers.values import Probability

# Each station has one. `damaged` is set once any frame of the current packet has collided.
_STATE = layout(silent_until_ns="i8", sending="?", damaged="?")


class LoraChannel(Medium, Lora):
    """A LoRa channel with collisions and a duty cycle."""

    duty_cycle: Annotated[Probability, Field(gt=0)] = 1.0

    def frames(self, bits: int, extended: bool) -> tuple[Frame, ...]:
        gap_ratio, max_ns = 1 / self.duty_cycle - 1, nanoseconds(MAX_SECONDS)
        frames = super().frames(bits, extended)
        return tuple(frame._replace(gap_ns=round(min(frame.duration_ns * gap_ratio, max_ns))) for frame in frames)

    def busy_time(self, bits: int) -> float:
        return min(super().busy_time(bits) / self.duty_cycle, MAX_SECONDS)

    def delay_moments(self, bits: int) -> tuple[float, float]:
        *earlier, last = self.frames(bits, extended=False)
        return (sum(frame.duration_ns + frame.gap_ns for frame in earlier) + last.duration_ns) / 1e9, 0.0

    def build_access_control(self, arena: Arena, senders: Sequence[Sender], stations: Sequence[Record]) -> None:
        for station in stations:
            transmission.set_handlers(arena, station, arena.record(_STATE), _on_arrival, _on_timer)


@kernel
def _wait_for_duty_cycle(state: Record, event_queue: Record, station: Record) -> None:
    """Set the timer for the first instant at which the station may send its current frame."""
    transmission.schedule_decision(event_queue, station, max(transmission.arrival_ns(station), state.silent_until_ns))


@method(_STATE, EVENT_QUEUE)
def _on_arrival(state: Record, event_queue: Record, address: int) -> int:
    _wait_for_duty_cycle(state, event_queue, record_at(address, STATION))
    return 0


@method(_STATE, EVENT_QUEUE)
def _on_timer(state: Record, event_queue: Record, address: int) -> int:
    """Begin a frame, or end one. After its last frame, a packet is delivered unless any of them collided."""
    station = record_at(address, STATION)
    now_ns = station.timer.time
    state.sending = not state.sending
    if state.sending:
        transmission.send_frame(event_queue, station, now_ns)
        return 0
    state.silent_until_ns = now_ns + transmission.current_frame(station).gap_ns
    state.damaged |= station.collided
    station.frame += 1
    if station.frame == station.frame_count:
        if state.damaged:
            transmission.lose(event_queue, station)
        else:
            transmission.deliver(event_queue, station, now_ns)
        state.damaged = False
        transmission.take_next(station)
    if station.busy:
        _wait_for_duty_cycle(state, event_queue, station)
    return 0
