"""A node's side of the control channel. A thread keeps it alive while the node compiles and runs."""

import os
import queue
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from netquant.core.errors import RunError
from netquant.core.progress import Stopwatch
from netquant.engines.processes.retransmission import Courier
from netquant.engines.processes.sockets import Socket
from netquant.engines.processes.wire import PeerError, unpack_control

BEAT_SECONDS = 0.25
_POLL_MS = 20
_PINGS = 8
_GRACE_SECONDS = 2.0  # for a stopped node to finish, before it is taken to be stuck


class Lifeline:
    def __init__(self, socket: Socket) -> None:
        self._socket, self._courier = socket, Courier()
        self._outgoing: queue.SimpleQueue[tuple[str, dict[str, Any]] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._watch = Stopwatch()
        self._timeout = self._heard_at = self._beat_at = 0.0
        self.status: Callable[[], dict[str, Any]] = lambda: {"passed": 0}
        self.news: Callable[[], dict[str, Any]] = dict  # only this class's thread calls it
        self.started, self.stop = threading.Event(), threading.Event()
        self.samples = 0  # that the plant took, once it has ended
        self.ended: set[int] = set()  # the loops whose plants have finished
        self._offset_ns = 0  # the launcher's clock minus this host's
        self.origin_ns = 0
        self.trouble: str | None = None

    def _send(self, kind: str, **fields: Any) -> None:
        self._socket.send(self._courier.pack(kind, **fields))

    def _beat(self) -> None:
        if self._watch.read() - self._beat_at > BEAT_SECONDS:
            self._beat_at = self._watch.read()
            self._send("status", **self.status(), **self.news())

    def _is_silent(self) -> bool:
        return self._watch.read() - self._heard_at > self._timeout

    def _next(self) -> dict[str, Any] | None:
        if not self._socket.poll(_POLL_MS):
            return None
        try:
            message = unpack_control(self._socket.recv_multipart())
        except PeerError as error:
            raise RunError(f"the launcher cannot be understood: {error}") from None
        in_turn, again = self._courier.accept(message)
        for frame in again:
            self._socket.send(frame)
        self._heard_at = self._watch.read()
        if in_turn and type(message.get("timeout")) is float:
            self._timeout = message["timeout"]
        return message if in_turn else None

    def _await(self, kind: str) -> dict[str, Any]:
        while not self._is_silent():
            if self._courier.peer_numbers:  # so that either side can tell what it has missed
                self._beat()
            if (message := self._next()) is None:
                continue
            if message["type"] == kind:
                return message
            if message["type"] in ("refused", "stop"):
                raise RunError(f"the launcher turned this node away: {message.get('reason', 'the run has ended')}")
        raise RunError("the launcher does not answer; check that it runs, its address, and the keys")

    def join(self, wait: float, **hello: Any) -> dict[str, Any]:
        """Say hello, estimate the launcher's clock, and return its setup message."""
        self._timeout = wait
        self._send("hello", **hello)
        setup = self._await("setup")
        round_trip, offset = min(self._ping() for _ in range(_PINGS))
        # An offset within its own uncertainty is what two processes of one host would measure.
        self._offset_ns = offset if abs(offset) > round_trip / 2 else 0
        self._thread.start()
        return setup

    def _ping(self) -> tuple[int, int]:
        before = time.perf_counter_ns()
        self._send("ping")
        theirs = self._await("pong")["now_ns"]
        after = time.perf_counter_ns()
        return after - before, theirs - (before + after) // 2

    def post(self, kind: str, **fields: Any) -> None:
        self._outgoing.put((kind, self.status() | fields))

    def _hear(self, message: dict[str, Any]) -> None:
        if message["type"] == "start":
            self.origin_ns = message["origin_ns"] - self._offset_ns
            self.started.set()
        elif message["type"] == "ended":
            self.ended.add(message["loop"])
        elif message["type"] == "stop":
            self.trouble, self.samples = message.get("reason"), message.get("samples", 0)
            self.stop.set()

    def _serve(self) -> None:
        stopped = self._watch.read()
        while True:
            while not self._outgoing.empty():
                if (posted := self._outgoing.get()) is None:
                    return self._part()
                self._send(posted[0], **posted[1])
            try:
                if (message := self._next()) is not None:
                    self._hear(message)
                if self._is_silent():
                    raise RunError("the launcher has gone silent")
            except RunError as error:
                self.trouble = str(error)
                self.stop.set()
            now = self._watch.read()
            if not self.stop.is_set():
                stopped = now
            elif now - stopped > _GRACE_SECONDS:  # the main thread is compiling, or stuck in a plug-in
                print(f"error: {self.trouble or 'the run has ended'}", file=sys.stderr, flush=True)
                os._exit(1)
            self._beat()

    def _part(self) -> None:
        """Stay until the last words have been heard. After a failure the launcher does not wait for them."""
        last = self._courier.sent
        with suppress(RunError):
            while self.trouble is None and not (self._courier.has_reached_peer(last) or self._is_silent()):
                if (message := self._next()) is not None:
                    self._hear(message)
                self._beat()

    def close(self) -> None:
        """Send what was posted."""
        if self._thread.is_alive():
            self._outgoing.put(None)
            self._thread.join()
            self._socket.linger = 0 if self._courier.peer_numbers and self.trouble is None else 1000
