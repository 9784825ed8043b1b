"""A link: it puts a header on each of one sender's packets, takes it through the stages, and counts its fate."""

import math
from collections.abc import Mapping
from typing import Annotated

import numpy as np

from netquant.core.logs import DELIVERED, IN_FLIGHT, LOST, PACKET_ROW, Drained, take_rows
from netquant.core.size_limits import MAX_IN_FLIGHT, MAX_LOGGED_PACKETS
from netquant.core.specs import Spec
from netquant.core.types import NS, Array, Record
from netquant.events.event_queue import EVENT_QUEUE, RANK, nothing_else_is_due, schedule
from netquant.events.link_state import LINK, SPARE_LOG_ROWS, log_fate
from netquant.events.packets import PACKET, Outlet, free_packet
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import HANDLER, Handler, address_of, assign, call, record_at
from netquant.parts.kinds import reader
from netquant.parts.stages import STAGES
from netquant.parts.stages.base import HOLD, LOSE, Stage, StageSite, Traffic, traffic_through
from netquant.sim import header
from netquant.sim.node import Component

_HANDLER_BYTES = HANDLER.itemsize


class StageSpec(Spec):
    name: str  # a shared medium knows its sender by it
    settings: Annotated[Stage, reader(lambda table: STAGES[table["kind"]].from_wire(table))]
    seed: int


class LinkSpec(Spec):
    bits: int  # in a payload
    sequence_bits: int
    checksum_bits: int
    stages: list[StageSpec]
    period_ns: int  # of the samples
    most_sent: int
    trailer_bytes: int = 0  # its receiver is handed the sequence number
    passes_late: bool = True  # such a receiver also sorts late packets itself
    most_logged: int = MAX_LOGGED_PACKETS  # with 0, it only counts

    @property
    def header_bits(self) -> int:
        return self.sequence_bits + self.checksum_bits

    @property
    def packet_bits(self) -> int:
        return self.bits + self.header_bits

    @property
    def most_packets(self) -> int:
        """Copies included."""
        return min(self.most_sent * math.prod(stage.settings.most_copies for stage in self.stages), 2**62)

    @property
    def configured_loss(self) -> float:
        """The long-run share that the random and replayed losses take. Queues and outages are not in it."""
        return 1.0 - math.prod(1 - stage.settings.loss_share for stage in self.stages)

    @property
    def _least_delays_ns(self) -> list[int]:
        return [stage.settings.least_delay_ns for stage in self.stages]

    @property
    def least_delay_ns(self) -> int:
        """Of the one stage that is surest to hold every packet back."""
        return max(self._least_delays_ns, default=0)

    def traffic(self, sent: int, span_ns: int) -> Traffic:
        """If so many packets were sent in that time."""
        return traffic_through([stage.settings for stage in self.stages], self.packet_bits, sent * NS / max(span_ns, 1))

    def build(
        self, arena: Arena, stations: Mapping[str, Handler], sender: Outlet, target: Handler, rank: int, far: int
    ) -> Component:
        """`far` is the address of an agenda for what lies behind its longest sure delay, or 0."""
        sites = (
            StageSite(own.seed, self.period_ns, self.bits, self.packet_bits, stations.get(own.name))
            for own in self.stages
        )
        stages = [stage.settings.build(arena, site) for stage, site in zip(self.stages, sites, strict=True)]
        log_rows = min(self.most_packets, self.most_logged + 2 * MAX_IN_FLIGHT) if self.most_logged else 0
        log = np.zeros(log_rows + SPARE_LOG_ROWS, PACKET_ROW)
        link = arena.record(
            LINK,
            bits=self.bits,
            size=sender.size,
            period_ns=self.period_ns,
            sequence_bits=self.sequence_bits,
            checksum_bits=self.checksum_bits,
            trailer_bytes=self.trailer_bytes,
            rejects_stale=not (self.trailer_bytes and self.passes_late),
            polynomial=header.POLYNOMIALS[self.checksum_bits],
            bare_air_bits=0 if any(stage.settings.counts_air_bits for stage in self.stages) else self.packet_bits,
            rank=rank,
            stage_count=len(self.stages),
            stages=arena.keep(np.array(stages, HANDLER)),
            target=target,
            far=far,
            far_hop=1 + self._least_delays_ns.index(self.least_delay_ns) if far else 0,
            newest_number=-1,
            last_sequence=-1,
            log=arena.reserve(log) if self.most_logged else 0,
            log_rows=log_rows,
        )
        link["tally"]["first_accepted"] = -1
        link["travel"] = arena.handler(_travel, link)

        def drain(final: bool) -> Drained:
            rows = take_rows(log, link, self.most_logged)
            if final and self.most_logged:
                rows = _with_those_under_way(rows, sender)
            return {"packets": rows, "tally": np.array(link["tally"])}

        return Component(arena.handler(_enter, link), drain)


