"""A fixed delay with optional jitter, as in netem. A negative draw counts as no delay."""

import math
from typing import Annotated, Literal, get_args

from pydantic import Field

from netquant.core.types import Record, nanoseconds
from netquant.events.event_queue import EVENT_QUEUE
from netquant.events.packets import PACKET
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import STREAM, Handler, layout, record_at
from netquant.numerics.random_streams import exponential, normal, symmetric
from netquant.parts.stages.base import PASS, RARE_DEVIATIONS, Stage, StageSite
from netquant.readers.values import Seconds, Word

Distribution = Literal["uniform", "normal", "exponential"]
_UNIFORM, _NORMAL, _EXPONENTIAL = range(3)
# In jitters from the mean: the farthest draw, or one that about 1 in 10,000 exceed.
_FARTHEST = {"uniform": 1.0, "normal": RARE_DEVIATIONS, "exponential": 8.0}

EXIT = layout(reorder="?", last_ns="i8")
_STATE = layout(delay_ns="i8", jitter_ns="i8", distribution="i8", rng=STREAM, way_out=EXIT)


class Delay(Stage):
    """A fixed delay, with optional uniform, normal or exponential jitter."""

    delay: Seconds
    jitter: Annotated[Seconds, Field(le=1e6)] = 0.0
    distribution: Annotated[Distribution, Word] = "uniform"
    reorder: bool = True

    impairment = "delay"

    @property
    def is_random(self) -> bool:
        return self.jitter > 0

    @property
    def is_steady(self) -> bool:
        return not self.jitter

    @property
    def least_delay_ns(self) -> int:
        if self.jitter and self.distribution == "normal":
            return 0
        return max(nanoseconds(self.delay) - nanoseconds(self.jitter) * (self.distribution == "uniform"), 0)

    def delay_moments(self, bits: int) -> tuple[float, float]:
        mean = self.delay + self.jitter * (self.distribution == "exponential")
        return mean, self.jitter / (math.sqrt(3) if self.distribution == "uniform" else 1)

    def delay_range(self, bits: int) -> float:
        return 2 * self.jitter if self.distribution == "uniform" else super().delay_range(bits)

    def delay_error(self, bits: int) -> float:
        return _FARTHEST[self.distribution] * self.jitter

    def build(self, arena: Arena, site: StageSite) -> Handler:
        state = arena.record(
            _STATE,
            delay_ns=nanoseconds(self.delay),
            jitter_ns=nanoseconds(self.jitter),
            distribution=get_args(Distribution).index(self.distribution),
            rng=site.seed,
            way_out=(self.reorder, 0),
        )
        return arena.handler(_apply, state)


@kernel
def postpone(way_out: Record, packet: Record, delay_ns: int) -> None:
    packet.time += max(delay_ns, 0)
    if not way_out.reorder:
        packet.time = max(packet.time, way_out.last_ns)
        way_out.last_ns = packet.time


@method(_STATE, EVENT_QUEUE)
def _apply(state: Record, _event_queue: Record, address: int) -> int:
    draw = 0.0
    if state.jitter_ns > 0:
        if state.distribution == _UNIFORM:
            draw = symmetric(state.rng)
        elif state.distribution == _NORMAL:
            draw = normal(state.rng)
        else:
            draw = exponential(state.rng)
    postpone(state.way_out, record_at(address, PACKET), state.delay_ns + round(draw * state.jitter_ns))
    return PASS
