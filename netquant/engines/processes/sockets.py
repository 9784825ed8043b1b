"""One process's sockets, with CURVE encryption and client authentication when there are keys."""

import secrets
import threading
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import Self

import zmq
import zmq.auth
from zmq.utils import z85

from netquant.core.errors import InputError
from netquant.engines.processes.settings import LAUNCHER, Security
from netquant.events.edges import ROLES

Socket = zmq.Socket[bytes]


def make_keys(folder: Path) -> None:
    names = (LAUNCHER, *ROLES)
    if any((folder / f"{name}.{kind}").exists() for name in names for kind in ("key", "key_secret")):
        raise InputError(f"{folder}: it already holds keys; choose another folder")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in names:
            (folder / f"{name}.key_secret").touch(mode=0o600)
            zmq.auth.create_certificates(folder, name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write keys there: {error.strerror}") from None


def read_key(folder: Path, name: str, secret: bool = False) -> bytes:
    path = folder / f"{name}.key{'_secret' if secret else ''}"
    try:
        key = zmq.auth.load_certificate(path)[int(secret)]
    except (OSError, ValueError, IndexError):
        key = None
    if key is None or len(key) != 40:
        raise InputError(f"{path}: the key is missing or damaged; copy it from the folder that `netquant keys` made")
    return key


class Sockets:
    def __init__(self, name: str, security: Security) -> None:
        self.security = security
        self._context: zmq.Context[Socket] = zmq.Context()
        self._opened: list[Socket] = []
        self._doorkeeper: threading.Thread | None = None
        self._monitors: dict[str, Socket] = {}
        self.public: dict[str, bytes] = {}
        if security.keys is not None:
            self.public = {peer: read_key(security.keys, peer) for peer in (LAUNCHER, *ROLES)}
            self._own = self.public[name], read_key(security.keys, name, secret=True)

    def _open(self, kind: int, address: str, frame_limit: int) -> Socket:
        socket = self._context.socket(kind)
        self._opened.append(socket)
        socket.linger, socket.sndhwm, socket.maxmsgsize, socket.ipv6 = 0, 0, frame_limit, "[" in address
        if self.public:
            socket.curve_publickey, socket.curve_secretkey = self._own
        return socket

    def bind(self, kind: int, address: str, clients: Collection[str], frame_limit: int) -> Socket:
        """A process binds one socket."""
        address = self.security.permit(address)
        socket = self._open(kind, address, frame_limit)
        if kind == zmq.ROUTER:
            socket.router_handover = True  # a node that connects again takes its own place
        if self.public:
            door = self._context.socket(zmq.REP)
            door.bind("inproc://zeromq.zap.01")
            allowed = {self.public[name] for name in clients}
            self._doorkeeper = threading.Thread(target=_keep_the_door, args=(door, allowed), daemon=True)
            self._doorkeeper.start()
            socket.curve_server = True
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}; choose another") from None
        return socket

    def connect(self, kind: int, address: str, server: str, frame_limit: int) -> Socket:
        address = self.security.permit(address)
        socket = self._open(kind, address, frame_limit)
        if kind == zmq.PUSH:
            socket.immediate = True  # so that being writable shows the connection is up
        else:
            socket.routing_id = secrets.token_hex(16).encode()
        if self.public:
            socket.curve_serverkey = self.public[server]
        try:
            socket.connect(address)
        except zmq.ZMQError:
            raise InputError(f"cannot connect to {address}; write it like tcp://127.0.0.1:5555") from None
        return socket

    def watch(self, socket: Socket, peer: str) -> None:
        self._monitors[peer] = socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._opened.append(self._monitors[peer])

    def broken(self) -> list[str]:
        """The watched peers whose connections broke since the last call. Only one thread may ask."""
        return [peer for peer, monitor in self._monitors.items() if monitor.poll(0) and monitor.recv_multipart()]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, _error: BaseException | None, _traceback: TracebackType | None) -> None:
        for socket in self._opened:
            socket.close()
        self._context.term()
        if self._doorkeeper is not None:
            self._doorkeeper.join()


def _keep_the_door(door: Socket, allowed: Collection[bytes]) -> None:
    """ZeroMQ's authentication protocol, RFC 27. pyzmq's own handler needs an event loop that Windows lacks."""
    with door, suppress(zmq.ContextTerminated):
        door.linger = 0
        while True:
            version, request, _domain, _address, _identity, mechanism, *credentials = door.recv_multipart()
            key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
            answer = [b"200", b"OK", key] if key in allowed else [b"400", b"unknown key", b""]
            door.send_multipart([version, request, *answer, b""])
