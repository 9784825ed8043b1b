"""A link's place on a shared medium. The medium does the work; this stage knows what the link can expect of it."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field

from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import Json
from netquant.jit.arena import Arena
from netquant.jit.records import Handler
from netquant.parts.stages.base import Impairment, Stage, StageSite
from netquant.parts.stages.delay import Delay
from netquant.readers.values import Identifier


class MediumShare(NamedTuple):
    medium: Stage  # its traits are those for a sender that has it alone
    room: float  # the share of its time that the background traffic leaves to this sender
    wait: float  # for the other senders, roughly at the worst
    alone: bool
    spare: float  # the share of that room which it can take without crowding out that traffic


class MediumStage(Stage):
    """Sends over a medium of [media], which it shares with other links and traffic."""

    name: Annotated[str, BeforeValidator(str), Field(min_length=1)]
    id: Identifier | None = None
    _share: MediumShare

    impairment = "delay"

    def with_share(self, standing: MediumShare) -> Self:
        with_share = self.model_copy()
        with_share._share = standing
        return with_share

    def to_wire(self) -> Json:
        return dict(self)

    @classmethod
    def from_wire(cls, table: Mapping[str, Any]) -> Self:
        return cls.model_construct(**table)

    @property
    def shared_medium(self) -> str:
        return self.name

    @property
    def spare(self) -> float:
        return self._share.spare

    @property
    def counts_air_bits(self) -> bool:
        return True

    @property
    def is_random(self) -> bool:
        return self._share.medium.is_random

    @property
    def is_steady(self) -> bool:
        return self._share.alone and self._share.medium.is_steady and not self._share.wait

    @property
    def has_endless_queue(self) -> bool:
        return self._share.medium.has_endless_queue

    def busy_time(self, bits: int) -> float:
        medium, room = self._share.medium, self._share.room
        return min(medium.busy_time(bits) / room, MAX_SECONDS) if room > 0 else MAX_SECONDS

    def delay_moments(self, bits: int) -> tuple[float, float]:
        mean, deviation = self._share.medium.delay_moments(bits)
        return mean + self._share.wait / 2, deviation + self._share.wait / 2

    def delay_error(self, bits: int) -> float:
        if self.is_random and self._share.wait:  # back-offs and retries go far beyond the usual wait
            return math.inf
        return self._share.medium.delay_error(bits) + self._share.wait / 2

    def without(self, impairment: Impairment, bits: int) -> Stage | None:
        if impairment == "overload" or (impairment == "loss" and not self._share.alone):
            return Delay.model_construct(delay=self.delay_moments(bits)[0])
        return super().without(impairment, bits)

    def build(self, arena: Arena, site: StageSite) -> Handler:
        assert site.station is not None
        return site.station
