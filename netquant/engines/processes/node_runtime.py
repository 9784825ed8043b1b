"""What one process holds of a loop, between its inbox and its outbox. Every role is one of these."""

import time
from collections.abc import Callable, Mapping

import numpy as np

from netquant.core.logs import Drained
from netquant.core.types import NS, Json
from netquant.engines.processes.compiled import pacing
from netquant.engines.processes.compiled.calls import DESCRIPTORS, Calls
from netquant.engines.processes.compiled.ticks import PORT, configure_port
from netquant.engines.processes.heartbeat import Lifeline
from netquant.engines.processes.ring import WAKE_MS, Stopped
from netquant.engines.processes.sockets import Socket
from netquant.engines.processes.wire import PeerError, handshake_size, unpack_tick
from netquant.events.edges import ROLES, edge_from, edge_into
from netquant.jit.arena import Arena
from netquant.jit.kernels import Method
from netquant.jit.records import fill
from netquant.sim import mailboxes
from netquant.sim.link import LinkSpec
from netquant.sim.simulation import NODES, LoopPart, Simulation

_MOST_TRANSITS = 50_000
_BREATH_NS = WAKE_MS * 10**6
_OBJECTIONS = {
    pacing.MALFORMED: "a tick is malformed",
    pacing.OUT_OF_TURN: "step {step} is out of turn; step {expected} is next",
    pacing.BAD_TIME: "a packet's time is out of order, or outside its period",
    pacing.UNSAMPLED: "step {step} is answered before it was sampled",
    pacing.NOT_ONE_READING: "a step must bring exactly one reading",
    pacing.NOT_FINITE: "a reading is not finite",
}


def _pace(clock: str) -> Method:
    return pacing.keep_pace if clock == "real" else pacing.take_turns


def load_kernels(clock: str) -> list[int]:
    return [own.address for own in (_pace(clock), *mailboxes.METHODS)]


