"""What the launcher tells each node of its part, and of whom it sends to."""

import secrets
from collections.abc import Mapping
from dataclasses import replace

from netquant.core.size_limits import MAX_STEPS_AHEAD
from netquant.core.types import Json
from netquant.engines.processes.members import Member, name_of
from netquant.events.edges import EDGES, MEDIUM, ROLES, edge_from
from netquant.sim.simulation import LoopSpec


def abilities_needed(loop: LoopSpec, role: str, clock: str) -> list[str]:
    on_a_medium = bool(loop.media) and (role != "controller" or clock == "virtual")
    return [*loop.nodes[role].abilities, *["medium"] * on_a_medium]


def reads_the_step(loop: LoopSpec, controller: Member) -> bool:
    """Return whether a controller tells round robin's values apart by the clock frame, as the first release did."""
    return loop.controller.quantizer.needs_sample and "dating" not in controller.abilities


def _without_dating(loop: LoopSpec) -> LoopSpec:
    """Return the loop for a controller that expects no sequence number after an index, unless it has an estimator."""
    controller = loop.controller.model_copy(update={"timestamping": None})
    uplink = loop.uplink.model_copy(update={"trailer_bytes": controller.trailer_bytes})
    return replace(loop, controller=controller, uplink=uplink)


def _steps_ahead(loop: LoopSpec, peers: Mapping[str, Member], clock: str) -> dict[str, int]:
    """By the role that simulates a link. A user's code must not be called for what the run never reaches."""
    if (
        clock != "virtual"
        or loop.media
        or any(peer.plugins or "ahead" not in peer.abilities for peer in peers.values())
    ):
        return {}
    links = ((edge.host, loop.links[edge.name]) for edge in EDGES if edge.host is not None)
    return {role: min(link.least_delay_ns // loop.plant.period_ns, MAX_STEPS_AHEAD) for role, link in links}


def setups(loops: Mapping[str, LoopSpec], members: Mapping[str, Member], clock: str) -> dict[str, Json]:
    """By member. Every loop's ticks have a run of their own, and through a medium so have its controller's."""
    found, served = {}, []
    runs = (2**31 + own for own in secrets.SystemRandom().sample(range(2**31), 2 * len(loops) + 1))
    for name, planned in loops.items():
        loop = _without_dating(planned) if reads_the_step(planned, members[name_of(name, "controller")]) else planned
        timing, run = {"period_ns": loop.plant.period_ns, "steps": loop.plant.steps}, next(runs)
        parts = {role: {"run": run, "clock": clock} for role in ROLES}
        if loop.media:
            parts["controller"] = {"run": next(runs), "clock": "shared" if clock == "virtual" else clock}
        links = {edge.name: loop.links[edge.name].to_wire() for edge in EDGES if edge.host is not None}
        peers = {role: members[name_of(name, role)] for role in ROLES}
        ahead = _steps_ahead(loop, peers, clock)
        for role, part in parts.items():
            edge = edge_from(role)
            target = MEDIUM if loop.media and edge.host is not None else name_of(name, edge.target)
            hosted = {own.name: links[own.name] for own in EDGES if own.host == role and not loop.media}
            found[name_of(name, role)] = timing | part | {"target": target, "outbox": members[target].inbox}
            found[name_of(name, role)] |= {"spec": loop.nodes[role].to_wire(), "links": hosted}
            found[name_of(name, role)] |= {"ahead": ahead.get(role, 0), "lookahead": sum(ahead.values())}
        own = {role: parts[role] | {"name": peer.name, "inbox": peer.inbox} for role, peer in peers.items()}
        served.append(timing | own | {"links": links, "timer_ns": loop.controller.period_ns})
    if MEDIUM in members:
        spec = {"loops": served, "media": {name: medium.to_wire() for name, medium in loop.media.items()}}
        found[MEDIUM] = {"run": next(runs), "clock": clock, "outbox": "", "period_ns": 0, "steps": 0, "spec": spec}
    return found
