"""Starts the nodes, introduces them to each other, watches them, and gathers their reports."""

import os
import pickle
import secrets
import subprocess
import time
from collections.abc import Callable, Mapping
from typing import Any

import zmq

from netquant.core.errors import RunError
from netquant.core.progress import Progress, Stopwatch
from netquant.core.size_limits import MAX_CONTROL_MESSAGE_BYTES
from netquant.core.types import NS
from netquant.engines.processes import gathering
from netquant.engines.processes.affinity import share_a_core
from netquant.engines.processes.faults import Patience, find_fault
from netquant.engines.processes.heartbeat import BEAT_SECONDS
from netquant.engines.processes.introductions import abilities_needed, reads_the_step, setups
from netquant.engines.processes.members import Member, name_of, spawn
from netquant.engines.processes.settings import LAUNCHER, Launch, split_address
from netquant.engines.processes.sockets import Sockets
from netquant.engines.processes.wire import PROGRAM, PeerError, pack_control, unpack_control
from netquant.events.edges import MEDIUM, ROLES
from netquant.results.recorder import Recorder

_POLL_MS = 50
_START_LEAD_NS = 100_000_000  # for `start` to reach every node before the real clock's time zero
_MEANWHILE_SECONDS = 600.0
_PARTING_SECONDS = 1.0  # for last reports, after a failure


