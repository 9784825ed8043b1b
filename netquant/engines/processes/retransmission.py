"""Control messages that outlive a broken connection. Each is numbered, and kept until the other side has heard it."""

from collections import deque
from typing import Any

from netquant.engines.processes.wire import pack_control


class Courier:
    """One for each peer. With a peer that numbers nothing, it does nothing."""

    def __init__(self) -> None:
        self._kept: deque[tuple[int, bytes]] = deque()
        self.sent = self._heard = self._highest = 0
        self.peer_numbers: bool | None = None

    def has_reached_peer(self, serial: int) -> bool:
        return not self._kept or self._kept[0][0] > serial

    @property
    def misses_some(self) -> bool:
        return self._highest > self._heard

    def pack(self, kind: str, **fields: Any) -> bytes:
        self.sent += 1
        frame = pack_control(kind, **fields, serial=self.sent, heard=self._heard, missing=self.misses_some)
        if self.peer_numbers is not False:
            self._kept.append((self.sent, frame))
        return frame

    def accept(self, message: dict[str, Any]) -> tuple[bool, list[bytes]]:
        """Whether it is the next in turn, and the frames to send again."""
        serial, heard = message.get("serial"), message.get("heard")
        if type(serial) is not int or type(heard) is not int:
            self.peer_numbers = False
            self._kept.clear()
            return True, []
        while self._kept and self._kept[0][0] <= heard:
            self._kept.popleft()
        # What a repeated message asks for has been answered.
        again = [frame for _, frame in self._kept] if message.get("missing") and serial > self._highest else []
        in_turn, self.peer_numbers, self._highest = serial == self._heard + 1, True, max(serial, self._highest)
        self._heard += in_turn
        return in_turn, again
