"""What a node is: it takes packets from one edge, sends packets along another, and may keep timers."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from netquant.core.logs import Drained
from netquant.core.size_limits import MAX_IN_FLIGHT
from netquant.core.specs import Spec
from netquant.core.types import Json
from netquant.events.packets import Outlet
from netquant.jit.arena import Arena
from netquant.jit.records import Handler


class Component(NamedTuple):
    """A node or a link, built."""

    inlet: Handler  # called with the agenda, and the address of a packet that is now its own
    drain: Callable[[bool], Drained]  # what it has recorded since the last call; the argument marks the last
    timers: tuple[int, ...] = ()  # the events that start it
    counter: int = 0  # the address of its count of ignored packets, if it keeps one


class NodeSpec(Spec):
    @classmethod
    def from_setup(cls, setup: Json) -> Self:
        """Return the spec in a launcher's `setup` message."""
        return cls.from_wire(setup["spec"])

    @property
    @abstractmethod
    def bits_in(self) -> int: ...

    @property
    @abstractmethod
    def bits_out(self) -> int: ...

    @property
    def trailer_bytes(self) -> int:
        """Of the sequence number, if it is to follow each payload that comes in."""
        return 0

    @property
    def most_arrivals(self) -> int:
        """In one step."""
        return MAX_IN_FLIGHT

    @property
    def abilities(self) -> Sequence[str]:
        """What a program must know beyond protocol version 1 to play this node."""
        return []

    @abstractmethod
    def build(self, arena: Arena, outlet: Outlet, rank: int) -> Component: ...
