"""Makes the runs of an ensemble in this process, and judges each by a criterion."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from netquant.core.errors import RunError
from netquant.core.progress import Progress
from netquant.engines.inline import build_simulation
from netquant.jit.snapshots import Snapshot
from netquant.montecarlo.criterion import SETTLES, Criterion
from netquant.montecarlo.ensemble import Ensemble
from netquant.runs.build_specs import stream_seeds
from netquant.runs.execute import LoopRun, execute
from netquant.runs.prepare import PreparedRun, prepare
from netquant.scenario.network import Network
from netquant.sim.simulation import Simulation
from netquant.synthesis.solution import Solution


class Trial(NamedTuple):
    """One run of an ensemble. It has succeeded if every loop in it meets the criterion."""

    loops: dict[str, LoopRun]
    succeeded: bool

    @property
    def settling_time(self) -> float | None:
        """The longest time that a loop took to settle or to recover, or None if one did not."""
        times = [loop.metrics.longest_transient for loop in self.loops.values()]
        return None if None in times else max(time or 0.0 for time in times)


class _Rewindable(NamedTuple):
    """A simulation that can go back to its start with other seeds."""

    simulation: Simulation
    start: Snapshot
    seeds: list[int]


class MonteCarlo:
    """The runs of one scenario, with one design, over an ensemble.

    Building a short run costs as much as making it. So runs that differ only in their seed are built once and
    rewound, unless they have plug-ins or media, whose state a snapshot does not cover, or must keep their rows.
    """

    def __init__(
        self,
        network: Network,
        solutions: Sequence[Solution],
        ensemble: Ensemble,
        criterion: Criterion = SETTLES,
        engine: str = "inline",
        keep_rows: bool = False,
    ) -> None:
        self._network, self._solutions, self.ensemble = network, solutions, ensemble
        self._criterion, self._engine, self._keep_rows = criterion, engine, keep_rows
        self._latest: tuple[int, PreparedRun] | None = None  # with its number
        self._rewindable: _Rewindable | None = None
        self._first_seed = network.seed  # of the latest variant

    def prepared(self, number: int) -> PreparedRun:
        """Return this run, ready to start. If it is rewound, it names the seed that it was built with."""
        variant, offset = divmod(number, self.ensemble.seeds)
        if self._latest is not None:
            latest, run = self._latest
            if latest == number or (self._rewindable and latest // self.ensemble.seeds == variant):
                return run
        network = self.ensemble.variant(self._network, variant)
        self._first_seed = network.seed
        if offset:
            network = network.reseeded(network.seed + offset)
        run = prepare(network, self._solutions, self._engine, self._keep_rows)
        run = replace(run, loops={name: self._criterion.instrumented(loop) for name, loop in run.loops.items()})
        self._latest, self._rewindable = (number, run), None
        repeats = min(self.ensemble.seeds - offset, len(self.ensemble.numbers))
        loop = run.loops.get("")
        if repeats > 1 and loop and run.engine == "inline" and not (run.classes or loop.spec.media or self._keep_rows):
            simulation = build_simulation([loop.spec], {}, repeats)
            self._rewindable = _Rewindable(simulation, simulation.snapshot(), stream_seeds(loop.scenario))
        return run

    def trial(self, number: int, progress: Progress) -> Trial:
        """Make this run, and judge it."""
        run, simulation = self.prepared(number), None
        if self._rewindable is not None:
            simulation, start, seeds = self._rewindable
            reseeded = replace(run.loops[""].scenario, seed=self._first_seed + number % self.ensemble.seeds)
            start.restore(dict(zip(seeds, stream_seeds(reseeded), strict=True)))
        loops = execute(run, progress, simulation=simulation)
        return Trial(loops, all(map(self._criterion.is_met, loops.values())))

    def trials(self, progress: Progress) -> Iterator[Trial]:
        """Yield every run in turn. A plug-in's failure is raised, since more runs would tell nothing."""
        for number in self.ensemble.numbers:
            trial = self.trial(number, progress)
            failure = next(iter(trial.loops.values())).metrics.failure
            if failure is not None and self._network.has_plugins:
                raise RunError(failure)
            yield trial
