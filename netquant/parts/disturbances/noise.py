"""A random disturbance, which is drawn at each sample and then held."""

from typing import Annotated, ClassVar, Literal

from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import STREAM, Handler, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.random_streams import normal, symmetric
from netquant.parts.disturbances.base import Disturbance, DisturbanceSite
from netquant.parts.plants.base import PLANT
from netquant.readers.values import Word

_STATE = layout(channels=SIZE, rng=STREAM)


class Noise(Disturbance):
    """Each column uniform within its amplitude, or normal with that deviation, drawn once a period."""

    distribution: Annotated[Literal["uniform", "normal"], Word] = "uniform"

    one_signal: ClassVar[bool] = False
    is_random: ClassVar[bool] = True

    @property
    def bounded(self) -> bool:
        return self.distribution == "uniform"

    def build(self, arena: Arena, site: DisturbanceSite, port: Record) -> Handler:
        state = arena.record(_STATE, channels=site.directions.shape[1], rng=site.seed)
        return arena.handler(_draw_uniform if self.distribution == "uniform" else _draw_normal, state)


@method(_STATE, PLANT)
def _draw_uniform(state: Record, port: Record, _time_ns: int) -> int:
    for j in range(state.channels):
        port.signal[j] = symmetric(state.rng)
    return 0


@method(_STATE, PLANT)
def _draw_normal(state: Record, port: Record, _time_ns: int) -> int:
    for j in range(state.channels):
        port.signal[j] = normal(state.rng)
    return 0
