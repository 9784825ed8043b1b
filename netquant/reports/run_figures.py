"""The figures of one run."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from netquant.core.types import Array
from netquant.core.wording import amount, time_text
from netquant.parts.quantizers import saved_quantizer
from netquant.reports.drawing import (
    MOST_SERIES,
    TIME,
    Picture,
    colour,
    is_banded,
    legend,
    literal,
    log_scale,
    panels,
    signal,
)
from netquant.reports.sphere import leading_states, sphere_picture
from netquant.reports.tables import Summary
from netquant.results.run_files import RunRecord

_BANDS = "Where samples outnumber pixels, the line is the local mean and the band is the range."
_CLOSE_UP = 80
_MOST_POINTS = 4000
_TOGETHER, _MOST_PANELS, _COLUMNS = 6, 32, 4  # states in one panel; apart
_RUNAWAY, _ONSET = 1000.0, 50.0  # times the size at the start


def _symbols(letter: str, count: int) -> list[str]:
    return [f"${letter}_{{{i + 1}}}$" for i in range(count)]


def _caption(t: Array, text: str) -> str:
    return f"{text} {_BANDS}" if is_banded(t) else text


def _state_names(run: RunRecord) -> list[str]:
    """The space keeps a name that starts with an underscore in a legend."""
    return [f" {literal(name)}" for name in run.summary.get("names") or ()] or _symbols("x", run.arrays["x"].shape[1])


def _quantized_names(run: RunRecord) -> list[str]:
    """A value that is a state, or that state's share of a direction, has the state's name."""
    count, design = run.arrays["q"].shape[1], run.summary["design"]
    of_states = not saved_quantizer(design).sends_signs and run.summary.get("measures") != "output"
    if not (of_states and run.summary.get("names")):
        return _symbols("q", count)
    names = _state_names(run)
    return names if count == len(names) else [names[i] for i in leading_states(design)]


def _outputs(run: RunRecord) -> Picture:
    (figure, (axes,)), t, y = panels(), run.arrays["t"], run.arrays.get("y", run.arrays["x"])
    names = _symbols("y", y.shape[1]) if "y" in run.arrays else _state_names(run)
    for i, values in enumerate(y.T[:MOST_SERIES]):
        signal(axes, t, values, i, names[i])
        if "r" in run.arrays:
            stride, label = len(t) // _MOST_POINTS + 1, "reference" if i == 0 else None
            axes.step(t[::stride], run.arrays["r"][::stride, i], "k--", where="post", lw=0.9, label=label)
    axes.set(xlabel=TIME, ylabel="output")
    legend(axes)
    caption = _caption(t, "As they really are, without any noise of the sensor.")
    if y.shape[1] > MOST_SERIES:
        caption += f" The first {MOST_SERIES} of {y.shape[1]} are shown."
    return Picture("outputs", "Outputs", caption, figure)


def error_of(run: RunRecord) -> tuple[Array, str]:
    """What the run is judged by, and its name."""
    errors, name = run.arrays["x"], "x"
    if "r" in run.arrays:
        errors, name = run.arrays.get("y", errors) - run.arrays["r"], "y - r"
    if tolerances := run.summary.get("tolerances"):
        return np.abs(errors / tolerances).max(axis=1), f"${name}$, in tolerances"
    return np.hypot.reduce(errors, axis=1, initial=0), f"$|{name}|$"


def _settled_at(run: RunRecord) -> float | None:
    """Return the moment of settling. The settling time counts from a reference's start; a square wave has many."""
    reference, seconds = run.scenario.get("reference", {}), run.summary["settling_time"]
    if seconds is None or reference.get("kind") == "square":
        return None
    return float(reference.get("start", 0.0) + seconds)


