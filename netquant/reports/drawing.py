"""What all figures share."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from netquant.core.types import Array
from netquant.reports.tables import unit_of

# The Okabe-Ito palette, which readers with colour blindness can tell apart, and two more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#5D3A9B", "#8C564B", "#777777", "#B8B800")
STYLE: Any = {
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "font.size": 10,
}
MARKERS = "osD^vP<>Xhp*"
MOST_SERIES = 12
_BINS = 500


@dataclass(frozen=True)
class Picture:
    name: str
    title: str
    caption: str
    figure: Figure


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def literal(text: object) -> str:
    """Matplotlib would read text between dollar signs as mathematics."""
    return re.sub(r"[\x00-\x1f]", " ", str(text)).replace("$", r"\$")


def with_unit(key: str) -> str:
    return literal(key) + (f" ({unit})" if (unit := unit_of(key)) else "")


def panels(
    rows: int = 1, columns: int = 1, height: float = 3.2, width: float = 9, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())


def legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0))


def signal(axes: Axes, t: Array, values: Array, number: int, label: str | None = None, held: bool = False) -> None:
    """More samples than pixels are drawn as their local mean, in a band from least to largest."""
    if len(t) <= 3 * _BINS:
        axes.plot(t, values, color=colour(number), label=label, lw=1.1, drawstyle="steps-post" if held else "default")
        return
    starts = np.linspace(0, len(t), _BINS, endpoint=False).astype(int)
    counts = np.diff(starts, append=len(t))
    middles = np.add.reduceat(t, starts) / counts
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    axes.fill_between(middles, low, high, color=colour(number), alpha=0.25, lw=0)
    axes.plot(middles, np.add.reduceat(values, starts) / counts, color=colour(number), label=label, lw=1.1)


def log_scale(axes: Axes, values: Array) -> None:
    """Only if there is something positive to show."""
    if np.any(np.isfinite(values) & (values > 0)):
        axes.set_yscale("log")
