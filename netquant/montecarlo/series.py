"""Runs that differ only in their seed. Building a short run costs as much as making it, so it is built once."""

from collections.abc import Callable
from typing import NamedTuple

from netquant.core.progress import Progress
from netquant.engines.inline import build_simulation
from netquant.jit.snapshots import Snapshot
from netquant.results.recorder import Recorder
from netquant.runs.build_specs import stream_seeds
from netquant.runs.single import PreparedLoop, execute_all
from netquant.scenario.network import Network
from netquant.sim.simulation import Simulation

Loops = dict[str, PreparedLoop]


class _Built(NamedTuple):
    loops: Loops
    simulation: Simulation
    start: Snapshot
    seeds: list[int]


class Series:
    def __init__(self, runs: int = 0) -> None:
        """About so many `runs` are to come."""
        self.runs = runs
        self._built: _Built | None = None

    def run(
        self, network: Network, prepare: Callable[[Network], Loops], progress: Progress
    ) -> tuple[Loops, dict[str, Recorder]]:
        """The loops may name an earlier run's seeds, and the next run overwrites any rows that are recorded."""
        if self._built is None:
            loops = prepare(network)
            lone = loops.get("")
            if self.runs < 2 or lone is None or lone.engine != "inline" or lone.classes or lone.loop.media:
                return loops, execute_all(loops, progress)
            simulation = build_simulation([lone.loop], {}, self.runs)
            self._built = _Built(loops, simulation, simulation.snapshot(), stream_seeds(lone.scenario))
        loops, simulation, start, seeds = self._built
        start.restore(dict(zip(seeds, stream_seeds(network.loops[""]), strict=True)))
        return loops, execute_all(loops, progress, simulation=simulation)