class Launcher:
    def __init__(
        self,
        recorders: Mapping[str, Recorder],
        plugins: Mapping[str, Mapping[str, list[str]]],
        clock: str,
        timeout: float,
        launch: Launch,
        progress: Progress,
        objects: Mapping[str, Any],
    ) -> None:
        """`recorders` and `plugins` are by loop, and the latter then by role."""
        self._recorders, self._clock, self._timeout, self._objects = recorders, clock, float(timeout), objects
        self._launch, self._progress = launch, progress
        members = [Member(role, loop, plugins[loop][role]) for loop in recorders for role in ROLES]
        if any(recorder.loop.media for recorder in recorders.values()):
            members.append(Member(MEDIUM, plugins=sorted({path for own in plugins.values() for path in own[MEDIUM]})))
        self._members = {member.name: member for member in members}
        self._joined: dict[bytes, Member] = {}
        self._token = secrets.token_hex(16)
        self._watch, self._beat_at = Stopwatch(), 0.0
        self._phase = "joining"
        self._strays, self._last_stray = 0, ""

    @property
    def _patience(self) -> Patience:
        """Many processes that start or end at once are each slow to."""
        crowd, periods = len(self._recorders), (own.loop.plant.period_ns for own in self._recorders.values())
        silence = self._timeout * (1 if self._phase == "running" else crowd)
        return Patience(self._launch.wait * crowd, silence, max(periods) / NS if self._clock == "real" else 0.0)

    def _recorders_of(self, member: Member) -> list[Recorder]:
        return list(self._recorders.values()) if member.role == MEDIUM else [self._recorders[member.loop]]

    def run(self, meanwhile: Callable[[], None], under_way: Callable[[], None]) -> None:
        """Raises RunError, naming the role, if a node fails. What was recorded stays in the recorders.

        `meanwhile` is called while the nodes start, and `under_way` when their first step is due.
        """
        with Sockets(LAUNCHER, self._launch.security) as sockets:
            self._socket = sockets.bind(zmq.ROUTER, self._launch.listen, (*ROLES, LAUNCHER), MAX_CONTROL_MESSAGE_BYTES)
            self._keys = sockets.public
            reason = None
            try:
                self._spawn()
                meanwhile()
                self._conduct(under_way)
            except RunError as error:
                reason = str(error)
                raise
            finally:
                self._wind_up(reason)

    def _spawn(self) -> None:
        address, security = self._socket.getsockopt_string(zmq.LAST_ENDPOINT), self._launch.security
        arguments: dict[str, Any] = {"join": address, "bind": split_address(address)[0], "token": self._token}
        arguments |= {"keys": security.keys and str(security.keys), "insecure": security.insecure}
        arguments |= {"wait": _MEANWHILE_SECONDS, "clock": self._clock, "parent": os.getpid()}
        for member in self._members.values():
            if not {member.role, member.name} & set(self._launch.external):
                try:
                    member.process = spawn(member.name, arguments, member.plugins, self._objects)
                except (OSError, pickle.PicklingError, TypeError) as error:
                    raise RunError(f"the {member.title} could not be started: {error}") from None
                for recorder in self._recorders_of(member):
                    recorder.processes[member.role] = member.process.pid

    def _conduct(self, under_way: Callable[[], None]) -> None:
        members, loops = self._members.values(), {name: own.loop for name, own in self._recorders.items()}
        if not self._serve_until(lambda: all(member.identity for member in members)):
            return
        for name, setup in setups(loops, self._members, self._clock).items():
            self._tell(self._members[name], "setup", **setup, timeout=self._patience.for_silence)
        self._enter("building")
        if not self._serve_until(lambda: all(member.ready for member in members)):
            return
        in_turn = self._clock == "virtual" and (len(loops) == 1 or MEDIUM in self._members)
        if in_turn and not self._launch.external and not any(member.plugins for member in members):
            share_a_core(member.process.pid for member in members if member.process is not None)
        origin_ns = time.perf_counter_ns() + (_START_LEAD_NS if self._clock == "real" else 0)
        for member in reversed(members):
            self._tell(member, "start", origin_ns=origin_ns)
        self._enter("running")
        under_way()
        if self._serve_until(lambda: all(member.finished for member in members if member.ends_itself)):
            self._stop(None)
            self._serve_until(lambda: all(member.finished for member in members))

    def _enter(self, phase: str) -> None:
        self._phase = phase
        for member in self._members.values():
            member.heard_at = member.moved_at = self._watch.read()

    def _stop(self, reason: str | None) -> None:
        self._enter("stopping")
        for member in self._members.values():
            plant = self._members.get(name_of(member.loop, ROLES[0]))
            samples = {"samples": plant.passed} if plant is not None and plant.finished else {}
            self._tell(member, "stop", **({"reason": reason} if reason else samples))

    def _serve_until(self, condition: Callable[[], bool]) -> bool:
        """False if the user has stopped the run."""
        patience = self._patience
        while not condition():
            if self._progress.stopping:
                return False
            self._listen()
            now = self._watch.read()
            if fault := find_fault(self._members, now, self._phase, patience):
                fault[0].finished = True
                stray = f" (a peer was refused: {self._last_stray})" if self._strays else ""
                raise RunError(f"the {fault[0].title} {fault[1]}{stray}")
            if now - self._beat_at > BEAT_SECONDS:
                self._beat_at = now
                for member in (member for member in self._members.values() if not member.finished):
                    self._tell(member, "alive", timeout=patience.for_silence)
                if self._phase == "running":
                    passed = sum(member.passed for member in self._members.values() if member.leads)
                    self._progress.report(passed, sum(own.loop.plant.steps for own in self._recorders.values()))
        return True

    def _tell(self, member: Member, kind: str, **fields: Any) -> None:
        if member.identity is not None:
            self._socket.send_multipart([member.identity, member.courier.pack(kind, **fields)])

    def _listen(self) -> None:
        if not self._socket.poll(_POLL_MS):
            return
        sender, *frames = self._socket.recv_multipart(copy=False)
        member = self._joined.get(sender.bytes)
        try:
            message = unpack_control([frame.bytes for frame in frames])
            if member is None:
                self._admit(sender.bytes, message, str(frames[0].get("User-Id")) if self._keys else None)
                return
            member.heard_at, (in_turn, again) = self._watch.read(), member.courier.accept(message)
            for frame in again:
                self._socket.send_multipart([sender.bytes, frame])
            try:
                if in_turn and not (member.finished and message["type"] == "status" and "report" not in message):
                    self._hear(member, message)
            finally:
                if member.finished and member.courier.peer_numbers:  # it stays until it knows that it was heard
                    self._tell(member, "alive", timeout=self._timeout)
        except PeerError as error:
            if member is not None:
                member.finished = True
                raise RunError(f"the {member.title} broke the protocol: {error}") from None
            self._strays, self._last_stray = self._strays + 1, str(error)
            self._socket.send_multipart([sender.bytes, pack_control("refused", reason=str(error))])

    def _place_for(self, message: dict[str, Any]) -> Member:
        """A node that names no loop takes the first free place of its role."""
        asked = message["role"] if message["type"] == "hello" else None
        if not (fitting := [member for member in self._members.values() if asked in (member.name, member.role)]):
            raise PeerError(f"a node must first say hello as one of {', '.join(self._members):.200}")
        for member in fitting:
            if member.identity is None and (member.process is None or message.get("token") == self._token):
                return member
        raise PeerError(f"this run has its {asked}; to bring your own, use --external {asked}")

    def _admit(self, identity: bytes, message: dict[str, Any], key: str | None) -> None:
        member = self._place_for(message)
        if key is not None and key != self._keys.get(member.role, self._keys[LAUNCHER]).decode():
            raise PeerError(f"the key is not the {member.role}'s")
        member.identity, member.inbox, self._joined[identity] = identity, message["inbox"], member
        member.courier.accept(message)
        for recorder in self._recorders_of(member):
            recorder.processes[member.role] = message["pid"]
            recorder.foreign_nodes += [member.role] * (message.get("program") != PROGRAM)
        member.abilities = own if isinstance(own := message.get("abilities"), list) else []
        for needed in abilities_needed(recorder.loop, member.role, self._clock) if member.role != MEDIUM else ():
            if needed not in member.abilities:
                raise RunError(
                    f'the {member.title} that joined does not have the ability "{needed}", which this scenario '
                    "needs; use `netquant node` of this version, or see docs/protocol.md"
                )
        if member.role == "controller" and reads_the_step(recorder.loop, member):
            recorder.notes.append(
                f'The {member.title} that joined lacks the ability "dating", so it may tell round robin\'s values '
                "apart by the sample's step, which no link carried; see docs/protocol.md."
            )

    def _hear(self, member: Member, message: dict[str, Any]) -> None:
        kind = message["type"]
        if "report" in message and member.role == MEDIUM:
            gathering.record_media(message["report"], self._recorders.values())
        elif "report" in message:
            gathering.record(member.role, message["report"], self._recorders[member.loop])
        if type(message.get("rejected")) is int:
            member.rejected, member.why = message["rejected"], str(message.get("why"))
        if kind == "ping":
            self._tell(member, "pong", now_ns=time.perf_counter_ns())
        elif kind == "status":
            member.note(message)
        elif kind == "ready" and self._phase in ("building", "stopping"):
            member.ready = True
        elif kind == "done" and (self._phase == "stopping" or (member.ends_itself and self._phase == "running")):
            member.finished = True
            if member.leads and MEDIUM in self._members:
                self._tell(self._members[MEDIUM], "ended", loop=list(self._recorders).index(member.loop))
        elif kind == "error":
            member.finished = True
            raise RunError(f"the {member.title} failed: {message['reason']}")
        else:
            raise PeerError(f"{kind} is out of turn")

    def _wind_up(self, reason: str | None) -> None:
        members, began = self._members.values(), self._phase in ("running", "stopping")
        try:
            self._stop(reason)
            deadline = self._watch.read() + _PARTING_SECONDS + len(members) / 50
            while began and self._watch.read() < deadline and not all(member.finished for member in members):
                try:
                    self._listen()
                except RunError:  # only the first failure is the cause
                    continue
            self._socket.linger = 200 if self._launch.external else 0
        finally:
            deadline = time.monotonic() + (_PARTING_SECONDS if began and reason is None else 0)
            for process in (member.process for member in members if member.process is not None):
                try:
                    process.wait(max(deadline - time.monotonic(), 0))
                except subprocess.TimeoutExpired:
                    process.kill()
                    process.wait()
        for member in (member for member in members if member.rejected):
            note = f"The {member.title} ignored {member.rejected} messages; the last because {member.why}."
            self._recorders_of(member)[0].notes.append(note)
        if self._strays:
            note = f"The launcher refused {self._strays} messages; the last because {self._last_stray}."
            next(iter(self._recorders.values())).notes.append(note)
