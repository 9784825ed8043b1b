"""A node's two sockets: messages in and out, and the ticks in them. `wire.py` has the same format in Python.

Between netquant's own nodes a message may hold several ticks, one after another.
"""

from typing import cast

import numpy as np
import zmq

from netquant.core.size_limits import MAX_IN_FLIGHT, MAX_POOL_BYTES, MAX_RING_FRAME_BYTES
from netquant.core.types import Array, Record
from netquant.engines.processes.compiled.calls import CALLS, DESCRIPTORS
from netquant.engines.processes.wire import CURVE_BYTES, VERSION
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import ADDRESS, address_of, call_int, call_long, fill, layout, pointer
from netquant.numerics.bit_packing import widen

_MOST_FRAMES = MAX_IN_FLIGHT + 4096
_MORE, _NO_WAIT, _HAS_MORE = int(zmq.SNDMORE), int(zmq.DONTWAIT), int(zmq.RCVMORE)
_NIL, _FLOAT, _DOUBLE, _UNSIGNED, _SIGNED, _SHORT_LIST, _LIST = 0xC0, 0xCA, 0xCB, 0xCC, 0xD0, 0x90, 0xDC  # msgpack's
# A kernel is compiled again for each literal that it is called with, but not for each of these.
YES, NO = cast(bool, np.True_), cast(bool, np.False_)
_ONE = cast(int, np.int64(1))
_LONGEST_WAIT_NS = 100_000_000

