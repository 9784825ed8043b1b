"""Messages to bytes and back. No sockets here, and nothing but plain data comes out."""

from dataclasses import dataclass
from typing import Any

import msgpack

from netquant.core.size_limits import MAX_CONTROL_MESSAGE_BYTES, MAX_RING_FRAME_BYTES

VERSION = 1
CURVE_BYTES = 33  # on each frame
PROGRAM = "netquant"
# What our own nodes can do beyond it.
ABILITIES = ("period", "levels", "estimator", "dynamic", "tracking", "schedule", "medium", "ahead", "dating")
_pack = msgpack.Packer().pack  # only for the ring, which one thread drives

# The fields that each control message must have. Others are allowed, and ignored.
_FIELDS: dict[str, dict[str, type]] = {
    "hello": {"role": str, "inbox": str, "pid": int},
    "setup": {"run": int, "outbox": str, "clock": str, "period_ns": int, "steps": int, "timeout": float, "spec": dict},
    "refused": {"reason": str},
    "ping": {},
    "pong": {"now_ns": int},
    "ready": {},
    "start": {"origin_ns": int},
    "status": {"passed": int},
    "alive": {},
    "stop": {},
    "ended": {"loop": int},
    "done": {},
    "error": {"reason": str},
}


class PeerError(Exception):
    """The other side sent something that the protocol does not allow."""


def _unpack(frame: bytes, limit: int) -> Any:
    if len(frame) > limit:
        raise PeerError(f"a frame of {len(frame)} bytes is over the limit")
    try:
        return msgpack.unpackb(frame)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise PeerError("a frame is not valid msgpack") from None


def _require_version(version: object) -> None:
    if type(version) is not int or version != VERSION:
        raise PeerError(f"a message has protocol version {version!r:.20}, and this is version {VERSION}")


def _plain(value: Any) -> Any:
    """Arrays and NumPy numbers travel as lists and numbers."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def pack_control(kind: str, **fields: Any) -> bytes:
    return bytes(msgpack.packb({"v": VERSION, "type": kind, **fields}, default=_plain))


def unpack_control(frames: list[bytes]) -> dict[str, Any]:
    message = _unpack(frames[0], MAX_CONTROL_MESSAGE_BYTES) if len(frames) == 1 else None
    if not isinstance(message, dict):
        raise PeerError("a control message is not one frame that holds a map")
    _require_version(message.get("v"))
    kind = message.get("type")
    if not isinstance(kind, str) or kind not in _FIELDS:
        raise PeerError(f"the message type {kind!r:.20} is not known")
    for name, expected in _FIELDS[kind].items():
        if type(message.get(name)) is not expected:
            raise PeerError(f"{kind} needs the field {name}, of type {expected.__name__}")
    return message


@dataclass(slots=True)
class Tick:
    step: int
    stamp: float | None  # run time at which it was sent, in seconds
    packets: list[list[int]]  # for each data frame: its sample's step, and its time in nanoseconds
    payloads: list[bytes]


def pack_clock(run: int, step: int, stamp: float | None, packets: list[list[int]]) -> bytes:
    frame: bytes = _pack((VERSION, run, step, stamp, packets))
    return frame


def run_of(frames: list[bytes]) -> Any:
    """What a tick names as its run, if it is a tick at all."""
    clock = _unpack(frames[0], MAX_RING_FRAME_BYTES)
    return clock[1] if type(clock) is list and len(clock) > 1 and type(clock[1]) is int else None


def unpack_tick(frames: list[bytes], run: int, payload_size: int) -> Tick:
    clock = _unpack(frames[0], MAX_RING_FRAME_BYTES)
    if type(clock) is not list or not clock:
        raise PeerError("a clock frame is not a list")
    _require_version(clock[0])
    if len(clock) != 5:
        raise PeerError("a clock frame does not have five items")
    _, sender_run, step, stamp, packets = clock
    if sender_run != run:
        raise PeerError("a message is from another run")
    if type(step) is not int or not (stamp is None or (type(stamp) is float and abs(stamp) < 2e9)):
        raise PeerError("a clock frame has a bad step or stamp")
    if type(packets) is not list or len(packets) != len(frames) - 1:
        raise PeerError("a clock frame does not list each data frame")
    payloads = frames[1:]
    for packet in packets:
        if type(packet) is not list or len(packet) != 2 or type(packet[0]) is not int or type(packet[1]) is not int:
            raise PeerError("a packet is not a step and a time")
        if not (0 <= packet[0] <= step and 0 <= packet[1] < 2**62):
            raise PeerError("a packet's step or time is out of range")
    for payload in payloads:
        if len(payload) != payload_size:
            raise PeerError(f"a data frame has {len(payload)} bytes in place of {payload_size}")
    return Tick(step, stamp, packets, payloads)


def handshake_size(curve: bool) -> int:
    """From a PUSH socket that connects: the greeting, then READY, or CURVE's HELLO and INITIATE."""
    metadata = len("\x0bSocket-Type\0\0\0\x04PUSH")
    return 64 + (2 + 200 + 9 + 257 + metadata if curve else 2 + len("\x05READY") + metadata)
