"""How a kind of quantizer tells `tune` which of its keys to fit."""

import math
from typing import NamedTuple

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


class SignalScale(NamedTuple):
    """The size of the measured values, against which tuned parameters become keys."""

    extent: Array  # How far each value goes.
    units: Array | float  # The values' sizes against each other.
    tolerance: float  # The error in them that settling allows.
    kept: Json  # The quantizer's keys that the user has fixed.


def bit_count(centre: float, step: float, low: float, high: float) -> TunedParameter:
    """Return the parameter for a key that counts bits."""
    return TunedParameter(centre, step, low, high, finer=2.0, is_whole=True, natural_ends=("low",) if low == 1 else ())
