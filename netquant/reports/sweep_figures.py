"""The figures of a sweep."""

import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from netquant.reports.drawing import MARKERS, MOST_SERIES, Picture, colour, has_decades, literal, log_scale, panels
from netquant.reports.heat_map import heat_map
from netquant.reports.scales import RATE, Scale, distinct, scale_of, value_of
from netquant.sweeps.groups import Group

_RATE_KEYS = ("bits", "run.period", "payload_rate")
FIGURES = {
    "settling_time": "settling time (s)",
    "residual": "residual",
    "peak_input": "peak input",
    "cost": r"$\int |x|^2 + |u|^2 \, dt$",
}
_EQUAL = 0.02  # durations differ by this much when they are rounded to whole periods
_SMALLEST_SHOWN = 1e-12  # of the largest residual; a loop that converges for ever would flatten the rest


def _horizontal(groups: list[Group], keys: list[str]) -> Scale:
    """What was varied. The bit rate only stands for several ways of varying it."""
    scales = sorted((scale_of(groups, key) for key in keys), key=lambda own: -len(own.places))
    numeric = [own for own in scales if own.is_numeric and own.key != "seed"]
    others = [own for own in numeric if not str(own.key).endswith(_RATE_KEYS)]
    if others or (numeric and len(keys) == 1):
        return (others or numeric)[0]
    return RATE if len({f"{group.rate:.3g}" for group in groups}) > 1 or not keys else (numeric or scales)[0]


def _series(groups: list[Group], keys: list[str], axis: Scale) -> dict[str, list[Group]]:
    """One colour for each variant or kind; failing those, for each value of a key that the axis leaves free."""
    free = [key for key in keys if key != axis.key and len(distinct(groups, key)) <= MOST_SERIES]
    named = [key for key in free if key == "variant" or key.endswith("kind")]
    if not named and (not free or len(keys) == 1):
        return {"": groups}
    key = min(named or free, key=lambda key: key.endswith(("period", "payload_rate")))  # these only move along the axis
    prefix = "" if named else f"{key} = "
    return {
        prefix + value: [group for group in groups if value_of(group, key) == value] for value in distinct(groups, key)
    }


def _best_at_each_place(groups: list[Group], axis: Scale, badness: Callable[[Group], float]) -> list[Group]:
    best: dict[float, Group] = {}
    for group in sorted(groups, key=badness):
        best.setdefault(float(f"{axis.place(group):.4g}"), group)
    return [best[place] for place in sorted(best)]


class Chart:
    def __init__(self, groups: list[Group], keys: list[str]) -> None:
        self.groups, self.axis = groups, _horizontal(groups, keys)
        self.series, self.repeated = _series(groups, keys, self.axis), any(group.runs > 1 for group in groups)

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
        bars = [middle - low, high - middle] if self.repeated else None
        axes.errorbar(places, middle, bars, elinewidth=0.8, capsize=2, **self._style(number))

    def figure(self, axes: Axes, name: str, label: str) -> None:
        """Lines join each series' best cell at each place."""
        counted = [g for g in self.groups if g.figures[name] and (name != "settling_time" or g.always_settles)]
        shown = {id(group) for group in counted}
        for number, groups in enumerate(self.series.values()):
            usable = [group for group in groups if id(group) in shown]
            best = _best_at_each_place(usable, self.axis, lambda group: group.spread(name)[1])
            self._spreads(axes, number, best, lambda group: group.spread(name))
        medians_of_all = np.array([group.spread(name)[1] for group in counted])
        if name != "settling_time" and counted and has_decades(medians_of_all[medians_of_all > 0].tolist() or [1]):
            log_scale(axes, medians_of_all)
        if name == "residual" and counted and medians_of_all.min() < _SMALLEST_SHOWN * medians_of_all.max():
            axes.set_ylim(_SMALLEST_SHOWN * medians_of_all.max(), 3 * medians_of_all.max())
        if self.axis is RATE and counted:
            order = np.lexsort((medians_of_all, np.array([float(f"{group.rate:.3g}") for group in counted])))
            rates = [*(counted[i].rate for i in order), max(group.rate for group in self.groups)]
            frontier = np.minimum.accumulate([*medians_of_all[order], math.inf])
            axes.step(rates, frontier, where="post", color="black", lw=5, alpha=0.15, zorder=1)
        if not counted:
            axes.set_yticks([])
            axes.text(0.5, 0.5, "no setting has it in all its runs", transform=axes.transAxes, ha="center")
        self.frame(axes, label)

    def shares(self, axes: Axes) -> None:
        for number, groups in enumerate(self.series.values()):
            best = _best_at_each_place(groups, self.axis, lambda group: -group.settled_share()[1])
            self._spreads(axes, number, best, lambda group: tuple(100 * share for share in group.settled_share()))
        self.frame(axes, "runs that settle (%)")
        axes.set_ylim(-4, 104)

    def _floor(self) -> float:
        return min(group.rate_floor for group in self.groups) if self.axis is RATE else 0.0

    def frame(self, axes: Axes, label: str) -> None:
        axes.set_ylabel(label)
        self.axis.dress(axes, "x")
        if self.axis is RATE:
            floor, rates = self._floor(), [group.rate for group in self.groups]
            low, high = min(*rates, floor or math.inf) / 1.4, max(rates) * 1.4
            if high > 10 * low > 0:
                axes.set_xscale("log")
                axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
            axes.set_xlim(low, high)
            if floor:
                axes.axvline(floor, color="black", ls=":", lw=1.2)

    def legend(self, axes: Axes, frontier: bool, inside: bool = False) -> None:
        entries = {literal(name): self._style(number) for number, name in enumerate(self.series) if name}
        if frontier and self.axis is RATE:
            entries["best frontier"] = {"color": "black", "lw": 5, "alpha": 0.15}
        if self._floor():
            entries[f"data-rate floor, {self._floor():.3g} bit/s"] = {"color": "black", "ls": ":", "lw": 1.2}
        handles = [axes.plot([], [], **style)[0] for style in entries.values()]
        # The space keeps a name that starts with an underscore in the legend.
        names = [f" {name}" for name in entries]
        if entries and inside:
            axes.legend(handles, names)
        elif entries:
            axes.figure.legend(handles, names, loc="outside lower center", ncols=3, fontsize=9)


