"""Where a run's transients lie in time, and the marks of its timed disturbances and its actuator's limits."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from netquant.core.types import Array
from netquant.reports.formatting import input_bounds
from netquant.results.run_files import RunRecord

_BRIEF = 0.05  # a transient of a smaller share of the run cannot be read on the whole run's axis
_ABOVE_THE_REST = 2.0  # a transient lasts while the error is so many times what remains later
_BEFORE, _AFTER = 0.1, 2.0  # a close-up reaches so many of its transient's lengths to each side of its start
_FEWEST_ROWS = 10  # a close-up of fewer shows no shape
_MOST_CLOSE_UPS = 3  # more do not fit side by side
_NEAR_LIMIT = 3.0  # a limit that is so many times the input's peak would flatten the input
_DISTURBANCE_STYLE: Any = {"color": "#777777", "ls": "-.", "lw": 1}
_LIMIT_STYLE: Any = {"color": "#b00000", "ls": "--", "lw": 0.9}


class CloseUp(NamedTuple):
    """The rows of a trajectory that show one transient."""

    title: str
    rows: slice


def close_ups(run: RunRecord, errors: Array) -> list[CloseUp]:
    """Return the first transients that are too brief to be seen in the whole run. `errors` has one size a row."""
    t, reference = run.arrays["t"], run.scenario.get("reference", {})
    titles = {reference.get("start", 0.0): "the start"}
    titles |= {recovery["start"]: recovery["cause"] for recovery in run.summary.get("recoveries", ())}
    starts, found = sorted(titles), []
    for start, (first, end) in zip(starts, pairwise([*np.searchsorted(t, starts), len(t)]), strict=True):
        later = errors[(first + end) // 2 : end].max(initial=0.0)
        outside = np.flatnonzero(errors[first:end] > max(run.summary["tolerance"], _ABOVE_THE_REST * later))
        if len(outside) and (length := max(outside[-1] + 1, _FEWEST_ROWS)) < _BRIEF * len(t):
            rows = slice(max(first - int(_BEFORE * length) - 1, 0), first + int(_AFTER * length))
            found.append(CloseUp(f"{titles[start]}, close up", rows))
    return found[:_MOST_CLOSE_UPS]


def mark_times(axes: Axes, t: Array, times: list[float], label: str, **style: Any) -> None:
    """Draw a vertical line at each of the times that lie within `t`, with one entry in the legend."""
    for time in times:
        if len(t) and t[0] <= time <= t[-1]:
            axes.axvline(time, **style, label=None if label in axes.get_legend_handles_labels()[1] else label)


def mark_disturbances(axes: Axes, run: RunRecord, t: Array) -> None:
    """Mark the start of each step, pulse and kick within the times `t`."""
    starts = [recovery["start"] for recovery in run.summary.get("recoveries", ())]
    mark_times(axes, t, starts, "disturbance", **_DISTURBANCE_STYLE)


def mark_limits(axes: Axes, run: RunRecord, number: int) -> bool:
    """Mark those limits of one input that it comes near, and return whether there are any."""
    u = run.arrays["u"]
    bounds = [np.broadcast_to(bound, u.shape[1])[number] for bound in input_bounds(run.scenario)]
    peak = np.abs(u[:, number]).max(initial=0.0)
    near = [bound for bound in bounds if np.isfinite(bound) and abs(bound) <= _NEAR_LIMIT * peak]
    for bound in near:
        axes.axhline(bound, **_LIMIT_STYLE)
    return bool(near)
