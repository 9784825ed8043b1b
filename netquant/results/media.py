"""`media` in summary.json: what each medium carried, and on CAN the longest latency that analysis allows."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from netquant.core.logs import AIR_TALLY, FRAME_ROW, SENDER_TALLY
from netquant.core.types import NS, Array, Json
from netquant.parts.media.base import Sender
from netquant.results.recorder import Recorder
from netquant.sim.medium import MediumSpec
from netquant.sim.simulation import LoopSpec

_MOST_ROUNDS = 40
_COUNTS = ("sent", "delivered", "lost", "in_flight", "queue_drops", "collisions", "retries", "most_queued")


def _jitters(loop: LoopSpec, spreads: Mapping[str, float], real: bool) -> Iterator[tuple[str, float]]:
    """By how much its packets can be out of step when they reach each medium, which then adds its own spread."""
    period_ns, jitter = loop.plant.period_ns, math.inf if real else 0.0
    for link in loop.links.values():
        if link is loop.downlink and loop.controller.period_ns and not real:
            period_ns, jitter = loop.controller.period_ns, 0.0
        for stage in link.stages:
            if stage.settings.shared_medium:
                yield stage.name, jitter
                jitter += spreads.get(stage.name, math.inf)
            elif round(stage.settings.busy_time(link.packet_bits) * NS) > period_ns:
                jitter = math.inf
            else:
                jitter += float(np.ceil(stage.settings.delay_range(link.packet_bits) * NS))


def _response_bounds(loops: Sequence[LoopSpec], real: bool) -> dict[str, list[float] | None]:
    """An uplink's latency is its downlink's jitter, so the bounds are worked out again until they stand."""
    media, jitters = loops[0].media, dict[str, float]()

    def jitter_of(sender: Sender) -> float:
        return (math.inf if sender.poisson else 0.0) if sender.loop is None else jitters.get(sender.name, 0.0)

    for round_number in itertools.count():
        bounds = {
            name: own.settings.response_bounds(own.senders, [jitter_of(sender) for sender in own.senders])
            for name, own in media.items()
        }
        spreads = {
            sender.name: bound - sender.packet_ns
            for name, own in media.items()
            for sender, bound in zip(own.senders, bounds[name] or (), strict=False)
            if sender.loop is not None
        }
        found = [pair for loop in loops for pair in _jitters(loop, spreads, real)]
        if not (grown := {name: jitter for name, jitter in found if jitter > jitters.get(name, 0.0)}):
            break
        jitters |= grown if round_number < _MOST_ROUNDS else dict.fromkeys(grown, math.inf)
    return bounds


def _sender(sender: Sender, tally: Array, end_ns: int) -> Json:
    delivered, latency = int(tally["delivered"]), dict.fromkeys(("mean", "p99", "max"))
    if delivered:
        times_ns = tally["latency_sum"] / delivered, tally["latency_p99"], tally["latency_max"]
        latency = {key: float(time_ns) / NS or None for key, time_ns in zip(latency, times_ns, strict=True)}
    return {
        "id": sender.id,
        "name": sender.name,
        "loop": sender.loop,
        **{key: int(tally[key]) for key in _COUNTS},
        "waiting": max(end_ns - int(tally["waiting_since"]), 0) / NS if tally["in_flight"] else 0.0,
        "latency": latency,
    }


def _end_ns(recorders: Sequence[Recorder]) -> int:
    return max(recorder.end_ns for recorder in recorders)


def media_loads(recorders: Sequence[Recorder]) -> dict[str, float | None]:
    end_ns, loads = _end_ns(recorders), {}
    for name in recorders[0].loop.media:
        air = recorders[0].media.get(name, {}).get("tally", np.zeros((), AIR_TALLY))
        loads[name] = (int(air["busy"]) - max(int(air["busy_until"]) - end_ns, 0)) / end_ns if end_ns else None
    return loads


def _medium(
    spec: MediumSpec, tallies: Array, bounds: list[float] | None, end_ns: int, spans_ns: Mapping[str, int]
) -> Json:
    senders = [_sender(sender, tally, end_ns) for sender, tally in zip(spec.senders, tallies, strict=True)]
    for sender, bound in zip(senders, bounds or (), strict=False):
        sender["response_bound"] = bound / NS
    offered = sum(
        own["sent"] * sender.packet_ns / ((sender.loop is not None and spans_ns[sender.name]) or end_ns or 1)
        for own, sender in zip(senders, spec.senders, strict=True)
    )
    return {"offered_load": offered if end_ns else None, "senders": senders}


def media_figures(recorders: Sequence[Recorder], real: bool) -> Json:
    bounds, loads = _response_bounds([recorder.loop for recorder in recorders], real), media_loads(recorders)
    figures = {}
    # A loop that diverged offered its packets only until then.
    spans_ns = {
        stage.name: own.end_ns for own in recorders for link in own.loop.links.values() for stage in link.stages
    }
    for name, spec in recorders[0].loop.media.items():
        tallies = recorders[0].media.get(name, {}).get("senders", np.zeros(len(spec.senders), SENDER_TALLY))
        figures[name] = {"kind": spec.settings.kind, "load": loads[name]}
        figures[name] |= _medium(spec, tallies, bounds[name], _end_ns(recorders), spans_ns)
    return figures


def media_frames(recorder: Recorder) -> dict[str, Array]:
    return {name: recorder.media.get(name, {}).get("frames", np.zeros(0, FRAME_ROW)) for name in recorder.loop.media}
