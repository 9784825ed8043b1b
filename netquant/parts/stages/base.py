"""What a stage is.

Its method gets the agenda and the address of a packet, in order of time, and answers with one of:
PASS, after moving `packet.time` on if the stage takes time; LOSE; or HOLD, and then it must later `resume`
or `drop` the packet itself. The packets may come from several senders.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from netquant.core.records import Handler
from netquant.core.workshop import Workshop
from netquant.parts.kinds import Kind, Site

HOLD, PASS, LOSE = range(3)


@dataclass(frozen=True)
class StageSite(Site):
    payload_bits: tuple[int, ...]  # for each sender
    packet_bits: tuple[int, ...]  # the same with their headers


class Stage(Kind):
    most_copies: ClassVar[int] = 1  # how many packets one may become

    @abstractmethod
    def build(self, shop: Workshop, site: StageSite) -> Handler: ...

    @property
    def is_medium(self) -> bool:
        """Whether it counts the bits on the air."""
        return False

    @property
    def loss_share(self) -> float:
        """In the long run, whatever the traffic."""
        return 0.0

    def file_contents(self) -> bytes:
        """What its behaviour depends on beside its keys."""
        return b""
