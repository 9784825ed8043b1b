"""The rule of settling.

A run has settled if its error stays within the tolerance for the last tenth of the run, and for a whole span of
whatever repeats in the loop. If it holds for the tenth but not for the span, there are three cases:

- It did the same one span earlier, and then left the tolerance. It is unsettled.
- Otherwise the run is too short to tell, and says so. It counts as settled if the error is too small to be
  the quiet part of a swing beyond the tolerance,
- and as unsettled if it is not.

Under a square wave, each half cycle is judged like a run, and the worst counts. Settling is judged only up to the first
step, pulse or kick. The window after each of those is judged by the same rule, and gives the time of recovery.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, NamedTuple

from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, nanoseconds, round_up
from netquant.core.wording import time_text
from netquant.results.recorder import Recorder
from netquant.sim.metrics import Recurrence
from netquant.sim.plant_node import PlantNodeSpec
from netquant.sim.tracking_metrics import Window

MOST_STEPS_TO_TELL = 10**6  # no run is made longer than this unasked, just to see a whole span


@dataclass(frozen=True)
class Recovery:
    """How long the loop took to come back within the tolerance after a timed disturbance. Times are in seconds."""

    cause: str  # such as "the kick at 5 s"
    start: float
    time: float | None  # None if it did not come back


class Settling(NamedTuple):
    """How a run ended: its outcome, its settling time in seconds if it has one, and its residual if it has one.

    A run that settled and then did not recover has a settling time, and is unsettled.
    """

    outcome: str
    time: float | None = None
    residual: float | None = None
    judged_over: str = "the last tenth of the run"  # the stretch in which an unsettled run left the tolerance
    warning: str | None = None  # it says that the run is too short to tell
    duration_to_tell: float | None = None  # the duration that the warning asks for, in seconds
    recoveries: tuple[Recovery, ...] = ()


class Stretches(NamedTuple):
    """The samples at which the residual's window and the last span begin, from the start of what is judged."""

    residual: int
    span: int


class _Judged(NamedTuple):
    """A part of a run that is judged by itself. Its other times count from `start_ns`."""

    name: str  # as in "the last tenth of the run"
    start_ns: int
    length_ns: int
    quarter_ns: int
    stretches: Stretches
    restarts: bool  # at each edge of a square wave
    is_cut_short: bool  # by a disturbance or an edge, so that a longer run would show no more of it


def longest_recovery(recoveries: Sequence[Recovery]) -> float | None:
    """Return the longest of these times, or None if there is none or the loop did not come back from one."""
    times = [recovery.time for recovery in recoveries]
    return None if None in times else max((time or 0.0 for time in times), default=None)


def _longest(recurrences: Sequence[Recurrence]) -> Recurrence | None:
    return max(recurrences, key=lambda recurrence: recurrence.span_ns, default=None)


def _observable(recurrences: Sequence[Recurrence], window_ns: int, is_cut_short: bool) -> list[Recurrence]:
    """Return the recurrences that one window can tell something about.

    A part of a span tells of the whole only for a sine. If the window is cut short by a square wave's edge or by a
    disturbance, a span must fit into it twice.
    """
    if is_cut_short:
        return [cycle for cycle in recurrences if 2 * cycle.span_ns <= window_ns]
    return [cycle for cycle in recurrences if cycle.waveform != "other" or cycle.span_ns <= window_ns]


