"""The nodes, links and media that share one agenda: all of a run, or what one process holds of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from netquant.core.errors import RunError
from netquant.core.logs import Drained
from netquant.core.size_limits import MAX_IN_FLIGHT
from netquant.events.edges import EDGES, Edge
from netquant.events.event_queue import FINISHED, OVERFLOWED, PAUSED, RANK, RUNNING, new_event_queue, run_until
from netquant.events.packets import Outlet
from netquant.jit.arena import Arena
from netquant.jit.kernels import SIGNATURE
from netquant.jit.records import Handler, locate
from netquant.jit.snapshots import Snapshot
from netquant.sim.controller import ControllerSpec
from netquant.sim.encoder import EncoderSpec
from netquant.sim.link import LinkSpec
from netquant.sim.mailboxes import Inbox, Outbox
from netquant.sim.medium import MediumSpec
from netquant.sim.node import Component, NodeSpec
from netquant.sim.plant_node import PlantNodeSpec

NODES: dict[str, type[NodeSpec]] = {"plant": PlantNodeSpec, "encoder": EncoderSpec, "controller": ControllerSpec}

_TIMERS_PER_NODE = 3
_OVERFLOW = (
    f"a link holds more than {MAX_IN_FLIGHT} packets or a gigabyte at once: it carries less than is sent, "
    "so give its rate stage a queue, or its medium, or lengthen the period"
)


class LoopPart(NamedTuple):
    """What a world holds of one loop."""

    nodes: Mapping[str, NodeSpec]
    links: Mapping[str, LinkSpec]


@dataclass(frozen=True)
class LoopSpec:
    """Each node is told only what it may know."""

    plant: PlantNodeSpec
    encoder: EncoderSpec
    controller: ControllerSpec
    uplink: LinkSpec
    downlink: LinkSpec
    media: Mapping[str, MediumSpec] = field(default_factory=dict)  # the same for all loops of a run

    @property
    def nodes(self) -> dict[str, NodeSpec]:
        return {"plant": self.plant, "encoder": self.encoder, "controller": self.controller}

    @property
    def links(self) -> dict[str, LinkSpec]:
        return {"uplink": self.uplink, "downlink": self.downlink}


def rank_of(role: str) -> int:
    """The packets that it sends have the next."""
    return 2 * [edge.source for edge in EDGES].index(role)


def _outlet(arena: Arena, share: LoopPart, edge: Edge, loop: int) -> Outlet | None:
    """For the packets of an edge, from whichever of its three parts are here."""
    if (link := share.links.get(edge.name)) is not None:
        return Outlet(arena, link.bits, min(link.most_packets, MAX_IN_FLIGHT), link.trailer_bytes, loop)
    if (source := share.nodes.get(edge.source)) is not None:
        return Outlet(arena, source.bits_out, 1, 0, loop)
    if (target := share.nodes.get(edge.target)) is not None:
        return Outlet(arena, target.bits_in, target.max_arrivals, target.trailer_bytes, loop)
    return None


class Simulation:
    def __init__(
        self,
        shares: Sequence[LoopPart],
        media: Mapping[str, MediumSpec],
        classes: Mapping[str, type],
        split: str | None = None,
    ) -> None:
        """An edge with an end that is not here gets an inbox or an outbox, under its loop's number and its name.

        The link that is `split` has one agenda for what comes before its longest sure delay, and one for what follows.
        """
        self._arena = arena = Arena(classes)
        self._actors: list[dict[str, Component]] = [{} for _ in shares]
        self._media = {name: medium.build(arena) for name, medium in media.items()}
        self.inboxes: dict[tuple[int, str], Inbox] = {}
        self.outboxes: dict[tuple[int, str], Outbox] = {}
        here = []
        for loop, share in enumerate(shares):
            for edge in EDGES:
                if outlet := _outlet(arena, share, edge, loop):
                    here.append((share, edge, outlet))
                    if node := share.nodes.get(edge.source):
                        self._actors[loop][edge.source] = node.build(arena, outlet, rank_of(edge.source))
        capacity = sum(outlet.most_events + _TIMERS_PER_NODE for _, _, outlet in here)
        capacity += sum(medium.most_events for medium in self._media.values())
        timers = [timer for actors in self._actors for actor in actors.values() for timer in actor.timers]
        timers += [timer for medium in self._media.values() for timer in medium.timers]
        self._event_queue = new_event_queue(arena, capacity, timers, len(shares))
        self._near = self._far = self._event_queue
        if split is not None:  # the node keeps the first agenda, on its own side
            spare, is_sender = (
                new_event_queue(arena, capacity, []),
                any(edge.name == split and edge.source in shares[0].nodes for edge in EDGES),
            )
            self._near, self._far = (self._event_queue, spare) if is_sender else (spare, self._event_queue)
        self.near, self.far = (arena.handler(run_until, own) for own in (self._near, self._far))
        stations = {name: station for medium in self._media.values() for name, station in medium.stations.items()}
        for share, edge, outlet in here:
            self._connect(share, edge, outlet, stations)
        self._run, self._address = SIGNATURE(run_until.address), locate(self._event_queue)
        self.next_ns: int | None = 0  # the time of the next event that is known

    def _connect(self, share: LoopPart, edge: Edge, outlet: Outlet, stations: Mapping[str, Handler]) -> None:
        arena, actors, rank = self._arena, self._actors[outlet.loop], rank_of(edge.source) + 1
        if edge.target in share.nodes:
            target = actors[edge.target].inlet
        else:
            self.outboxes[outlet.loop, edge.name] = outbox = Outbox(arena, outlet.frame_size, MAX_IN_FLIGHT)
            target = outbox.inlet
        if edge.name in share.links:
            actors[edge.name] = share.links[edge.name].build(
                arena, stations, outlet, target, rank, 0 if self._far is self._near else locate(self._far)
            )
            target = actors[edge.name].inlet
        outlet.connect(target)
        if edge.source not in share.nodes:
            size = outlet.size if edge.name in share.links else outlet.frame_size  # the link adds the trailer
            self.inboxes[outlet.loop, edge.name] = Inbox(arena, self._near, outlet, rank, size)

    def prepare_for(self, steps: int) -> None:
        """Long work gets code for its own sizes."""
        self._arena.prepare_for(steps)

    def snapshot(self) -> Snapshot:
        """Plug-ins keep their state in Python, which it does not cover."""
        return self._arena.snapshot()

    def advance(self, end_ns: int) -> bool:
        """Handle every event before `end_ns`, and the samples at it. False once the run is over."""
        next_ns = self._run(self._address, self._address, end_ns)
        if next_ns >= 0:
            self.next_ns = next_ns
            return True
        self.next_ns = None
        self.raise_failure()
        return bool(self._event_queue["status"] != FINISHED)

    def raise_failure(self) -> None:
        self._arena.raise_failure()
        if OVERFLOWED in (self._near["status"], self._far["status"]):
            raise RunError(_OVERFLOW)

    def counter_of(self, role: str) -> int:
        return self._actors[0][role].counter

    def advance_to_turn(self, time_ns: int, rank: int) -> int | None:
        """Handle what comes before this rank at this time. If an outbox pauses it first, the number of its loop."""
        self._event_queue["end_order"] = rank * RANK
        self.advance(time_ns)
        if self._event_queue["status"] != PAUSED:
            return None
        self._event_queue["status"] = RUNNING
        return int(self._event_queue["paused_for"])

    def end_loop(self, loop: int) -> None:
        """For one whose plant is elsewhere."""
        self._event_queue["over"][loop] = True

    def set_present(self, now_ns: int) -> None:
        """Under the real clock: a packet that was due earlier counts as arriving now."""
        self._event_queue["not_before"] = now_ns

    def drain(self, final: bool) -> list[dict[str, Drained]]:
        """For each loop, by node and link: what it has recorded since the last call."""
        return [{name: actor.drain(final) for name, actor in actors.items()} for actors in self._actors]

    def drain_media(self, final: bool) -> dict[str, Drained]:
        return {name: medium.drain(final) for name, medium in self._media.items()}
