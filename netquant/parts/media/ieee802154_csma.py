"""IEEE 802.15.4 with unslotted CSMA/CA, as in ns-3. Everybody hears everybody, and frames that overlap are lost.

For each frame, a station goes through these phases. Its timer marks the end of each.

    BACKOFF         It waits for a random time, and then senses the channel. If that is busy, it backs off again.
    TURNAROUND      Its radio switches from receiving to sending.
    FRAME           The frame is on the air.
    ACK_TURNAROUND  The receiver's radio switches to sending.
    ACK             The acknowledgement is on the air.
    ACK_TIMEOUT     The frame or its acknowledgement collided, and the station waits in vain. It then retries.
    GAP             The station keeps the interframe space.

A packet is delivered when its last frame first arrives. The receiver discards a frame that comes again because its
acknowledgement was lost.
"""

from collections.abc import Sequence
from typing import Annotated, ClassVar

from pydantic import Field

from netquant.core.types import NS, Record
from netquant.events.event_queue import EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import layout, record_at
from netquant.numerics.random_streams import uniform
from netquant.parts.media import transmission
from netquant.parts.media.base import Medium, Sender
from netquant.parts.media.transmission import AIR, STATION
from netquant.parts.stages.ieee802154 import Ieee802154
from netquant.readers.values import Whole

# These are the standard's values at 2.4 GHz. CCA is its clear channel assessment, and BE its back-off exponent.
_BACKOFF_UNIT_NS, _CCA_NS, _TURNAROUND_NS = 320_000, 128_000, 192_000
_ACK_BITS, _ACK_NS, _ACK_TIMEOUT_NS = 88, 352_000, 864_000
_MIN_BE, _MAX_BE, _MAX_BACKOFFS = 3, 5, 5
_MEAN_UNITS, _UNITS_DEVIATION = 3.5, 2.29  # The first back-off is uniform on 0 to 7 units.
_MAX_TOTAL_UNITS = 115  # All five back-offs take at most 7 + 15 + 31 + 31 + 31 units.

_BACKOFF, _TURNAROUND, _FRAME, _ACK_TURNAROUND, _ACK, _ACK_TIMEOUT, _GAP = range(7)

# Each station has one. `arrived` tells whether the receiver has the current frame, and `damaged` whether it missed
# an earlier one of the same packet.
_MAC = layout(
    acknowledge="?", max_retries="i8", phase="i8", backoffs="i8", retries="i8", sent_ns="i8", arrived="?", damaged="?"
)


class CsmaRadio(Medium, Ieee802154):
    """An IEEE 802.15.4 channel with CSMA/CA, acknowledgements and retries."""

    acknowledge: bool = True
    retries: Annotated[Whole, Field(ge=0, le=7)] = 3

    is_random: ClassVar[bool] = True
    is_steady: ClassVar[bool] = False

    def _access_time(self, frames: int) -> float:
        """Return the mean seconds that so many frames spend before they are sent on a free channel."""
        return frames * (_MEAN_UNITS * _BACKOFF_UNIT_NS + _CCA_NS + _TURNAROUND_NS) / NS

    def _ack_time(self, frames: int) -> float:
        """Return the seconds that it takes to acknowledge so many frames."""
        return frames * (_TURNAROUND_NS + _ACK_NS) / NS if self.acknowledge else 0.0

    def busy_time(self, bits: int) -> float:
        frames = len(self.frame_sizes(bits))
        return super().busy_time(bits) + self._access_time(frames) + self._ack_time(frames)

    def delay_moments(self, bits: int) -> tuple[float, float]:
        frames = len(self.frame_sizes(bits))
        mean = self.packet_cost(bits).seconds + self._access_time(frames) + self._ack_time(frames - 1)
        return mean, frames**0.5 * _UNITS_DEVIATION * _BACKOFF_UNIT_NS / NS

    def wait_ns(self, senders: Sequence[Sender], index: int) -> float:
        """Estimate the wait as the mean of all five back-offs, scaled by the load of the other senders."""
        other_load = sum(sender.load for sender in senders) - senders[index].load
        return min(other_load, 1.0) * _MAX_TOTAL_UNITS * _BACKOFF_UNIT_NS / 2

    def build_access_control(self, arena: Arena, senders: Sequence[Sender], stations: Sequence[Record]) -> None:
        for station in stations:
            mac = arena.record(_MAC, acknowledge=self.acknowledge, max_retries=self.retries)
            transmission.set_handlers(arena, station, mac, _on_arrival, _on_timer)


@kernel
def _enter(mac: Record, event_queue: Record, station: Record, phase: int, until_ns: int) -> None:
    """Enter a phase in which nothing is on the air. A turnaround ends with a transmission, so that is a decision."""
    mac.phase = phase
    if phase in (_TURNAROUND, _ACK_TURNAROUND):
        transmission.schedule_decision(event_queue, station, until_ns)
    else:
        transmission.schedule_end(event_queue, station, until_ns)