# Frames lie end to end in `memory`. `frame` and `at` are where the next is read or written.
_MESSAGE = layout(memory=ADDRESS, room="i8", sizes=ADDRESS, frames="i8", frame="i8", at="i8", clock="i8", data="i8")
_WORD = layout(value="i8", size="i8")
_WAIT = layout(descriptors=("i8", (DESCRIPTORS // 64,)))
PORT = layout(
    calls=CALLS,
    descriptor="i8",
    ahead_ns="i8",  # of the calls' clock, against the run's
    run="i8",
    payload_size="i8",
    overhead="i8",  # bytes on each frame, for its encryption
    incoming=_MESSAGE,  # `clock` and `data` count bytes on the socket
    outgoing=_MESSAGE,
    end="i8",  # of the clock frame that is being read
    step="i8",  # this and the rest are of the tick that was read last
    stamp="f8",
    count="i8",
    pairs=ADDRESS,
    word=_WORD,
    wait=_WAIT,
    timeout=_WORD,
)


def configure_port(arena: Arena, port: Record, size_in: int, size_out: int, curve: bool) -> tuple[Array, Array]:
    """Returns the memory of the incoming message, and the sizes of its frames. What is not touched costs nothing."""
    kept = {}
    for name, size in (("incoming", size_in), ("outgoing", size_out)):
        room = min(size * MAX_IN_FLIGHT, MAX_POOL_BYTES) + 2 * MAX_RING_FRAME_BYTES
        kept[name] = memory, sizes = np.empty(room, np.uint8), np.empty(_MOST_FRAMES, np.int64)
        fill(port[name], memory=arena.keep(memory), room=room, sizes=arena.keep(sizes))
    fill(
        port, payload_size=size_in, overhead=CURVE_BYTES * curve, pairs=arena.keep(np.empty(2 * _MOST_FRAMES, np.int64))
    )
    return kept["incoming"]


@kernel
def now_ns(port: Record) -> int:
    return int(1000 * call_long(port.calls.clock, port.calls.watch, 0, 0, 0, 0) - port.ahead_ns)


@kernel
def _framed(port: Record, size: int) -> int:
    return int(size + port.overhead + (2 if size + port.overhead < 256 else 9))


@kernel
def receive(port: Record, at_once: bool) -> bool:
    """The next message, if one is there or, unless `at_once`, comes soon. Of one that is too long, only its start."""
    message, calls, sizes = port.incoming, port.calls, pointer(port.incoming.sizes, np.int64)
    message.frames, message.frame, message.at, filled = 0, 0, 0, 0
    while True:
        size = call_int(
            calls.receive, calls.inbox, message.memory + filled, message.room - filled, _NO_WAIT * at_once, 0
        )
        if size < 0 and message.frames == 0:
            return False
        if size < 0:  # a signal; the frames of a message come all together
            continue
        if message.frames < _MOST_FRAMES and filled + size <= message.room:
            sizes[message.frames] = size
            message.frames, filled = message.frames + 1, filled + size
        port.word.value, port.word.size = 0, 4
        call_int(calls.option, calls.inbox, _HAS_MORE, address_of(port.word), address_of(port.word) + 8, 0)
        if not port.word.value:
            return True


@kernel
def wait_until(port: Record, deadline_ns: int) -> None:
    """Or until a message may have come. ZeroMQ's own waiting counts in whole milliseconds."""
    port.timeout.value, port.timeout.size = 0, max(min(deadline_ns - now_ns(port), _LONGEST_WAIT_NS) + 999, 0) // 1000
    port.wait.descriptors[port.descriptor >> 6] = 1 << (port.descriptor & 63)
    call_int(port.calls.select, port.descriptor + 1, address_of(port.wait), 0, 0, address_of(port.timeout))


@kernel
def _take(port: Record, size: int) -> int:
    """So many bytes of the clock frame. Reading beyond its end gives zeros, and is found out afterwards."""
    message, value = port.incoming, 0
    for at in range(message.at, min(message.at + size, port.end)):
        value = (value << 8) | widen(pointer(message.memory, np.uint8)[at])
    message.at += size
    return value


@kernel
def _take_number(port: Record, is_list: bool) -> int:
    """A list's length, or a number. -1 for anything else, or if it is negative."""
    head = _take(port, _ONE)
    if (head >> 4 == _SHORT_LIST >> 4) if is_list else head < 128:
        return head & 15 if is_list else head
    if not (_LIST <= head <= _LIST + 1 if is_list else _UNSIGNED <= head <= _SIGNED + 3):
        return -1
    size = 2 << (head - _LIST) if is_list else 1 << (head & 3)
    value = _take(port, size)
    return -1 if value < 0 or (not is_list and head >= _SIGNED and value >> (8 * size - 1)) else value


@kernel
def read_tick(port: Record, alone: bool) -> bool:
    """The next of the message, leaving its payloads at `incoming.at`. False if it is malformed, or of another run."""
    message, sizes, pairs = port.incoming, pointer(port.incoming.sizes, np.int64), pointer(port.pairs, np.int64)
    port.end = message.at + sizes[message.frame]
    if _take_number(port, YES) != 5 or _take_number(port, NO) != VERSION or _take_number(port, NO) != port.run:
        return False
    port.step, port.stamp = _take_number(port, NO), np.nan
    head = _take(port, _ONE)
    if head in (_FLOAT, _DOUBLE):
        bits = _take(port, 4 << (head - _FLOAT))
        port.stamp = np.int64(bits).view(np.float64) if head == _DOUBLE else np.int32(bits).view(np.float32)
    port.count, left = _take_number(port, YES), message.frames - message.frame - 1
    if port.step < 0 or not (head == _NIL or abs(port.stamp) < 2e9) or not left * alone <= port.count <= left:
        return False
    for k in range(port.count):
        if _take_number(port, YES) != 2 or sizes[message.frame + 1 + k] != port.payload_size:
            return False
        pairs[2 * k] = _take_number(port, NO)
        pairs[2 * k + 1] = _take_number(port, NO)
        if not (0 <= pairs[2 * k] <= port.step and 0 <= pairs[2 * k + 1] < 2**62):
            return False
    return bool(message.at == port.end)


@kernel
def finish_tick(port: Record) -> None:
    """Count the one that was read, and go on to the next."""
    message = port.incoming
    message.clock += _framed(port, pointer(message.sizes, np.int64)[message.frame])
    message.data += port.count * _framed(port, port.payload_size)
    message.frame += 1 + port.count
    message.at += port.count * port.payload_size


@kernel
def _put(message: Record, head: int, value: int, size: int) -> None:
    memory = pointer(message.memory + message.at, np.uint8)
    memory[0] = head
    for place in range(size):
        memory[size - place] = (value >> (8 * place)) & 255
    message.at += 1 + size


@kernel
def _put_number(message: Record, value: int) -> None:
    power = (value >= 2**8) + (value >= 2**16) + (value >= 2**32)
    _put(message, value if value < 128 else _UNSIGNED + power, value, (value >= 128) << power)


@kernel
def write_tick(port: Record, step: int, rows: int, count: int, stride: int, size: int) -> None:
    """Add one to the outgoing message. Each row of an outbox has a step, a time and a payload."""
    message, sizes, start = port.outgoing, pointer(port.outgoing.sizes, np.int64), port.outgoing.at
    _put(message, _SHORT_LIST + 5, VERSION, 1)
    _put_number(message, port.run)
    _put_number(message, step)
    _put(message, _DOUBLE, np.float64(now_ns(port) * 1e-9).view(np.int64), 8)  # type: ignore[arg-type]
    length_size = 2 * (count >= 16) + 2 * (count >= 2**16)
    _put(message, _LIST + (length_size >> 2) if length_size else _SHORT_LIST + count, count, length_size)
    for k in range(count):
        _put(message, _SHORT_LIST + 2, 0, 0)
        _put_number(message, pointer(rows + k * stride, np.int64)[0])
        _put_number(message, pointer(rows + k * stride, np.int64)[1])
    sizes[message.frames] = message.at - start
    message.clock += _framed(port, message.at - start)
    message.data += count * _framed(port, size)
    for k in range(count):
        source, target = pointer(rows + k * stride + 16, np.uint8), pointer(message.memory + message.at, np.uint8)
        for i in range(size):
            target[i] = source[i]
        sizes[message.frames + 1 + k] = size
        message.at += size
    message.frames += 1 + count


@kernel
def flush(port: Record) -> bool:
    """Send what was written. False if the connection is down, and it is to be tried again."""
    message, calls, at = port.outgoing, port.calls, 0
    for frame in range(message.frames):
        size, flags = pointer(message.sizes, np.int64)[frame], _MORE * (frame + 1 < message.frames)
        while call_int(calls.send, calls.outbox, message.memory + at, size, flags, 0) < 0:
            if frame == 0:
                return False
        at += size
    message.frames, message.at = 0, 0
    return True
