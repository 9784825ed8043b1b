"""Independent loss."""

from netquant.core.compiled import method
from netquant.core.randomness import STREAM, uniform
from netquant.core.records import Handler, layout
from netquant.core.types import Record
from netquant.core.workshop import Workshop
from netquant.events.agenda import AGENDA
from netquant.parts.stages.base import LOSE, PASS, Stage, StageSite
from netquant.reading.values import Probability

_STATE = layout(probability="f8", rng=STREAM)


class Loss(Stage):
    """Loses each packet independently."""

    probability: Probability

    harm = "loss"
    loses_independently = True

    @property
    def is_random(self) -> bool:
        return 0 < self.probability < 1

    @property
    def is_steady(self) -> bool:
        return not self.probability

    def build(self, shop: Workshop, site: StageSite) -> Handler:
        return shop.handler(_apply, shop.record(_STATE, probability=self.probability, rng=site.seed))

    @property
    def loss_share(self) -> float:
        return self.probability


@method(_STATE, AGENDA)
def _apply(state: Record, _agenda: Record, _address: int) -> int:
    return LOSE if uniform(state.rng) < state.probability else PASS
