"""Choose how long a run lasts when the scenario gives no `run.duration`."""

from netquant.analysis.periodic_motion import recurrences
from netquant.analysis.round_robin_timing import misnaming_warnings
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, nanoseconds, round_up
from netquant.results.settling import MOST_STEPS_TO_TELL, duration_to_show
from netquant.runs.recovery_windows import too_late_warnings
from netquant.scenario.scenario import Scenario
from netquant.synthesis.solution import Solution

_DEFAULT_SECONDS = 10.0  # for a design that predicts no settling time
_HORIZONS = 1.4  # so that the last quarter, in which the residual is measured, lies beyond the certified time
_SINE_CYCLES = 4  # so that the last quarter holds a whole cycle
_SQUARE_CYCLES = 2  # so that both a rising and a falling edge follow the start
_FEWEST_DEFAULT_STEPS = 1000  # so that the last tenth, on which settling is judged, holds many samples
_FEWEST_STEPS_WITH_TIMES = 100  # the times of steps, pulses and kicks tell the scale better
MOST_DEFAULT_STEPS = 10**8  # a longer run must be asked for
_NOTABLE_ROUNDING = 1e-5  # a period that whole nanoseconds change by a larger share gets a warning


def run_steps(scenario: Scenario, solution: Solution) -> int:
    """Return the number of sampling periods in the run."""
    period = scenario.run.period
    if scenario.run.duration is not None:
        return round(scenario.run.duration / period)
    fewest_steps = _FEWEST_STEPS_WITH_TIMES if scenario.timed_disturbances else _FEWEST_DEFAULT_STEPS
    seconds = max(duration_to_show_settling(scenario, solution), round_up(min(fewest_steps * period, MAX_SECONDS)))
    return min(round(seconds / period), MOST_DEFAULT_STEPS)


def duration_to_show_settling(scenario: Scenario, solution: Solution) -> float:
    """Return the seconds that a run needs to show settling, each recovery, and a cycle of whatever repeats."""
    start, settled_by = 0.0, _horizon(scenario, solution)
    seconds = _HORIZONS * settled_by
    if (reference := scenario.reference) is not None:
        start, cycle = reference.start_ns / NS, 2 * reference.half_ns / NS
        if reference.waveform == "square":  # each half cycle is judged by itself
            seconds, settled_by = _SQUARE_CYCLES * cycle, 0.0
        elif reference.waveform == "sine":
            seconds = max(seconds, _SINE_CYCLES * cycle)
        seconds += start
    if timed := scenario.timed_disturbances:
        # The last recovery gets at least as long as the scenario leaves for settling.
        last = max(each.end for each in timed)
        seconds, start = max(seconds, last + max(_HORIZONS * settled_by, timed[0].start - start)), max(start, last)
    for recurrence in recurrences(scenario, solution, seconds):
        needed = duration_to_show([recurrence], settled_by, start)
        if needed <= MOST_STEPS_TO_TELL * scenario.run.period:
            seconds = max(seconds, needed)
    return round_up(min(seconds, MAX_SECONDS))


def timing_warnings(scenario: Scenario, solution: Solution) -> list[str]:
    """Return warnings that the run is cut short, that a period is rounded, or that a schedule may lose its turn."""
    period = scenario.run.period
    warnings = too_late_warnings(scenario, run_steps(scenario, solution) * nanoseconds(period) / NS)
    if scenario.run.duration is None and run_steps(scenario, solution) == MOST_DEFAULT_STEPS:
        warnings.append(
            f"The run stops after {MOST_DEFAULT_STEPS * period:g} s, though settling may take "
            f"{_horizon(scenario, solution):.3g} s; set run.duration, or a longer run.period."
        )
    for key, seconds in (("run.period", period), ("controller.period", scenario.law.period)):
        if seconds and abs(nanoseconds(seconds) / NS / seconds - 1) > _NOTABLE_ROUNDING:
            warnings.append(f"{key} is rounded to {nanoseconds(seconds)} ns.")
    return warnings + misnaming_warnings(scenario, solution)


def _horizon(scenario: Scenario, solution: Solution) -> float:
    """Return the time by which the design expects to have settled. A global certificate may put it later."""
    horizon = solution.horizon or _DEFAULT_SECONDS / _HORIZONS
    if solution.certificate is not None and solution.certificate.region is None:
        return max(horizon, solution.settling_bound(scenario.x0) or 0.0)
    return horizon