def _states(run: RunRecord) -> Picture:
    """Many are told apart by a panel each, since colours would not do."""
    names, x, settled = _state_names(run), run.arrays["x"], _settled_at(run)
    count, rows = min(len(names), _MOST_PANELS), -(-min(len(names), _MOST_PANELS) // _COLUMNS)
    together = count <= _TOGETHER
    figure, axes = panels() if together else panels(rows, _COLUMNS, height=0.5 + 1.35 * rows, sharex=True)
    for i in range(count):
        signal(axes[0 if together else i], run.arrays["t"], x[:, i], i * together, names[i])
    if settled is not None:
        for panel in axes[:count]:
            panel.axvline(settled, color="black", ls=":", lw=1, label="settled")
    if together:
        axes[0].set(xlabel=TIME, ylabel="state")
        legend(axes[0])
        return Picture("states", "States", _caption(run.arrays["t"], "The plant's true state."), figure)
    for place, own in enumerate(axes):
        own.set_title(names[place] if place < count else "", fontsize=10, loc="left")
        own.tick_params(labelsize=8, labelbottom=place + _COLUMNS >= count)
        own.set_visible(place < count)
    figure.supxlabel(TIME, fontsize=10)
    more = f" The first {count} of {len(names)} are shown." * (count < len(names))
    return Picture("states", "States", _caption(run.arrays["t"], f"Each state on a scale of its own.{more}"), figure)


def _stacked(name: str, title: str, names: list[str], t: Array, values: Array, caption: str) -> Picture:
    """One row for each component: the whole run, and its last samples close up."""
    rows = min(values.shape[1], 6)
    figure, axes = panels(rows, 2, height=1.3 * rows + 1.2, sharex="col", width_ratios=(3, 1))
    for i in range(rows):
        signal(axes[2 * i], t, values[:, i], i, held=True)
        signal(axes[2 * i + 1], t[-_CLOSE_UP:], values[-_CLOSE_UP:, i], i, held=True)
        axes[2 * i].set_ylabel(f"{name} {names[i]}" if rows == 1 else names[i])
    axes[1].set_title("the end, close up", fontsize=10)
    axes[-1].locator_params(axis="x", nbins=3)
    axes[-2].set_xlabel(TIME)
    axes[-1].set_xlabel(TIME)
    more = f" The first {rows} of {values.shape[1]} are shown." if values.shape[1] > rows else ""
    return Picture(name, title, _caption(t, caption) + more, figure)


def _how_it_ends(summary: Summary) -> str:
    """Return what was measured at the end of the run. The causes are for the findings to name."""
    if summary["residual"] is None:
        ending = {"diverged": "The loop diverged", "interrupted": "The run was interrupted"}
        end = time_text(summary["steps"] * summary["period"])
        return f"{ending.get(summary['outcome'], 'The run failed')} after {end}."
    residual = amount(summary["residual"], digits=3)
    if summary.get("tolerances"):
        return f"The residual is {residual} of its tolerance, in the worst entry."
    return f"The residual is {residual}, for a tolerance of {amount(summary['tolerance'], digits=3)}."


def _norms(run: RunRecord) -> Picture:
    design, norms = run.summary["design"], run.arrays.get("V")
    figure, (axes,) = panels()
    sizes, judged = error_of(run)
    if norms is not None:
        signal(axes, run.arrays["t"], norms, 0, "$V$ of the error" if "r" in run.arrays else r"$V = \|x\|_d$")
    signal(axes, run.arrays["t"], sizes, 1, judged)
    axes.axhline(run.summary["tolerance"], color=colour(1), ls=":", lw=1, label="tolerance")
    log_scale(axes, sizes)
    caption = _caption(run.arrays["t"], _how_it_ends(run.summary))
    axes.set_ylim(axes.get_ylim())
    end, layer = run.arrays["t"][-1], design["settings"]["controller"].get("boundary_layer")
    if layer:
        axes.axhline(layer, color=colour(0), ls=":", lw=1, label="boundary layer on $V$")
    if design["settling_bound"] and design["initial_norm"] > (layer or 0.0):
        degree = -design["settings"]["controller"]["mu"]
        start, goal = design["initial_norm"] ** degree, layer or 0.0
        t = np.linspace(
            0, min((start - max(goal, design.get("floor") or 0.0)) / (degree * design["rho"]) * (1 - 1e-9), end), 400
        )
        label = f"ideal bound on $V$,\nto the {'layer' if layer else 'tolerance' if design.get('floor') else 'origin'}"
        axes.plot(t, (start - degree * design["rho"] * t) ** (1 / degree), color="black", ls="--", lw=1, label=label)
        caption += f" The dashed bound is the certificate's, not this run's. {design['assumptions']}"
    if (proved := run.summary.get("guarantee")) and proved["time_bound"] < end and judged == "$|x|$":
        axes.hlines(proved["residual_bound"], proved["time_bound"], end, colour(2), lw=1.5, label="guarantee on $|x|$")
        axes.set_ylim(top=max(axes.get_ylim()[1], 1.5 * proved["residual_bound"]))
    if (
        "r" not in run.arrays
        and run.summary["residual"] is not None
        and run.summary["residual"] > 1.1 * sizes[3 * len(sizes) // 4 :].max()
    ):
        axes.hlines(run.summary["residual"], 0.75 * end, end, colour(3), lw=1.5, label="residual")
        axes.set_ylim(top=max(axes.get_ylim()[1], 1.5 * run.summary["residual"]))
    axes.set(xlabel=TIME, ylabel="norm")
    legend(axes)
    return Picture("norm", "Convergence", caption, figure)


def _until_it_runs_away(run: RunRecord) -> tuple[RunRecord, str]:
    """On a scale that holds its end, the start of a divergence would be a flat line."""
    t, sizes = run.arrays["t"], np.hypot.reduce(run.arrays["x"], axis=1, initial=0)
    start = max(sizes[0], np.abs(run.arrays.get("r", 0.0)).max()) or run.summary["tolerance"]
    if run.summary["outcome"] == "settled" or not sizes[-max(len(t) // 10, 1) :].max() > _RUNAWAY * start > 0:
        return run, ""
    end = t[min(max(int(np.flatnonzero(sizes <= _ONSET * start).max(initial=0)) + 1, 2), len(t) - 1)]
    arrays = {name: own[(run.arrays["q_t"] if name in ("q", "q_t") else t) <= end] for name, own in run.arrays.items()}
    remark = (
        f" Only the onset is shown, until {end:.3g} s; |x| then grows to {amount(float(np.nanmax(sizes)), digits=3)}."
    )
    return replace(run, arrays=arrays), remark


def run_pictures(run: RunRecord) -> Iterator[Picture]:
    if not len(run.arrays["t"]):
        return
    onset, remark = _until_it_runs_away(run)
    arrays = onset.arrays

    def marked(picture: Picture) -> Picture:
        return replace(picture, caption=picture.caption + remark)

    if "y" in arrays or "r" in arrays:
        yield marked(_outputs(onset))
    yield marked(_states(onset))
    yield _norms(run)
    names, caption = _symbols("u", arrays["u"].shape[1]), "The input in force just after each sample."
    yield marked(_stacked("input", "Input", names, arrays["t"], arrays["u"], caption))
    if len(arrays.get("q", ())) and not saved_quantizer(run.summary["design"]).is_exact:
        names, caption = _quantized_names(run), "What the index stands for."
        yield marked(_stacked("quantized", "Quantized values", names, arrays["q_t"], arrays["q"], caption))
        if sphere := sphere_picture(run.summary["design"], run.arrays["q"], _state_names(run)):
            yield sphere


def draw_run(axes: Axes, run: RunRecord, what: str, label: str | None, **style: Any) -> None:
    """In the axes' own next colours, so that runs can be overlaid."""
    t, key = run.arrays["t"], {"states": "x", "input": "u", "outputs": "y" if "y" in run.arrays else "x"}.get(what)
    if key is None:
        sizes, judged = error_of(run)
        signal(axes, t, sizes, None, literal(label or run.summary["name"]), **style)
        log_scale(axes, sizes)
    else:
        names = _state_names(run) if key == "x" else _symbols(key, run.arrays[key].shape[1])
        for number, (name, values) in enumerate(zip(names, run.arrays[key].T, strict=True)):
            own = f"{literal(label)}: {name}" if label else name
            signal(axes, t, values, number if len(names) > MOST_SERIES else None, own, held=key == "u", **style)
    axes.set(xlabel=TIME, ylabel=judged if key is None else what)
    axes.legend()
