"""The Gilbert-Elliott model of bursty loss, as in netem's gemodel.

A Markov chain goes from its good state to its bad state with the probability p, and back with the probability r.
It starts in the good state, and takes one step for each packet.
"""

from typing import ClassVar

from netquant.core.types import Record
from netquant.events.event_queue import EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import STREAM, Handler, layout
from netquant.numerics.random_streams import uniform
from netquant.parts.stages.base import LOSE, PASS, Stage, StageSite
from netquant.readers.values import Probability

_CHAIN = layout(p="f8", r="f8", loss_good="f8", loss_bad="f8", rng=STREAM, bad="?")


class GilbertElliott(Stage):
    """Bursty loss from a good and a bad state."""

    p: Probability
    r: Probability
    loss_good: Probability = 0.0
    loss_bad: Probability = 1.0

    impairment = "loss"
    is_random: ClassVar[bool] = True

    @property
    def loss_share(self) -> float:
        bad_share = self.p / (self.p + self.r) if self.p else 0.0
        return bad_share * self.loss_bad + (1 - bad_share) * self.loss_good

    def worse(self, factor: float) -> Stage:
        """Return the chain with more bursts of the same length."""
        return self.model_copy(update={"p": min(factor * self.p, 1.0), "loss_good": min(factor * self.loss_good, 1.0)})

    def build(self, arena: Arena, site: StageSite) -> Handler:
        chain = arena.record(
            _CHAIN, p=self.p, r=self.r, loss_good=self.loss_good, loss_bad=self.loss_bad, rng=site.seed
        )
        return arena.handler(_step_chain, chain)


@method(_CHAIN, EVENT_QUEUE)
def _step_chain(chain: Record, _event_queue: Record, _address: int) -> int:
    """Draw the packet's fate from the present state, and then draw the next state."""
    lost = uniform(chain.rng) < (chain.loss_bad if chain.bad else chain.loss_good)
    if uniform(chain.rng) < (chain.r if chain.bad else chain.p):
        chain.bad = not chain.bad
    return LOSE if lost else PASS
