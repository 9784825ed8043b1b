"""A sweep's keys as the axes of its figures: numbers at their true spacing, and anything else side by side."""

from typing import Any

from matplotlib.axis import Axis

from netquant.readers.values import as_number
from netquant.reports.figures.drawing import label_with_key, literal
from netquant.reports.formatting import value_text
from netquant.sweeps.groups import Group

MOST_LABELS = 16  # more would overlap along a side of a figure


def value_label(group: Group, key: str) -> str:
    """Return a setting's value of a key, as a short text."""
    return group.variant if key == "variant" else f"{value_text(key, group.values[key]):.40}"


def value_labels(groups: list[Group], key: str) -> list[str]:
    """Return the distinct values of a key, as texts, in the order in which they were run."""
    return list(dict.fromkeys(value_label(group, key) for group in groups))


class KeyAxis:
    """A varied key as an axis. `positions` maps the label of each of its values to a coordinate."""

    def __init__(self, groups: list[Group], key: str) -> None:
        self.key = key
        self.positions: dict[str, Any] = {value_label(group, key): as_number(group.values.get(key)) for group in groups}
        self.is_numeric = None not in self.positions.values()
        if not self.is_numeric:
            self.positions = {label: i for i, label in enumerate(self.positions)}

    def position(self, group: Group) -> float:
        """Return a setting's coordinate."""
        return float(self.positions[value_label(group, self.key)])

    def label(self, axis: Axis) -> None:
        """Give an axis of a figure this key's name, scale and ticks."""
        if self.is_numeric:
            label_with_key(axis, self.key, list(self.positions.values()))
            return
        labels = list(self.positions)[:: len(self.positions) // MOST_LABELS + 1]
        tilt: Any = {"rotation": 20, "ha": "right"} if axis is axis.axes.xaxis else {}
        axis.set_ticks([self.positions[label] for label in labels], [literal(label) for label in labels], **tilt)
        axis.set_label_text("" if self.key == "variant" else literal(self.key))
