"""Cut a run into the windows in which the recovery from each step, pulse or kick is judged.

A window lasts until the next such disturbance, the reference's next edge, or the run's end. A recovery that one of
these interrupts goes on in the next window, so a window that ends at an edge is followed by one that begins there.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

from netquant.core.wording import time_text
from netquant.parts.disturbances.base import TimedDisturbance
from netquant.parts.reference import Reference
from netquant.results.settling import last_stretches
from netquant.scenario.scenario import Scenario
from netquant.sim.metrics import Recurrence
from netquant.sim.slew import NEVER_NS
from netquant.sim.tracking_metrics import Window


def _next_edge_ns(reference: Reference | None, after_ns: int) -> int:
    """Return the first time after this one at which settling is judged anew. Without a reference that is only 0."""
    start_ns = 0 if reference is None else reference.start_ns
    if after_ns < start_ns:
        return start_ns
    if reference is None or reference.waveform != "square":
        return NEVER_NS
    return start_ns + ((after_ns - start_ns) // reference.half_ns + 1) * reference.half_ns


def recovery_windows(scenario: Scenario, recurrences: Sequence[Recurrence], period_ns: int, steps: int) -> list[Window]:
    """Return the windows of a run of so many steps, in the order of time."""
    run_ns, reference = steps * period_ns, scenario.reference
    titles: defaultdict[int, list[str]] = defaultdict(list)
    for disturbance in scenario.timed_disturbances:
        titles[disturbance.start_ns].append(disturbance.title)
    starts = {*titles, *(_next_edge_ns(reference, start_ns) for start_ns in titles)}
    ordered = [*sorted(start_ns for start_ns in starts if start_ns < run_ns), run_ns]
    windows = []
    for start_ns, following_ns in pairwise(ordered):
        end_ns = min(following_ns, _next_edge_ns(reference, start_ns))
        length_ns = end_ns - start_ns // period_ns * period_ns
        stretches = last_stretches(recurrences, length_ns, period_ns, is_cut_short=end_ns < run_ns)
        window = Window(
            start_ns=start_ns,
            end_ns=end_ns,
            cause=" and ".join(titles.get(start_ns, ())) or None,
            at_edge=_next_edge_ns(reference, start_ns - 1) == start_ns,
            quarter_step=3 * length_ns // 4 // period_ns,
            residual_step=stretches.residual,
            span_step=stretches.span,
        )
        windows.append(window)
    return windows


def disturbances_after_start(scenario: Scenario) -> list[TimedDisturbance]:
    """Return those that come after the reference's start, or else after 0. The first of them ends the settling."""
    start_ns = 0 if scenario.reference is None else scenario.reference.start_ns
    return [each for each in scenario.timed_disturbances if each.start_ns > start_ns]


def settle_before(scenario: Scenario, run_ns: int) -> str | None:
    """Return the title of the disturbance before which the loop must settle, or None if it has the whole run."""
    return next((each.title for each in disturbances_after_start(scenario) if each.start_ns < run_ns), None)


def too_late_warnings(scenario: Scenario, seconds: float) -> list[str]:
    """Return a warning for each timed disturbance that does not come in a run of this length."""
    return [
        f"The run ends at {time_text(seconds)}, before {disturbance.title}; lengthen run.duration."
        for disturbance in scenario.timed_disturbances
        if disturbance.start >= seconds
    ]
