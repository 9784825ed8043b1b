"""Bernoulli loss: each packet is lost with the same probability, whatever happened to the others."""

from netquant.core.types import Record
from netquant.events.event_queue import EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import STREAM, Handler, layout
from netquant.numerics.random_streams import uniform
from netquant.parts.stages.base import LOSE, PASS, Stage, StageSite
from netquant.readers.values import Probability

_STATE = layout(probability="f8", rng=STREAM)


class Loss(Stage):
    """Loses each packet independently."""

    probability: Probability

    impairment = "loss"
    loses_independently = True

    @property
    def is_random(self) -> bool:
        return 0 < self.probability < 1

    @property
    def is_steady(self) -> bool:
        return not self.probability

    @property
    def loss_share(self) -> float:
        return self.probability

    def worse(self, factor: float) -> Stage:
        return self.model_copy(update={"probability": min(factor * self.probability, 1.0)})

    def build(self, arena: Arena, site: StageSite) -> Handler:
        return arena.handler(_maybe_lose, arena.record(_STATE, probability=self.probability, rng=site.seed))


@method(_STATE, EVENT_QUEUE)
def _maybe_lose(state: Record, _event_queue: Record, _address: int) -> int:
    return LOSE if uniform(state.rng) < state.probability else PASS
