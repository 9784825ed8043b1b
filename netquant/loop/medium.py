"""A shared medium with its senders, built: their seats, the background traffic, and what it all records."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Annotated, Any, NamedTuple

import numpy as np

from netquant.core.compiled import method
from netquant.core.limits import MAX_IN_FLIGHT
from netquant.core.logs import FRAME_ROW, SENDER_TALLY, Drained
from netquant.core.randomness import STREAM, exponential
from netquant.core.records import ADDRESS, HANDLER, Handler, address_of, call, fill, layout, locate
from netquant.core.specs import Spec
from netquant.core.types import Array, Json, Record
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, ENDING_RANK, EVENT, NO_LOOP, schedule, set_timer
from netquant.events.packets import Outlet, new_packet
from netquant.parts.kinds import reader
from netquant.parts.media import MEDIA
from netquant.parts.media.base import Frame, Medium, Sender
from netquant.parts.media.seats import AIR, BINS, FRAME, SEAT, admit

_SOURCE = layout(
    timer=EVENT, outlet=ADDRESS, seat=HANDLER, period_ns="i8", offset_ns="i8", poisson="?", begun="?", rng=STREAM
)
_TRAFFIC_RANK = ENDING_RANK + 1
_OTHER_STREAM = 0x5DEECE66D  # a sender's arrivals must not change with its back-offs
_TIMERS_PER_SENDER = 3
_LONGEST_PAUSE = 2.0**61


class BuiltMedium(NamedTuple):
    seats: dict[str, Handler]  # for the stages of links, by name
    timers: list[int]
    most_events: int
    drain: Callable[[bool], Drained]


def _sender(table: Any) -> Sender:
    return Sender(**table | {"frames": tuple(Frame(*frame) for frame in table["frames"])})


class MediumSpec(Spec):
    settings: Annotated[Medium, reader(lambda table: MEDIA[table["kind"]].from_wire(table))]
    senders: list[Annotated[Sender, reader(_sender)]]
    seeds: list[int]
    logged_frames: int

    def to_wire(self) -> Json:
        return super().to_wire() | {"senders": [asdict(sender) for sender in self.senders]}

    def build(self, shop: Workshop) -> BuiltMedium:
        log, histograms = np.zeros(self.logged_frames, FRAME_ROW), np.zeros((len(self.senders), BINS, 2), np.int64)
        air, outlet = (
            shop.record(AIR, log=shop.keep(log), log_rows=len(log)),
            Outlet(shop, 0, MAX_IN_FLIGHT, 0, NO_LOOP),
        )
        seats, handlers, timers = [], {}, []
        for place, (sender, seed) in enumerate(zip(self.senders, self.seeds, strict=True)):
            seats.append(seat := shop.record(SEAT, air=locate(air), place=place, rng=seed, lowest_bin=BINS))
            fill(seat, frames=shop.keep(np.array(list(sender.frames), FRAME)), frame_count=len(sender.frames))
            seat["histogram"], seat["timer"]["loop"] = shop.keep(histograms[place]), NO_LOOP
            self.settings.configure_queue(seat["queue"])
            if sender.loop is not None:
                handlers[sender.name] = shop.handler(admit, seat)
                continue
            source = shop.record(_SOURCE, outlet=outlet.address, seat=shop.handler(admit, seat))
            fill(source, period_ns=sender.period_ns, offset_ns=sender.offset_ns)
            fill(source, poisson=sender.poisson, rng=seed ^ _OTHER_STREAM)
            set_timer(source["timer"], _TRAFFIC_RANK, shop.handler(_release, source), NO_LOOP)
            timers.append(locate(source))
        if seats:
            self.settings.govern(shop, self.senders, seats)

        def drain(final: bool) -> Drained:
            """The frames come last, since one may still collide."""
            tallies = np.array([seat["tally"] for seat in seats], SENDER_TALLY)
            tallies["in_flight"] = [seat["queue"]["waiting"] + bool(seat["packet"]) for seat in seats]
            if final:
                used = zip(histograms, seats, strict=True)
                tallies["latency_p99"] = [_p99(bins[seat["lowest_bin"] :]) for bins, seat in used]
            return {"tally": np.array(air["tally"]), "senders": tallies, "frames": log[: air["recorded"] * final]}

        return BuiltMedium(handlers, timers, _TIMERS_PER_SENDER * len(seats), drain)


def _p99(bins: Array) -> int:
    """The longest latency in the bin that has it."""
    counts = np.cumsum(bins[:, 0])
    return int(bins[np.searchsorted(counts, -(-counts[-1] * 99 // 100)), 1]) if len(counts) else 0


@method(_SOURCE, AGENDA)
def _release(source: Record, agenda: Record, address: int) -> int:
    """Its first call only sets the timer for the first frame."""
    timer, pause_ns = source.timer, source.period_ns * source.begun
    if source.begun:
        packet = new_packet(agenda, source.outlet, 0, timer.time)
        packet.link = 0
        call(source.seat, agenda, address_of(packet))
    if source.poisson:
        pause_ns = round(min(exponential(source.rng) * source.period_ns, _LONGEST_PAUSE))
    timer.time += pause_ns + source.offset_ns * (not source.begun)
    source.begun = True
    schedule(agenda, address)
    return 0
