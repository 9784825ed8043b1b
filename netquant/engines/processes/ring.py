"""Where one node's ticks enter the medium's process, and ticks for a node leave it."""

import select
import threading
import time
from collections.abc import Callable
from typing import Any

import zmq
import zmq.backend

from netquant.engines.processes.sockets import Socket
from netquant.engines.processes.wire import PeerError, Tick, pack_clock, unpack_tick

WAKE_MS = 100  # how often a waiting node looks whether it should stop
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
    def __init__(self, outbox: Socket, setup: dict[str, Any], stop: threading.Event) -> None:
        outbox.sndtimeo = WAKE_MS
        self._outbox, self._stop, self._clock = outbox, stop, setup["clock"]
        self.run, self.steps, self.period_ns = setup["run"], setup["steps"], setup["period_ns"]
        self.origin_ns = 0  # time zero of the run, on this host's clock
        self.payload_size = 0
        self.validate: Callable[[Tick], None] = lambda _tick: None
        self.rejected, self.last_rejection = 0, ""
        self._expected = 0

    def send(self, step: int, packets: list[list[int]], payloads: list[bytes]) -> None:
        frames = [pack_clock(self.run, step, (time.perf_counter_ns() - self.origin_ns) * 1e-9, packets), *payloads]
        while not self._stop.is_set():
            try:
                for frame in frames[:-1]:
                    _send(self._outbox, frame, _MORE)
                _send(self._outbox, frames[-1])
                return
            except zmq.Again:  # the connection is broken; if it stays so, the launcher will end the run
                continue
        raise Stopped

    def _check_turn(self, tick: Tick) -> None:
        """Under the real clock a step may come again, and a controller's on the shared one also not at all."""
        first, last = (
            self._expected - (self._clock != "virtual"),
            self.steps if self._clock == "shared" else self._expected,
        )
        if not (first <= tick.step <= last and 0 <= tick.step < self.steps):
            raise PeerError(f"step {tick.step} is out of turn; step {self._expected} is next")
        earliest, end = tick.step * self.period_ns, (tick.step + 1) * self.period_ns
        for _, time_ns in tick.packets if self._clock == "virtual" else ():
            if not earliest <= time_ns < end:
                raise PeerError("a packet's time is out of order, or outside its period")
            earliest = time_ns
        self.validate(tick)

    def accept(self, frames: list[bytes]) -> Tick | None:
        """None if it is ignored."""
        try:
            self._check_turn(tick := unpack_tick(frames, self.run, self.payload_size))
        except PeerError as error:
            self.rejected, self.last_rejection = self.rejected + 1, str(error)
            return None
        self._expected = tick.step + 1
        return tick
