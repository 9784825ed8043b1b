"""IEEE 802.15.4 with unslotted CSMA/CA, as in ns-3. Everybody hears everybody, and frames that overlap are lost.

A packet goes on when its last frame first arrives. The receiver discards what a lost acknowledgement brings again.
"""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from netquant.core.compiled import kernel, method
from netquant.core.randomness import uniform
from netquant.core.records import layout, record_at
from netquant.core.types import NS, Record
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, DECIDING_RANK, ENDING_RANK
from netquant.parts.media.base import Medium, Sender
from netquant.parts.media.seats import (
    AIR,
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
from netquant.parts.stages.ieee802154 import Ieee802154
from netquant.reading.values import Whole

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

    def govern(self, shop: Workshop, senders: Sequence[Sender], seats: Sequence[Record]) -> None:
        for seat in seats:
            state = shop.record(_STATE, acknowledge=self.acknowledge, retries=self.retries)
            put_in_charge(seat, shop.handler(_wake, state), shop.handler(_go_on, state))


@kernel
def _then(state: Record, agenda: Record, seat: Record, phase: int, time_ns: int) -> None:
    state.phase = phase
    set_off(agenda, seat.timer, time_ns, DECIDING_RANK if phase in (_SEND, _ANSWER) else ENDING_RANK, seat.place)


@kernel
def _back_off(state: Record, agenda: Record, seat: Record, now_ns: int) -> None:
    units = int(uniform(seat.rng) * (1 << min(_FIRST_EXPONENT + state.sensings, _LAST_EXPONENT)))
    state.sensings += 1
    _then(state, agenda, seat, _SENSED, now_ns + units * _UNIT_NS + _SENSE_NS)


@kernel
def _begin_frame(state: Record, agenda: Record, seat: Record, now_ns: int) -> None:
    state.sensings, state.tries, state.arrived, state.spoilt = 0, 0, False, state.spoilt and seat.frame > 0
    _back_off(state, agenda, seat, now_ns)


@kernel
def _rest(state: Record, agenda: Record, seat: Record, until_ns: int, given_up: bool) -> None:
    seat.frame = seat.frame_count if given_up else seat.frame + 1
    state.spoilt |= not state.arrived
    if seat.frame == seat.frame_count and seat.packet:
        lose(agenda, seat)
    _then(state, agenda, seat, _RESTED, until_ns)


@kernel
def _end_frame(state: Record, agenda: Record, seat: Record, now_ns: int) -> None:
    state.sent_ns, state.arrived = now_ns, state.arrived or not seat.collided
    if state.acknowledge and not seat.collided:
        count_bits(agenda, seat, _ACK_BITS)
    if state.arrived and seat.frame + 1 == seat.frame_count and seat.packet and not state.spoilt:
        deliver(agenda, seat, now_ns)
    if not state.acknowledge:
        _rest(state, agenda, seat, now_ns + present_frame(seat).gap_ns, False)
    elif seat.collided:
        _then(state, agenda, seat, _UNANSWERED, now_ns + _PATIENCE_NS)
    else:
        _then(state, agenda, seat, _ANSWER, now_ns + _TURN_NS)


@method(_STATE, AGENDA)
def _wake(state: Record, agenda: Record, address: int) -> int:
    seat = record_at(address, SEAT)
    _begin_frame(state, agenda, seat, arrival_ns(seat))
    return 0


@method(_STATE, AGENDA)
def _go_on(state: Record, agenda: Record, address: int) -> int:
    seat, phase = record_at(address, SEAT), state.phase
    now_ns = seat.timer.time
    if phase == _SENSED and record_at(seat.air, AIR).tally.busy_until <= now_ns - _SENSE_NS:
        _then(state, agenda, seat, _SEND, now_ns + _TURN_NS)
    elif phase == _SENSED and state.sensings < _SENSINGS:
        _back_off(state, agenda, seat, now_ns)
    elif phase == _SEND:
        count_bits(agenda, seat, present_frame(seat).air_bits)
        transmit(seat, now_ns, now_ns + present_frame(seat).ns)
        _then(state, agenda, seat, _SENT, now_ns + present_frame(seat).ns)
    elif phase == _SENT:
        _end_frame(state, agenda, seat, now_ns)
    elif phase == _ANSWER:
        transmit(seat, now_ns, now_ns + _ACK_NS)
        _then(state, agenda, seat, _ANSWERED, now_ns + _ACK_NS)
    elif phase == _ANSWERED and seat.collided:
        _then(state, agenda, seat, _UNANSWERED, state.sent_ns + _PATIENCE_NS)
    elif phase == _ANSWERED:
        _rest(state, agenda, seat, now_ns + present_frame(seat).gap_ns, False)
    elif phase == _UNANSWERED and state.tries < state.retries:
        state.sensings, state.tries = 0, state.tries + 1
        seat.tally.retries += 1
        _back_off(state, agenda, seat, now_ns)
    elif phase != _RESTED:  # the channel stayed busy, or no answer came
        _rest(state, agenda, seat, now_ns, True)
    elif seat.frame < seat.frame_count or take_next(seat):
        _begin_frame(state, agenda, seat, now_ns)
    return 0
