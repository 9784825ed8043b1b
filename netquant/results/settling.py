"""The rule of settling.

A run has settled if its error stays within the tolerance for the last tenth of the run, and for a whole span of
whatever repeats in the loop. If it holds for the tenth but not for the span, there are three cases:

- It did the same one span earlier, and then left the tolerance. It is unsettled.
- Otherwise the run is too short to tell, and says so. It counts as settled if the error is too small to be
  the quiet part of a swing beyond the tolerance,
- and as unsettled if it is not.

Under a square wave, each half cycle is a window that is judged like a run, and the worst counts.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, round_up
from netquant.core.wording import time_text
from netquant.results.recorder import Recorder
from netquant.sim.metrics import Recurrence
from netquant.sim.plant_node import PlantNodeSpec

MOST_STEPS_TO_TELL = 10**6  # no run is made longer than this unasked, just to see a whole span


class Settling(NamedTuple):
    """How a run ended: its outcome, its settling time in seconds if it settled, and its residual if it has one."""

    outcome: str
    time: float | None = None
    residual: float | None = None
    judged_over: str = "the last tenth of the run"  # the stretch in which an unsettled run left the tolerance
    warning: str | None = None  # it says that the run is too short to tell
    duration_to_tell: float | None = None  # the duration that the warning asks for, in seconds


class Windows(NamedTuple):
    """The samples at which the residual's window and the last span begin, from the start of what is judged."""

    residual: int
    span: int


def _longest(recurrences: Sequence[Recurrence]) -> Recurrence | None:
    return max(recurrences, key=lambda recurrence: recurrence.span_ns, default=None)


def _observable(recurrences: Sequence[Recurrence], window_ns: int, restarts: bool) -> list[Recurrence]:
    """Return the recurrences that one window can tell something about.

    A part of a span tells of the whole only for a sine. If the judging `restarts` at each edge of a square wave, a
    span must fit twice between the edges.
    """
    if restarts:
        return [cycle for cycle in recurrences if 2 * cycle.span_ns <= window_ns]
    return [cycle for cycle in recurrences if cycle.waveform != "other" or cycle.span_ns <= window_ns]


