"""The figures of a sweep."""

import math
import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from netquant.reports.drawing import MARKERS, MOST_SERIES, Picture, colour, literal, log_scale, panels, with_unit
from netquant.sweeps.groups import Group

_MOST_TICKS = 16
_EQUAL = 0.02  # durations differ by this much when they are rounded to whole periods
_SMALLEST_SHOWN = 1e-12  # of the largest residual; a loop that converges for ever would flatten the rest


def _value(group: Group, key: str) -> str:
    return group.variant if key == "variant" else f"{group.values[key]!s:.40}"


def _distinct(groups: list[Group], key: str) -> list[str]:
    return list(dict.fromkeys(_value(group, key) for group in groups))


@dataclass(frozen=True)
class _Axis:
    label: str
    place: Callable[[Group], float]
    key: str | None = None  # None for the bit rate
    ticks: tuple[str, ...] = ()


def _horizontal(groups: list[Group], keys: list[str]) -> _Axis:
    """The bit rate; or, in a sweep that leaves it alone, the first key that varies."""
    if len({f"{group.rate:.3g}" for group in groups}) > 1 or not keys:
        return _Axis("uplink payload (bit/s)", lambda group: group.rate)
    key = keys[0]
    if key != "variant" and all(type(group.values[key]) in (int, float) for group in groups):
        return _Axis(with_unit(key), lambda group: float(group.values[key]), key)
    ticks = tuple(_distinct(groups, key))
    return _Axis(literal(key), lambda group: ticks.index(_value(group, key)), key, ticks)


def _series(groups: list[Group], keys: list[str], axis: _Axis) -> dict[str, list[Group]]:
    """One colour for each variant or kind; failing those, for each value of a key that the axis leaves free."""
    free = [key for key in keys if key != axis.key and len(_distinct(groups, key)) <= MOST_SERIES]
    named = [key for key in free if key == "variant" or key.endswith("kind")]
    if not named and (not free or len(keys) == 1):
        return {"runs": groups}
    key = min(named or free, key=lambda key: key.endswith(("period", "payload_rate")))  # these only move along the axis
    prefix = "" if named else f"{key} = "
    return {
        prefix + value: [group for group in groups if _value(group, key) == value] for value in _distinct(groups, key)
    }


def _best_at_each_place(groups: list[Group], axis: _Axis, badness: Callable[[Group], float]) -> list[Group]:
    best: dict[float, Group] = {}
    for group in sorted(groups, key=badness):
        best.setdefault(float(f"{axis.place(group):.4g}"), group)
    return [best[place] for place in sorted(best)]


class _Chart:
    def __init__(self, groups: list[Group], keys: list[str]) -> None:
        self.groups, self.axis = groups, _horizontal(groups, keys)
        self.series = _series(groups, keys, self.axis)

    def _style(self, number: int) -> dict[str, Any]:
        return {
            "color": colour(number),
            "marker": MARKERS[number % len(MARKERS)],
            "ms": 5,
            "lw": 1.3,
            "zorder": 3 - number / 1000,
        }

    def _spreads(
        self, axes: Axes, number: int, groups: list[Group], spread: Callable[[Group], tuple[float, ...]]
    ) -> None:
        places, (low, middle, high) = (
            [self.axis.place(g) for g in groups],
            np.array([spread(g) for g in groups]).reshape(-1, 3).T,
        )
        axes.errorbar(places, middle, [middle - low, high - middle], elinewidth=0.8, capsize=2, **self._style(number))

    def figure(self, axes: Axes, name: str, label: str) -> None:
        """Lines join each series' best cell at each place."""
        counted = [g for g in self.groups if g.figures[name] and (name != "settling_time" or g.always_settles)]
        shown = {id(group) for group in counted}
        for number, groups in enumerate(self.series.values()):
            usable = [group for group in groups if id(group) in shown]
            best = _best_at_each_place(usable, self.axis, lambda group: group.spread(name)[1])
            self._spreads(axes, number, best, lambda group: group.spread(name))
        medians_of_all = np.array([group.spread(name)[1] for group in counted])
        if name != "settling_time":
            log_scale(axes, medians_of_all)
        if name == "residual" and counted and medians_of_all.min() < _SMALLEST_SHOWN * medians_of_all.max():
            axes.set_ylim(_SMALLEST_SHOWN * medians_of_all.max(), 3 * medians_of_all.max())
        if self.axis.key is None and counted:
            order = np.lexsort((medians_of_all, np.array([float(f"{group.rate:.3g}") for group in counted])))
            rates = [*(counted[i].rate for i in order), max(group.rate for group in self.groups)]
            frontier = np.minimum.accumulate([*medians_of_all[order], math.inf])
            axes.step(rates, frontier, where="post", color="black", lw=5, alpha=0.15, zorder=1)
        if not counted:
            axes.text(0.5, 0.5, "no cell has this figure for all its runs", transform=axes.transAxes, ha="center")
        self.frame(axes, label)

    def shares(self, axes: Axes) -> None:
        for number, groups in enumerate(self.series.values()):
            best = _best_at_each_place(groups, self.axis, lambda group: -group.settled_share()[1])
            self._spreads(axes, number, best, lambda group: tuple(100 * share for share in group.settled_share()))
        self.frame(axes, "runs that settle (%)")
        axes.set_ylim(-4, 104)

    def _floor(self) -> float:
        return min(group.rate_floor for group in self.groups) if self.axis.key is None else 0.0

    def frame(self, axes: Axes, label: str) -> None:
        axes.set(xlabel=self.axis.label, ylabel=label)
        if self.axis.ticks:
            stride = len(self.axis.ticks) // _MOST_TICKS + 1
            ticks = [literal(tick) for tick in self.axis.ticks[::stride]]
            axes.set_xticks(range(0, len(self.axis.ticks), stride), ticks, rotation=20, ha="right")
        if self.axis.key is None:
            floor, rates = self._floor(), [group.rate for group in self.groups]
            low, high = min(*rates, floor or math.inf) / 1.4, max(rates) * 1.4
            if high > 10 * low > 0:
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
            axes.set_xlim(low, high)
            if floor:
                axes.axvline(floor, color="black", ls=":", lw=1.2)

    def legend(self, figure: Figure, frontier: bool) -> None:
        axes = figure.axes[0]
        entries = {literal(name): self._style(number) for number, name in enumerate(self.series)}
        if frontier and self.axis.key is None:
            entries["best frontier"] = {"color": "black", "lw": 5, "alpha": 0.15}
        if self._floor():
            entries[f"data-rate floor, {self._floor():.3g} bit/s"] = {"color": "black", "ls": ":", "lw": 1.2}
        handles = [axes.plot([], [], **style)[0] for style in entries.values()]
        # The space keeps a name that starts with an underscore in the legend.
        figure.legend(handles, [f" {name}" for name in entries], loc="outside lower center", ncols=4, fontsize=9)


