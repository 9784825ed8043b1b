"""The figures of a run's links. Each is drawn only if it has more to show than straight lines."""

from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.axes import Axes

from netquant.core.logs import DELIVERED, LOST, QUEUE_FULL
from netquant.core.types import NS, Array
from netquant.reports.drawing import TIME, Picture, colour, panels, signal
from netquant.results.recorder import LINKS
from netquant.results.run_files import RunRecord

_MISHAPS = ("lost", "late", "duplicates", "corrupt", "rejected", "invalid")
_EVEN = 0.01  # latencies that differ by less than this share are all the same


def _windows(run: RunRecord, link: str) -> Array:
    """Edges, in nanoseconds, of about sixty windows that each hold a whole number of periods."""
    rows, period_ns, steps = run.packets[link], round(run.summary["period"] * NS), max(run.summary["steps"], 1)
    if len(rows) < run.summary[link]["sent"]:  # the log is cut short
        steps = int(rows["step"].max(initial=1))
    return np.arange(0, steps * period_ns + 1, max(steps // 60, 1) * period_ns)


def _count(times: Array, edges: Array) -> Array:
    return np.diff(np.searchsorted(np.sort(times), edges))


def _bits(run: RunRecord) -> Picture:
    figure, (axes,) = panels()
    rows, edges = run.packets["uplink"], _windows(run, "uplink")
    rows, seconds = rows[~rows["copy"]], edges / NS
    bits = run.summary["uplink"]["payload_bits"] / max(run.summary["uplink"]["sent"], 1)
    series = (("sent", rows["sent"], "-"), ("accepted", rows["arrived"][rows["fate"] == DELIVERED], "--"))
    for number, (label, times, dashes) in enumerate(series):
        rates = _count(times, edges) * bits / np.diff(seconds)
        axes.stairs(rates, seconds, baseline=None, color=colour(number), ls=dashes, lw=1.4, label=label)
    axes.set(xlabel=TIME, ylabel="uplink payload (bit/s)", ylim=(0, 1.1 * axes.get_ylim()[1]))
    axes.legend()
    return Picture(
        "bits",
        "Bits sent",
        "The uplink's payload alone. The downlink, headers and framing are in the table below.",
        figure,
    )


def _age(axes: Axes, run: RunRecord, link: str) -> None:
    rows, number = run.packets[link], LINKS.index(link)
    axes.set(xlabel=TIME, ylabel="age of information (ms)")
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


def _arrivals(rows: Array) -> tuple[Array, Array]:
    """When each was sent, and its latency in milliseconds."""
    arrived = rows[~rows["copy"] & (rows["fate"] < LOST)]
    return arrived["sent"] / NS, (arrived["arrived"] - arrived["sent"]) / 1e6


def _latency(axes: Axes, run: RunRecord, link: str) -> None:
    signal(axes, *_arrivals(run.packets[link]), LINKS.index(link))
    axes.set(xlabel="time sent (s)", ylabel="latency (ms)")


def _percentiles(axes: Axes, run: RunRecord, link: str) -> None:
    percents = np.linspace(0, 100, 201)
    axes.plot(percents, np.percentile(_arrivals(run.packets[link])[1], percents), color=colour(LINKS.index(link)))
    axes.set(xlabel="percentile", ylabel="latency (ms)")


def _loss(axes: Axes, run: RunRecord, link: str) -> None:
    originals, edges, hue = (
        run.packets[link][~run.packets[link]["copy"]],
        _windows(run, link),
        colour(LINKS.index(link)),
    )
    lost = originals["sent"][np.isin(originals["fate"], (LOST, QUEUE_FULL))]
    percent = 100 * _count(lost, edges) / np.maximum(_count(originals["sent"], edges), 1)
    axes.stairs(percent, edges / NS, baseline=None, color=hue, lw=1.3)
    if configured := run.summary[link]["configured_loss"]:
        axes.axhline(100 * configured, color=hue, ls=":")
    axes.set(xlabel="time sent (s)", ylabel="lost (%)")


def _links(run: RunRecord) -> Picture | None:
    uneven = [link for link in LINKS if len(own := _arrivals(run.packets[link])[1]) and np.ptp(own) > _EVEN * own.max()]
    lossy = [link for link in LINKS if run.summary[link]["lost"]]
    drawn: dict[Callable[[Axes, RunRecord, str], None], list[str]] = {
        _latency: uneven,
        _percentiles: uneven,
        _loss: lossy,
    }
    drawn[_age] = [link for link in LINKS if link in uneven + lossy]
    if not (drawn := {draw: links for draw, links in drawn.items() if links}):
        return None
    rows, columns = (2, 2) if len(drawn) == 4 else (1, len(drawn))
    figure, all_axes = panels(rows, columns, height=0.4 + 2.6 * rows)
    for (draw, links), axes in zip(drawn.items(), all_axes, strict=True):
        for link in links:
            draw(axes, run, link)
        top = axes.dataLim.y1 if 0 < axes.dataLim.y1 < np.inf else 1.0
        axes.set_ylim(-0.04 * top, 1.08 * top)
    for link in drawn[_age]:
        all_axes[0].plot([], [], color=colour(LINKS.index(link)), label=link)
    figure.legend(loc="outside upper center", ncols=2)
    caption = "Age counts from the newest sample to reach the controller (uplink) or the actuator (downlink)."
    if any(run.summary[link]["configured_loss"] for link in lossy):
        caption += " A dotted line is the configured loss."
    return Picture("links", "Links", caption, figure)


def _fates(run: RunRecord) -> Picture:
    names = [
        "delivered",
        *(name for name in (*_MISHAPS, "in_flight") if any(run.summary[link][name] for link in LINKS)),
    ]
    figure, (packets, cost) = panels(1, 2, height=3)
    costs = {"payload": "payload_bits", "headers": "header_bits", "on the air": "on_air_bits"}
    for number, link in enumerate(LINKS):
        for axes, keys in ((packets, names), (cost, list(costs.values()))):
            values, places = [run.summary[link][key] for key in keys], np.arange(len(keys)) + 0.4 * number - 0.2
            bars = axes.barh(places, values, 0.4, color=colour(number), label=link if axes is cost else None)
            axes.bar_label(bars, [f"{value:,}" for value in values], padding=2, fontsize=8)
    packets.set_yticks(range(len(names)), [name.replace("_", " ") for name in names])
    cost.set_yticks(range(len(costs)), list(costs))
    for axes, label in ((packets, "packets"), (cost, "bits")):
        axes.invert_yaxis()
        axes.set(xlabel=label, xlim=(0, 1.25 * max(axes.get_xlim()[1], 1)))
        axes.locator_params(axis="x", nbins=4)
        axes.grid(False)
    figure.legend(loc="outside upper center", ncols=2)
    caption = "Late, corrupt, rejected and invalid packets are among the delivered. Duplicates are counted apart."
    return Picture("packets", "Packets and their cost", caption, figure)


def link_pictures(run: RunRecord) -> Iterator[Picture]:
    if not run.summary["steps"]:
        return
    links = [run.summary[link] for link in LINKS]
    if links[0]["sent"] < run.summary["steps"] - 1:  # it sends on change
        yield _bits(run)
    if picture := _links(run):
        yield picture
    if any(link["on_air_bits"] > link["payload_bits"] or any(link[name] for name in _MISHAPS[1:]) for link in links):
        yield _fates(run)
