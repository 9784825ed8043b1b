"""A random disturbance, which is drawn from a uniform distribution at each sample and then held."""

from typing import ClassVar

from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import STREAM, Handler, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.random_streams import symmetric
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.plants.base import PLANT

_STATE = layout(channels=SIZE, rng=STREAM)


class Noise(Disturbance):
    """Each column uniform within its amplitude, drawn once a period."""

    one_signal: ClassVar[bool] = False
    is_random: ClassVar[bool] = True

    def build(self, arena: Arena, site: DisturbanceSite, port: Record) -> Handler:
        return arena.handler(_update, arena.record(_STATE, channels=site.directions.shape[1], rng=site.seed))


@method(_STATE, PLANT)
def _update(state: Record, port: Record, _time_ns: int) -> int:
    for j in range(state.channels):
        port.signal[j] = symmetric(state.rng)
    return 0
