"""The relative rule of Tabuada (2007): send if |x − x̂| > threshold |x|."""

from typing import Self

from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import Handler, layout
from netquant.numerics.vectors import magnitude
from netquant.parts.quantizers.tuned import TunedParameter
from netquant.parts.triggers.base import TRIGGER, SilenceBound, Trigger, TriggerSite, TriggerSpec, measure_error
from netquant.readers.values import Share

_UNCERTIFIED_THRESHOLD = 0.1  # the default where no threshold can be certified
_SHARE_OF_CERTIFIED = 0.9  # at the certified threshold itself, the proved decay is next to nothing

_STATE = layout(threshold="f8")


class RelativeSpec(TriggerSpec):
    """The threshold on |x − x̂| / |x|."""

    tag = "relative"

    threshold: float

    def build(self, arena: Arena, port: Record) -> Handler:
        return arena.handler(_is_due, arena.record(_STATE, threshold=self.threshold))


class Relative(Trigger):
    """Sends when the reading has moved by more than `threshold` times its size."""

    threshold: Share | None = None

    specs = (RelativeSpec,)
    is_relative = True

    def with_defaults(self, site: TriggerSite) -> Self:
        if self.threshold is not None:
            return self
        certified = site.safe_threshold()
        threshold = _UNCERTIFIED_THRESHOLD if certified is None else float(f"{_SHARE_OF_CERTIFIED * certified:.3g}")
        return self.model_copy(update={"threshold": threshold})

    def spec(self, site: TriggerSite) -> TriggerSpec:
        return RelativeSpec(threshold=self.threshold or 0.0)

    def silence_bound(self) -> SilenceBound | None:
        """Use that |e| ≤ s |x| ≤ s (|x̂| + |e|). From s = 1 on, that bounds nothing."""
        threshold = self.threshold or 0.0
        return SilenceBound(relative=threshold / (1 - threshold)) if threshold < 1 else None

    @classmethod
    def tuned_threshold(cls, tolerance: float) -> TunedParameter:
        return TunedParameter(0.3, step=1.4, ratios=True, finer=-1.0)


@method(_STATE, TRIGGER)
def _is_due(state: Record, port: Record, _step: int) -> int:
    return int(measure_error(port) > state.threshold * magnitude(port.reading, port.n))
