"""Lets control messages outlive a broken connection: each is numbered, and kept until the peer has acknowledged it."""

from collections import deque
from collections.abc import Callable
from typing import Any

from netquant.core.types import Json
from netquant.engines.processes.protocol import pack_control


class Retransmitter:
    """One end of a connection, which works by go-back-N. With a peer that numbers nothing, it keeps nothing."""

    def __init__(self) -> None:
        self._unacknowledged: deque[tuple[int, bytes]] = deque()  # serials, with their frames
        self.last_sent = self._last_in_turn = self._highest_seen = 0
        self.peer_numbers: bool | None = None  # whether the peer numbers its messages, once one has come

    def has_delivered(self, serial: int) -> bool:
        """Return whether the peer has acknowledged every message up to this one."""
        return not self._unacknowledged or self._unacknowledged[0][0] > serial

    def pack(self, kind: str, **fields: Any) -> bytes:
        """Return the frame of the next message, which also says what has come from the peer."""
        self.last_sent += 1
        missing = self._highest_seen > self._last_in_turn
        frame = pack_control(kind, **fields, serial=self.last_sent, heard=self._last_in_turn, missing=missing)
        if self.peer_numbers is not False:
            self._unacknowledged.append((self.last_sent, frame))
        return frame

    def accept(self, message: Json, send: Callable[[bytes], object]) -> bool:
        """Return whether a message is the next in turn. If the peer has missed any of ours, `send` them again."""
        serial, heard = message.get("serial"), message.get("heard")
        if type(serial) is not int or type(heard) is not int:
            self.peer_numbers = False
            self._unacknowledged.clear()
            return True
        while self._unacknowledged and self._unacknowledged[0][0] <= heard:
            self._unacknowledged.popleft()
        if message.get("missing") and serial > self._highest_seen:  # A repeated message was answered the first time.
            for _, frame in self._unacknowledged:
                send(frame)
        self.peer_numbers, self._highest_seen = True, max(serial, self._highest_seen)
        if serial != self._last_in_turn + 1:
            return False
        self._last_in_turn = serial
        return True
