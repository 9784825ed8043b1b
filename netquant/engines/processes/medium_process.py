"""The medium's process. It simulates every link and medium, so each loop's ring passes through it twice.

It gives a node only what was delivered to that node. Under the virtual clock it keeps the one agenda of all
links, and stops wherever the inline engine would call a node, to ask that node.
"""

import heapq
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from netquant.core.types import NS, Json
from netquant.engines.processes.heartbeat import Lifeline
from netquant.engines.processes.node_runtime import as_bytes
from netquant.engines.processes.ring import WAKE_MS, Ring, Stopped, read_frames, read_frames_within
from netquant.engines.processes.sockets import Socket
from netquant.engines.processes.wire import PeerError, Tick, run_of
from netquant.sim.link import LinkSpec
from netquant.sim.mailboxes import Inbox
from netquant.sim.medium import MediumSpec
from netquant.sim.simulation import LoopPart, Simulation, rank_of

_SAMPLE, _TIMER = rank_of("plant"), rank_of("controller")


@dataclass
class _Port:
    """Ticks come in from one node, go through a link, and then go on by the other port of the loop."""

    loop: int
    link: str
    source: str
    ring: Ring  # it reads this port's ticks, and writes to the plant or to the controller under the same run
    waiting: list[Tick] = field(default_factory=list)


def admit(inbox: Inbox, tick: Tick) -> None:
    """Its packets come at the times that it states."""
    for (step, time_ns), payload in zip(tick.packets, tick.payloads, strict=True):
        inbox.put(step, time_ns, time_ns, payload)


def admit_at(inbox: Inbox, tick: Tick, now_ns: int) -> None:
    """Its packets come now, and were sent when it was."""
    for (step, time_ns), payload in zip(tick.packets, tick.payloads, strict=True):
        sent_ns = time_ns if tick.stamp is None else round(tick.stamp * NS)
        inbox.put(step, max(0, min(sent_ns, now_ns)), now_ns, payload)