def last_stretches(recurrences: Sequence[Recurrence], window_ns: int, period_ns: int, is_cut_short: bool) -> Stretches:
    """Return where the last span begins, and the residual's window, which leaves the first half to the transient."""
    longest = _longest(_observable(recurrences, window_ns, is_cut_short))
    before_ns = window_ns - (0 if longest is None else longest.span_ns)
    return Stretches(max(before_ns, window_ns // 2) // period_ns, max(before_ns, 0) // period_ns)


def duration_to_show(recurrences: Sequence[Recurrence], settled_by: float, start: float = 0.0) -> float:
    """Return the duration in which a whole span follows `settled_by`, and fits into the residual's window."""
    longest = _longest(recurrences)
    span = 0.0 if longest is None else longest.span_ns / NS
    return start + max(settled_by, span) + span


def _window_ns(plant_node: PlantNodeSpec) -> int:
    """Return the length of what is judged: from the start, or a reference's edge, to the next change or the end."""
    return plant_node.steps * plant_node.period_ns if plant_node.tracking is None else plant_node.tracking.window_ns


def _last_tenth_ns(length_ns: int) -> int:
    return 9 * length_ns // 10


def is_within_by_last_tenth(short: PlantNodeSpec, longer: Settling) -> bool:
    """Return whether a longer run settled and recovered by the times that a run with the spec `short` allows."""
    if longer.outcome != "settled" or nanoseconds(longer.time or 0.0) > _last_tenth_ns(_window_ns(short)):
        return False
    if not short.windows:
        return True
    last = short.windows[-1]
    latest_ns = last.start_ns + _last_tenth_ns(last.end_ns - last.start_ns)
    judged = [each for each in longer.recoveries if nanoseconds(each.start) <= last.start_ns]
    return all(nanoseconds(each.start + (each.time or 0.0)) <= latest_ns for each in judged)


def _least_share_seen(recurrence: Recurrence, seen_ns: int) -> float:
    """Return the least share of its peak that a sine's size reaches in any stretch of this length."""
    share = math.sin(math.pi / 2 * min(seen_ns / recurrence.span_ns, 1.0))
    return share if recurrence.waveform == "sine" else share**2 / (2 - share**2)


def _settling_part(plant_node: PlantNodeSpec) -> _Judged:
    """Return the part of the run in which settling is judged."""
    tracking, metrics, period_ns = plant_node.tracking, plant_node.metrics, plant_node.period_ns
    reference = None if tracking is None else tracking.reference
    start_ns, length_ns = 0 if reference is None else reference.start_ns, _window_ns(plant_node)
    restarts = reference is not None and reference.waveform == "square"
    ends_at = [window.cause for window in plant_node.windows if window.start_ns == start_ns + length_ns]
    is_cut_short = bool(ends_at) and not restarts
    return _Judged(
        name=f"the time before {ends_at[0]}" if is_cut_short else "the run",
        start_ns=start_ns,
        length_ns=length_ns,
        quarter_ns=metrics.quarter_step * period_ns if tracking is None else tracking.quarter_ns,
        stretches=Stretches(metrics.residual_step or 0, metrics.span_step),
        restarts=restarts,
        is_cut_short=is_cut_short,
    )


def _recovery_part(plant_node: PlantNodeSpec, window: Window) -> _Judged:
    period_ns = plant_node.period_ns
    start_ns = window.start_ns // period_ns * period_ns
    cause = window.cause or f"the reference's edge at {time_text(window.start_ns / NS)}"
    return _Judged(
        name=f"the time after {cause}",
        start_ns=start_ns,
        length_ns=window.end_ns - start_ns,
        quarter_ns=window.quarter_step * period_ns,
        stretches=Stretches(window.residual_step, window.span_step),
        restarts=False,
        is_cut_short=window.end_ns < plant_node.steps * period_ns,
    )


class _Judgement:
    """The rule of settling, applied to the tally of one part of a run that reached its end."""

    def __init__(self, plant_node: PlantNodeSpec, part: _Judged, tally: Any) -> None:
        period_ns = plant_node.period_ns
        self._plant_node, self._metrics, self._part, self._tally = plant_node, plant_node.metrics, part, tally
        # The tally holds the error's peak in each of these two last stretches.
        self._quarter_ns = part.length_ns - part.quarter_ns
        self._residual_ns = max(self._quarter_ns, part.length_ns - part.stretches.residual * period_ns)
        # From this time to the part's end, the error is within the tolerance.
        self._settled_ns = (int(tally["last_outside"]) + 1) * period_ns
        self._within_ns = part.length_ns - self._settled_ns

    def _left_again(self, recurrence: Recurrence) -> bool:
        """Return whether, one span before the end, the error had come within the tolerance just as it has now."""
        last_outside = int(self._tally["earlier_outside"])
        within_ns = (self._part.stretches.span - last_outside - 1) * self._plant_node.period_ns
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
        recurrences, part = self._metrics.recurrences, self._part
        run_ns = self._plant_node.steps * self._plant_node.period_ns
        longest, seen_ns = _longest(recurrences), run_ns - part.start_ns if part.restarts else self._within_ns
        if longest is None or seen_ns >= longest.span_ns or part.is_cut_short:
            return settling
        seconds = duration_to_show(recurrences, self._settled_ns / NS, part.start_ns / NS)
        duration = round_up(min(seconds + self._plant_node.period_ns / NS, MAX_SECONDS))
        seen = "it follows the reference" if part.restarts else "the error ends within the tolerance"
        warning = (
            f"The run is too short to tell whether the loop stays settled: {seen} for {time_text(seen_ns / NS)}, "
            f"but {longest.name} takes {time_text(longest.span_ns / NS)}. Set run.duration = {duration:g} to tell."
        )
        return settling._replace(warning=warning, duration_to_tell=duration)

    def judge(self) -> Settling:
        """Return the verdict: "settled" or "unsettled"."""
        residual, part = float(self._tally["residual"]), self._part
        if self._settled_ns > _last_tenth_ns(part.length_ns):
            return Settling("unsettled", residual=residual, judged_over=f"the last tenth of {part.name}")
        observable = _observable(self._metrics.recurrences, part.length_ns, part.restarts or part.is_cut_short)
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


def _with_recoveries(settling: Settling, recorder: Recorder) -> Settling:
    """Return the verdict on a whole run, from that on its settling and from the tallies of its windows."""
    plant_node, verdicts = recorder.loop.plant, [settling]
    recoveries: list[Recovery] = []
    waiting: list[Window] = []  # the loop has not yet come back from these
    for window, following, tally in zip_longest(plant_node.windows, plant_node.windows[1:], recorder.windows):
        part = _recovery_part(plant_node, window)
        verdict = _Judgement(plant_node, part, tally).judge()
        if window.cause is not None:
            waiting.append(window)
        is_interrupted = following is not None and following.start_ns == window.end_ns
        if verdict.time is None and is_interrupted:
            continue
        for each in waiting:
            back_ns = None if verdict.time is None else max(part.start_ns + nanoseconds(verdict.time), window.start_ns)
            time = None if back_ns is None else (back_ns - each.start_ns) / NS
            recoveries.append(Recovery(each.cause or "", each.start_ns / NS, time))
        if waiting:
            verdicts.append(verdict)
        waiting = []
    failed = next((verdict for verdict in verdicts if verdict.outcome != "settled"), settling)
    doubtful = next((verdict for verdict in verdicts if verdict.warning), settling)
    residual = max(verdict.residual or 0.0 for verdict in verdicts)
    warning, duration = doubtful.warning, doubtful.duration_to_tell
    return Settling(failed.outcome, settling.time, residual, failed.judged_over, warning, duration, tuple(recoveries))


def settling_of(recorder: Recorder) -> Settling:
    """Return the outcome of a run, with its settling time, its recoveries and its residual."""
    tally, plant_node = recorder.tally, recorder.loop.plant
    complete = tally["steps"] == plant_node.steps
    if recorder.failure is not None:
        verdict = Settling("failed", residual=float(tally["residual"]) if complete else None)
    elif tally["diverged"] or not complete:
        verdict = Settling("diverged" if tally["diverged"] else "interrupted")
    else:
        verdict = _Judgement(plant_node, _settling_part(plant_node), tally).judge()
        return _with_recoveries(verdict, recorder) if plant_node.windows else verdict
    unknown = [Recovery(each.cause, each.start_ns / NS, None) for each in plant_node.windows if each.cause]
    return verdict._replace(recoveries=tuple(unknown))


def settling_warnings(recorder: Recorder) -> list[str]:
    """Return the warning that the run is too short to tell, if it is."""
    warning = settling_of(recorder).warning
    return [] if warning is None else [warning]
