"""The inline engine: one simulation holds the whole run. It advances in chunks, so that it can report and stop."""

import time
from collections.abc import Mapping, Sequence

from netquant.core.progress import Progress
from netquant.results.recorder import Recorder
from netquant.sim.simulation import LoopPart, LoopSpec, Simulation

# A chunk is long enough to hide the cost of returning to Python, and short enough for Ctrl-C to act promptly.
_CHUNK_ROWS = 16384  # of a trajectory
_CHUNK_ROWS_WITH_PLUGINS = 64
_CHUNK_PACKETS = 10**6  # on the media


def build_simulation(loops: Sequence[LoopSpec], classes: Mapping[str, type], runs: int = 1) -> Simulation:
    """Return a simulation of these loops, prepared for about so many runs. `classes` are the plug-ins, by path."""
    simulation = Simulation([LoopPart(loop.nodes, loop.links) for loop in loops], loops[0].media, classes)
    if not classes:  # Plug-ins run at Python's speed, so faster kernels would gain nothing.
        simulation.prepare_for(runs * sum(loop.plant.steps for loop in loops))
    return simulation


def _chunk_ns(loops: Sequence[LoopSpec], rows: int) -> int:
    """Return the simulated time of a chunk: about `rows` rows of the fastest loop, or less if the media are busy."""
    plants = [loop.plant for loop in loops]
    chunk_ns = min(max(rows * plant.metrics.row_ns // plant.period_ns, 1) * plant.period_ns for plant in plants)
    packets_per_ns = sum(1 / sender.period_ns for medium in loops[0].media.values() for sender in medium.senders)
    return min(chunk_ns, max(round(_CHUNK_PACKETS / packets_per_ns), 1)) if packets_per_ns else chunk_ns


def run_inline(
    recorders: Sequence[Recorder],
    classes: Mapping[str, type],
    progress: Progress | None = None,
    simulation: Simulation | None = None,
) -> None:
    """Run the recorders' loops together, and fill the recorders.

    A `simulation` that is given must be of those loops, and at its start.
    """
    loops, progress = [recorder.loop for recorder in recorders], progress or Progress()
    simulation = simulation or build_simulation(loops, classes)
    chunk_ns = _chunk_ns(loops, _CHUNK_ROWS_WITH_PLUGINS if classes else _CHUNK_ROWS)
    duration_ns = max(loop.plant.steps * loop.plant.period_ns for loop in loops)
    total_steps = sum(loop.plant.steps for loop in loops)

    def record(final: bool) -> None:
        media = simulation.drain_media(final) if final else {}
        for recorder, drained in zip(recorders, simulation.drain(final), strict=True):
            recorder.add(drained)
            recorder.media, recorder.loop_seconds = media, time.perf_counter() - started

    started, end_ns = time.perf_counter(), chunk_ns
    try:
        while not progress.stopping and simulation.advance(min(end_ns, duration_ns)):
            record(final=False)
            progress.report(sum(int(recorder.tally["steps"]) for recorder in recorders), total_steps)
            end_ns += chunk_ns
    finally:
        record(final=True)
