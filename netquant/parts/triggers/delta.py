"""Send-on-delta: send if |x − x̂| > threshold."""

from typing import Self

from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import Handler, layout
from netquant.numerics.rounding import round_significant
from netquant.parts.quantizers.tuned import TunedParameter
from netquant.parts.triggers.base import TRIGGER, SilenceBound, Trigger, TriggerSite, TriggerSpec, measure_error
from netquant.readers.values import NonNegative

_TOLERANCE_SHARE = 0.25  # by default; the loop comes to rest only within a few thresholds of its goal

_STATE = layout(threshold="f8")


class DeltaSpec(TriggerSpec):
    """The threshold on |x − x̂|, in the reading's units."""

    tag = "delta"

    threshold: float

    def build(self, arena: Arena, port: Record) -> Handler:
        return arena.handler(_is_due, arena.record(_STATE, threshold=self.threshold))


class Delta(Trigger):
    """Sends when the reading has moved by more than `threshold`."""

    threshold: NonNegative | None = None

    specs = (DeltaSpec,)

    def with_defaults(self, site: TriggerSite) -> Self:
        if self.threshold is not None:
            return self
        return self.model_copy(update={"threshold": round_significant(_TOLERANCE_SHARE * site.tolerance)})

    def spec(self, site: TriggerSite) -> TriggerSpec:
        return DeltaSpec(threshold=self.threshold or 0.0)

    def silence_bound(self) -> SilenceBound:
        return SilenceBound(absolute=self.threshold or 0.0)

    @classmethod
    def tuned_threshold(cls, tolerance: float) -> TunedParameter:
        return TunedParameter(_TOLERANCE_SHARE * tolerance, step=1.7, ratios=True, finer=-1.0)


@method(_STATE, TRIGGER)
def _is_due(state: Record, port: Record, _step: int) -> int:
    return int(measure_error(port) > state.threshold)
