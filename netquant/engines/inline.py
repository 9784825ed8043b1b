"""The inline engine: the whole run in one world, run in chunks so that it can report and be stopped."""

import time
from collections.abc import Mapping, Sequence

from netquant.engines.oversight import Oversight
from netquant.loop.world import LoopSpec, Share, World
from netquant.results.recorder import Recorder

_CHUNK_ROWS = 16384
_CHUNK_ROWS_WITH_PLUGINS = 64
_CHUNK_PACKETS = 10**6  # on the media


def build_world(loops: Sequence[LoopSpec], classes: Mapping[str, type], runs: int = 1) -> World:
    """For about so many runs."""
    world = World([Share(loop.nodes, loop.links) for loop in loops], loops[0].media, classes)
    if not classes:  # which run at Python's speed
        world.prepare_for(runs * sum(loop.plant.steps for loop in loops))
    return world


def run_inline(
    recorders: Sequence[Recorder],
    classes: Mapping[str, type],
    oversight: Oversight | None = None,
    world: World | None = None,
) -> None:
    """There is a recorder for each loop. A `world` that is given must be theirs, and at its start."""
    loops, oversight = [recorder.loop for recorder in recorders], oversight or Oversight()
    world = world or build_world(loops, classes)
    rows, rigs = _CHUNK_ROWS_WITH_PLUGINS if classes else _CHUNK_ROWS, [loop.plant for loop in loops]
    chunk_ns = min(max(rows * rig.meter.row_ns // rig.period_ns, 1) * rig.period_ns for rig in rigs)
    traffic = sum(1 / sender.period_ns for medium in loops[0].media.values() for sender in medium.senders)
    chunk_ns = min(chunk_ns, max(round(_CHUNK_PACKETS / traffic), 1)) if traffic else chunk_ns
    last_ns, steps = max(rig.steps * rig.period_ns for rig in rigs), sum(rig.steps for rig in rigs)

    def record(final: bool) -> None:
        media = world.drain_media(final) if final else {}
        for recorder, drained in zip(recorders, world.drain(final), strict=True):
            recorder.add(drained)
            recorder.media, recorder.loop_seconds = media, time.perf_counter() - started

    started, end_ns = time.perf_counter(), 0
    try:
        while not oversight.stopping and world.advance(end_ns := min(end_ns + chunk_ns, last_ns)):
            record(final=False)
            oversight.progress(sum(int(recorder.meter["steps"]) for recorder in recorders), steps)
    finally:
        record(final=True)
