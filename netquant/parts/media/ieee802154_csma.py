"""IEEE 802.15.4 with unslotted CSMA/CA, as in ns-3. Everybody hears everybody, and frames that overlap are lost.

A packet goes on when its last frame first arrives. The receiver discards what a lost acknowledgement brings again.
"""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from netquant.core.types import NS, Record
from netquant.events.event_queue import DECIDING_RANK, ENDING_RANK, EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import layout, record_at
from netquant.numerics.random_streams import uniform
from netquant.parts.media.base import Medium, Sender
from netquant.parts.media.transmission import (
    AIR,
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
from netquant.parts.stages.ieee802154 import Ieee802154
from netquant.readers.values import Whole

_UNIT_NS, _SENSE_NS, _TURN_NS, _ACK_NS, _PATIENCE_NS = 320_000, 128_000, 192_000, 352_000, 864_000
_ACK_BITS = 88
_FIRST_EXPONENT, _LAST_EXPONENT, _SENSINGS = 3, 5, 5
_MEAN_UNITS, _UNITS_DEVIATION, _MOST_UNITS = 3.5, 2.29, 115  # of the first back-off; of all five

# What the seat's timer marks.
_SENSED, _SEND, _SENT, _ANSWER, _ANSWERED, _UNANSWERED, _RESTED = range(7)

_STATE = layout(
    acknowledge="?", retries="i8", phase="i8", sensings="i8", tries="i8", sent_ns="i8", arrived="?", spoilt="?"
)


class CsmaRadio(Medium, Ieee802154):
    """An IEEE 802.15.4 channel with CSMA/CA, acknowledgements and retries."""

    acknowledge: bool = True
    retries: Annotated[Whole, Field(ge=0, le=7)] = 3

    @property
    def is_random(self) -> bool:
        return True

    @property
    def is_steady(self) -> bool:
        return False

    def _access_time(self, bits: int) -> float:
        """On a free channel, for all of a packet's frames."""
        return len(self.frame_sizes(bits)) * (_MEAN_UNITS * _UNIT_NS + _SENSE_NS + _TURN_NS) / NS

    def _answer_time(self, frames: int) -> float:
        return self.acknowledge * frames * (_TURN_NS + _ACK_NS) / NS

    def busy_time(self, bits: int) -> float:
        return super().busy_time(bits) + self._access_time(bits) + self._answer_time(len(self.frame_sizes(bits)))

    def delay_moments(self, bits: int) -> tuple[float, float]:
        frames = len(self.frame_sizes(bits))
        mean = self.cost(bits).seconds + self._access_time(bits) + self._answer_time(frames - 1)
        return mean, frames**0.5 * _UNITS_DEVIATION * _UNIT_NS / NS

    def wait_ns(self, senders: Sequence[Sender], place: int) -> float:
        others = sum(sender.load for sender in senders) - senders[place].load
        return min(others, 1.0) * _MOST_UNITS * _UNIT_NS / 2

    def build_access_control(self, arena: Arena, senders: Sequence[Sender], stations: Sequence[Record]) -> None:
        for station in stations:
            state = arena.record(_STATE, acknowledge=self.acknowledge, retries=self.retries)
            put_in_charge(station, arena.handler(_wake, state), arena.handler(_go_on, state))


@kernel
def _then(state: Record, event_queue: Record, station: Record, phase: int, time_ns: int) -> None:
    state.phase = phase
    set_off(
        event_queue, station.timer, time_ns, DECIDING_RANK if phase in (_SEND, _ANSWER) else ENDING_RANK, station.place
    )


@kernel
def _back_off(state: Record, event_queue: Record, station: Record, now_ns: int) -> None:
    units = int(uniform(station.rng) * (1 << min(_FIRST_EXPONENT + state.sensings, _LAST_EXPONENT)))
    state.sensings += 1
    _then(state, event_queue, station, _SENSED, now_ns + units * _UNIT_NS + _SENSE_NS)


@kernel
def _begin_frame(state: Record, event_queue: Record, station: Record, now_ns: int) -> None:
    state.sensings, state.tries, state.arrived, state.spoilt = 0, 0, False, state.spoilt and station.frame > 0
    _back_off(state, event_queue, station, now_ns)


@kernel
def _rest(state: Record, event_queue: Record, station: Record, until_ns: int, given_up: bool) -> None:
    station.frame = station.frame_count if given_up else station.frame + 1
    state.spoilt |= not state.arrived
    if station.frame == station.frame_count and station.packet:
        lose(event_queue, station)
    _then(state, event_queue, station, _RESTED, until_ns)


@kernel
def _end_frame(state: Record, event_queue: Record, station: Record, now_ns: int) -> None:
    state.sent_ns, state.arrived = now_ns, state.arrived or not station.collided
    if state.acknowledge and not station.collided:
        count_bits(event_queue, station, _ACK_BITS)
    if state.arrived and station.frame + 1 == station.frame_count and station.packet and not state.spoilt:
        deliver(event_queue, station, now_ns)
    if not state.acknowledge:
        _rest(state, event_queue, station, now_ns + present_frame(station).gap_ns, False)
    elif station.collided:
        _then(state, event_queue, station, _UNANSWERED, now_ns + _PATIENCE_NS)
    else:
        _then(state, event_queue, station, _ANSWER, now_ns + _TURN_NS)


@method(_STATE, EVENT_QUEUE)
def _wake(state: Record, event_queue: Record, address: int) -> int:
    station = record_at(address, STATION)
    _begin_frame(state, event_queue, station, arrival_ns(station))
    return 0


@method(_STATE, EVENT_QUEUE)
def _go_on(state: Record, event_queue: Record, address: int) -> int:
    station, phase = record_at(address, STATION), state.phase
    now_ns = station.timer.time
    if phase == _SENSED and record_at(station.air, AIR).tally.busy_until <= now_ns - _SENSE_NS:
        _then(state, event_queue, station, _SEND, now_ns + _TURN_NS)
    elif phase == _SENSED and state.sensings < _SENSINGS:
        _back_off(state, event_queue, station, now_ns)
    elif phase == _SEND:
        count_bits(event_queue, station, present_frame(station).air_bits)
        transmit(station, now_ns, now_ns + present_frame(station).ns)
        _then(state, event_queue, station, _SENT, now_ns + present_frame(station).ns)
    elif phase == _SENT:
        _end_frame(state, event_queue, station, now_ns)
    elif phase == _ANSWER:
        transmit(station, now_ns, now_ns + _ACK_NS)
        _then(state, event_queue, station, _ANSWERED, now_ns + _ACK_NS)
    elif phase == _ANSWERED and station.collided:
        _then(state, event_queue, station, _UNANSWERED, state.sent_ns + _PATIENCE_NS)
    elif phase == _ANSWERED:
        _rest(state, event_queue, station, now_ns + present_frame(station).gap_ns, False)
    elif phase == _UNANSWERED and state.tries < state.retries:
        state.sensings, state.tries = 0, state.tries + 1
        station.tally.retries += 1
        _back_off(state, event_queue, station, now_ns)
    elif phase != _RESTED:  # the channel stayed busy, or no answer came
        _rest(state, event_queue, station, now_ns, True)
    elif station.frame < station.frame_count or take_next(station):
        _begin_frame(state, event_queue, station, now_ns)
    return 0
