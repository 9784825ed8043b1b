"""The figures of several loops, and of shared media."""

import itertools
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from netquant.core.types import NS, Array, Json
from netquant.reports.drawing import COLOURS, MOST_SERIES, Picture, colour, legend, literal, log_scale, panels, signal
from netquant.reports.run_figures import error_of
from netquant.results.run_files import RunRecord

_MOST_ROWS, _MOST_MEDIA = 32, 4
_FRAMES_PER_SENDER, _FEWEST_FRAMES = 4, 24
_OTHERS, _COLLIDED = "#999999", "#D00000"
_LOOP_COLOURS = [hue for hue in COLOURS if hue not in ("#D55E00", "#777777")]  # which are too like those two


def draw_loops(axes: Axes, run: RunRecord) -> None:
    """Of many loops, those that settle share one colour."""
    shown, labelled = [np.zeros(0)], set()
    for number, (name, loop) in enumerate(run.loops.items()):
        shown.append(error_of(loop)[0] / (loop.summary["tolerance"] or 1.0))
        if len(run.loops) > MOST_SERIES:
            number, name = (0, "settled") if loop.summary["outcome"] == "settled" else (1, "not settled")
        signal(axes, loop.arrays["t"], shown[-1], number, None if name in labelled else f" {literal(name)}")
        labelled.add(name)
    axes.axhline(1, color="black", ls=":", lw=1, label="tolerance")
    log_scale(axes, sizes := np.concatenate(shown))
    if len(starts := [own[0] for own in shown if len(own) and own[0] > 0]) and sizes.min() < 1e-4:
        axes.set_ylim(bottom=min(1e-4, *starts))
    axes.set(xlabel="time (s)", ylabel="error, in tolerances")
    legend(axes)


def _rows(senders: list[Json]) -> list[int]:
    """The places of the senders that are drawn: the loops' own first, and then the least urgent."""
    return sorted(sorted(range(len(senders)), key=lambda place: (senders[place]["loop"] is None, -place))[:_MOST_ROWS])


def _label_rows(axes: Axes, senders: list[Json], rows: list[int]) -> None:
    axes.set_yticks(
        range(len(rows)), [f"{literal(senders[k]['name']):.28} ({senders[k]['id']})" for k in rows], fontsize=8
    )
    axes.set_ylim(len(rows) - 0.5, -0.5)


def _schedule(axes: Axes, senders: list[Json], frames: Array, colours: dict[str, str]) -> None:
    rows, frames = _rows(senders), frames[: max(_FRAMES_PER_SENDER * len(senders), _FEWEST_FRAMES)]
    for row, place in enumerate(rows):
        own, hue = frames[frames["sender"] == place], colours.get(senders[place]["loop"], _OTHERS)
        spans = np.column_stack([own["start"], own["end"] - own["start"]]) * 1000 / NS
        hues = [_COLLIDED if collided else hue for collided in own["collided"]]
        axes.broken_barh(spans.tolist(), (row - 0.35, 0.7), facecolors=hues, edgecolors=hues, lw=0.3)
    _label_rows(axes, senders, rows)
    axes.set_xlabel("time (ms)")


def _latencies(axes: Axes, senders: list[Json]) -> None:
    rows = _rows(senders)
    marks = (("mean", "o", colour(0)), ("p99", "s", colour(2)), ("max", ">", colour(1)), ("bound", "|", "black"))
    for key, marker, hue in marks:
        times = [(senders[k]["latency"] | {"bound": senders[k].get("response_bound")})[key] for k in rows]
        if any(times):
            axes.plot(
                1000 * np.array(times, float),
                range(len(rows)),
                marker,
                color=hue,
                ms=10 if key == "bound" else 4,
                label=key,
            )
    _label_rows(axes, senders, rows)
    axes.set(xlabel="latency on the medium (ms)", xlim=(0, None))
    legend(axes)


def network_pictures(run: RunRecord) -> Iterator[Picture]:
    if any(len(loop.arrays["t"]) for loop in run.loops.values()):
        figure, (axes,) = panels(height=3.8)
        draw_loops(axes, run)
        yield Picture("loops", "The loops side by side", "Each loop's error against its own tolerance.", figure)
    media = [(name, own["senders"]) for name, own in run.summary.get("media", {}).items() if len(run.frames[name])]
    has_more_media = len(media) > _MOST_MEDIA
    if not (media := media[:_MOST_MEDIA]):
        return
    heights = [1.0 + 0.2 * len(_rows(senders)) for _, senders in media]
    (chart, slots), (spread, ranges) = (
        panels(len(media), height=sum(heights), height_ratios=heights) for _ in range(2)
    )
    colours = dict(zip(run.loops or [""], itertools.cycle(_LOOP_COLOURS)))
    for (name, senders), left, right in zip(media, slots, ranges, strict=True):
        _schedule(left, senders, run.frames[name], colours)
        _latencies(right, senders)
        for axes in (left, right):
            axes.set_title(literal(name), fontsize=10, loc="left")
    cut = f" Only {_MOST_ROWS} senders are drawn." * any(len(senders) > _MOST_ROWS for _, senders in media)
    if has_more_media:
        cut += f" Only the first {_MOST_MEDIA} media are drawn."
    caption = f"The first frames, by sender and id. Background traffic is grey, and a frame that collided is red.{cut}"
    yield Picture("schedule", "Schedule", caption, chart)
    caption = (
        f"From when a packet is queued until it has arrived. On CAN, the bound is the worst case by analysis.{cut}"
    )
    yield Picture("senders", "Latency of each sender", caption, spread)
