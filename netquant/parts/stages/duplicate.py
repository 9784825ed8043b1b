"""Duplication. The copy enters the next stage at the same time, after the original, and fares on its own."""

from typing import ClassVar

from netquant.core.types import Record
from netquant.events.event_queue import EVENT_QUEUE, schedule
from netquant.events.packets import PACKET, clone
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import STREAM, Handler, address_of, layout, record_at
from netquant.numerics.random_streams import uniform
from netquant.parts.stages.base import PASS, Stage, StageSite
from netquant.readers.values import Probability

_STATE = layout(probability="f8", rng=STREAM)


class Duplicate(Stage):
    """Copies a packet."""

    probability: Probability

    impairment = "duplication"
    most_copies: ClassVar[int] = 2

    @property
    def is_random(self) -> bool:
        return 0 < self.probability < 1

    @property
    def copy_share(self) -> float:
        return self.probability

    def build(self, arena: Arena, site: StageSite) -> Handler:
        return arena.handler(_apply, arena.record(_STATE, probability=self.probability, rng=site.seed))


@method(_STATE, EVENT_QUEUE)
def _apply(state: Record, event_queue: Record, address: int) -> int:
    if uniform(state.rng) < state.probability:
        twin = clone(event_queue, record_at(address, PACKET))
        twin.copy = True
        twin.order |= 1
        schedule(event_queue, address_of(twin))
    return PASS
