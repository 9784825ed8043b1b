"""netem's gemodel: start good, draw the loss from the present state, then step."""

from netquant.core.types import Record
from netquant.events.event_queue import EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import STREAM, Handler, layout
from netquant.numerics.random_streams import uniform
from netquant.parts.stages.base import LOSE, PASS, Stage, StageSite
from netquant.readers.values import Probability

_STATE = layout(p="f8", r="f8", loss_good="f8", loss_bad="f8", rng=STREAM, bad="?")


class GilbertElliott(Stage):
    """Bursty loss from a good and a bad state."""

    p: Probability
    r: Probability
    loss_good: Probability = 0.0
    loss_bad: Probability = 1.0

    impairment = "loss"

    @property
    def is_random(self) -> bool:
        return True

    def build(self, arena: Arena, site: StageSite) -> Handler:
        state = arena.record(
            _STATE, p=self.p, r=self.r, loss_good=self.loss_good, loss_bad=self.loss_bad, rng=site.seed
        )
        return arena.handler(_apply, state)

    @property
    def loss_share(self) -> float:
        bad = self.p / (self.p + self.r) if self.p else 0.0
        return bad * self.loss_bad + (1 - bad) * self.loss_good


@method(_STATE, EVENT_QUEUE)
def _apply(state: Record, _event_queue: Record, _address: int) -> int:
    lost = uniform(state.rng) < (state.loss_bad if state.bad else state.loss_good)
    if uniform(state.rng) < (state.r if state.bad else state.p):
        state.bad = not state.bad
    return LOSE if lost else PASS
