"""The figures that results draw onto a user's axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from netquant.core.errors import InputError
from netquant.readers.section import suggest
from netquant.reports.drawing import TIME, literal
from netquant.reports.network_figures import draw_loops
from netquant.reports.run_figures import draw_run
from netquant.reports.sweep_figures import FIGURES, chart_of, varied_keys
from netquant.reports.tables import Summary
from netquant.results.run_files import RunRecord
from netquant.sweeps.groups import gather
from netquant.sweeps.saved import SweepRecord


def axes_for(given: Axes | None) -> Axes:
    if given is not None:
        return given
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _require(what: str, *choices: str) -> None:
    if what not in choices:
        raise InputError(f"what: {what!r} cannot be plotted; {suggest(what, choices)}")


def plot_run(given: Axes | None, run: RunRecord, what: str, label: str | None, **style: Any) -> Axes:
    _require(what, "norm", "states", "input", "outputs")
    axes = axes_for(given)
    if run.loops and what == "norm" and label is None and not style:
        draw_loops(axes, run)
        return axes
    for name, own in (run.loops or {"": run}).items():
        draw_run(axes, own, what, ", ".join(filter(None, [label, name])) or None, **style)
    return axes


def plot_design(given: Axes | None, design: Summary, label: str | None) -> Axes:
    own = design["settings"]["controller"]
    gains = np.ravel(design["K"] or [own[key] for key in ("Kp", "Ki", "Kd") if key in own] or own.get("C") or [])
    axes, label = axes_for(given), literal(label or own["kind"])
    if design["settling_bound"] and design["initial_norm"]:
        degree, t = -own["mu"], np.linspace(0, design["settling_bound"], 200)
        axes.plot(
            t, np.maximum(design["initial_norm"] ** degree - degree * design["rho"] * t, 0) ** (1 / degree), label=label
        )
        axes.set(xlabel=TIME, ylabel="certified bound on $V$, on an ideal link")
    else:
        axes.plot(np.arange(len(gains)) + 1, gains, "o", label=label)
        axes.set(xlabel="entry", ylabel="gain", xticks=np.arange(len(gains))[:: len(gains) // 16 + 1] + 1)
    axes.legend()
    return axes


def plot_sweep(given: Axes | None, sweep: SweepRecord, what: str) -> Axes:
    _require(what, *FIGURES, "settled")
    groups = gather(sweep.rows(), sweep.summary["keys"])
    if (chart := chart_of(groups, varied_keys(groups, sweep.summary["keys"]))) is None:
        raise InputError(f"{sweep.folder}: none of its points could run, so there is nothing to plot")
    axes = axes_for(given)
    chart.shares(axes) if what == "settled" else chart.figure(axes, what, FIGURES[what])
    chart.legend(axes, frontier=what != "settled", inside=True)
    return axes
