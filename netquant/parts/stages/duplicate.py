"""Duplication of packets.

The copy enters the next stage at the same time as the original but behind it, and later stages treat it separately.
"""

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
    most_copies = 2

    @property
    def is_random(self) -> bool:
        return 0 < self.probability < 1

    @property
    def copy_share(self) -> float:
        return self.probability

    def build(self, arena: Arena, site: StageSite) -> Handler:
        return arena.handler(_maybe_duplicate, arena.record(_STATE, probability=self.probability, rng=site.seed))


@method(_STATE, EVENT_QUEUE)
def _maybe_duplicate(state: Record, event_queue: Record, address: int) -> int:
    """Pass the packet on, and with the stage's probability schedule a copy of it."""
    if uniform(state.rng) < state.probability:
        duplicate = clone(event_queue, record_at(address, PACKET))
        duplicate.copy = True
        duplicate.order |= 1  # Originals have even numbers, so this is next after its original.
        schedule(event_queue, address_of(duplicate))
    return PASS
