"""How long a run must last to show that a loop settles by a deadline, and stays settled."""

import math
from dataclasses import dataclass

from netquant.analysis.periodic_motion import driving_recurrences
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, nanoseconds
from netquant.montecarlo.variations import LoopVariation, last_change
from netquant.scenario.scenario import Scenario

_FEWEST_SAMPLES = 20  # after the deadline, so that staying settled is seen
_MOST_DEADLINES = 10  # a run is lengthened by at most so many deadlines to see a cycle of the disturbance
_REFERENCE_CYCLES = 1.5  # after the deadline, so that a whole one is seen
_LONGEST_SPAN = 20_000  # samples of what repeats that a run is lengthened by; a search makes thousands of runs


def duration_for(scenario: Scenario, deadline: float, watched: float) -> float:
    """Return a duration that goes on for at least `watched` seconds after the deadline of the last transient."""
    period, reference = scenario.run.period, scenario.reference
    after = max(watched, _FEWEST_SAMPLES * period)
    for frequency in scenario.disturbance.frequencies if scenario.disturbance else ():
        after = max(after, min(2 * math.pi / frequency, _MOST_DEADLINES * deadline))
    for recurrence in driving_recurrences(scenario, deadline + after):
        if recurrence.span_ns / NS <= _LONGEST_SPAN * period:
            after = max(after, recurrence.span_ns / NS)
    if reference is not None and reference.waveform != "step":
        after = max(after, _REFERENCE_CYCLES * 2 * reference.half_ns / NS)
    seconds = last_change(scenario) + deadline + after
    return min(math.ceil(seconds / period) * nanoseconds(period) / NS, MAX_SECONDS)


@dataclass(frozen=True)
class Lasting(LoopVariation):
    """Gives a run the duration of `duration_for`, or `least` seconds if that is longer."""

    deadline: float
    watched: float
    least: float = 0.0

    def vary(self, loop: Scenario, index: int) -> Scenario:
        return loop.with_duration(max(duration_for(loop, self.deadline, self.watched), self.least))
