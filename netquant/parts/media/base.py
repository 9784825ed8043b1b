"""What a shared medium is: a line, with its keys and its frame cost, and a rule for who sends when.

Each sender has a seat, with its queue. The medium gives every seat a `wake` method, which is called with the seat's
address when a packet comes to an idle one. The medium then owes it `deliver` or `lose`, and `take_next`.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import BeforeValidator, Field

from netquant.core.size_limits import MAX_PACKET_BITS, MAX_SECONDS, MAX_SENDERS
from netquant.core.types import Json, Record, nanoseconds
from netquant.jit.arena import Arena
from netquant.parts.stages.queued_line import Line
from netquant.readers.section import Section
from netquant.readers.values import Identifier, Interval, Seconds, Whole, Word


class TrafficTable(Section):
    id: Identifier | None = None
    name: Annotated[str, BeforeValidator(str), Field(max_length=200)] | None = None
    size: Annotated[Whole, Field(ge=0, le=MAX_PACKET_BITS // 8, alias="bytes")]
    period: Interval
    offset: Seconds = 0.0
    arrivals: Annotated[Literal["periodic", "poisson"], Word] = "periodic"
    count: Annotated[Whole, Field(ge=0, le=MAX_SENDERS)] = 1
    extended: bool | None = None


class Frame(NamedTuple):
    air_bits: int
    ns: int
    gap_ns: int = 0


@dataclass(frozen=True)
class Sender:
    name: str
    id: int
    frames: tuple[Frame, ...]  # of one packet
    period_ns: int
    loop: str | None = None  # None for background traffic
    offset_ns: int = 0
    poisson: bool = False
    extended: bool = False

    @property
    def packet_ns(self) -> int:
        return sum(frame.ns for frame in self.frames)

    @property
    def load(self) -> float:
        return self.packet_ns / self.period_ns


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


class Medium(Line):
    """Where a method takes senders, they are in the order of `rank`."""

    traffic: Annotated[list[TrafficTable], BeforeValidator(_as_list)] = Field(default_factory=list)

    needs_ids: ClassVar[bool] = False

    def to_wire(self) -> Json:
        """Its senders go with it, and include the traffic."""
        return super().to_wire() | {"traffic": []}

    def background(self) -> list[TrafficTable]:
        return self.traffic

    @property
    def is_random(self) -> bool:
        return any(own.arrivals == "poisson" for own in self.traffic)

    def frames(self, bits: int, extended: bool) -> tuple[Frame, ...]:
        sizes = self.frame_sizes(bits)
        costs = [self.cost(bits)] if len(sizes) == 1 else [self.cost(8 * size) for size in sizes]
        return tuple(
            Frame(cost.air_bits, max(nanoseconds(min(cost.seconds, MAX_SECONDS)), 1), nanoseconds(cost.gap))
            for cost in costs
        )

    def priority(self, sender: Sender) -> tuple[int, ...]:
        return (sender.id,)

    def check_senders(self, senders: Sequence[Sender]) -> None:
        """Raises KeyProblem if they cannot share it."""

    def available_share(self, senders: Sequence[Sender], place: int) -> float:
        """The share of its time that the background traffic leaves to this sender."""
        return 1.0

    def wait_ns(self, senders: Sequence[Sender], place: int) -> float:
        """For the others, roughly at the worst. Designs allow for it; it bounds nothing."""
        return 0.0

    def response_bounds(self, senders: Sequence[Sender], jitters_ns: Sequence[float]) -> list[float] | None:
        """No latency is longer, if each sender's packets come within its jitter. None if it has no such analysis."""
        return None

    @abstractmethod
    def build_access_control(self, arena: Arena, senders: Sequence[Sender], stations: Sequence[Record]) -> None: ...


def background_load(senders: Sequence[Sender]) -> float:
    return sum(sender.load for sender in senders if sender.loop is None)
