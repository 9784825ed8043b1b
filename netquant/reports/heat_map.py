"""A sweep by two of its keys: how soon each setting settles, or else how far it is from settling."""

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize

from netquant.core.types import Array
from netquant.reports.drawing import Picture, has_decades, panels
from netquant.reports.scales import Scale, scale_of
from netquant.sweeps.groups import Group

_MOST_LABELS = 16  # along a side
_SETTLED = LinearSegmentedColormap.from_list("settled", ["#e3f3f7", "#56B4E9", "#08407a"])
_UNSETTLED = LinearSegmentedColormap.from_list("unsettled", ["#fde9c4", "#E69F00", "#9c2a00"])
_DIVERGED, _NOT_RUN = "#3d0c02", "#e4e4e4"


def _borders(scale: Scale) -> tuple[list[float], Array, Array]:
    """The places, the borders halfway between them, and the share of the side that each cell takes."""
    places = sorted(set(scale.places.values()))
    by_ratios = scale.is_numeric and has_decades(places)
    even = np.log(places) if by_ratios else np.array(places, float)
    beyond = np.pad(even, 1, mode="reflect", reflect_type="odd") if len(even) > 1 else even[0] + np.arange(-1, 2)
    borders = (beyond[1:] + beyond[:-1]) / 2
    return places, np.exp(borders) if by_ratios else borders, np.diff(borders) / np.ptp(borders)


def _badness(group: Group) -> tuple[float, float]:
    figure = "settling_time" if group.outcomes["settled"] else "residual"
    return -group.settled_share()[1], float(np.nan_to_num(group.spread(figure)[1], nan=np.inf))


def heat_map(groups: list[Group], rows_key: str, columns_key: str) -> Picture:
    down, across = scale_of(groups, rows_key), scale_of(groups, columns_key)
    (rows, row_borders, heights), (columns, column_borders, widths) = _borders(down), _borders(across)
    best: dict[tuple[int, int], Group] = {}
    for group in sorted(groups, key=_badness):
        best.setdefault((rows.index(down.place(group)), columns.index(across.place(group))), group)
    times, residuals, diverged = np.full((3, len(rows), len(columns)), np.nan)
    for place, group in best.items():
        if group.outcomes["settled"]:
            times[place] = group.spread("settling_time")[1]
        elif group.outcomes["diverged"] > group.outcomes["unsettled"]:
            diverged[place] = 1
        else:
            residuals[place] = group.spread("residual")[1] or np.nan
    figure, (axes,) = panels(height=min(2 + 0.42 * len(rows), 8), width=10)
    axes.set_facecolor(_NOT_RUN)
    axes.grid(False)
    dark = np.isfinite(diverged)
    layers = (
        (residuals, _UNSETTLED, LogNorm(), "unsettled: median residual"),
        (times, _SETTLED, Normalize(), "settled: median time (s)"),
        (diverged, LinearSegmentedColormap.from_list("diverged", [_DIVERGED] * 2), Normalize(), None),
    )
    for values, colours, norm, label in (layer for layer in layers if np.isfinite(layer[0]).any()):
        mesh = axes.pcolormesh(
            column_borders, row_borders, masked := np.ma.masked_invalid(values), cmap=colours, norm=norm
        )
        if label is not None:
            figure.colorbar(mesh, label=label, pad=0.015, aspect=25)
            dark |= np.ma.filled(norm(masked) > 0.65, False)
    for (row, column), group in best.items():
        if min(heights[row], widths[column]) * (_MOST_LABELS + 1) < 1:
            continue
        text = (
            group.outcomes.most_common(1)[0][0] if np.isnan(residuals[row, column]) else f"{residuals[row, column]:.2g}"
        )
        if group.outcomes["settled"]:
            text = f"{times[row, column]:.3g} s" + f"\n{100 * group.settled_share()[1]:.3g}%" * (
                not group.always_settles
            )
        axes.text(
            columns[column],
            rows[row],
            text,
            ha="center",
            va="center",
            fontsize=7.5,
            color="white" if dark[row, column] else "black",
        )
    for scale, side, places, shares, axis in (
        (across, "x", columns, widths, axes.xaxis),
        (down, "y", rows, heights, axes.yaxis),
    ):
        scale.dress(axes, "x" if side == "x" else "y")
        if scale.is_numeric and shares.min() * (_MOST_LABELS + 1) >= 1:
            axis.set_ticks(places)
    caption = "Blue settles, and orange does not."
    if any(group.outcomes["settled"] and not group.always_settles for group in best.values()):
        caption = "Blue settles in at least one run, and orange in none. A percentage is the share that settled."
    if np.isfinite(diverged).any():
        caption += " Darkest brown diverges."
    if np.isnan([times, residuals, diverged]).all(axis=0).any():
        caption += " Grey has no figure."
    caption += " Any other keys take their best values."
    return Picture("heatmap", f"By {rows_key} and {columns_key}", caption, figure)
