"""A shared medium with its senders, built: their seats, the background traffic, and what it all records."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Annotated, Any, NamedTuple

import numpy as np

from netquant.core.logs import FRAME_ROW, SENDER_TALLY, Drained
from netquant.core.size_limits import MAX_IN_FLIGHT
from netquant.core.specs import Spec
from netquant.core.types import Array, Json, Record
from netquant.events.event_queue import ENDING_RANK, EVENT, EVENT_QUEUE, NO_LOOP, schedule, set_timer
from netquant.events.packets import Outlet, new_packet
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import ADDRESS, HANDLER, STREAM, Handler, address_of, call, fill, layout, locate
from netquant.numerics.random_streams import exponential
from netquant.parts.kinds import reader
from netquant.parts.media import MEDIA
from netquant.parts.media.base import Frame, Medium, Sender
from netquant.parts.media.transmission import AIR, BINS, FRAME, STATION, admit

_SOURCE = layout(
    timer=EVENT, outlet=ADDRESS, station=HANDLER, period_ns="i8", offset_ns="i8", poisson="?", begun="?", rng=STREAM
)
_TRAFFIC_RANK = ENDING_RANK + 1
_OTHER_STREAM = 0x5DEECE66D  # a sender's arrivals must not change with its back-offs
_TIMERS_PER_SENDER = 3
_LONGEST_PAUSE = 2.0**61


class BuiltMedium(NamedTuple):
    stations: dict[str, Handler]  # for the stages of links, by name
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

    def build(self, arena: Arena) -> BuiltMedium:
        log, histograms = np.zeros(self.logged_frames, FRAME_ROW), np.zeros((len(self.senders), BINS, 2), np.int64)
        air, outlet = (
            arena.record(AIR, log=arena.keep(log), log_rows=len(log)),
            Outlet(arena, 0, MAX_IN_FLIGHT, 0, NO_LOOP),
        )
        stations, handlers, timers = [], {}, []
        for place, (sender, seed) in enumerate(zip(self.senders, self.seeds, strict=True)):
            stations.append(station := arena.record(STATION, air=locate(air), place=place, rng=seed, lowest_bin=BINS))
            fill(station, frames=arena.keep(np.array(list(sender.frames), FRAME)), frame_count=len(sender.frames))
            station["histogram"], station["timer"]["loop"] = arena.keep(histograms[place]), NO_LOOP
            self.settings.configure_queue(station["queue"])
            if sender.loop is not None:
                handlers[sender.name] = arena.handler(admit, station)
                continue
            source = arena.record(_SOURCE, outlet=outlet.address, station=arena.handler(admit, station))
            fill(source, period_ns=sender.period_ns, offset_ns=sender.offset_ns)
            fill(source, poisson=sender.poisson, rng=seed ^ _OTHER_STREAM)
            set_timer(source["timer"], _TRAFFIC_RANK, arena.handler(_release, source), NO_LOOP)
            timers.append(locate(source))
        if stations:
            self.settings.build_access_control(arena, self.senders, stations)

        def drain(final: bool) -> Drained:
            """The frames come last, since one may still collide."""
            tallies = np.array([station["tally"] for station in stations], SENDER_TALLY)
            tallies["in_flight"] = [station["queue"]["waiting"] + bool(station["packet"]) for station in stations]
            if final:
                used = zip(histograms, stations, strict=True)
                tallies["latency_p99"] = [_p99(bins[station["lowest_bin"] :]) for bins, station in used]
            return {"tally": np.array(air["tally"]), "senders": tallies, "frames": log[: air["recorded"] * final]}

        return BuiltMedium(handlers, timers, _TIMERS_PER_SENDER * len(stations), drain)


def _p99(bins: Array) -> int:
    """The longest latency in the bin that has it."""
    counts = np.cumsum(bins[:, 0])
    return int(bins[np.searchsorted(counts, -(-counts[-1] * 99 // 100)), 1]) if len(counts) else 0


@method(_SOURCE, EVENT_QUEUE)
def _release(source: Record, event_queue: Record, address: int) -> int:
    """Its first call only sets the timer for the first frame."""
    timer, pause_ns = source.timer, source.period_ns * source.begun
    if source.begun:
        packet = new_packet(event_queue, source.outlet, 0, timer.time)
        packet.link = 0
        call(source.station, event_queue, address_of(packet))
    if source.poisson:
        pause_ns = round(min(exponential(source.rng) * source.period_ns, _LONGEST_PAUSE))
    timer.time += pause_ns + source.offset_ns * (not source.begun)
    source.begun = True
    schedule(event_queue, address)
    return 0
