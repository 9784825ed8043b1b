"""How a kind of quantizer tells `tune` which of its keys to fit."""

import math
from typing import NamedTuple

import numpy as np

from netquant.core.types import Array, Json


class TunedParameter(NamedTuple):
    """A number that the search varies in steps from its centre, between `low` and `high`."""

    centre: float
    step: float
    low: float = 0.0
    high: float = math.inf
    ratios: bool = False  # If so, each step multiplies by `step` instead of adding it.
    finer: float = 0.0  # So many steps make the quantizer clearly finer.
    is_whole: bool = False  # Its value is rounded.
    natural_ends: tuple[str, ...] = ()  # "low" or "high" if nothing lies beyond that end. Another end gets a warning.
    key: str | None = None  # The quantizer's key that it sets, if that is not its name. Keeping the key fixes it.


class SignalScale(NamedTuple):
    """The size of the measured values, against which tuned parameters become keys."""

    extent: Array  # How far each value goes.
    units: Array | float  # The values' sizes against each other.
    tolerance: float  # The error in them that settling allows.
    kept: Json  # The quantizer's keys that the user has fixed.

    def shape(self, evenness: float) -> Array:
        """Return sizes that compare like how far the values go if `evenness` is 0, and like their units if it is 1."""
        return np.asarray(self.units * (self.extent / self.units) ** (1 - evenness))


def bit_count(centre: float, step: float, low: float, high: float, is_most: bool = False) -> TunedParameter:
    """Return the parameter for a key that counts bits. The key takes none under `low`, nor over `high` if `is_most`."""
    ends = ("low", "high") if is_most else ("low",)
    return TunedParameter(centre, step, low, high, finer=2.0, is_whole=True, natural_ends=ends)
