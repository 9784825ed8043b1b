"""What a stage is.

Its method gets the agenda and the address of a packet, in order of time, and answers with one of:
PASS, after moving `packet.time` on if the stage takes time; LOSE; or HOLD, and then it must later `resume`
or `drop` the packet itself.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from netquant.jit.arena import Arena
from netquant.jit.records import Handler
from netquant.parts.kinds import Kind, Site

HOLD, PASS, LOSE = range(3)
_FULL = 1 + 1e-6  # a load of exactly 1 is carried, and times are rounded to nanoseconds
RARE_DEVIATIONS = 4.0  # fewer than 1 in 10,000 normal draws are farther from their mean

Impairment = Literal["overload", "corruption", "duplication", "outage", "loss", "delay"]


@dataclass(frozen=True)
class StageSite(Site):
    payload_bits: int
    packet_bits: int  # with the headers
    station: Handler | None = None  # what takes its packets on a shared medium


class Stage(Kind):
    """The traits take the bits of a packet, headers included."""

    impairment: ClassVar[Impairment | None] = None  # what it does to a loop
    loses_independently: ClassVar[bool] = False  # and does nothing else
    most_copies: ClassVar[int] = 1  # how many packets one may become

    @abstractmethod
    def build(self, arena: Arena, site: StageSite) -> Handler: ...

    @property
    def counts_air_bits(self) -> bool:
        """Whether it counts the bits on the air."""
        return False

    @property
    def shared_medium(self) -> str:
        """The name of the one that it leads through, if any."""
        return ""

    @property
    def is_random(self) -> bool:
        """Whether the seed matters."""
        return False

    @property
    def is_steady(self) -> bool:
        """Whether every packet leaves it once and unchanged, after `usual_delay`, unless it is overloaded."""
        return False

    @property
    def has_endless_queue(self) -> bool:
        return False

    @property
    def loss_share(self) -> float:
        """In the long run, whatever the traffic."""
        return 0.0

    @property
    def copy_share(self) -> float:
        return 0.0

    @property
    def outage_windows(self) -> list[tuple[float, float]]:
        """The spans of time, in seconds, in which it loses every packet."""
        return []

    @property
    def least_delay_ns(self) -> int:
        """By which it moves on the time of every packet that it passes."""
        return 0

    def busy_time(self, bits: int) -> float:
        """For how long a packet keeps others from passing."""
        return 0.0

    def delay_moments(self, bits: int) -> tuple[float, float]:
        """The mean and the deviation of its delay, without a queue."""
        return self.busy_time(bits), 0.0

    def delay_range(self, bits: int) -> float:
        """By how much the delays of two packets can differ at most, unless it is overloaded."""
        return 0.0 if self.is_steady or self.impairment in ("loss", "outage", "corruption") else math.inf

    def delay_error(self, bits: int) -> float:
        """Return how far a packet's delay can be from that mean, rare ones apart. It is infinite if that is unknown."""
        return RARE_DEVIATIONS * self.delay_moments(bits)[1]

    def usual_delay(self, bits: int) -> float:
        """On the long side."""
        return sum(self.delay_moments(bits))

    def repeats_after(self, interval: float, duration: float) -> float:
        """Return the seconds after which it does the same again, or 0 if it does not go on so after `duration`.

        Packets come every `interval` seconds.
        """
        return 0.0

    def without(self, impairment: Impairment, bits: int) -> "Stage | None":
        """What is left of it if it does no such harm."""
        return None if impairment == self.impairment else self

    def file_contents(self) -> bytes:
        """What its behaviour depends on beside its keys."""
        return b""


class Traffic(NamedTuple):
    """At a link's busiest stage; or at one whose queue grows without end, if there is any."""

    load: float  # the share of its time that the packets would take
    busy_time: float
    piles_up: bool
    delivered: float  # packets a second out of the whole link
    medium: str = ""  # its name, if that stage is a shared one

    @property
    def overloaded(self) -> bool:
        return self.load > _FULL


def traffic_through(stages: Iterable[Stage], bits: int, per_second: float) -> Traffic:
    worst = (False, 0.0, 0.0, "")
    for stage in stages:
        load = per_second * (busy_time := stage.busy_time(bits))
        worst = max(worst, (load > _FULL and stage.has_endless_queue, load, busy_time, stage.shared_medium))
        per_second *= (1 - stage.loss_share) * (1 + stage.copy_share) / max(load, 1.0)
    return Traffic(worst[1], worst[2], worst[0], per_second, worst[3])
