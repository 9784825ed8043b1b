"""The nodes and links that share one agenda: all of a loop, or what one process holds of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from netquant.core.compiled import SIGNATURE
from netquant.core.errors import RunError
from netquant.core.limits import MAX_IN_FLIGHT
from netquant.core.logs import Drained
from netquant.core.records import locate
from netquant.core.workshop import Workshop
from netquant.events.agenda import FINISHED, OVERFLOWED, new_agenda, run_until
from netquant.events.edges import EDGES, Edge
from netquant.events.packets import Outlet
from netquant.loop.border import Inbox, Outbox
from netquant.loop.controller import ControllerSpec
from netquant.loop.encoder import EncoderSpec
from netquant.loop.link import LinkSpec, build_stages
from netquant.loop.node import Actor, NodeSpec
from netquant.loop.rig import RigSpec

NODES: dict[str, type[NodeSpec]] = {"plant": RigSpec, "encoder": EncoderSpec, "controller": ControllerSpec}

_TIMERS_PER_NODE = 3
_OVERFLOW = (
    f"a link holds more than {MAX_IN_FLIGHT} packets or a gigabyte at once: it carries less than is sent, "
    "so give its rate stage a queue, or lengthen the period"
)


@dataclass(frozen=True)
class LoopSpec:
    """Each node is told only what it may know."""

    plant: RigSpec
    encoder: EncoderSpec
    controller: ControllerSpec
    uplink: LinkSpec
    downlink: LinkSpec
    edges: tuple[Edge, ...] = EDGES

    @property
    def nodes(self) -> dict[str, NodeSpec]:
        return {"plant": self.plant, "encoder": self.encoder, "controller": self.controller}

    @property
    def links(self) -> dict[str, LinkSpec]:
        return {"uplink": self.uplink, "downlink": self.downlink}


def _outlet(shop: Workshop, source: NodeSpec | None, link: LinkSpec | None, target: NodeSpec | None) -> Outlet | None:
    """For the packets of an edge, from whichever of its three parts are here."""
    if link is not None:
        return Outlet(shop, link.bits, min(link.most_packets, MAX_IN_FLIGHT), link.trailer_bytes)
    if source is not None:
        return Outlet(shop, source.bits_out, 1)
    return None if target is None else Outlet(shop, target.bits_in, target.most_arrivals, target.trailer_bytes)


class World:
    def __init__(
        self,
        nodes: Mapping[str, NodeSpec],
        links: Mapping[str, LinkSpec],
        edges: Sequence[Edge],
        classes: Mapping[str, type],
    ) -> None:
        """An edge with an end that is not among `nodes` gets an inbox or an outbox."""
        self._shop = shop = Workshop(classes)
        self._actors: dict[str, Actor] = {}
        self.inboxes: dict[str, Inbox] = {}
        self.outboxes: dict[str, Outbox] = {}
        # The source of edge number k has the rank 2k, and the packets on that edge 2k + 1.
        here = []
        for number, edge in enumerate(edges):
            if outlet := _outlet(shop, nodes.get(edge.source), links.get(edge.name), nodes.get(edge.target)):
                here.append((edge, outlet, 2 * number + 1))
                if edge.source in nodes:
                    self._actors[edge.source] = nodes[edge.source].build(shop, outlet, 2 * number)
        capacity = sum(outlet.most_events for _, outlet, _ in here) + _TIMERS_PER_NODE * len(nodes)
        self._agenda = new_agenda(shop, capacity, [timer for actor in self._actors.values() for timer in actor.timers])
        stages = build_stages(shop, list(links.values()))
        for edge, outlet, rank in here:
            if edge.target in nodes:
                target = self._actors[edge.target].inlet
            else:
                self.outboxes[edge.name] = Outbox(shop, outlet.frame_size, MAX_IN_FLIGHT)
                target = self.outboxes[edge.name].inlet
            if edge.name in links:
                self._actors[edge.name] = links[edge.name].build(shop, stages, outlet, target, rank)
                target = self._actors[edge.name].inlet
            outlet.connect(target)
            if edge.source not in nodes:
                self.inboxes[edge.name] = Inbox(shop, self._agenda, outlet, rank)
        self._run, self._address = SIGNATURE(run_until.address), locate(self._agenda)
        self.next_ns: int | None = 0  # the time of the next event that is known

    def advance(self, end_ns: int) -> bool:
        """Handle every event before `end_ns`, and the samples at it. False once the run is over."""
        next_ns = self._run(self._address, self._address, end_ns)
        if next_ns >= 0:
            self.next_ns = next_ns
            return True
        self.next_ns, status = None, self._agenda["status"]
        self._shop.raise_failure()
        if status == OVERFLOWED:
            raise RunError(_OVERFLOW)
        return bool(status != FINISHED)

    def set_present(self, now_ns: int) -> None:
        """Under the real clock: a packet that was due earlier counts as arriving now."""
        self._agenda["not_before"] = now_ns

    def drain(self, final: bool) -> dict[str, Drained]:
        """By node and link: what it has recorded since the last call."""
        return {name: actor.drain(final) for name, actor in self._actors.items()}
