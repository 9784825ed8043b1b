"""A node's two sockets in the ring, and what they measure."""

import select
import threading
import time
from collections.abc import Callable
from typing import Any

import zmq
import zmq.backend

from netquant.engines.processes.sockets import Socket
from netquant.engines.processes.wire import PeerError, Tick, framed_size, handshake_size, pack_clock, unpack_tick

WAKE_MS = 100  # how often a waiting node looks whether it should stop
_MOST_TRANSITS = 50_000
_MORE, _EVENTS, _POLLIN = int(zmq.SNDMORE), int(zmq.EVENTS), int(zmq.POLLIN)
# The backend's own methods: the usual wrappers cost as much as the rest of a step.
_send: Any = zmq.backend.Socket.send
_receive: Any = zmq.backend.Socket.recv


class Stopped(Exception):
    """The launcher has ended the run."""


def read_frames(inbox: Socket) -> list[bytes] | None:
    """None if nothing comes for a while."""
    try:
        frame = _receive(inbox, 0, False)
    except zmq.Again:
        return None
    frames = [frame.bytes]
    while frame.more:
        frame = _receive(inbox, 0, False)
        frames.append(frame.bytes)
    return frames


def read_frames_within(inbox: Socket, seconds: float) -> list[bytes] | None:
    if inbox.getsockopt(_EVENTS) & _POLLIN:  # type: ignore[operator]
        return read_frames(inbox)
    if seconds > 0:  # zmq's own poll counts in whole milliseconds
        select.select([inbox.fileno()], [], [], min(seconds, WAKE_MS / 1000))
    return None


class Ring:
    def __init__(
        self, inbox: Socket, outbox: Socket, setup: dict[str, Any], curve: bool, stop: threading.Event
    ) -> None:
        inbox.rcvtimeo = outbox.sndtimeo = WAKE_MS
        self._inbox, self._outbox, self._curve, self._stop = inbox, outbox, curve, stop
        self.run, self.steps, self.period_ns = setup["run"], setup["steps"], setup["period_ns"]
        self.real = setup["clock"] == "real"
        self.any_steps = setup["clock"] == "shared"  # they may come again, or not at all
        self.origin_ns = 0  # time zero of the run, on this host's clock
        self.payload_size = 0
        self.validate: Callable[[Tick], None] = lambda _tick: None
        self.passed = 0  # steps sent on
        self.rejected, self.last_rejection = 0, ""
        self._expected = 0
        self._sent = {"data": 0, "clock": 0, "handshake": handshake_size(curve)}
        self._received = dict(self._sent)
        self._transits: list[float] = []
        self._transit_stride = self.steps // _MOST_TRANSITS + 1

    def now_ns(self) -> int:
        return time.perf_counter_ns() - self.origin_ns

    def _count(self, totals: dict[str, int], clock: bytes, payloads: list[bytes]) -> None:
        totals["clock"] += framed_size(len(clock), self._curve)
        if payloads:
            totals["data"] += len(payloads) * framed_size(len(payloads[0]), self._curve)

    def send(self, step: int, packets: list[list[int]], payloads: list[bytes]) -> None:
        clock = frame = pack_clock(self.run, step, self.now_ns() * 1e-9, packets)
        try:
            for following in payloads:
                _send(self._outbox, frame, _MORE)
                frame = following
            _send(self._outbox, frame)
        except zmq.Again:  # the connection is broken; if it stays so, the launcher will end the run
            while not self._outbox.poll(WAKE_MS, zmq.POLLOUT):
                if self._stop.is_set():
                    raise Stopped from None
            self.send(step, packets, payloads)
            return
        self.passed = step + 1
        self._count(self._sent, clock, payloads)

    def _check_turn(self, tick: Tick) -> None:
        """Under the real clock a step may come again, with packets that have fallen due since."""
        first, last = (
            (self._expected - 1, self.steps) if self.any_steps else (self._expected - self.real, self._expected)
        )
        if not (first <= tick.step <= last and 0 <= tick.step < self.steps):
            raise PeerError(f"step {tick.step} is out of turn; step {self._expected} is next")
        if not (self.real or self.any_steps):
            earliest, end = tick.step * self.period_ns, (tick.step + 1) * self.period_ns
            for _, time_ns in tick.packets:
                if not earliest <= time_ns < end:
                    raise PeerError("a packet's time is out of order, or outside its period")
                earliest = time_ns
        self.validate(tick)

    def accept(self, frames: list[bytes]) -> Tick | None:
        """None if it is ignored."""
        now = self.now_ns() * 1e-9
        try:
            tick = unpack_tick(frames, self.run, self.payload_size)
            self._check_turn(tick)
        except PeerError as error:
            self.rejected, self.last_rejection = self.rejected + 1, str(error)
            return None
        self._expected = tick.step + 1
        self._count(self._received, frames[0], tick.payloads)
        if tick.stamp is not None and tick.step % self._transit_stride == 0:
            self._transits.append(now - tick.stamp)
        return tick

    def receive(self) -> Tick:
        while not self._stop.is_set():
            if (frames := read_frames(self._inbox)) and (tick := self.accept(frames)):
                return tick
        raise Stopped

    def receive_until(self, deadline_ns: int) -> Tick | None:
        """A tick that is waiting, or that comes before the deadline."""
        while not self._stop.is_set():
            remaining = (deadline_ns - self.now_ns()) * 1e-9
            if (frames := read_frames_within(self._inbox, remaining)) and (tick := self.accept(frames)):
                return tick
            if remaining <= 0:
                return None
        raise Stopped

    def measurements(self, final: bool) -> dict[str, Any]:
        measured: dict[str, Any] = {"sent": dict(self._sent), "received": dict(self._received)}
        if final and self._transits:
            ordered = sorted(self._transits)
            ranks = {"p50": len(ordered) // 2, "p99": len(ordered) * 99 // 100, "max": -1}
            measured["transit"] = {"mean": sum(ordered) / len(ordered)} | {k: ordered[i] for k, i in ranks.items()}
        return measured
