"""The runs of a sweep gathered by cell, and the search for the least bit rate."""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from netquant.montecarlo.criterion import Criterion

KIND_KEYS = ("kind", "encoder.send")  # the endings of the keys that choose a kind
_Z_95 = 1.959964  # the normal quantile of a two-sided 95% interval
_SAME_RATE = 0.99  # a key that leaves the rate within this ratio does not set it
_GATHERED = (
    "settling_time",
    "recovery_time",
    "residual",
    "cost",
    "payload_rate",
    "downlink_payload_rate",
    "peak_input",
    "packet_rate",
    "load",
)


@dataclass
class Group:
    """The runs of one cell, with the figures of those that have them."""

    variant: str
    values: dict[str, Any]
    outcomes: Counter[str] = field(default_factory=Counter)
    figures: defaultdict[str, "array[float]"] = field(default_factory=lambda: defaultdict(lambda: array("d")))
    reason: str | None = None
    rate_floor: float = 0.0
    guaranteed: int = 0
    duration: float = 0.0
    is_triggered: bool = False  # a run left samples unsent

    @property
    def runs(self) -> int:
        return self.outcomes.total()

    def median(self, figure: str) -> float:
        """Return the median over the runs that have this figure, or NaN."""
        return self.spread(figure)[1]

    @property
    def always_settles(self) -> bool:
        return self.outcomes["settled"] == self.runs

    @property
    def slowest(self) -> float:
        """The longest time that one of its runs took to settle or to recover, or NaN if none settled."""
        return max([*self.figures["settling_time"], *self.figures["recovery_time"]], default=math.nan)

    @property
    def rate(self) -> float:
        """The median payload rate of the uplink, or NaN if no run has one."""
        return self.spread("payload_rate")[1]

    @property
    def downlink_rate(self) -> float | None:
        """The median payload rate of the downlink, or None if the rows do not have it."""
        return self.spread("downlink_payload_rate")[1] if self.figures["downlink_payload_rate"] else None

    def spread(self, figure: str) -> tuple[float, float, float]:
        """Return the least, median and largest value over the runs that have this figure, or three NaNs."""
        values = self.figures[figure]
        return (min(values), float(np.median(values)), max(values)) if values else (math.nan,) * 3

    def settled_share(self) -> tuple[float, float, float]:
        """Return the share of runs that settled, between the two ends of its 95% Wilson interval."""
        z, n, share = _Z_95, self.runs, self.outcomes["settled"] / self.runs
        centre, half = share + z * z / (2 * n), z * math.sqrt(share * (1 - share) / n + z * z / (4 * n * n))
        return (min(share, (centre - half) / (1 + z * z / n)), share, max(share, (centre + half) / (1 + z * z / n)))


def gather(rows: Iterable[dict[str, Any]], keys: list[str]) -> list[Group]:
    """Return the rows of results.csv as one group for each variant and each combination of the varied keys."""
    groups: dict[str, Group] = {}
    for row in rows:
        variant, values = row.get("variant", ""), {key: row[key] for key in keys}
        group = groups.setdefault(repr((variant, values)), Group(variant, values))
        group.outcomes[row["outcome"]] += 1
        group.reason, group.rate_floor = group.reason or row["reason"], row["rate_floor"] or 0.0
        group.guaranteed += bool(row.get("guaranteed"))
        if row["cost"] is not None and row["payload_rate"]:
            group.duration = row.get("duration") or row["payload_bits"] / row["payload_rate"]
        if row.get("packet_rate") and row["cost"] is not None:
            group.is_triggered |= round(row["packet_rate"] * row["duration"]) < row["steps"]
        for figure in _GATHERED:
            if row.get(figure) is not None:
                group.figures[figure].append(row[figure])
    return list(groups.values())


def _edges(best: Group, groups: list[Group]) -> list[str]:
    """Return the keys along which no cheaper setting was tried, though the rate depends on them."""
    edges = []
    for key in best.values:
        others = {name: value for name, value in best.values.items() if name != key}
        line = [group.rate for group in groups if others.items() <= group.values.items()]
        # A setting that could not run has no rate, and marks a true end of its axis.
        if key.endswith(KIND_KEYS) or any(map(math.isnan, line)):
            continue
        if best.rate <= min(line) < _SAME_RATE * max(line):
            edges.append(key)
    return edges


def least_rate(groups: list[Group], criterion: Criterion, runs_per_cell: int) -> dict[str, Any] | None:
    """Return the cheapest cell whose every run settles and recovers in time. More bits can do worse."""
    complete = [group for group in groups if group.runs >= runs_per_cell and group.always_settles]
    meeting = [group for group in complete if criterion.in_time(group.slowest)]
    if not meeting:
        return None
    best = min(meeting, key=lambda group: (group.rate, group.slowest))
    values = {key: value for key, value in best.values.items() if value is not None}
    return {
        "payload_rate": best.rate,
        "downlink_payload_rate": best.downlink_rate,
        "settling_time": best.spread("settling_time")[2],
        "recovery_time": max(best.figures["recovery_time"], default=None),
        "variant": best.variant or None,
        "values": values,
        "runs": best.runs,
        "at_edge": _edges(best, [group for group in groups if group.variant == best.variant]),
    }