class Station:
    def __init__(
        self,
        role: str,
        setup: Json,
        classes: Mapping[str, type],
        inbox: Socket,
        outbox: Socket,
        curve: bool,
        line: Lifeline,
    ) -> None:
        self._role, self._line, self._curve, self._arena = role, line, curve, Arena()
        self._node = node = self._arena.record(pacing.NODE, steps=setup["steps"], period_ns=setup["period_ns"])
        fill(node, leads=role == ROLES[0], reads=edge_into(role).host is None, shared=setup["clock"] == "shared")
        fill(
            node,
            timer_ns=setup["spec"].get("period_ns", 0),
            ahead=setup.get("ahead", 0),
            lookahead=setup.get("lookahead", 0),
        )
        self._worlds = self._build(setup, classes)
        self._transits = np.empty(2 * _MOST_TRANSITS)
        fill(node, transits=self._arena.keep(self._transits), transit_room=len(self._transits))
        fill(node, transit_stride=setup["steps"] // _MOST_TRANSITS + 1, ignored=self._worlds[0].counter_of(role))
        inbox.rcvtimeo = outbox.sndtimeo = WAKE_MS
        self._calls, self._port = Calls(inbox, outbox), self._arena.record(PORT, run=setup["run"])
        fill(self._port["calls"], **self._calls.fields)
        self._port["descriptor"] = inbox.fileno() % DESCRIPTORS
        (own_inbox,), (own_outbox,) = self._worlds[0].inboxes.values(), self._worlds[0].outboxes.values()
        self._message = configure_port(self._arena, self._port, own_inbox.size, own_outbox.size, curve)
        self._real = setup["clock"] == "real"
        self._pace = self._arena.handler(_pace(setup["clock"]), node)
        self._rejected, self._why = 0, ""
        self._started_ns = self._ended_ns = 0

    def _build(self, setup: Json, classes: Mapping[str, type]) -> list[Simulation]:
        role, node = self._role, self._node
        links = {name: LinkSpec.from_wire(link) for name, link in setup.get("links", {}).items()}
        share = LoopPart({role: NODES[role].from_setup(setup)}, links)
        split = next(iter(links)) if node["ahead"] else None
        worlds = {"simulation": Simulation([share], {}, classes, split if node["leads"] else None)}
        if split and not node["leads"]:
            unlogged = {name: link.model_copy(update={"most_logged": 0}) for name, link in links.items()}
            worlds["scout"] = Simulation([share._replace(links=unlogged)], {}, classes, split)
        for name, simulation in worlds.items():
            inbox, outbox = simulation.inboxes[0, edge_into(role).name], simulation.outboxes[0, edge_from(role).name]
            fill(node[name], admit=inbox.handler, outbox=outbox.address, near=simulation.near, far=simulation.far)
        return list(worlds.values())

    def _now_ns(self) -> int:
        return time.perf_counter_ns() - self._line.origin_ns

    def _turn_away(self, objection: int) -> None:
        self._rejected += 1
        self._why = _OBJECTIONS[objection].format(step=self._port["step"], expected=self._node["expected"])
        memory, sizes = self._message
        ends = np.cumsum(sizes[: self._port["incoming"]["frames"]])
        try:
            if objection == pacing.MALFORMED:
                frames = [part.tobytes() for part in np.split(memory[: ends[-1]], ends[:-1])]
                unpack_tick(frames, int(self._port["run"]), int(self._port["payload_size"]))
        except PeerError as error:
            self._why = str(error)

    def _is_to_stop(self) -> bool:
        """An encoder that ran ahead may still have the last samples to take in."""
        return self._line.stop.is_set() and (not self._node["reads"] or self._node["expected"] >= self._line.samples)

    def run(self, pulse: Callable[[], None]) -> None:
        self._port["ahead_ns"] = self._line.origin_ns - self._calls.started_ns()
        self._started_ns = 0 if self._real else self._now_ns()
        try:
            while (reason := self._arena.call(self._pace, self._port, self._now_ns() + _BREATH_NS)) != pacing.STOPPED:
                if self._calls.interruption is not None:
                    raise self._calls.interruption
                if reason != pacing.BREATH:
                    self._turn_away(reason)
                if self._is_to_stop():
                    raise Stopped
                pulse()
            self._worlds[0].raise_failure()
        finally:
            self._ended_ns = self._now_ns()

    def status(self) -> Json:
        return {"passed": int(self._node["passed"]), "rejected": self._rejected, "why": self._why}

    def _measurements(self, final: bool) -> Json:
        measured: Json = {"loop_seconds": max((self._ended_ns or self._now_ns()) - self._started_ns, 0) / NS}
        for key, message in (("sent", self._port["outgoing"]), ("received", self._port["incoming"])):
            measured[key] = {
                "data": int(message["data"]),
                "clock": int(message["clock"]),
                "handshake": handshake_size(self._curve),
            }
        if final and len(ordered := np.sort(self._transits[: self._node["transit_count"]])):
            ranks = {"p50": len(ordered) // 2, "p99": len(ordered) * 99 // 100, "max": -1}
            measured["transit"] = {"mean": float(ordered.mean())} | {
                key: float(ordered[rank]) for key, rank in ranks.items()
            }
        return measured | ({"missed": int(self._node["missed"])} if self._real else {})

    def report(self, final: bool) -> Json:
        """The node's own records, with those of its links under `links`."""
        drained = as_bytes(self._worlds[0].drain(final)[0])
        report = drained.pop(self._role) | {"links": drained} | self._measurements(final)
        if final and self._node["ignored"] and self._node["lookahead"] and self._line.samples:
            # It may have run on beyond a divergence.
            report["ignored"] = int(self._node["history"][(self._line.samples - 1) % pacing.HISTORY])
        return report


def as_bytes(drained: Mapping[str, Drained]) -> dict[str, Json]:
    return {
        name: {key: value.tobytes() if hasattr(value, "tobytes") else value for key, value in records.items()}
        for name, records in drained.items()
    }
