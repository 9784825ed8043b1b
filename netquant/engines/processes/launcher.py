"""Starts the nodes, introduces them to each other, watches them, and gathers their reports."""

import pickle
import secrets
import subprocess
import time
from collections.abc import Callable, Mapping
from typing import Any

import zmq

from netquant.core.errors import RunError
from netquant.core.limits import MAX_CONTROL_MESSAGE_BYTES
from netquant.core.types import NS
from netquant.engines.oversight import Oversight
from netquant.engines.processes import gathering
from netquant.engines.processes.affinity import share_a_core
from netquant.engines.processes.lifeline import BEAT_SECONDS, Stopwatch
from netquant.engines.processes.members import Member, find_fault, spawn
from netquant.engines.processes.settings import LAUNCHER, Launch, split_address
from netquant.engines.processes.sockets import Sockets
from netquant.engines.processes.wire import PROGRAM, PeerError, pack_control, unpack_control
from netquant.events.edges import edge_from, edge_into, roles
from netquant.results.recorder import Recorder

_POLL_MS = 50
_START_LEAD_NS = 100_000_000  # for `start` to reach every node before the real clock's time zero
_PARTING_SECONDS = 1.0  # for last reports, after a failure


class Launcher:
    def __init__(
        self,
        recorder: Recorder,
        plugins: dict[str, list[str]],
        clock: str,
        timeout: float,
        launch: Launch,
        oversight: Oversight,
        objects: Mapping[str, Any],
    ) -> None:
        self._objects = objects
        self._loop, self._plugins, self._clock, self._timeout = recorder.loop, plugins, clock, timeout
        self._launch, self._recorder, self._oversight = launch, recorder, oversight
        edges = self._loop.edges
        leader = roles(edges)[0]
        self._members = {role: Member(role, edge_into(role, edges).source, role == leader) for role in roles(edges)}
        self._leader = self._members[leader]
        self._token = secrets.token_hex(16)
        self._watch, self._beat_at = Stopwatch(), 0.0
        self._phase = "joining"
        self._strays, self._last_stray = 0, ""

    def run(self) -> None:
        """Raises RunError, naming the role, if a node fails. What was recorded stays in the recorder."""
        with Sockets(LAUNCHER, self._launch.security) as sockets:
            self._socket = sockets.bind(zmq.ROUTER, self._launch.listen, self._members, MAX_CONTROL_MESSAGE_BYTES)
            self._keys = sockets.public
            reason = None
            try:
                self._spawn()
                self._conduct()
            except RunError as error:
                reason = str(error)
                raise
            finally:
                self._wind_up(reason)

    def _spawn(self) -> None:
        address, security = self._socket.getsockopt_string(zmq.LAST_ENDPOINT), self._launch.security
        arguments = {"join": address, "bind": split_address(address)[0], "token": self._token, "wait": self._timeout}
        arguments |= {"keys": security.keys and str(security.keys), "insecure": security.insecure}
        for role in self._members:
            if role not in self._launch.external:
                try:
                    process = spawn(role, arguments, self._plugins[role], self._objects)
                except (OSError, pickle.PicklingError, TypeError) as error:
                    raise RunError(f"the {role} could not be started: {error}") from None
                self._members[role].process, self._recorder.processes[role] = process, process.pid

    def _conduct(self) -> None:
        members, loop = self._members.values(), self._loop
        if not self._serve_until(lambda: all(member.identity for member in members)):
            return
        shared = {"run": 2**31 + secrets.randbits(31), "clock": self._clock, "timeout": float(self._timeout)}
        shared |= {"period_ns": loop.plant.period_ns, "steps": loop.plant.steps}
        for member in members:
            outbox = self._members[edge_from(member.role, loop.edges).target].inbox
            links = {edge.name: loop.links[edge.name].to_wire() for edge in loop.edges if edge.host == member.role}
            self._tell(member, "setup", **shared, outbox=outbox, spec=loop.nodes[member.role].to_wire(), links=links)
        self._enter("building")
        if not self._serve_until(lambda: all(member.ready for member in members)):
            return
        if self._clock == "virtual" and not self._launch.external and not any(self._plugins.values()):
            share_a_core(self._recorder.processes.values())
        origin_ns = time.perf_counter_ns() + (_START_LEAD_NS if self._clock == "real" else 0)
        for member in reversed(members):
            self._tell(member, "start", origin_ns=origin_ns)
        self._enter("running")
        if self._serve_until(lambda: self._leader.finished):
            self._stop(None)
            self._serve_until(lambda: all(member.finished for member in members))

    def _enter(self, phase: str) -> None:
        self._phase = phase
        for member in self._members.values():
            member.heard_at = member.moved_at = self._watch.read()

    def _stop(self, reason: str | None) -> None:
        self._enter("stopping")
        for member in self._members.values():
            self._tell(member, "stop", **({"reason": reason} if reason else {}))

    def _serve_until(self, condition: Callable[[], bool]) -> bool:
        """False if the user has stopped the run."""
        pause = self._loop.plant.period_ns / NS if self._clock == "real" else 0.0
        while not condition():
            if self._oversight.stopping:
                return False
            self._listen()
            now = self._watch.read()
            fault = find_fault(self._members, now, self._phase, self._launch.wait, self._timeout, pause)
            if self._phase == "stopping" and not fault:
                late = [m for m in self._members.values() if not m.finished and now - m.moved_at > self._timeout]
                fault = (late[0], "did not stop when asked") if late else None
            if fault:
                fault[0].finished = True
                stray = f" (a peer was refused: {self._last_stray})" if self._strays else ""
                raise RunError(f"the {fault[0].role} {fault[1]}{stray}")
            if now - self._beat_at > BEAT_SECONDS:
                self._beat_at = now
                for member in self._members.values():
                    self._tell(member, "alive", timeout=float(self._timeout))
                if self._phase == "running":
                    self._oversight.progress(self._leader.passed, self._loop.plant.steps)
        return True

    def _tell(self, member: Member, kind: str, **fields: Any) -> None:
        if member.identity is not None:
            self._socket.send_multipart([member.identity, pack_control(kind, **fields)])

    def _listen(self) -> None:
        if not self._socket.poll(_POLL_MS):
            return
        sender, *frames = self._socket.recv_multipart(copy=False)
        member = next((member for member in self._members.values() if member.identity == sender.bytes), None)
        try:
            message = unpack_control([frame.bytes for frame in frames])
            if member is None:
                self._admit(sender.bytes, message, str(frames[0].get("User-Id")) if self._keys else None)
            else:
                self._hear(member, message)
        except PeerError as error:
            if member is not None:
                member.finished = True
                raise RunError(f"the {member.role} broke the protocol: {error}") from None
            self._strays, self._last_stray = self._strays + 1, str(error)
            self._socket.send_multipart([sender.bytes, pack_control("refused", reason=str(error))])

    def _admit(self, identity: bytes, message: dict[str, Any], key: str | None) -> None:
        member = self._members.get(message["role"]) if message["type"] == "hello" else None
        if member is None:
            raise PeerError(f"a node must first say hello as one of {', '.join(self._members)}")
        if member.identity is not None or (member.process is not None and message.get("token") != self._token):
            raise PeerError(f"this run has its {member.role}; to bring your own, use --external {member.role}")
        if key is not None and key != self._keys[member.role].decode():
            raise PeerError(f"the key is not the {member.role}'s")
        member.identity, member.inbox = identity, message["inbox"]
        self._recorder.processes[member.role] = message["pid"]
        abilities = message.get("abilities")
        if message.get("program") != PROGRAM:
            self._recorder.foreign_nodes.append(member.role)
        for needed in self._loop.nodes[member.role].abilities:
            if not isinstance(abilities, list) or needed not in abilities:
                raise RunError(
                    f'the {member.role} that joined does not have the ability "{needed}", which this scenario '
                    "needs; use `netquant node` of this version, or see docs/protocol.md"
                )

    def _hear(self, member: Member, message: dict[str, Any]) -> None:
        kind, member.heard_at = message["type"], self._watch.read()
        if "report" in message:
            gathering.record(member.role, message["report"], self._recorder)
        if type(message.get("rejected")) is int:
            member.rejected, member.why = message["rejected"], str(message.get("why"))
        if kind == "ping":
            self._tell(member, "pong", now_ns=time.perf_counter_ns())
        elif kind == "status":
            if message["passed"] != member.passed:
                member.passed, member.moved_at = message["passed"], member.heard_at
        elif kind == "ready" and self._phase in ("building", "stopping"):
            member.ready = True
        elif kind == "done" and (self._phase == "stopping" or (member.leads and self._phase == "running")):
            member.finished = True
        elif kind == "error":
            member.finished = True
            raise RunError(f"the {member.role} failed: {message['reason']}")
        else:
            raise PeerError(f"{kind} is out of turn")

    def _wind_up(self, reason: str | None) -> None:
        members, began = self._members.values(), self._phase in ("running", "stopping")
        try:
            self._stop(reason)
            deadline = self._watch.read() + _PARTING_SECONDS
            while began and self._watch.read() < deadline and not all(member.finished for member in members):
                try:
                    self._listen()
                except RunError:  # only the first failure is the cause
                    continue
            self._socket.linger = 200 if self._launch.external else 0
        finally:
            for process in (member.process for member in members if member.process is not None):
                try:
                    process.wait(1.0 if began and reason is None else 0)
                except subprocess.TimeoutExpired:
                    process.kill()
                    process.wait()
        notes = self._recorder.notes
        notes += [
            f"The {m.role} ignored {m.rejected} messages; the last because {m.why}." for m in members if m.rejected
        ]
        if self._strays:
            notes.append(f"The launcher refused {self._strays} messages; the last because {self._last_stray}.")
