"""CAN: when the bus falls idle, the lowest id among the waiting frames wins, and is never pre-empted."""

import itertools
from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import BeforeValidator, PrivateAttr, ValidationInfo, model_validator

from netquant.core.errors import InputError
from netquant.core.types import NS, Json, Record, nanoseconds
from netquant.events.event_queue import EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import locate
from netquant.parts.media.base import Frame, Medium, Sender, TrafficTable, background_load
from netquant.parts.media.can_response_times import response_times
from netquant.parts.media.shared_bus import BUS, configure_bus, first_ready, grant
from netquant.parts.stages.can import Can
from netquant.readers.dbc import read_dbc
from netquant.readers.section import KeyProblem

_STANDARD_IDS, _EXTENSION_BITS = 2**11, 18
_MOST_LOAD = 0.95  # so that a rough wait stays finite


class CanBus(Medium, Can):
    """A CAN bus with arbitration by id."""

    dbc: Annotated[str, BeforeValidator(str)] | None = None
    _listed: list[TrafficTable] = PrivateAttr(default_factory=list)

    needs_ids = True

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        origin = info.context
        if self.dbc is None or origin is None:
            return self
        try:
            path, found = origin.read(self.dbc, read_dbc)
        except InputError as error:
            raise KeyProblem("dbc", str(error)) from None
        self.dbc, self._listed = str(path), [TrafficTable.model_construct(**own) for own in found.messages]
        origin.warnings += found.warnings
        if found.rate and not self.given("rate"):
            self.rate = found.rate
        elif found.rate not in (None, self.rate):
            origin.warnings.append(f"{path.name} is for {found.rate:,.0f} bit/s, and is run at {self.rate:,.0f}.")
        return self

    def to_wire(self) -> Json:
        return super().to_wire() | {"_listed": []}

    def background(self) -> list[TrafficTable]:
        return [*self.traffic, *self._listed]

    def file_contents(self) -> bytes:
        return repr(self._listed).encode()

    def frames(self, bits: int, extended: bool) -> tuple[Frame, ...]:
        """As on the `can` stage, a packet's time is rounded once, and its bits count when it begins."""
        line = Can.model_construct(rate=self.rate, extended=extended, stuffing=self.stuffing)
        ends = [nanoseconds(line.cost(8 * size).seconds) for size in itertools.accumulate(self.frame_sizes(bits))]
        return tuple(
            Frame(line.cost(bits).air_bits * (place == 0), max(end - start, 1))
            for place, (start, end) in enumerate(itertools.pairwise([0, *ends]))
        )

    def priority(self, sender: Sender) -> tuple[int, ...]:
        """The first eleven bits decide, and then a standard frame wins."""
        return (sender.id >> _EXTENSION_BITS, 1, sender.id) if sender.extended else (sender.id, 0)

    def check_senders(self, senders: Sequence[Sender]) -> None:
        for sender in senders:
            if sender.id >= _STANDARD_IDS and not sender.extended:
                problem = f"{sender.name} has the id {sender.id}, and standard ids end at {_STANDARD_IDS - 1}"
                raise KeyProblem("", f"{problem}; lower it, or set extended = true")
        for first, second in itertools.pairwise(senders):
            if self.priority(first) == self.priority(second):
                raise KeyProblem("", f"{first.name} and {second.name} both have the CAN id {first.id}; change one")

    def available_share(self, senders: Sequence[Sender], place: int) -> float:
        return 1 - background_load(senders[:place])

    def wait_ns(self, senders: Sequence[Sender], place: int) -> float:
        blocking = max((frame.ns for lower in senders[place + 1 :] for frame in lower.frames), default=0)
        load = min(sum(higher.load for higher in senders[:place]), _MOST_LOAD)
        # What is sent no more often than the wait lasts comes only once in it.
        once = blocking + sum(higher.packet_ns for higher in senders[:place])
        return once if all(higher.period_ns > once for higher in senders[:place]) else once / (1 - load)

    def response_bounds(self, senders: Sequence[Sender], jitters_ns: Sequence[float]) -> list[float]:
        return response_times(senders, jitters_ns, max(round(NS / self.rate), 1))

    def build_access_control(self, arena: Arena, senders: Sequence[Sender], stations: Sequence[Record]) -> None:
        bus = arena.record(BUS)
        configure_bus(arena, bus, locate(bus), stations, arena.handler(_arbitrate, bus))


@method(BUS, EVENT_QUEUE)
def _arbitrate(bus: Record, event_queue: Record, _event: int) -> int:
    grant(bus, event_queue, first_ready(bus, 0))
    return 0
