"""Runs that differ only in their seed. Building a short run costs as much as making it, so it is built once."""

from collections.abc import Callable
from typing import NamedTuple

from netquant.core.snapshots import Snapshot
from netquant.engines.inline import build_world
from netquant.engines.oversight import Oversight
from netquant.experiment.blueprint import stream_seeds
from netquant.experiment.single import Prepared, execute_all
from netquant.loop.world import World
from netquant.results.recorder import Recorder
from netquant.scenario.network import Network

Loops = dict[str, Prepared]


class _Built(NamedTuple):
    loops: Loops
    world: World
    start: Snapshot
    seeds: list[int]


class Series:
    def __init__(self, runs: int = 0) -> None:
        """About so many `runs` are to come."""
        self.runs = runs
        self._built: _Built | None = None

    def run(
        self, network: Network, prepare: Callable[[Network], Loops], oversight: Oversight
    ) -> tuple[Loops, dict[str, Recorder]]:
        """The loops may name an earlier run's seeds, and the next run overwrites any rows that are recorded."""
        if self._built is None:
            loops = prepare(network)
            lone = loops.get("")
            if self.runs < 2 or lone is None or lone.engine != "inline" or lone.classes or lone.loop.media:
                return loops, execute_all(loops, oversight)
            world = build_world([lone.loop], {}, self.runs)
            self._built = _Built(loops, world, world.snapshot(), stream_seeds(lone.scenario))
        loops, world, start, seeds = self._built
        start.restore(dict(zip(seeds, stream_seeds(network.loops[""]), strict=True)))
        return loops, execute_all(loops, oversight, world=world)
