"""CAN arbitration: when the bus falls idle, the waiting frame with the lowest id wins, and is never pre-empted."""

import itertools
from collections.abc import Sequence
from typing import Self

from pydantic import PrivateAttr, ValidationInfo, model_validator

from netquant.core.types import NS, Json, Record, nanoseconds
from netquant.events.event_queue import EVENT_QUEUE
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.parts.media.base import Frame, Medium, Sender, TrafficTable, background_load
from netquant.parts.media.can_response_times import response_times
from netquant.parts.media.shared_bus import BUS, configure_bus, first_ready, grant
from netquant.parts.stages.can import Can
from netquant.readers.dbc import read_dbc
from netquant.readers.section import KeyProblem, blaming
from netquant.readers.values import Text

_STANDARD_IDS = 2**11
_EXTENSION_BITS = 18  # An extended id has these after its first eleven.
_MAX_LOAD = 0.95  # A higher load counts as this, so that the estimate of a wait stays finite.


class CanBus(Medium, Can):
    """A CAN bus with arbitration by id."""

    dbc: Text | None = None
    _listed: list[TrafficTable] = PrivateAttr(default_factory=list)  # These are the messages of the DBC file.

    needs_ids = True

    @model_validator(mode="after")
    def _read_dbc(self, info: ValidationInfo) -> Self:
        """Take the database's messages as background traffic, and its bit rate unless `rate` is given."""
        origin = info.context
        if self.dbc is None or origin is None:
            return self
        with blaming("dbc"):
            path, database = origin.read(self.dbc, read_dbc)
        self.dbc = str(path)
        self._listed = [TrafficTable.model_construct(**message) for message in database.messages]
        origin.warnings += database.warnings
        if database.rate and not self.given("rate"):
            self.rate = database.rate
        elif database.rate not in (None, self.rate):
            origin.warnings.append(f"{path.name} is for {database.rate:,.0f} bit/s, and is run at {self.rate:,.0f}.")
        return self

    def to_wire(self) -> Json:
        return super().to_wire() | {"_listed": []}

    def background_traffic(self) -> list[TrafficTable]:
        return [*self.traffic, *self._listed]

    def file_contents(self) -> bytes:
        return repr(self._listed).encode()

    def frames(self, bits: int, extended: bool) -> tuple[Frame, ...]:
        """Return a packet's frames. As on the `can` stage, its time is rounded once and its bits count at its start."""
        line = Can.model_construct(rate=self.rate, extended=extended, stuffing=self.stuffing)
        sent_bytes = itertools.accumulate(self.frame_sizes(bits))
        ends_ns = [nanoseconds(line.packet_cost(8 * size).seconds) for size in sent_bytes]
        first_ns, *later_ns = (max(end - start, 1) for start, end in itertools.pairwise([0, *ends_ns]))
        return Frame(line.packet_cost(bits).air_bits, first_ns), *(Frame(0, duration_ns) for duration_ns in later_ns)

    def priority(self, sender: Sender) -> tuple[int, ...]:
        """Return the arbitration field: the first eleven bits decide, and then a standard frame beats an extended."""
        return (sender.id >> _EXTENSION_BITS, 1, sender.id) if sender.extended else (sender.id, 0)

    def check_senders(self, senders: Sequence[Sender]) -> None:
        for sender in senders:
            if sender.id >= _STANDARD_IDS and not sender.extended:
                problem = f"{sender.name} has the id {sender.id}, and standard ids end at {_STANDARD_IDS - 1}"
                raise KeyProblem("", f"{problem}; lower it, or set extended = true")
        for first, second in itertools.pairwise(senders):
            if self.priority(first) == self.priority(second):
                raise KeyProblem("", f"{first.name} and {second.name} both have the CAN id {first.id}; change one")

    def available_share(self, senders: Sequence[Sender], index: int) -> float:
        return 1 - background_load(senders[:index])

    def wait_ns(self, senders: Sequence[Sender], index: int) -> float:
        """Estimate the wait as one frame of lower priority and one packet of each sender of higher priority.

        If any of those can come again within that time, the wait grows by 1 / (1 - their load).
        """
        higher, lower = senders[:index], senders[index + 1 :]
        blocking_ns = max((frame.duration_ns for sender in lower for frame in sender.frames), default=0)
        wait_ns = blocking_ns + sum(sender.packet_ns for sender in higher)
        if all(sender.period_ns > wait_ns for sender in higher):
            return wait_ns
        return wait_ns / (1 - min(sum(sender.load for sender in higher), _MAX_LOAD))

    def response_bounds(self, senders: Sequence[Sender], jitters_ns: Sequence[float]) -> list[float]:
        return response_times(senders, jitters_ns, bit_ns=max(round(NS / self.rate), 1))

    def build_access_control(self, arena: Arena, senders: Sequence[Sender], stations: Sequence[Record]) -> None:
        bus = arena.record(BUS)
        configure_bus(arena, bus, stations, arena.handler(_arbitrate, bus))


@method(BUS, EVENT_QUEUE)
def _arbitrate(bus: Record, event_queue: Record, _timer: int) -> int:
    """Grant the bus to the winner of the arbitration. Stations are sorted by priority, so the first ready one wins."""
    grant(bus, event_queue, first_ready(bus, 0))
    return 0