class Hub:
    def __init__(
        self, setup: Json, classes: Mapping[str, type], inbox: Socket, outboxes: Mapping[str, Socket], line: Lifeline
    ) -> None:
        self._loops, self._inbox, self._line = setup["spec"]["loops"], inbox, line
        inbox.rcvtimeo = WAKE_MS
        links = [{name: LinkSpec.from_wire(link) for name, link in loop["links"].items()} for loop in self._loops]
        media = {name: MediumSpec.from_wire(medium) for name, medium in setup["spec"]["media"].items()}
        self._simulation, self._real = (
            Simulation([LoopPart({}, own) for own in links], media, classes),
            setup["clock"] == "real",
        )
        self._ports: list[tuple[_Port, _Port]] = []
        for number, loop in enumerate(self._loops):
            up, down = (
                _Port(
                    number, link, loop[source]["name"], Ring(outboxes[loop[peer]["name"]], loop | loop[peer], line.stop)
                )
                for link, source, peer in (("uplink", "encoder", "plant"), ("downlink", "controller", "controller"))
            )
            up.ring.payload_size, down.ring.payload_size = (
                self._simulation.inboxes[number, own.link].size for own in (up, down)
            )
            self._ports.append((up, down))
            if not self._real:
                down.ring.validate = self._check_answer
                if not loop["timer_ns"]:
                    self._simulation.outboxes[number, "uplink"].pause_at_each_packet()
        self._by_run = {port.ring.run: port for ports in self._ports for port in ports}
        self._live = set(range(len(self._loops)))
        self._asked = (0, 0)  # the step and the time that a controller is to answer for
        self._awaited: tuple[str, int] | None = None
        self._moves = self._strays = 0

    def status(self) -> Json:
        rings = [port.ring for port in self._by_run.values()]
        why = next((ring.last_rejection for ring in rings if ring.rejected), "a message is from another run")
        rejected = self._strays + sum(ring.rejected for ring in rings)
        return {"passed": self._moves, "awaits": self._awaited, "rejected": rejected, "why": why}

    def report(self, final: bool) -> Json:
        links = [as_bytes(drained) for drained in self._simulation.drain(final)]
        return {"loops": links, "media": as_bytes(self._simulation.drain_media(final))}

    def run(self, pulse: Callable[[], None]) -> None:
        for port in self._by_run.values():
            port.ring.origin_ns = self._line.origin_ns
        self._keep_pace(pulse) if self._real else self._take_turns(pulse)

    def _check_answer(self, tick: Tick) -> None:
        step, now_ns = self._asked
        if tick.step != step or any(time_ns != now_ns for _, time_ns in tick.packets):
            raise PeerError("an answer is not for the step and the time that were asked")

    def _sort(self, frames: list[bytes] | None) -> _Port | None:
        """The port that has got a tick."""
        if self._line.stop.is_set():
            raise Stopped
        if not frames:
            return None
        try:
            port = self._by_run[run_of(frames)]
        except (PeerError, KeyError):
            self._strays += 1
            return None
        if (tick := port.ring.accept(frames)) is None:
            return None
        port.waiting.append(tick)
        self._moves += 1
        return port

    def _pass_on(self, loop: int, link: str, step: int, even_if_empty: bool = True) -> None:
        packets, payloads = self._simulation.outboxes[loop, link].take()
        if packets or even_if_empty:
            self._ports[loop][link == "uplink"].ring.send(step, packets, payloads)

    def _end(self, loop: int) -> None:
        self._live.discard(loop)
        self._simulation.end_loop(loop)

    def _await(self, port: _Port, step: int) -> Tick | None:
        """None if it waits for a sample, and the plant has diverged instead."""
        self._awaited = port.source, step
        while not (port.waiting or (port.link == "uplink" and port.loop in self._line.ended)):
            self._sort(read_frames(self._inbox))
        self._awaited = None
        return port.waiting.pop(0) if port.waiting else None

    def _ask_controller(self, loop: int, now_ns: int) -> Tick:
        step = min(now_ns // self._loops[loop]["period_ns"], self._loops[loop]["steps"] - 1)
        self._asked = step, now_ns
        self._pass_on(loop, "uplink", step)
        answer = self._await(self._ports[loop][1], step)
        assert answer is not None
        return answer

    def _sample(self, loop: int, step: int, timer_ns: int) -> None:
        if step:
            self._pass_on(loop, "downlink", step - 1)
        if step < self._loops[loop]["steps"] and (tick := self._await(self._ports[loop][0], step)):
            admit(self._simulation.inboxes[loop, "uplink"], tick)
            return
        if self._loops[loop]["timer_ns"]:  # it must still count what has come since its timer last went off
            self._ask_controller(loop, timer_ns)
        self._end(loop)

    def _take_turns(self, pulse: Callable[[], None]) -> None:
        simulation, timers_ns = self._simulation, [0] * len(self._loops)
        turns = [(0, _SAMPLE, loop) for loop in self._live]
        turns += [(0, _TIMER, loop) for loop in self._live if self._loops[loop]["timer_ns"]]
        while self._live:
            now_ns, rank, loop = heapq.heappop(turns)
            if loop not in self._live:
                continue
            while (reached := simulation.advance_to_turn(now_ns, rank)) is not None:
                answer = self._ask_controller(reached, simulation.outboxes[reached, "uplink"].latest_ns())
                admit(simulation.inboxes[reached, "downlink"], answer)
            if rank == _SAMPLE:
                self._sample(loop, now_ns // self._loops[loop]["period_ns"], timers_ns[loop])
                heapq.heappush(turns, (now_ns + self._loops[loop]["period_ns"], rank, loop))
            else:
                admit(simulation.inboxes[loop, "downlink"], self._ask_controller(loop, now_ns))
                timers_ns[loop] += self._loops[loop]["timer_ns"]
                heapq.heappush(turns, (timers_ns[loop], rank, loop))
            pulse()

    def _keep_pace(self, pulse: Callable[[], None]) -> None:
        """Pass each step on at once, and each packet when it falls due."""
        simulation, steps, port = self._simulation, dict.fromkeys(self._by_run, 0), None
        ends_ns = [loop["steps"] * loop["period_ns"] for loop in self._loops]
        while self._live:
            now_ns = max(time.perf_counter_ns() - self._line.origin_ns, 0)
            if port is not None:
                tick = port.waiting.pop()
                steps[port.ring.run], sampled_ns = tick.step, tick.step * port.ring.period_ns
                if port.link == "uplink":  # its latency counts from the sample
                    tick.stamp, now_ns = sampled_ns / NS, max(now_ns, sampled_ns)
                admit_at(simulation.inboxes[port.loop, port.link], tick, now_ns)
            simulation.set_present(now_ns)
            simulation.advance(min(now_ns + 1, *(ends_ns[loop] for loop in self._live)))
            for loop in list(self._live):
                for own in self._ports[loop]:
                    self._pass_on(loop, own.link, steps[own.ring.run], even_if_empty=own is port)
                if now_ns >= ends_ns[loop] or loop in self._line.ended:
                    self._end(loop)
            pulse()
            due_ns = min([simulation.next_ns or max(ends_ns), *(ends_ns[loop] for loop in self._live)])
            port = self._sort(
                read_frames_within(self._inbox, (due_ns + self._line.origin_ns - time.perf_counter_ns()) / NS)
            )
