"""A link's place on a shared medium. The medium does the work; this stage knows what the link can expect of it."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field

from netquant.core.limits import MAX_SECONDS
from netquant.core.records import Handler
from netquant.core.types import Json
from netquant.core.workshop import Workshop
from netquant.parts.stages.base import Harm, Stage, StageSite
from netquant.parts.stages.delay import Delay
from netquant.reading.values import Identifier


class Standing(NamedTuple):
    medium: Stage  # its traits are those for a sender that has it alone
    room: float  # the share of its time that the background traffic leaves to this sender
    wait: float  # for the other senders, roughly at the worst
    alone: bool
    spare: float  # the share of that room which it can take without crowding out that traffic


class Access(Stage):
    """Sends over a medium of [media], which it shares with other links and traffic."""

    name: Annotated[str, BeforeValidator(str), Field(min_length=1)]
    id: Identifier | None = None
    _standing: Standing

    harm = "delay"

    def seated(self, standing: Standing) -> Self:
        seated = self.model_copy()
        seated._standing = standing
        return seated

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
        return self._standing.spare

    @property
    def is_medium(self) -> bool:
        return True

    @property
    def is_random(self) -> bool:
        return self._standing.medium.is_random

    @property
    def is_steady(self) -> bool:
        return self._standing.alone and self._standing.medium.is_steady and not self._standing.wait

    @property
    def has_endless_queue(self) -> bool:
        return self._standing.medium.has_endless_queue

    def busy_time(self, bits: int) -> float:
        medium, room = self._standing.medium, self._standing.room
        return min(medium.busy_time(bits) / room, MAX_SECONDS) if room > 0 else MAX_SECONDS

    def delay_moments(self, bits: int) -> tuple[float, float]:
        mean, deviation = self._standing.medium.delay_moments(bits)
        return mean + self._standing.wait / 2, deviation + self._standing.wait / 2

    def delay_error(self, bits: int) -> float:
        if self.is_random and self._standing.wait:  # back-offs and retries go far beyond the usual wait
            return math.inf
        return self._standing.medium.delay_error(bits) + self._standing.wait / 2

    def without(self, harm: Harm, bits: int) -> Stage | None:
        if harm == "overload" or (harm == "loss" and not self._standing.alone):
            return Delay.model_construct(delay=self.delay_moments(bits)[0])
        return super().without(harm, bits)

    def build(self, shop: Workshop, site: StageSite) -> Handler:
        assert site.seat is not None
        return site.seat
