"""What all figures share."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from netquant.core.types import Array
from netquant.reports.tables import is_share, unit_of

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
MOST_SERIES = len(COLOURS)
TIME = "time (s)"
_DASHES = ("-", "--", ":", "-.")
_DECADES = 30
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


def has_decades(values: Iterable[float]) -> bool:
    low, high = min(values := list(values)), max(values)
    return 0 < _DECADES * low < high


def scale_by_key(axes: Axes, side: Literal["x", "y"], key: str, values: Sequence[float]) -> None:
    """Label an axis with a scenario's key, in the unit that suits its values."""
    factor, unit = (100, "%") if is_share(key) else (1, unit_of(key))
    if unit == "s" and max(values) < 1:
        factor, unit = 1000, "ms"
    axes.set(**{f"{side}label": literal(key) + (f" ({unit})" if unit else "")})
    axis = axes.xaxis if side == "x" else axes.yaxis
    if has_decades(values):
        axes.set(**{f"{side}scale": "log"})
        axis.set_minor_formatter(NullFormatter())
    elif all(type(value) is int for value in values):
        axis.set_major_locator(MaxNLocator(integer=True))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{factor * value:,.6g}"))


def panels(
    rows: int = 1, columns: int = 1, height: float = 3.2, width: float = 9, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())


def legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper left", bbox_to_anchor=(1.0, 1.0))


def is_banded(t: Array) -> bool:
    """Return whether `signal` draws so many samples as a mean in a band."""
    return len(t) > 3 * _BINS


def signal(
    axes: Axes, t: Array, values: Array, number: int | None, label: str | None = None, held: bool = False, **style: Any
) -> None:
    """More samples than pixels are drawn as their local mean, in a band from least to largest.

    The number picks a colour, and beyond the palette dashes too. Without one the axes' next colour is taken.
    """
    own = (
        {} if number is None else {"color": colour(number), "linestyle": _DASHES[number // len(COLOURS) % len(_DASHES)]}
    )
    style = own | {"label": label, "linewidth": 1.1} | normalize_kwargs(style, Line2D)
    if not is_banded(t):
        style.setdefault("drawstyle", "steps-post" if held else "default")
        axes.plot(t, values, **style)
        return
    starts = np.linspace(0, len(t), _BINS, endpoint=False).astype(int)
    counts = np.diff(starts, append=len(t))
    middles = np.add.reduceat(t, starts) / counts
    (line,) = axes.plot(middles, np.add.reduceat(values, starts) / counts, **style)
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    axes.fill_between(middles, low, high, color=line.get_color(), alpha=0.25, lw=0)


def log_scale(axes: Axes, values: Array) -> None:
    """Only if there is something positive to show."""
    if np.any(np.isfinite(values) & (values > 0)):
        axes.set_yscale("log")
