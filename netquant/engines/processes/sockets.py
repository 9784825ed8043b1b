"""One process's sockets, with CURVE encryption and client authentication when there are keys."""

import secrets
import threading
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Self

import zmq
import zmq.auth
from zmq.utils import z85

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_CONTROL_MESSAGE_BYTES, MAX_RING_FRAME_BYTES
from netquant.engines.processes.settings import LAUNCHER, Security, key_name, role_of
from netquant.events.edges import ROLES

Socket = zmq.Socket[bytes]

WAKE_MS = 100  # A process waits on its ring for at most this long before it looks whether it should stop.
_KEY_NAMES = (LAUNCHER, *ROLES)
_KEY_CHARACTERS = 40  # A key is 32 bytes in the Z85 encoding.


def make_keys(folder: Path) -> None:
    """Write a key pair for the launcher and for each role into a folder that holds none yet."""
    if any((folder / f"{name}.{suffix}").exists() for name in _KEY_NAMES for suffix in ("key", "key_secret")):
        raise InputError(f"{folder}: it already holds keys; choose another folder")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in _KEY_NAMES:
            (folder / f"{name}.key_secret").touch(mode=0o600)
            zmq.auth.create_certificates(folder, name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write keys there: {error.strerror}") from None


def _read_key(path: Path) -> bytes:
    """Return the public key in a *.key file, or the secret one in a *.key_secret file."""
    with suppress(OSError, ValueError, IndexError):
        public, secret = zmq.auth.load_certificate(path)
        key = public if path.suffix == ".key" else secret
        if key is not None and len(key) == _KEY_CHARACTERS:
            return key
    raise InputError(f"{path}: the key is missing or damaged; copy it from the folder that `netquant keys` made")


def _authenticate_clients(handler: Socket, allowed_keys: Collection[bytes]) -> None:
    """Answer ZeroMQ's authentication requests (RFC 27). pyzmq's own handler needs an event loop that Windows lacks."""
    with handler, suppress(zmq.ContextTerminated):
        handler.linger = 0
        while True:
            version, request, _domain, _address, _identity, mechanism, *credentials = handler.recv_multipart()
            key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
            answer = [b"200", b"OK", key] if key in allowed_keys else [b"400", b"unknown key", b""]
            handler.send_multipart([version, request, *answer, b""])


class Sockets:
    """A context manager that opens the sockets of the launcher or of a role, and closes them all at its end.

    `inbox` is the one socket that the process binds, and `outboxes` holds those that it sends ticks on, by peer.
    """

    inbox: Socket

    def __init__(self, role: str, security: Security) -> None:
        self._key_name, self._security = key_name(role), security
        self.outboxes: dict[str, Socket] = {}
        self._context: zmq.Context[Socket] = zmq.Context()
        self._opened: list[Socket] = []
        self._authenticator: threading.Thread | None = None
        self._monitors: dict[str, Socket] = {}
        self.public_keys: dict[str, bytes] = {}
        if security.keys is not None:
            self.public_keys = {peer: _read_key(security.keys / f"{peer}.key") for peer in _KEY_NAMES}
            self._secret_key = _read_key(security.keys / f"{self._key_name}.key_secret")

    def _open(self, kind: int, address: str) -> Socket:
        socket = self._context.socket(kind)
        self._opened.append(socket)
        socket.linger, socket.sndhwm, socket.maxmsgsize, socket.ipv6 = 0, 0, MAX_CONTROL_MESSAGE_BYTES, "[" in address
        if kind in (zmq.PUSH, zmq.PULL):  # These carry ticks.
            socket.maxmsgsize, socket.sndtimeo, socket.rcvtimeo = MAX_RING_FRAME_BYTES, WAKE_MS, WAKE_MS
        if self.public_keys:
            socket.curve_publickey, socket.curve_secretkey = self.public_keys[self._key_name], self._secret_key
        return socket

    def bind(self, kind: int, address: str, clients: Collection[str]) -> str:
        """Open the inbox, and return its address. With keys, it admits only the roles in `clients`."""
        address = self._security.permit(address)
        self.inbox = socket = self._open(kind, address)
        if kind == zmq.ROUTER:
            socket.router_handover = True  # A node that connects again takes its own place.
        if self.public_keys:
            handler, allowed = self._context.socket(zmq.REP), {self.public_keys[key_name(role)] for role in clients}
            handler.bind("inproc://zeromq.zap.01")
            self._authenticator = threading.Thread(target=_authenticate_clients, args=(handler, allowed), daemon=True)
            self._authenticator.start()
            socket.curve_server = True
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}; choose another") from None
        return socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def connect(self, kind: int, address: str, peer: str) -> Socket:
        """Return a socket that connects to the process called `peer`, which must hold its key if there are keys."""
        address = self._security.permit(address)
        socket = self._open(kind, address)
        if kind == zmq.PUSH:
            self.outboxes[peer] = socket
            socket.immediate = True  # It is then writable only while the connection is up.
        else:
            socket.routing_id = secrets.token_hex(16).encode()  # The launcher knows it by this after a reconnect.
        if self.public_keys:
            socket.curve_serverkey = self.public_keys[key_name(role_of(peer))]
        try:
            socket.connect(address)
        except zmq.ZMQError:
            raise InputError(f"cannot connect to {address}; write it like tcp://127.0.0.1:5555") from None
        return socket

    def monitor(self, peer: str) -> None:
        """Watch the outbox's connection to a peer, for `broken_connections`."""
        self._monitors[peer] = self.outboxes[peer].get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._opened.append(self._monitors[peer])

    def broken_connections(self) -> list[str]:
        """Return the watched peers whose connections have broken since the last call. Only one thread may ask."""
        return [peer for peer, monitor in self._monitors.items() if monitor.poll(0) and monitor.recv_multipart()]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        for socket in self._opened:
            socket.close()
        self._context.term()
        if self._authenticator is not None:
            self._authenticator.join()