def windows(recurrences: Sequence[Recurrence], window_ns: int, period_ns: int, restarts: bool) -> Windows:
    """Return where the last span begins, and the residual's window, which leaves the first half to the transient."""
    longest = _longest(_observable(recurrences, window_ns, restarts))
    before_ns = window_ns - (0 if longest is None else longest.span_ns)
    return Windows(max(before_ns, window_ns // 2) // period_ns, max(before_ns, 0) // period_ns)


def duration_to_show(recurrences: Sequence[Recurrence], settled_by: float, start: float = 0.0) -> float:
    """Return the duration in which a whole span follows `settled_by`, and fits into the residual's window."""
    longest = _longest(recurrences)
    span = 0.0 if longest is None else longest.span_ns / NS
    return start + max(settled_by, span) + span


def _window_ns(plant_node: PlantNodeSpec) -> int:
    """Return the length of what is judged: the whole run, or the time from a reference's start or edge to its end."""
    return plant_node.steps * plant_node.period_ns if plant_node.tracking is None else plant_node.tracking.window_ns


def latest_settling_time(plant_node: PlantNodeSpec) -> float:
    """Return the time in seconds at which the last tenth begins. A run that settles later counts as unsettled."""
    return 9 * _window_ns(plant_node) // 10 / NS


def _least_share_seen(recurrence: Recurrence, seen_ns: int) -> float:
    """Return the least share of its peak that a sine's size reaches in any stretch of this length."""
    share = math.sin(math.pi / 2 * min(seen_ns / recurrence.span_ns, 1.0))
    return share if recurrence.waveform == "sine" else share**2 / (2 - share**2)


class _Judgement:
    """The rule of settling, applied to the tally of a run that reached its end."""

    def __init__(self, recorder: Recorder) -> None:
        plant_node = recorder.loop.plant
        tracking, metrics, period_ns = plant_node.tracking, plant_node.metrics, plant_node.period_ns
        reference = None if tracking is None else tracking.reference
        self._plant_node, self._metrics, self._tally = plant_node, metrics, recorder.tally
        self._start_ns = 0 if reference is None else reference.start_ns
        self._run_ns = plant_node.steps * period_ns - self._start_ns
        self._window_ns = _window_ns(plant_node)
        self._restarts = reference is not None and reference.waveform == "square"
        # The tally holds the error's peak in each of these two last stretches.
        quarter_from_ns = metrics.quarter_step * period_ns if tracking is None else tracking.quarter_ns
        self._quarter_ns = self._window_ns - quarter_from_ns
        self._residual_ns = max(self._quarter_ns, self._window_ns - (metrics.residual_step or 0) * period_ns)
        # From this time to the window's end, the error is within the tolerance.
        self._settled_ns = (int(self._tally["last_outside"]) + 1) * period_ns
        self._within_ns = self._window_ns - self._settled_ns

    def _left_again(self, recurrence: Recurrence) -> bool:
        """Return whether, one span before the end, the error had come within the tolerance just as it has now."""
        last_outside = int(self._tally["earlier_outside"])
        within_ns = (self._metrics.span_step - last_outside - 1) * self._plant_node.period_ns
        return last_outside >= 0 and 0 < within_ns < recurrence.span_ns

    def _may_swing_out(self, recurrence: Recurrence) -> bool:
        """Return whether the end of the run could be the quiet part of a swing beyond the tolerance."""
        tolerance, residual = self._metrics.tolerance, self._tally["residual"]
        if recurrence.waveform == "other":
            return bool(residual > tolerance)
        stretches = (self._tally["quarter_peak"], self._quarter_ns), (residual, self._residual_ns)
        return all(peak > tolerance * _least_share_seen(recurrence, seen_ns) for peak, seen_ns in stretches)

    def _with_warning(self, settling: Settling) -> Settling:
        """Return the verdict with a warning added, if the run has not shown a whole span within the tolerance."""
        recurrences = self._metrics.recurrences
        longest, seen_ns = _longest(recurrences), self._run_ns if self._restarts else self._within_ns
        if longest is None or seen_ns >= longest.span_ns:
            return settling
        seconds = duration_to_show(recurrences, self._settled_ns / NS, self._start_ns / NS)
        duration = round_up(min(seconds + self._plant_node.period_ns / NS, MAX_SECONDS))
        seen = "it follows the reference" if self._restarts else "the error ends within the tolerance"
        warning = (
            f"The run is too short to tell whether the loop stays settled: {seen} for {time_text(seen_ns / NS)}, "
            f"but {longest.name} takes {time_text(longest.span_ns / NS)}. Set run.duration = {duration:g} to tell."
        )
        return settling._replace(warning=warning, duration_to_tell=duration)

    def judge(self) -> Settling:
        """Return the verdict: "settled" or "unsettled"."""
        residual = float(self._tally["residual"])
        if self._settled_ns / NS > latest_settling_time(self._plant_node):
            return Settling("unsettled", residual=residual)
        observable = _observable(self._metrics.recurrences, self._window_ns, self._restarts)
        unseen = [recurrence for recurrence in observable if recurrence.span_ns > self._within_ns]
        longest = _longest(unseen)
        if longest is not None:
            over = f"the last {time_text(longest.span_ns / NS)}, which is {longest.name}"
            unsettled = Settling("unsettled", residual=residual, judged_over=over)
            if self._left_again(longest):
                return unsettled
            if any(map(self._may_swing_out, unseen)):
                return self._with_warning(unsettled)
        if residual > self._metrics.tolerance:  # the residual's window reaches back into the transient
            residual = float(self._tally["quarter_peak"])
        return self._with_warning(Settling("settled", self._settled_ns / NS, residual))


def settling_of(recorder: Recorder) -> Settling:
    """Return the outcome of a run, with its settling time and its residual."""
    tally, plant_node = recorder.tally, recorder.loop.plant
    complete = tally["steps"] == plant_node.steps
    if recorder.failure is not None:
        return Settling("failed", residual=float(tally["residual"]) if complete else None)
    if tally["diverged"]:
        return Settling("diverged")
    return _Judgement(recorder).judge() if complete else Settling("interrupted")


def settling_warnings(recorder: Recorder) -> list[str]:
    """Return the warning that the run is too short to tell, if it is."""
    warning = settling_of(recorder).warning
    return [] if warning is None else [warning]
