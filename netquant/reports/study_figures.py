"""The figures of `tune` and `limit`."""

from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from netquant.reports.drawing import MARKERS, Picture, colour, legend, literal, panels, scale_by_key
from netquant.reports.tables import Summary


def draw_frontier(axes: Axes, summary: Summary) -> None:
    points = [point for point in summary["frontier"] if point["settling_time"] is not None]
    for number, (scheme, trials) in enumerate(summary["trials"].items()):
        front: list[tuple[float, float]] = []
        for rate, time in sorted(
            (own["uplink_rate"], own["settling_time"]) for own in points if own["scheme"] == scheme
        ):
            front += [(rate, time)] * (not front or time < front[-1][1])
        label = f"{literal(scheme)} ({trials} trials{'' if front else '; no point to show'})"
        axes.plot(
            *(zip(*front, strict=True) if front else ([], [])),
            color=colour(number),
            marker=MARKERS[number],
            label=label,
        )
    if summary["found"]:
        axes.plot(summary["uplink_rate"], summary["settling_time"], "k*", ms=15, mfc="none", label="the answer")
    if summary["settle_within"]:
        axes.axhline(summary["settle_within"], color="black", ls="--", lw=1, label="time to settle within")
    if summary["rate_floor"]:
        axes.axvline(
            summary["rate_floor"], color="black", ls=":", label=f"data-rate floor, {summary['rate_floor']:.3g} bit/s"
        )
    axes.set(xscale="log", xlabel="uplink payload and headers (bit/s)", ylabel="settling time (s)", ylim=(0, None))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    legend(axes)


def frontier_pictures(summary: Summary) -> Iterator[Picture]:
    if not (summary["found"] or any(point["settling_time"] is not None for point in summary["frontier"])):
        return
    figure, (axes,) = panels(height=4.4, width=10)
    draw_frontier(axes, summary)
    caption = (
        "The best that each scheme showed, measured again on 20 fresh runs, of which nine in ten are this quick. All "
        "schemes start with the same effort, and the leaders then get more, "
        "so one that fell behind may have better settings."
    )
    yield Picture("frontier", "Rate against settling time", caption, figure)


def draw_limit(axes: Axes, summary: Summary) -> None:
    probes = summary["probes"]
    measure, label = "settling_time", "longest settling time (s)"
    if summary["method"] == "exact":
        measure, label = "radius", "spectral radius for each sample"
    elif summary["seeds"] or summary["until"] == "unstable":
        measure, label = "share", "runs that are good (%)"
        probes = [own | {"share": 100 * (1 - own["failures"] / own["runs"]) if own["runs"] else None} for own in probes]
    shown = [own for own in probes if own[measure] is not None]
    for good, number, name in ((True, 0, "good"), (False, 1, "bad")):
        own = [one for one in shown if one["good"] == good]
        axes.plot(
            [one["value"] for one in own],
            [one[measure] for one in own],
            MARKERS[number],
            ms=4,
            color=colour(number),
            label=name,
        )
    if blank := [own["value"] for own in probes if own[measure] is None and not own["good"]]:
        axes.plot(
            blank,
            [0.98] * len(blank),
            "x",
            color=colour(1),
            transform=axes.get_xaxis_transform(),
            label="bad, with no figure",
        )
    if measure == "radius":
        axes.axhline(1, color="black", ls=":", lw=1)
        axes.set_ylim(top=min(axes.get_ylim()[1], 1 + 3 * abs(1 - axes.get_ylim()[0])))
    for place, edge in enumerate(summary["edges"]):
        axes.axvline(edge["good"], color="black", lw=1, ls="--", label=None if place else "edge")
    if summary["interval"]:
        axes.axvspan(*summary["interval"], color="black", alpha=0.08, label="95% confidence")
    axes.set_ylabel(label)
    scale_by_key(axes, "x", summary["key"], [own["value"] for own in probes] or summary["range"])
    legend(axes)


def limit_pictures(summary: Summary) -> Iterator[Picture]:
    if not summary["probes"]:
        return
    figure, (axes,) = panels(height=3.8)
    draw_limit(axes, summary)
    caption = (
        "Each marker is a value that was tried."
        + " The runs at a value stop once it is bad beyond doubt." * bool(summary["seeds"])
    )
    yield Picture("limit", "Along the range", caption, figure)
