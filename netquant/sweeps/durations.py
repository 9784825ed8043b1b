"""How long a sweep's runs are: long enough to know, and as long as each other, so that their costs compare."""

import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, nanoseconds
from netquant.runs.duration import MOST_DEFAULT_STEPS, steps_of, time_to_settle
from netquant.scenario.scenario import Scenario
from netquant.synthesis.solution import Solution

_TARGETS = 2  # a run that is to settle within a time lasts this many of them
_OUTLIER = 10  # times the median: such a design does not make every other run as long as its own
_FEWEST_STEPS = 10


class Need(NamedTuple):
    to_settle: float
    alone: float  # what the run would last outside a sweep


def long_enough(settle_within: float | None) -> float:
    return min(_TARGETS * (settle_within or 0.0), MAX_SECONDS)


def need_of(scenario: Scenario, solution: Solution) -> Need:
    return Need(
        time_to_settle(scenario, solution), steps_of(scenario, solution) * nanoseconds(scenario.run.period) / NS
    )


def common_duration(needs: Sequence[Need], least: float) -> float:
    if len({need.alone for need in needs}) == 1:
        return max(needs[0].alone, least)
    most = _OUTLIER * statistics.median_low(need.to_settle for need in needs)
    return max(least, *(need.to_settle for need in needs if need.to_settle <= most))


def lasting(scenario: Scenario, solution: Solution, common: float | None) -> Scenario:
    """With the sweep's duration, unless it states its own."""
    if common is None or scenario.run.duration is not None:
        return scenario
    period, own = scenario.run.period, time_to_settle(scenario, solution)
    duration = min(max(own if own > common * 1.01 else common, _FEWEST_STEPS * period), MOST_DEFAULT_STEPS * period)
    return replace(scenario, run=scenario.run.model_copy(update={"duration": duration}))
