"""Why a loop can settle on a payload under the data-rate floor."""

from collections.abc import Iterable

from netquant.core.types import Json
from netquant.core.wording import amount

_TIMING = (
    "the timing of its packets carries the rest of the information, and is not counted. "
    "Such a rate needs a link that keeps the timing, and does not compare with that of a periodic scheme."
)
_FOR_A_WHILE = "stays settled under the floor only for a while, or while nothing excites the unstable modes."


def floor_warnings(rate: float, floor: float, on_change: bool) -> list[str]:
    """Return the explanation for a loop that settled on this uplink rate, if that is under the floor."""
    if rate >= floor:
        return []
    fact = f"It settles on an uplink of {amount(rate, 'bit/s')}, under the data-rate floor of {amount(floor, 'bit/s')}."
    if on_change:
        return [f"{fact} The encoder sends on change, so {_TIMING}"]
    return [f"{fact} A periodic scheme {_FOR_A_WHILE}"]


def sweep_floor_warnings(rows: Iterable[Json]) -> list[str]:
    """Return the explanation for a sweep's runs that settled under the floor, if there are any."""
    count = sum(row["outcome"] == "settled" and row["payload_rate"] < row["rate_floor"] for row in rows)
    if not count:
        return []
    return [
        f"{count:,} of the runs settled on an uplink payload under the data-rate floor. "
        f"Where the encoder sends on change, {_TIMING} A periodic scheme {_FOR_A_WHILE}"
    ]
