"""What the results' `plot` methods draw onto a user's axes, in the user's own style."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from netquant.core.errors import InputError
from netquant.core.types import Json
from netquant.readers.section import suggest
from netquant.reports.figures.drawing import MOST_SERIES, TIME_LABEL, draw_signal, literal, use_log_scale
from netquant.reports.figures.events import draw_gaps
from netquant.reports.figures.network import draw_loops
from netquant.reports.figures.rate_floor import stored_curve
from netquant.reports.figures.sweep import METRIC_LABELS, Chart, varied_keys
from netquant.reports.figures.sweep_axes import MOST_LABELS
from netquant.reports.figures.trajectory import error_norm, ideal_bound, state_names, symbols
from netquant.reports.figures.transients import mark_disturbances, mark_limits
from netquant.reports.formatting import comma_list
from netquant.results.run_files import RunRecord
from netquant.sweeps.groups import gather
from netquant.sweeps.saved import SweepRecord


def axes_for(given: Axes | None) -> Axes:
    """Return the user's axes, or else those of a new pyplot figure."""
    if given is not None:
        return given
    from matplotlib import pyplot  # it picks a backend, which the reports do without

    return pyplot.subplots(layout="constrained")[1]


def _require_choice(what: str, *choices: str) -> None:
    if what not in choices:
        raise InputError(f"what: {what!r} cannot be plotted; {suggest(what, choices)}")


def _draw_loop(axes: Axes, run: RunRecord, what: str, label: str, **style: Any) -> None:
    """Draw one loop in the axes' own next colours, so that runs can be overlaid."""
    t = run.arrays["t"]
    if what == "norm":
        errors, y_label = error_norm(run)
        draw_signal(axes, t, errors, None, literal(label or run.summary["name"]), **style)
        use_log_scale(axes, errors)
    elif what == "events":
        draw_gaps(axes, run, literal(label or run.summary["name"]), **style)
        y_label = axes.get_ylabel()
    else:
        key, y_label = {"states": "x", "input": "u", "outputs": "y" if "y" in run.arrays else "x"}[what], what
        names = state_names(run) if key == "x" else symbols(key, run.arrays[key].shape[1])
        prefix = f"{literal(label)}: " if label else ""
        for i, name in enumerate(names):
            number = i if len(names) > MOST_SERIES else None
            draw_signal(axes, t, run.arrays[key][:, i], number, prefix + name, held=key == "u", **style)
            if key == "u":
                mark_limits(axes, run, i)
    mark_disturbances(axes, run, t)
    axes.set(xlabel=TIME_LABEL, ylabel=y_label)
    axes.legend()


def plot_run(given: Axes | None, run: RunRecord, what: str, label: str | None, **style: Any) -> Axes:
    """Draw a signal of each of a run's loops, and return the axes."""
    _require_choice(what, "norm", "states", "input", "outputs", "events")
    axes = axes_for(given)
    if run.loops and what == "norm" and label is None and not style:
        draw_loops(axes, run)
    else:
        for name, loop in (run.loops or {"": run}).items():
            _draw_loop(axes, loop, what, comma_list(label, name), **style)
    return axes


def plot_design(given: Axes | None, design: Json, label: str | None) -> Axes:
    """Draw a design's certified bound against time, or without one its gains, and return the axes."""
    controller = design["settings"]["controller"]
    axes, label = axes_for(given), literal(label or controller["kind"])
    if design["settling_bound"] and design["initial_norm"]:
        t = np.linspace(0, design["settling_bound"], 200)
        axes.plot(t, ideal_bound(design, t), label=label)
        axes.set(xlabel=TIME_LABEL, ylabel="certified bound on $V$, on an ideal link")
    else:
        pid_gains = [controller[key] for key in ("Kp", "Ki", "Kd") if key in controller]
        gains = np.ravel(design["K"] or pid_gains or controller.get("C") or [])
        entries = np.arange(len(gains)) + 1
        axes.plot(entries, gains, "o", label=label)
        axes.set(xlabel="entry", ylabel="gain", xticks=entries[:: len(gains) // MOST_LABELS + 1])
    axes.legend()
    return axes


def plot_sweep(given: Axes | None, sweep: SweepRecord, what: str) -> Axes:
    """Draw one of a sweep's metrics, or the share that "settled", and return the axes."""
    _require_choice(what, *METRIC_LABELS, "settled")
    groups = gather(sweep.rows(), sweep.summary["keys"])
    if not any(group.figures["payload_rate"] for group in groups):
        raise InputError(f"{sweep.folder}: none of its points could run, so there is nothing to plot")
    axes, chart = (
        axes_for(given),
        Chart(groups, varied_keys(groups, sweep.summary["keys"]), stored_curve(sweep.summary)),
    )
    if what == "settled":
        chart.draw_shares(axes)
    else:
        chart.draw_metric(axes, what)
    chart.add_legend(axes, frontier=what != "settled", inside=True)
    return axes
