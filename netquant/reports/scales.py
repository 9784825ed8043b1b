"""A sweep's keys as the axes of its figures: numbers at their true spacing, anything else side by side."""

from dataclasses import dataclass, field
from typing import Any, Literal

from matplotlib.axes import Axes

from netquant.readers.values import as_number
from netquant.reports.drawing import literal, scale_by_key
from netquant.reports.tables import value_text
from netquant.sweeps.groups import Group

_MOST_TICKS = 16


def value_of(group: Group, key: str) -> str:
    return group.variant if key == "variant" else f"{value_text(key, group.values[key]):.40}"


def distinct(groups: list[Group], key: str) -> list[str]:
    return list(dict.fromkeys(value_of(group, key) for group in groups))


@dataclass(frozen=True)
class Scale:
    key: str | None  # None for the bit rate
    places: dict[str, float] = field(default_factory=dict)
    is_numeric: bool = True

    def place(self, group: Group) -> float:
        return group.rate if self.key is None else self.places[value_of(group, self.key)]

    def dress(self, axes: Axes, side: Literal["x", "y"]) -> None:
        axis = axes.xaxis if side == "x" else axes.yaxis
        if self.key is None:
            axis.set_label_text("uplink payload (bit/s)")
        elif self.is_numeric:
            scale_by_key(axes, side, self.key, list(self.places.values()))
        else:
            names = list(self.places)[:: len(self.places) // _MOST_TICKS + 1]
            tilt: dict[str, Any] = {"rotation": 20, "ha": "right"} if side == "x" else {}
            axis.set_ticks([self.places[name] for name in names], [literal(name) for name in names], **tilt)
            axis.set_label_text("" if self.key == "variant" else literal(self.key))


RATE = Scale(None)


def scale_of(groups: list[Group], key: str) -> Scale:
    numbers = {value_of(group, key): as_number(group.values.get(key)) for group in groups}
    if None in numbers.values():
        return Scale(key, {name: place for place, name in enumerate(numbers)}, is_numeric=False)
    return Scale(key, {name: number or 0 for name, number in numbers.items()})