def _costs(groups: list[Group], keys: list[str]) -> Picture:
    """Chatter costs something every second, so only runs of one duration can be compared."""
    usual = statistics.median_low([group.duration for group in groups if group.duration] or [0.0])
    alike = [group for group in groups if not group.duration or abs(group.duration - usual) <= _EQUAL * usual]
    chart, (figure, (axes,)) = Chart(alike, keys), panels(height=4)
    chart.figure(axes, "cost", FIGURES["cost"])
    chart.legend(axes, frontier=True)
    caption = f"Over runs of {usual:.4g} s, so it includes any input that chatter spends."
    if len(alike) < len(groups):
        caption += f" {len(groups) - len(alike)} settings whose runs have another duration are left out."
    return Picture("cost", "Quadratic cost", caption, figure)


def varied_keys(groups: list[Group], keys: list[str]) -> list[str]:
    return [key for key in ("variant", *keys) if len(distinct(groups, key)) > 1]


def chart_of(groups: list[Group], keys: list[str]) -> Chart | None:
    ran = [group for group in groups if group.figures["payload_rate"]]
    return Chart(ran, keys) if ran else None


def sweep_pictures(groups: list[Group], keys: list[str]) -> Iterator[Picture]:
    if (chart := chart_of(groups, keys)) is None:
        return
    shown = ["settling_time"] * any(group.always_settles for group in groups) + ["residual"]
    figure, all_axes = panels(1, len(shown), height=4.6, width=10, sharex=True)
    for axes, name in zip(all_axes, shown, strict=True):
        chart.figure(axes, name, FIGURES[name])
    chart.legend(all_axes[0], frontier=True)
    caption = "Markers are medians, and bars reach from the best run to the worst. " * chart.repeated
    caption += "A settling time is drawn only where every run settled. Each line takes the best of any other keys."
    if any(0 < len(group.figures["residual"]) < group.runs for group in groups):
        caption += " Runs that diverged or failed have no residual, and are left out."
    title = "Bandwidth against convergence" if chart.axis is RATE else f"Convergence against {chart.axis.key}"
    yield Picture("convergence", title, caption, figure)
    shared = [key for key in keys if key == "variant" or all(group.values[key] is not None for group in groups)]
    if len(shared) >= 2:
        yield heat_map(groups, *shared[:2])
    if len({group.settled_share()[1] for group in chart.groups}) > 1 and (chart.repeated or len(shared) < 2):
        figure, (axes,) = panels(height=4)
        chart.shares(axes)
        chart.legend(axes, frontier=False)
        caption = "With 95% Wilson intervals." if chart.repeated else "Each setting has one run."
        caption += " Each line takes the best of any other keys."
        yield Picture("settled", "Share of runs that settle", caption, figure)
    if any(group.figures["cost"] for group in groups):
        yield _costs(chart.groups, keys)
