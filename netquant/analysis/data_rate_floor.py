"""The data-rate floor, and the warnings for a loop that settles on a payload under it."""

from collections.abc import Iterable

import numpy as np

from netquant.core.caching import cached
from netquant.core.types import Json
from netquant.core.wording import amount
from netquant.parts.plants.state_space import LinearModel

_TIMING_EXPLANATION = (
    "the timing of its packets carries the rest of the information, and is not counted. "
    "Such a rate needs a link that keeps the timing, and does not compare with that of a periodic scheme."
)
_PERIODIC_CAVEAT = "stays settled under the floor only for a while, or while nothing excites the unstable modes."


@cached
def data_rate_floor(plant: LinearModel) -> float:
    """Return the least rate, in bit/s, on which any scheme can stabilize the plant.

    By the data-rate theorem, it is the sum of max(Re λ, 0) / ln 2 over the plant's poles λ. That is how often a volume
    among the unstable modes doubles in a second.
    """
    growth_rates = plant.poles().real
    return float(growth_rates[growth_rates > 0].sum() / np.log(2))


def floor_warnings(rate: float, floor: float, is_triggered: bool) -> list[str]:
    """Return the explanation for a loop that settled on this uplink rate, if that is under the floor."""
    if rate >= floor:
        return []
    fact = f"It settles on an uplink of {amount(rate, 'bit/s')}, under the data-rate floor of {amount(floor, 'bit/s')}."
    if is_triggered:
        return [f"{fact} The encoder has a trigger, so {_TIMING_EXPLANATION}"]
    return [f"{fact} A periodic scheme {_PERIODIC_CAVEAT}"]


def sweep_floor_warnings(rows: Iterable[Json]) -> list[str]:
    """Return the explanation for a sweep's runs that settled under the floor, if there are any."""
    count = sum(row["outcome"] == "settled" and row["payload_rate"] < row["rate_floor"] for row in rows)
    if not count:
        return []
    return [
        f"{count:,} of the runs settled on an uplink payload under the data-rate floor. "
        f"Where the encoder has a trigger, {_TIMING_EXPLANATION} A periodic scheme {_PERIODIC_CAVEAT}"
    ]
