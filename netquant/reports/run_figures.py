"""The figures of one run."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from netquant.core.logs import DELIVERED, LOST, QUEUE_FULL
from netquant.core.types import NS, Array
from netquant.reports.drawing import MOST_SERIES, Picture, colour, legend, literal, log_scale, panels, signal
from netquant.reports.sphere import leading_states, sphere_picture
from netquant.results.recorder import LINKS
from netquant.results.run import RunRecord

_TIME = "time (s)"
_BANDS = "Where samples outnumber pixels, the line is the local mean and the band is the range."
_CLOSE_UP = 80
_MOST_POINTS = 4000


def _symbols(letter: str, count: int) -> list[str]:
    return [f"${letter}_{{{i + 1}}}$" for i in range(count)]


def _state_names(run: RunRecord) -> list[str]:
    """The space keeps a name that starts with an underscore in a legend."""
    return [f" {literal(name)}" for name in run.summary.get("names") or ()] or _symbols("x", run.arrays["x"].shape[1])


def _quantized_names(run: RunRecord) -> list[str]:
    """A value that is a state, or that state's share of a direction, has the state's name."""
    count, design = run.arrays["q"].shape[1], run.summary["design"]
    of_states = design["settings"]["quantizer"]["kind"] != "sign" and run.summary.get("measures") != "output"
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
    axes.set(xlabel=_TIME, ylabel="output")
    legend(axes)
    return Picture("outputs", "Outputs", "As they really are, without the sensor's noise.", figure)


def error_of(run: RunRecord) -> tuple[Array, str]:
    """What the run is judged by, and its name."""
    errors, name = run.arrays["x"], "x"
    if "r" in run.arrays:
        errors, name = run.arrays.get("y", errors) - run.arrays["r"], "y - r"
    if tolerances := run.summary.get("tolerances"):
        return np.abs(errors / tolerances).max(axis=1), f"${name}$, in tolerances"
    return np.hypot.reduce(errors, axis=1, initial=0), f"$|{name}|$"


def _states(run: RunRecord) -> Picture:
    (figure, (axes,)), names = panels(), _state_names(run)
    for i, values in enumerate(run.arrays["x"].T):
        signal(axes, run.arrays["t"], values, i, names[i] if i < MOST_SERIES else None)
    if run.summary["settling_time"] is not None:
        axes.axvline(run.summary["settling_time"], color="black", ls=":", lw=1, label="settled")
    axes.set(xlabel=_TIME, ylabel="state")
    legend(axes)
    return Picture("states", "States", "The state at each sample.", figure)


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
    axes[-2].set_xlabel(_TIME)
    axes[-1].set_xlabel(_TIME)
    more = f" The first {rows} of {values.shape[1]} are shown." if values.shape[1] > rows else ""
    return Picture(name, title, f"{caption} {_BANDS}{more}", figure)


def _norms(run: RunRecord) -> Picture:
    design, norms = run.summary["design"], run.arrays.get("V")
    figure, (axes,) = panels()
    sizes, judged = error_of(run)
    if norms is not None:
        signal(axes, run.arrays["t"], norms, 0, r"$V = \|x\|_d$")
    signal(axes, run.arrays["t"], sizes, 1, judged)
    axes.axhline(run.summary["tolerance"], color=colour(1), ls=":", lw=1, label="tolerance")
    log_scale(axes, sizes)
    caption = "On a logarithmic scale. Sampling and delay keep the state from reaching zero."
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
        axes.hlines(run.summary["residual"], 0.75 * end, end, colour(3), lw=1.5, label="between samples")
        axes.set_ylim(top=max(axes.get_ylim()[1], 1.5 * run.summary["residual"]))
    axes.set(xlabel=_TIME, ylabel="norm")
    legend(axes)
    return Picture("norm", "Convergence", caption, figure)


def _windows(run: RunRecord, link: str) -> Array:
    """Edges, in nanoseconds, of about sixty windows that each hold a whole number of periods."""
    rows, period_ns, steps = run.packets[link], round(run.summary["period"] * NS), max(run.summary["steps"], 1)
    if len(rows) < run.summary[link]["sent"]:  # the log is cut short
        steps = int(rows["step"].max(initial=1))
    return np.arange(0, steps * period_ns + 1, max(steps // 60, 1) * period_ns)


def _count(times: Array, edges: Array) -> Array:
    return np.diff(np.searchsorted(np.sort(times), edges))


def _bits(run: RunRecord) -> Picture:
    figure, axes = panels(2, 2, height=5)
    for link, total, rate in zip(LINKS, axes[::2], axes[1::2], strict=True):
        rows, edges = run.packets[link], _windows(run, link)
        rows, seconds = rows[~rows["copy"]], edges / NS
        bits = run.summary[link]["payload_bits"] / max(run.summary[link]["sent"], 1)
        series = (("sent", rows["sent"], "-"), ("accepted", rows["arrived"][rows["fate"] == DELIVERED], "--"))
        for number, (label, times, dashes) in enumerate(series):
            counts, style = _count(times, edges) * bits, {"color": colour(number), "ls": dashes, "lw": 1.4}
            total.plot(seconds, np.cumsum([0, *counts]), label=label, **style)  # type: ignore[arg-type]
            rate.stairs(counts / np.diff(seconds), seconds, baseline=None, **style)  # type: ignore[arg-type]
        total.set(xlabel=_TIME, ylabel=f"{link} so far (bits)")
        rate.set(xlabel=_TIME, ylabel=f"{link} rate (bit/s)", ylim=(0, 1.1 * rate.get_ylim()[1]))
    axes[0].legend()
    return Picture("bits", "Bits sent", "Payload alone. Headers and framing are in the table below.", figure)


def _age(axes: Axes, run: RunRecord, rows: Array, number: int) -> None:
    accepted = rows[rows["fate"] == DELIVERED]
    accepted = accepted[np.argsort(accepted["arrived"], kind="stable")]
    newest = np.maximum.accumulate(accepted["step"]) * run.summary["period"]
    if len(accepted) > 1:
        # Just after each arrival, then just before the next.
        t = np.repeat(accepted["arrived"] / NS, 2)[1:-1]
        even = np.linspace(t[0], t[-1], 4000)
        even_age = even - newest[np.searchsorted(accepted["arrived"] / NS, even, side="right") - 1]
        times, ages = np.concatenate([t, even]), np.concatenate([t - np.repeat(newest[:-1], 2), even_age])
        order = np.argsort(times, kind="stable")
        signal(axes, times[order], 1000 * ages[order], number)


def _links(run: RunRecord) -> Picture:
    figure, (latency, share, loss, age) = panels(2, 2, height=5.6)
    for number, name in enumerate(LINKS):
        rows, style = run.packets[name], ("-", "--")[number]
        originals, edges = rows[~rows["copy"]], _windows(run, name)
        arrived = originals[originals["fate"] < LOST]
        milliseconds = (arrived["arrived"] - arrived["sent"]) / 1e6
        signal(latency, arrived["sent"] / NS, milliseconds, number, name)
        if len(arrived):
            percents = np.linspace(0, 100, 201)
            share.plot(percents, np.percentile(milliseconds, percents), style, color=colour(number))
        lost = originals["sent"][np.isin(originals["fate"], (LOST, QUEUE_FULL))]
        percent = 100 * _count(lost, edges) / np.maximum(_count(originals["sent"], edges), 1)
        loss.stairs(percent, edges / NS, baseline=None, color=colour(number), ls=style, lw=1.3)
        if configured := run.summary[name]["configured_loss"]:
            loss.axhline(100 * configured, color=colour(number), ls=":", label=f"{name}: configured loss")
        _age(age, run, rows, number)
    latency.set(xlabel="time sent (s)", ylabel="latency (ms)")
    share.set(xlabel="percentile", ylabel="latency (ms)")
    loss.set(xlabel="time sent (s)", ylabel="lost (%)")
    age.set(xlabel=_TIME, ylabel="age of information (ms)")
    for axes in (latency, share, loss, age):
        top = axes.dataLim.y1 if 0 < axes.dataLim.y1 < np.inf else 1.0
        axes.set_ylim(-0.04 * top, 1.08 * top)
    figure.legend(loc="outside upper center", ncols=4)
    caption = "Age counts from the newest sample to reach the controller (uplink) or the actuator (downlink)."
    return Picture("links", "Links", caption, figure)


def _fates(run: RunRecord) -> Picture:
    names = ("delivered", "lost", "in_flight", "late", "duplicates", "corrupt", "rejected", "invalid")
    figure, (packets, cost) = panels(1, 2, height=3.4)
    for number, link in enumerate(LINKS):
        figures = run.summary[link]
        counts = [figures[name] for name in names]
        bits = [figures["payload_bits"], figures["header_bits"], figures["on_air_bits"], 8 * figures["wire_bytes"]]
        for axes, values in ((packets, counts), (cost, bits)):
            places = np.arange(len(values)) + 0.4 * number - 0.2
            bars = axes.barh(places, values, 0.4, color=colour(number), label=link if axes is cost else None)
            axes.bar_label(bars, [f"{value:,}" for value in values], padding=2, fontsize=8)
    packets.set_yticks(range(len(names)), [name.replace("_", " ") for name in names])
    cost.set_yticks(range(4), ["payload", "headers", "on air (model)", "ZeroMQ (real)"])
    for axes, label in ((packets, "packets"), (cost, "bits")):
        axes.invert_yaxis()
        axes.set(xlabel=label, xlim=(0, 1.25 * max(axes.get_xlim()[1], 1)))
        axes.locator_params(axis="x", nbins=4)
        axes.grid(False)
    figure.legend(loc="outside upper center", ncols=2)
    caption = "Late, corrupt, rejected and invalid packets are among the delivered. Duplicates are counted apart."
    return Picture("packets", "Packets and their cost", caption, figure)


def run_pictures(run: RunRecord) -> Iterator[Picture]:
    t, u = run.arrays["t"], run.arrays["u"]
    if not len(t):
        return
    if "y" in run.arrays or "r" in run.arrays:
        yield _outputs(run)
    yield _states(run)
    yield _norms(run)
    yield _stacked("input", "Input", _symbols("u", u.shape[1]), t, u, "The input in force just after each sample.")
    if "q" in run.arrays:
        quantized = run.arrays["q"]
        yield _stacked(
            "quantized",
            "Quantized values",
            _quantized_names(run),
            run.arrays["q_t"],
            quantized,
            "What the index stands for.",
        )
        if sphere := sphere_picture(run.summary["design"], quantized, _state_names(run)):
            yield sphere
    yield _bits(run)
    yield _links(run)
    yield _fates(run)