def _with_those_under_way(rows: Array, sender: Outlet) -> Array:
    under_way = sender.under_way()
    rest = np.zeros(len(under_way), PACKET_ROW)
    rest["arrived"], rest["index"], rest["fate"] = -1, -1, IN_FLIGHT
    for field in ("step", "sent", "corrupt", "copy"):
        rest[field] = under_way[field]
    return np.concatenate([rows, rest]) if len(rest) else rows


@method(LINK, EVENT_QUEUE)
def _enter(link: Record, event_queue: Record, address: int) -> int:
    packet, tally = record_at(address, PACKET), link.tally
    packet.link, packet.hop, packet.number = address_of(link), 0, tally.sent
    packet.order = link.rank * RANK + 2 * packet.number  # the odd numbers are for copies
    packet.bits += link.sequence_bits + link.checksum_bits
    packet.copy, packet.corrupt, packet.under_way = False, False, True
    header.write(link, packet)
    tally.sent += 1
    tally.in_flight += 1
    tally.on_air_bits += link.bare_air_bits
    assign(packet.handler, link.travel)
    if nothing_else_is_due(event_queue, packet.time):
        call(link.travel, event_queue, address)
    else:
        schedule(event_queue, address)
    return 0


@kernel
def _count_arrival(tally: Record, packet: Record, fate: int, late: bool) -> None:
    tally.corrupt_accepted += packet.corrupt and fate == DELIVERED
    if packet.copy:
        tally.duplicates += 1
        return
    tally.delivered += 1
    tally.late += late
    tally.corrupt += packet.corrupt
    tally.rejected += fate != DELIVERED
    tally.latency_sum += packet.time - packet.sent
    tally.latency_max = max(tally.latency_max, packet.time - packet.sent)


@kernel
def _update_age(tally: Record, now_ns: int, sampled_ns: int) -> None:
    """The age of information is the time since the newest sample that the receiver has."""
    if tally.first_accepted < 0:
        tally.first_accepted = now_ns
    else:
        span, age = now_ns - tally.last_accepted, now_ns - tally.newest_sample
        tally.age_integral += span * (age - 0.5 * span)
        tally.age_max = max(tally.age_max, age)
    tally.last_accepted = now_ns
    tally.newest_sample = max(tally.newest_sample, sampled_ns)


@method(LINK, EVENT_QUEUE)
def _travel(link: Record, event_queue: Record, address: int) -> int:
    """Carry a packet through the stages that take no time, and on to the target if they are the last."""
    packet = record_at(address, PACKET)
    now_ns, fate, late = packet.time, DELIVERED, False
    while packet.hop < link.stage_count and fate == DELIVERED:
        packet.hop += 1
        answer = call(record_at(link.stages + (packet.hop - 1) * _HANDLER_BYTES, HANDLER), event_queue, address)
        if answer == HOLD:
            return 0
        if answer == LOSE:
            fate = LOST
        elif packet.time > now_ns:
            schedule(
                record_at(link.far if packet.hop == link.far_hop else address_of(event_queue), EVENT_QUEUE), address
            )
            return 0
    if fate == DELIVERED:
        packet.time = max(packet.time, event_queue.not_before)
        fate, late = header.check(link, packet), packet.number < link.newest_number
        link.newest_number = max(link.newest_number, packet.number)
        _count_arrival(link.tally, packet, fate, late)
    log_fate(event_queue, packet, fate, late)
    if fate == DELIVERED:
        _update_age(link.tally, packet.time, packet.step * link.period_ns)
        call(link.target, event_queue, address)
    else:
        free_packet(packet)
    return 0
