"""Uniform noise."""

from typing import ClassVar

from netquant.core.compiled import method
from netquant.core.randomness import STREAM, symmetric
from netquant.core.records import Handler, layout
from netquant.core.sizes import SIZE
from netquant.core.types import Record
from netquant.core.workshop import Workshop
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.plants.base import PLANT

_STATE = layout(channels=SIZE, rng=STREAM)


class Noise(Disturbance):
    """Each column uniform within its amplitude, drawn once a period."""

    one_signal: ClassVar[bool] = False
    is_random: ClassVar[bool] = True

    def build(self, shop: Workshop, site: DisturbanceSite, port: Record) -> Handler:
        return shop.handler(_update, shop.record(_STATE, channels=site.directions.shape[1], rng=site.seed))


@method(_STATE, PLANT)
def _update(state: Record, port: Record, _time_ns: int) -> int:
    for j in range(state.channels):
        port.signal[j] = symmetric(state.rng)
    return 0
