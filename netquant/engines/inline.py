"""The inline engine: the whole loop in one world, run in chunks so that it can report and be stopped."""

import time
from collections.abc import Mapping

from netquant.engines.oversight import Oversight
from netquant.loop.world import World
from netquant.results.recorder import Recorder

_CHUNK_ROWS = 16384
_CHUNK_ROWS_WITH_PLUGINS = 64


def run_inline(recorder: Recorder, classes: Mapping[str, type], oversight: Oversight | None = None) -> None:
    loop, oversight = recorder.loop, oversight or Oversight()
    world, period_ns = World(loop.nodes, loop.links, loop.edges, classes), loop.plant.period_ns
    rows = _CHUNK_ROWS_WITH_PLUGINS if classes else _CHUNK_ROWS
    chunk_ns, last_ns = max(rows * loop.plant.meter.row_ns // period_ns, 1) * period_ns, loop.plant.steps * period_ns
    started, end_ns = time.perf_counter(), 0
    try:
        while not oversight.stopping and world.advance(end_ns := min(end_ns + chunk_ns, last_ns)):
            recorder.add(world.drain(final=False))
            oversight.progress(int(recorder.meter["steps"]), loop.plant.steps)
    finally:
        recorder.add(world.drain(final=True))
        recorder.loop_seconds = time.perf_counter() - started
