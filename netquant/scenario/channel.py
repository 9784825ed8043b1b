"""What can be said of a link before any packet is sent, from the traits of its stages."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from netquant.core.types import nanoseconds
from netquant.parts.stages.base import Impairment, Stage, Traffic, traffic_through
from netquant.parts.stages.delay import Delay
from netquant.parts.stages.shared_medium import MediumStage
from netquant.scenario.schema import HeaderTable


class DeclaredDelay(NamedTuple):
    mean_ns: int
    variance: float


@dataclass(frozen=True)
class Channel:
    """The methods take the bits of a payload."""

    stages: tuple[Stage, ...] = ()
    header: HeaderTable = field(default_factory=HeaderTable)

    def packet_bits(self, bits: int) -> int:
        return bits + self.header.sequence_bits + self.header.checksum_bits

    @property
    def loss_share(self) -> float:
        return 1.0 - math.prod(1 - stage.loss_share for stage in self.stages)

    @property
    def accesses(self) -> dict[int, MediumStage]:
        """Its stages that lead through a shared medium, by their place."""
        return {place: stage for place, stage in enumerate(self.stages) if isinstance(stage, MediumStage)}

    def traffic(self, bits: int, per_second: float) -> Traffic:
        return traffic_through(self.stages, self.packet_bits(bits), per_second)

    def usual_delay(self, bits: int) -> float:
        return sum(stage.usual_delay(self.packet_bits(bits)) for stage in self.stages)

    def declared_delay(self, bits: int) -> DeclaredDelay:
        moments = [stage.delay_moments(self.packet_bits(bits)) for stage in self.stages]
        return DeclaredDelay(sum(nanoseconds(mean) for mean, _ in moments), sum(spread**2 for _, spread in moments))

    def delay_error(self, bits: int) -> float:
        """Return how far a packet's delay can be from the declared one, unless the link is overloaded."""
        return sum(stage.delay_error(self.packet_bits(bits)) for stage in self.stages)

    def fixed_delay_ns(self, bits: int, period_ns: int) -> int | None:
        """None unless every packet arrives, unchanged, after the same time."""
        size = self.packet_bits(bits)
        if not all(stage.is_steady and nanoseconds(stage.busy_time(size)) <= period_ns for stage in self.stages):
            return None
        return sum(nanoseconds(stage.usual_delay(size)) for stage in self.stages)

    def without_independent_loss(self) -> Self:
        return replace(self, stages=tuple(stage for stage in self.stages if not stage.loses_independently))

    def does(self, impairment: Impairment) -> bool:
        """Return whether any of its stages can do this harm."""
        return any(stage.without(impairment, bits=1) is not stage for stage in self.stages)

    def without(self, impairment: Impairment, bits: int) -> Self:
        """Return the link without this harm. Each stage keeps its place, and so its random draws."""
        stages = (stage.without(impairment, self.packet_bits(bits)) for stage in self.stages)
        return replace(self, stages=tuple(stage or Delay.model_construct(kind="delay", delay=0.0) for stage in stages))
