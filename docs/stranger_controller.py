"""A controller written from protocol.md alone: python stranger_controller.py tcp://127.0.0.1:5555

It handles the spherical quantizer for two or more states, without a boundary layer.
"""

import math
import os
import struct
import sys
import time

import msgpack
import zmq

context = zmq.Context()
launcher, inbox, outbox = (context.socket(kind) for kind in (zmq.DEALER, zmq.PULL, zmq.PUSH))
inbox.bind("tcp://127.0.0.1:*")
launcher.connect(sys.argv[1])


def tell(kind, **fields):
    launcher.send(msgpack.packb({"v": 1, "type": kind, **fields}))


def times(matrix, vector):
    return [sum(a * b for a, b in zip(row, vector, strict=True)) for row in matrix]


def control(index, spec):
    quantizer = spec["quantizer"]
    n, cells = quantizer["states"], quantizer["cells"]
    seeds = 2 * cells ** (n - 1)
    if index >= seeds:
        return [0.0] * spec["inputs"] if index == seeds else None
    index, last = divmod(index, 2 * cells)
    digits = [index // cells**place % cells for place in reversed(range(n - 2))] + [last]
    direction, sines = [], 1.0
    for digit in digits:
        angle = (digit + 0.5) * math.pi / cells
        direction.append(sines * math.cos(angle))
        sines *= math.sin(angle)
    return times(spec["law"]["gain"], times(quantizer["unwhiten"], [*direction, sines]))


tell("hello", role="controller", inbox=inbox.last_endpoint.decode(), pid=os.getpid(), abilities=["medium"])
while (setup := msgpack.unpackb(launcher.recv()))["type"] != "setup":
    if setup["type"] != "alive":
        sys.exit(f"turned away: {setup}")
outbox.connect(setup["outbox"])
tell("ready")

poller, passed, heard, reported = zmq.Poller(), 0, time.monotonic(), 0.0
poller.register(launcher, zmq.POLLIN)
poller.register(inbox, zmq.POLLIN)
while time.monotonic() - heard < setup["timeout"]:
    waiting = dict(poller.poll(100))
    if launcher in waiting:
        heard = time.monotonic()
        if msgpack.unpackb(launcher.recv())["type"] == "stop":
            tell("done")
            break
    if inbox in waiting:
        clock, *indices = inbox.recv_multipart()
        version, run, step, _stamp, packets = msgpack.unpackb(clock)
        answered, frames = [], []
        for packet, index in zip(packets, indices, strict=True):
            if (u := control(int.from_bytes(index, "big"), setup["spec"])) is not None:
                answered.append(packet)
                frames.append(struct.pack(f">{len(u)}d", *u))
        outbox.send_multipart([msgpack.packb([version, run, step, None, answered]), *frames])
        passed = step + 1
    if time.monotonic() - reported > 0.25:
        reported = time.monotonic()
        tell("status", passed=passed)
context.destroy(linger=1000)
