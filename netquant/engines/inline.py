"""The inline engine: the whole run in one world, run in chunks so that it can report and be stopped."""

import time
from collections.abc import Mapping, Sequence

from netquant.core.progress import Progress
from netquant.results.recorder import Recorder
from netquant.sim.simulation import LoopPart, LoopSpec, Simulation

_CHUNK_ROWS = 16384
_CHUNK_ROWS_WITH_PLUGINS = 64
_CHUNK_PACKETS = 10**6  # on the media


def build_simulation(loops: Sequence[LoopSpec], classes: Mapping[str, type], runs: int = 1) -> Simulation:
    """For about so many runs."""
    simulation = Simulation([LoopPart(loop.nodes, loop.links) for loop in loops], loops[0].media, classes)
    if not classes:  # which run at Python's speed
        simulation.prepare_for(runs * sum(loop.plant.steps for loop in loops))
    return simulation


def run_inline(
    recorders: Sequence[Recorder],
    classes: Mapping[str, type],
    progress: Progress | None = None,
    simulation: Simulation | None = None,
) -> None:
    """There is a recorder for each loop. A `simulation` that is given must be theirs, and at its start."""
    loops, progress = [recorder.loop for recorder in recorders], progress or Progress()
    simulation = simulation or build_simulation(loops, classes)
    rows, plant_nodes = _CHUNK_ROWS_WITH_PLUGINS if classes else _CHUNK_ROWS, [loop.plant for loop in loops]
    chunk_ns = min(
        max(rows * plant_node.metrics.row_ns // plant_node.period_ns, 1) * plant_node.period_ns
        for plant_node in plant_nodes
    )
    traffic = sum(1 / sender.period_ns for medium in loops[0].media.values() for sender in medium.senders)
    chunk_ns = min(chunk_ns, max(round(_CHUNK_PACKETS / traffic), 1)) if traffic else chunk_ns
    last_ns, steps = (
        max(plant_node.steps * plant_node.period_ns for plant_node in plant_nodes),
        sum(plant_node.steps for plant_node in plant_nodes),
    )

    def record(final: bool) -> None:
        media = simulation.drain_media(final) if final else {}
        for recorder, drained in zip(recorders, simulation.drain(final), strict=True):
            recorder.add(drained)
            recorder.media, recorder.loop_seconds = media, time.perf_counter() - started

    started, end_ns = time.perf_counter(), 0
    try:
        while not progress.stopping and simulation.advance(end_ns := min(end_ns + chunk_ns, last_ns)):
            record(final=False)
            progress.report(sum(int(recorder.tally["steps"]) for recorder in recorders), steps)
    finally:
        record(final=True)
