"""Duplication. The copy enters the next stage at the same time, after the original, and fares on its own."""

from typing import ClassVar

from netquant.core.compiled import method
from netquant.core.randomness import STREAM, uniform
from netquant.core.records import Handler, address_of, layout, record_at
from netquant.core.types import Record
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA, schedule
from netquant.events.packets import PACKET, clone
from netquant.parts.stages.base import PASS, Stage, StageSite
from netquant.reading.values import Probability

_STATE = layout(probability="f8", rng=STREAM)


class Duplicate(Stage):
    """Copies a packet."""

    probability: Probability

    harm = "duplication"
    most_copies: ClassVar[int] = 2

    @property
    def is_random(self) -> bool:
        return 0 < self.probability < 1

    @property
    def copy_share(self) -> float:
        return self.probability

    def build(self, shop: Workshop, site: StageSite) -> Handler:
        return shop.handler(_apply, shop.record(_STATE, probability=self.probability, rng=site.seed))


@method(_STATE, AGENDA)
def _apply(state: Record, agenda: Record, address: int) -> int:
    if uniform(state.rng) < state.probability:
        twin = clone(agenda, record_at(address, PACKET))
        twin.copy = True
        twin.order |= 1
        schedule(agenda, address_of(twin))
    return PASS
