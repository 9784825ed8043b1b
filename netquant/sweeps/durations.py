"""How long a sweep's runs are: long enough to tell, and as long as each other, so that their costs compare."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from netquant.core.types import NS, nanoseconds
from netquant.runs.duration import MOST_DEFAULT_STEPS, duration_to_show_settling, run_steps
from netquant.scenario.network import Network
from netquant.scenario.scenario import Scenario
from netquant.synthesis.solution import Solution

_OUTLIER = 10  # a design that needs so many times the median does not make every other run as long as its own
_FEWEST_STEPS = 10
_ABOUT_THE_SAME = 1.01  # a loop that needs only so much more than the common duration makes do with it


class NeededDuration(NamedTuple):
    """The seconds that a design needs to show that it settles, and that its run would last outside a sweep."""

    to_settle: float
    alone: float


def needed_duration(scenario: Scenario, solution: Solution) -> NeededDuration:
    """Return how long this loop should run."""
    alone = run_steps(scenario, solution) * nanoseconds(scenario.run.period) / NS
    return NeededDuration(duration_to_show_settling(scenario, solution), alone)


def common_duration(needs: Sequence[NeededDuration], least: float) -> float:
    """Return one duration for all these designs, of at least so many seconds."""
    if len({need.alone for need in needs}) == 1:
        return max(needs[0].alone, least)
    most = _OUTLIER * statistics.median_low(need.to_settle for need in needs)
    return max(least, *(need.to_settle for need in needs if need.to_settle <= most))


@dataclass(frozen=True)
class CommonDuration:
    """The variation that gives a scenario the sweep's duration, unless it states one or needs far more."""

    seconds: float
    solutions: Sequence[Solution]

    def __call__(self, network: Network, _index: int) -> Network:
        if network.run.duration is not None:
            return network
        loops = {}
        for name, loop in network.loops.items():
            needed, period = duration_to_show_settling(loop, self.solutions[network.entries[name]]), loop.run.period
            seconds = needed if needed > _ABOUT_THE_SAME * self.seconds else self.seconds
            loops[name] = loop.with_duration(min(max(seconds, _FEWEST_STEPS * period), MOST_DEFAULT_STEPS * period))
        return replace(network, loops=loops)