def _heat_map(groups: list[Group], rows_key: str, columns_key: str) -> Picture:
    rows, columns = _distinct(groups, rows_key), _distinct(groups, columns_key)
    best: dict[tuple[int, int], Group] = {}
    for group in sorted(groups, key=lambda g: (-g.settled_share()[1], np.nan_to_num(g.spread("settling_time")[1]))):
        best.setdefault((rows.index(_value(group, rows_key)), columns.index(_value(group, columns_key))), group)
    times = np.full((len(rows), len(columns)), np.nan)
    for place, group in best.items():
        times[place] = group.spread("settling_time")[1]
    figure, (axes,) = panels(height=min(1.6 + 0.45 * len(rows), 8))
    image = axes.imshow(times, aspect="auto", cmap="YlGnBu", origin="lower")
    axes.set_facecolor("#dddddd")
    axes.grid(False)
    for (row, column), group in best.items() if max(times.shape) <= _MOST_TICKS else ():
        text = f"{times[row, column]:.3g}" if group.outcomes["settled"] else group.outcomes.most_common(1)[0][0]
        text += "" if group.always_settles or not group.outcomes["settled"] else f"\n({group.settled_share()[1]:.0%})"
        dark = bool(np.greater(image.norm(times[row, column]), 0.55))
        axes.text(
            column,
            row,
            text,
            ha="center",
            va="center",
            fontsize=8 if group.outcomes["settled"] else 7,
            color="white" if dark else "black",
        )
    for axis, values in ((axes.xaxis, columns), (axes.yaxis, rows)):
        stride = len(values) // (_MOST_TICKS + 1) + 1
        axis.set_ticks(range(0, len(values), stride), [literal(value) for value in values[::stride]])
    axes.set(xlabel=with_unit(columns_key), ylabel=with_unit(rows_key))
    figure.colorbar(image, label="median settling time (s)")
    caption = "In brackets, the share of runs that settled, if not all did. Other keys take their best values."
    return Picture("heatmap", "Settling time by two keys", caption, figure)


def _costs(groups: list[Group], keys: list[str]) -> Picture:
    """Chatter costs something every second, so only runs of one duration can be compared."""
    usual = statistics.median_low([group.duration for group in groups if group.duration] or [0.0])
    alike = [group for group in groups if not group.duration or abs(group.duration - usual) <= _EQUAL * usual]
    chart, (figure, (axes,)) = _Chart(alike, keys), panels(height=4)
    chart.figure(axes, "cost", r"$\int |x|^2 + |u|^2 \, dt$")
    chart.legend(figure, frontier=True)
    caption = f"Over runs of {usual:.4g} s, so it includes the input that chatter spends."
    if len(alike) < len(groups):
        caption += f" {len(groups) - len(alike)} settings whose runs have another duration are left out."
    return Picture("cost", "Quadratic cost", caption, figure)


def sweep_pictures(groups: list[Group], varied: list[str]) -> Iterator[Picture]:
    keys = [key for key in ("variant", *varied) if len(_distinct(groups, key)) > 1]
    ran = [group for group in groups if group.figures["payload_rate"]]
    if not ran:
        return
    chart = _Chart(ran, keys)
    figure, (settling, residual) = panels(1, 2, height=4.8, width=10)
    chart.figure(settling, "settling_time", "settling time (s)")
    chart.figure(residual, "residual", "residual $|x|$")
    chart.legend(figure, frontier=True)
    caption = (
        "Markers are medians and bars reach from the best run to the worst. A settling time is drawn only where "
        "every run settled. Lines join the best setting of each series."
    )
    yield Picture("convergence", "Bandwidth against convergence", caption, figure)
    figure, (axes,) = panels(height=4)
    chart.shares(axes)
    chart.legend(figure, frontier=False)
    yield Picture(
        "settled", "Share of runs that settle", "With 95% Wilson intervals, for each series' best setting.", figure
    )
    shared = [key for key in keys if key == "variant" or all(group.values[key] is not None for group in groups)]
    if len(shared) >= 2:
        yield _heat_map(groups, *shared[:2])
    yield _costs(ran, keys)
