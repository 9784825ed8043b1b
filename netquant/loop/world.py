"""The nodes, links and media that share one agenda: all of a run, or what one process holds of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from netquant.core.compiled import SIGNATURE
from netquant.core.errors import RunError
from netquant.core.limits import MAX_IN_FLIGHT
from netquant.core.logs import Drained
from netquant.core.records import Handler, locate
from netquant.core.snapshots import Snapshot
from netquant.core.workshop import Workshop
from netquant.events.agenda import FINISHED, OVERFLOWED, PAUSED, RANK, RUNNING, new_agenda, run_until
from netquant.events.edges import EDGES, Edge
from netquant.events.packets import Outlet
from netquant.loop.border import Inbox, Outbox
from netquant.loop.controller import ControllerSpec
from netquant.loop.encoder import EncoderSpec
from netquant.loop.link import LinkSpec
from netquant.loop.medium import MediumSpec
from netquant.loop.node import Actor, NodeSpec
from netquant.loop.rig import RigSpec

NODES: dict[str, type[NodeSpec]] = {"plant": RigSpec, "encoder": EncoderSpec, "controller": ControllerSpec}

_TIMERS_PER_NODE = 3
_OVERFLOW = (
    f"a link holds more than {MAX_IN_FLIGHT} packets or a gigabyte at once: it carries less than is sent, "
    "so give its rate stage a queue, or its medium, or lengthen the period"
)


class Share(NamedTuple):
    """What a world holds of one loop."""

    nodes: Mapping[str, NodeSpec]
    links: Mapping[str, LinkSpec]


@dataclass(frozen=True)
class LoopSpec:
    """Each node is told only what it may know."""

    plant: RigSpec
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


def _outlet(shop: Workshop, share: Share, edge: Edge, loop: int) -> Outlet | None:
    """For the packets of an edge, from whichever of its three parts are here."""
    if (link := share.links.get(edge.name)) is not None:
        return Outlet(shop, link.bits, min(link.most_packets, MAX_IN_FLIGHT), link.trailer_bytes, loop)
    if (source := share.nodes.get(edge.source)) is not None:
        return Outlet(shop, source.bits_out, 1, 0, loop)
    if (target := share.nodes.get(edge.target)) is not None:
        return Outlet(shop, target.bits_in, target.most_arrivals, target.trailer_bytes, loop)
    return None


class World:
    def __init__(
        self,
        shares: Sequence[Share],
        media: Mapping[str, MediumSpec],
        classes: Mapping[str, type],
        split: str | None = None,
    ) -> None:
        """An edge with an end that is not here gets an inbox or an outbox, under its loop's number and its name.

        The link that is `split` has one agenda for what comes before its longest sure delay, and one for what follows.
        """
        self._shop = shop = Workshop(classes)
        self._actors: list[dict[str, Actor]] = [{} for _ in shares]
        self._media = {name: medium.build(shop) for name, medium in media.items()}
        self.inboxes: dict[tuple[int, str], Inbox] = {}
        self.outboxes: dict[tuple[int, str], Outbox] = {}
        here = []
        for loop, share in enumerate(shares):
            for edge in EDGES:
                if outlet := _outlet(shop, share, edge, loop):
                    here.append((share, edge, outlet))
                    if node := share.nodes.get(edge.source):
                        self._actors[loop][edge.source] = node.build(shop, outlet, rank_of(edge.source))
        capacity = sum(outlet.most_events + _TIMERS_PER_NODE for _, _, outlet in here)
        capacity += sum(medium.most_events for medium in self._media.values())
        timers = [timer for actors in self._actors for actor in actors.values() for timer in actor.timers]
        timers += [timer for medium in self._media.values() for timer in medium.timers]
        self._agenda = new_agenda(shop, capacity, timers, len(shares))
        self._near = self._far = self._agenda
        if split is not None:  # the node keeps the first agenda, on its own side
            spare, is_sender = (
                new_agenda(shop, capacity, []),
                any(edge.name == split and edge.source in shares[0].nodes for edge in EDGES),
            )
            self._near, self._far = (self._agenda, spare) if is_sender else (spare, self._agenda)
        self.near, self.far = (shop.handler(run_until, own) for own in (self._near, self._far))
        seats = {name: seat for medium in self._media.values() for name, seat in medium.seats.items()}
        for share, edge, outlet in here:
            self._connect(share, edge, outlet, seats)
        self._run, self._address = SIGNATURE(run_until.address), locate(self._agenda)
        self.next_ns: int | None = 0  # the time of the next event that is known

    def _connect(self, share: Share, edge: Edge, outlet: Outlet, seats: Mapping[str, Handler]) -> None:
        shop, actors, rank = self._shop, self._actors[outlet.loop], rank_of(edge.source) + 1
        if edge.target in share.nodes:
            target = actors[edge.target].inlet
        else:
            self.outboxes[outlet.loop, edge.name] = outbox = Outbox(shop, outlet.frame_size, MAX_IN_FLIGHT)
            target = outbox.inlet
        if edge.name in share.links:
            actors[edge.name] = share.links[edge.name].build(
                shop, seats, outlet, target, rank, 0 if self._far is self._near else locate(self._far)
            )
            target = actors[edge.name].inlet
        outlet.connect(target)
        if edge.source not in share.nodes:
            size = outlet.size if edge.name in share.links else outlet.frame_size  # the link adds the trailer
            self.inboxes[outlet.loop, edge.name] = Inbox(shop, self._near, outlet, rank, size)

    def prepare_for(self, steps: int) -> None:
        """Long work gets code for its own sizes."""
        self._shop.prepare_for(steps)

    def snapshot(self) -> Snapshot:
        """Plug-ins keep their state in Python, which it does not cover."""
        return self._shop.snapshot()

    def advance(self, end_ns: int) -> bool:
        """Handle every event before `end_ns`, and the samples at it. False once the run is over."""
        next_ns = self._run(self._address, self._address, end_ns)
        if next_ns >= 0:
            self.next_ns = next_ns
            return True
        self.next_ns = None
        self.raise_failure()
        return bool(self._agenda["status"] != FINISHED)

    def raise_failure(self) -> None:
        self._shop.raise_failure()
        if OVERFLOWED in (self._near["status"], self._far["status"]):
            raise RunError(_OVERFLOW)

    def counter_of(self, role: str) -> int:
        return self._actors[0][role].counter

    def advance_to_turn(self, time_ns: int, rank: int) -> int | None:
        """Handle what comes before this rank at this time. If an outbox pauses it first, the number of its loop."""
        self._agenda["end_order"] = rank * RANK
        self.advance(time_ns)
        if self._agenda["status"] != PAUSED:
            return None
        self._agenda["status"] = RUNNING
        return int(self._agenda["paused_for"])

    def end_loop(self, loop: int) -> None:
        """For one whose plant is elsewhere."""
        self._agenda["over"][loop] = True

    def set_present(self, now_ns: int) -> None:
        """Under the real clock: a packet that was due earlier counts as arriving now."""
        self._agenda["not_before"] = now_ns

    def drain(self, final: bool) -> list[dict[str, Drained]]:
        """For each loop, by node and link: what it has recorded since the last call."""
        return [{name: actor.drain(final) for name, actor in actors.items()} for actors in self._actors]

    def drain_media(self, final: bool) -> dict[str, Drained]:
        return {name: medium.drain(final) for name, medium in self._media.items()}
