"""What one process holds of the loop, between its inbox and its outbox. Every role is one of these."""

import math
import struct
from collections.abc import Mapping
from typing import Any

from netquant.core.logs import Drained
from netquant.core.types import NS, Json
from netquant.engines.processes.ring import Ring
from netquant.engines.processes.wire import PeerError, Tick
from netquant.events.edges import ROLES, edge_from, edge_into
from netquant.loop.border import Inbox
from netquant.loop.link import LinkSpec
from netquant.loop.world import NODES, Share, World


class Station:
    def __init__(self, role: str, setup: Json, classes: Mapping[str, type], ring: Ring) -> None:
        links = {name: LinkSpec.from_wire(link) for name, link in setup.get("links", {}).items()}
        self.world = World([Share({role: NODES[role].from_wire(setup["spec"])}, links)], {}, classes)
        self.timer_ns: int = setup["spec"].get("period_ns", 0)
        self._role, self._ring, inward = role, ring, edge_into(role)
        self._inbox, self._outbox = self.world.inboxes[0, inward.name], self.world.outboxes[0, edge_from(role).name]
        self.leads = role == ROLES[0]
        ring.payload_size = self._inbox.size
        if self.leads:
            ring.validate = self._check_answer
        elif inward.host is None:
            self._unpack = struct.Struct(f">{self._inbox.size // 8}d").unpack
            ring.validate = self._check_reading

    def _check_answer(self, tick: Tick) -> None:
        if tick.step >= self._ring.passed:
            raise PeerError(f"step {tick.step} is answered before it was sampled")

    def _check_reading(self, tick: Tick) -> None:
        if len(tick.payloads) != 1 or not tick.step == tick.packets[0][0] == self._ring.passed:
            raise PeerError("a step must bring exactly one reading")
        if not all(map(math.isfinite, self._unpack(tick.payloads[0]))):
            raise PeerError("a reading is not finite")

    def admit(self, tick: Tick) -> None:
        admit(self._inbox, tick)

    def admit_at(self, tick: Tick, now_ns: int) -> None:
        admit_at(self._inbox, tick, now_ns)

    def pass_on(self, step: int, even_if_empty: bool = True) -> None:
        packets, payloads = self._outbox.take()
        if packets or even_if_empty:
            self._ring.send(step, packets, payloads)

    def report(self, final: bool) -> dict[str, Any]:
        """The node's own records, with those of its links under `links`."""
        drained = as_bytes(self.world.drain(final)[0])
        return drained.pop(self._role) | {"links": drained}


def admit(inbox: Inbox, tick: Tick) -> None:
    """Its packets come at the times that it states."""
    for (step, time_ns), payload in zip(tick.packets, tick.payloads, strict=True):
        inbox.put(step, time_ns, time_ns, payload)


def admit_at(inbox: Inbox, tick: Tick, now_ns: int) -> None:
    """Its packets come now, and were sent when it was."""
    for (step, time_ns), payload in zip(tick.packets, tick.payloads, strict=True):
        sent_ns = time_ns if tick.stamp is None else round(tick.stamp * NS)
        inbox.put(step, max(0, min(sent_ns, now_ns)), now_ns, payload)


def as_bytes(drained: Mapping[str, Drained]) -> dict[str, Json]:
    return {
        name: {key: value.tobytes() if hasattr(value, "tobytes") else value for key, value in records.items()}
        for name, records in drained.items()
    }
