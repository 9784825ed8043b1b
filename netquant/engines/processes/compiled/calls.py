"""The few C functions that a node's kernels call, by address: libzmq's own, and `select`.

Where they cannot be found, as on Windows, Python functions with the same arguments stand in for them.
"""

import ctypes
import os
import select
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zmq

from netquant.core.types import Json
from netquant.engines.processes.sockets import Socket
from netquant.jit.records import ADDRESS, layout

# `clock` gives the microseconds since `watch` was started.
CALLS = layout(**dict.fromkeys(("receive", "send", "option", "select", "clock", "watch", "inbox", "outbox"), ADDRESS))
DESCRIPTORS = 1024  # that `select` can take

_SUBSTITUTE = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 5)  # as `call_int` calls it


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _native(inbox: Socket, outbox: Socket) -> Json:
    from zmq.backend.cython import _zmq

    library, system = ctypes.CDLL(_zmq.__file__), ctypes.CDLL(None)
    library.zmq_stopwatch_start.restype = ctypes.c_void_p
    names = {
        "receive": "zmq_recv",
        "send": "zmq_send",
        "option": "zmq_getsockopt",
        "clock": "zmq_stopwatch_intermediate",
    }
    found = {key: _address(getattr(library, name)) for key, name in names.items()} | {"select": _address(system.select)}
    return found | {"watch": library.zmq_stopwatch_start(), "inbox": inbox.underlying, "outbox": outbox.underlying}


class Calls:
    """`fields` fill a record of CALLS."""

    def __init__(self, inbox: Socket, outbox: Socket) -> None:
        self._inbox, self._outbox, self._began_ns = inbox, outbox, time.perf_counter_ns()
        self._substitutes: list[Any] = []
        self.interruption: BaseException | None = None
        self.fields: Json = {}
        if not os.environ.get("NETQUANT_PUBLIC_ZMQ") and inbox.fileno() < DESCRIPTORS:
            with suppress(ImportError, OSError, AttributeError, TypeError):
                self.fields = _native(inbox, outbox)
        if not self.fields:
            functions = {key: getattr(self, f"_{key}") for key in ("receive", "send", "option", "select", "clock")}
            self.fields = {key: self._substitute(function) for key, function in functions.items()}

    def started_ns(self) -> int:
        """When `watch` was, by this process's own clock."""
        read = _SUBSTITUTE(self.fields["clock"])
        return min(
            -1000 * int(read(self.fields.get("watch", 0), 0, 0, 0, 0)) + time.perf_counter_ns() for _ in range(8)
        )

    def _substitute(self, function: Callable[..., int]) -> int:
        def guarded(*arguments: int) -> int:
            try:
                return function(*arguments)
            except zmq.Again:
                return -1
            except BaseException as error:  # none can cross a C call
                self.interruption = error
                return -1

        self._substitutes.append(_SUBSTITUTE(guarded))
        return _address(self._substitutes[-1])

    def _receive(self, _socket: int, target: int, room: int, flags: int, _unused: int) -> int:
        frame = self._inbox.recv(flags)
        ctypes.memmove(target, frame, min(len(frame), room))
        return len(frame)

    def _send(self, _socket: int, source: int, size: int, flags: int, _unused: int) -> int:
        self._outbox.send(ctypes.string_at(source, size), flags)
        return size

    def _option(self, _socket: int, option: int, target: int, _size: int, _unused: int) -> int:
        ctypes.c_int32.from_address(target).value = int(self._inbox.getsockopt(option))
        return 0

    def _select(self, _count: int, _readable: int, _writable: int, _failed: int, timeout: int) -> int:
        return len(
            select.select([self._inbox.fileno()], [], [], ctypes.c_int64.from_address(timeout + 8).value / 1e6)[0]
        )

    def _clock(self, *_unused: int) -> int:
        return (time.perf_counter_ns() - self._began_ns) // 1000