@kernel
def _back_off(mac: Record, event_queue: Record, station: Record, now_ns: int) -> None:
    """Wait for 0 to 2^BE - 1 units and sense the channel. BE grows each time that the channel was busy."""
    units = int(uniform(station.rng) * (1 << min(_MIN_BE + mac.backoffs, _MAX_BE)))
    mac.backoffs += 1
    _enter(mac, event_queue, station, _BACKOFF, now_ns + units * _BACKOFF_UNIT_NS + _CCA_NS)


@kernel
def _begin_frame(mac: Record, event_queue: Record, station: Record, now_ns: int) -> None:
    """Start the first attempt at the current frame."""
    mac.backoffs, mac.retries, mac.arrived = 0, 0, False
    if station.frame == 0:
        mac.damaged = False
    _back_off(mac, event_queue, station, now_ns)


@kernel
def _advance(mac: Record, event_queue: Record, station: Record, next_frame: int, start_ns: int) -> None:
    """Go on to `next_frame` at `start_ns`. If the packet ends here and has not been delivered, it is lost."""
    station.frame = next_frame
    mac.damaged |= not mac.arrived
    if station.frame == station.frame_count and station.packet:
        transmission.lose(event_queue, station)
    _enter(mac, event_queue, station, _GAP, start_ns)


@kernel
def _finish_frame(mac: Record, event_queue: Record, station: Record, now_ns: int) -> None:
    """Go on to the next frame after the interframe space."""
    _advance(mac, event_queue, station, station.frame + 1, now_ns + transmission.current_frame(station).gap_ns)


@kernel
def _receive_frame(mac: Record, event_queue: Record, station: Record, now_ns: int) -> None:
    """Handle the end of a frame on the air: deliver the packet if it is now complete, and acknowledge the frame."""
    mac.sent_ns = now_ns
    mac.arrived |= not station.collided
    if mac.acknowledge and not station.collided:
        # They are counted ahead, because the station lets go of the packet when it is delivered.
        transmission.count_bits(event_queue, station, _ACK_BITS)
    if mac.arrived and station.frame + 1 == station.frame_count and station.packet and not mac.damaged:
        transmission.deliver(event_queue, station, now_ns)
    if not mac.acknowledge:
        _finish_frame(mac, event_queue, station, now_ns)
    elif station.collided:
        _enter(mac, event_queue, station, _ACK_TIMEOUT, now_ns + _ACK_TIMEOUT_NS)
    else:
        _enter(mac, event_queue, station, _ACK_TURNAROUND, now_ns + _TURNAROUND_NS)


@method(_MAC, EVENT_QUEUE)
def _on_arrival(mac: Record, event_queue: Record, address: int) -> int:
    station = record_at(address, STATION)
    _begin_frame(mac, event_queue, station, transmission.arrival_ns(station))
    return 0


@method(_MAC, EVENT_QUEUE)
def _on_timer(mac: Record, event_queue: Record, address: int) -> int:
    """End the present phase, and enter the next."""
    station, phase = record_at(address, STATION), mac.phase
    now_ns = station.timer.time
    if phase == _BACKOFF and record_at(station.air, AIR).tally.busy_until <= now_ns - _CCA_NS:
        _enter(mac, event_queue, station, _TURNAROUND, now_ns + _TURNAROUND_NS)
    elif phase == _BACKOFF and mac.backoffs < _MAX_BACKOFFS:
        _back_off(mac, event_queue, station, now_ns)
    elif phase == _TURNAROUND:
        mac.phase = _FRAME
        transmission.send_frame(event_queue, station, now_ns)
    elif phase == _FRAME:
        _receive_frame(mac, event_queue, station, now_ns)
    elif phase == _ACK_TURNAROUND:
        mac.phase = _ACK
        transmission.transmit(event_queue, station, now_ns, _ACK_NS)
    elif phase == _ACK and station.collided:
        _enter(mac, event_queue, station, _ACK_TIMEOUT, mac.sent_ns + _ACK_TIMEOUT_NS)
    elif phase == _ACK:
        _finish_frame(mac, event_queue, station, now_ns)
    elif phase == _ACK_TIMEOUT and mac.retries < mac.max_retries:
        mac.backoffs, mac.retries = 0, mac.retries + 1
        station.tally.retries += 1
        _back_off(mac, event_queue, station, now_ns)
    elif phase in (_BACKOFF, _ACK_TIMEOUT):  # No back-offs or retries are left, so it gives up the whole packet.
        _advance(mac, event_queue, station, station.frame_count, now_ns)
    elif station.frame < station.frame_count or transmission.take_next(station):  # The gap is over.
        _begin_frame(mac, event_queue, station, now_ns)
    return 0
