"""A prepared run, carried out on its engine. This always gives a record, also if the run fails or is interrupted."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from netquant.core.errors import RunError
from netquant.core.progress import Progress
from netquant.core.types import Array
from netquant.engines.inline import run_inline
from netquant.engines.processes.settings import Launch
from netquant.results.metrics import RunMetrics, run_metrics
from netquant.results.recorder import Recorder
from netquant.runs.prepare import PreparedRun
from netquant.scenario.scenario import Scenario
from netquant.sim.simulation import Simulation
from netquant.synthesis.solution import Solution


@dataclass(frozen=True)
class LoopRun:
    """One loop, and what it did in a run."""

    scenario: Scenario
    solution: Solution
    recorder: Recorder

    @cached_property
    def metrics(self) -> RunMetrics:
        return run_metrics(self.recorder)

    @cached_property
    def packets(self) -> dict[str, Array]:
        """The packet log of each link."""
        return self.recorder.packets()

    @property
    def settled(self) -> bool:
        return self.metrics.outcome == "settled"

    @property
    def residual(self) -> float:
        """The residual, which is infinite if the run did not reach its end."""
        return math.inf if self.metrics.residual is None else self.metrics.residual


def execute(
    run: PreparedRun,
    progress: Progress,
    launch: Launch | None = None,
    meanwhile: Callable[[], None] = lambda: None,
    under_way: Callable[[], None] = lambda: None,
    simulation: Simulation | None = None,
) -> dict[str, LoopRun]:
    """Run all loops, and return each by its name.

    `meanwhile` is called before the first step, while any processes start, and `under_way` once they have.
    The inline engine uses `simulation` if one is built already.
    """
    recorders = {name: Recorder(loop.spec) for name, loop in run.loops.items()}
    try:
        if run.engine == "inline":
            meanwhile()
            under_way()
            run_inline(list(recorders.values()), run.classes, progress, simulation)
        else:
            from netquant.engines.processes.launcher import Launcher

            plugins = {name: loop.scenario.plugin_paths() for name, loop in run.loops.items()}
            table, objects = run.network.run, run.network.origin.objects
            launcher = Launcher(recorders, plugins, table.clock, table.timeout, launch or Launch(), progress, objects)
            launcher.run(meanwhile, under_way)
    except RunError as error:
        for recorder in recorders.values():
            recorder.failure = str(error)
    except KeyboardInterrupt:
        progress.stopping = True
    return {name: LoopRun(loop.scenario, loop.solution, recorders[name]) for name, loop in run.loops.items()}
