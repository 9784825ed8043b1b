"""The wire format against literal bytes, and against seeded damage. No socket is opened."""

import ctypes
import random
from contextlib import suppress
from datetime import date
from pathlib import Path

import msgpack
import numpy as np
import pytest
from support import plugin, simulate

from netquant import InputError
from netquant.core.specs import PluginSpec
from netquant.engines.processes import wire
from netquant.engines.processes.compiled.ticks import PORT, configure_port, read_tick, write_tick
from netquant.engines.processes.retransmission import Courier
from netquant.engines.processes.ring import Ring
from netquant.engines.processes.settings import Launch, Security
from netquant.engines.processes.wire import pack_control
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import fill
from netquant.parts.stages.plugin import PluginStage

CLOCK = bytes.fromhex("95 01 ce80000001 07 c0 91 92 06 cd1b58")
RUN = 2**31 + 1


def test_literal_bytes():
    assert wire.pack_clock(RUN, 7, None, [[6, 7000]]) == CLOCK
    assert wire.unpack_tick([CLOCK, b"\x2a"], RUN, 1) == wire.Tick(7, None, [[6, 7000]], [b"\x2a"])
    assert wire.pack_control("ready") == b"\x82\xa1v\x01\xa4type\xa5ready"


@pytest.mark.parametrize(
    ("frames", "why"),
    [
        ([CLOCK], "each data frame"),
        ([CLOCK, b"ab"], "2 bytes in place of 1"),
        ([CLOCK[:-1], b"a"], "not valid msgpack"),
        ([msgpack.packb([2, "anything"])], "version 2"),
        ([msgpack.packb([1, 5, 7, None, []])], "another run"),
        ([msgpack.packb([1, RUN, 7, float("nan"), []])], "stamp"),
        ([msgpack.packb([1, RUN, 7, None, [[8, 0]]]), b"a"], "out of range"),
        ([bytes(33 * 2**20)], "over the limit"),
    ],
)
def test_bad_ticks(frames, why):
    with pytest.raises(wire.PeerError, match=why):
        wire.unpack_tick(frames, RUN, 1)


class Unconnected:
    pass


@pytest.mark.parametrize(("step", "times"), [(1, []), (-1, []), (0, [1000]), (0, [500, 400])])
def test_ticks_out_of_turn(step, times):
    ring = Ring(Unconnected(), {"run": RUN, "steps": 9, "period_ns": 1000, "clock": "virtual"}, None)
    ring._check_turn(wire.Tick(0, None, [[0, 400], [0, 999]], []))
    with pytest.raises(wire.PeerError):
        ring._check_turn(wire.Tick(step, None, [[0, time] for time in times], []))


def test_damaged_messages_are_refused_or_well_formed():
    rng, accepted = random.Random(0), 0
    hello = wire.pack_control("hello", role="plant", inbox="tcp://127.0.0.1:1", pid=3)
    for _ in range(20_000):
        frame = bytearray(rng.choice([CLOCK, hello]))
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(frame))
            frame[place : place + rng.randint(0, 2)] = rng.randbytes(rng.randint(0, 2))
        with suppress(wire.PeerError):
            tick = wire.unpack_tick([bytes(frame), b"a"], RUN, 1)
            ((step, time),) = tick.packets
            assert 0 <= step <= tick.step and time >= 0
            accepted += 1
        with suppress(wire.PeerError):
            assert type(wire.unpack_control([bytes(frame)])["pid"]) is int
    assert 0 < accepted < 10_000


@pytest.mark.parametrize(
    "address", ["tcp://192.0.2.1:5555", "tcp://*:5555", "0.0.0.0", "tcp://127.0.0.1.example:1", "[::]:1"]
)
def test_addresses_beyond_loopback_need_keys_or_a_named_opt_out(address):
    with pytest.raises(InputError, match=r"--keys.*--insecure"):
        Launch(listen=address).check()
    assert Security(insecure=True).permit(address).startswith("tcp://")


def test_loopback_needs_nothing():
    permitted = [Security().permit(address) for address in ("localhost:9", "127.0.0.2", "tcp://[::1]:9")]
    assert permitted == ["tcp://127.0.0.1:9", "tcp://127.0.0.2:*", "tcp://[::1]:9"]


def test_options_keep_their_types():
    options = {"matrix": np.eye(2, dtype="f4"), "scalar": np.int8(3), "pair": (1, [2.5]), "table": {1: {2}, "a": None}}
    options |= {
        "huge": -(2**80),
        "pole": 1 - 2j,
        "path": Path("a"),
        "day": date(2020, 1, 2),
        "plain": [1, "x", {"k": True}],
    }
    for spec in (
        PluginSpec(path="a:B", options=options, seed=0, period_ns=1),
        PluginStage.model_construct(kind="plugin", options=options),
    ):
        sent = msgpack.unpackb(pack_control("setup", spec=spec.to_wire()))["spec"]
        assert (
            repr(type(spec).from_wire(sent).options) == repr(options) and sent["options"]["plain"] == options["plain"]
        )
    with pytest.raises(InputError, match="options: an option of type function cannot reach"):
        simulate({"uplink": plugin("Stage", action=lambda: 0), "run.engine": "processes"})


@pytest.mark.parametrize("seed", range(20))
def test_control_messages_outlive_losses_in_both_directions(seed):
    rng, couriers, wires, got = random.Random(seed), (Courier(), Courier()), ([], []), ([], [])
    for turn in range(400):
        side, faulty = rng.randrange(2) if turn < 300 else turn % 2, turn < 300
        wires[side].append(couriers[side].pack("status", passed=couriers[side].sent))
        if faulty and rng.random() < 0.15:
            wires[side].clear()
        while wires[side] and not (faulty and rng.random() < 0.3):
            in_turn, again = couriers[1 - side].accept(message := wire.unpack_control([wires[side].pop(0)]))
            got[side].extend([message["passed"]] * in_turn)
            wires[1 - side].extend(again)
    assert all(own == list(range(courier.sent)) for own, courier in zip(got, couriers, strict=True))
    assert all(courier.has_reached_peer(courier.sent - 1) for courier in couriers)


@method(PORT, PORT)
def echo(port, _port, rows):
    """1 if the incoming tick is good, which is then written again from these rows."""
    if not read_tick(port, np.bool_(True)):
        return 0
    write_tick(port, port.step, rows, port.count, np.int64(24), port.payload_size)
    return 1


def test_the_compiled_ticks_agree_with_msgpack():
    rng, arena, accepted = random.Random(0), Arena(), 0
    port = arena.record(PORT, run=RUN)
    (memory, sizes), handler = configure_port(arena, port, 1, 1, False), arena.handler(echo, port)
    port["calls"]["clock"] = arena.callback(PluginSpec(path="", options={}, seed=0, period_ns=1), lambda _: 0).function
    for _ in range(5000):
        step = rng.getrandbits(rng.choice([3, 8, 16, 33]))
        packets = [
            [rng.randint(0, step), rng.getrandbits(rng.choice([7, 8, 17, 61]))]
            for _ in range(rng.choice([0, 1, 2, 16]))
        ]
        clock = bytearray(
            msgpack.packb([1, RUN, step, rng.choice([None, 0.25]), packets], use_single_float=rng.random() < 0.2)
        )
        for _ in range(rng.choice([0, 1, 1, 2])):
            place = rng.randrange(len(clock))
            clock[place : place + rng.randint(0, 1)] = bytes(
                rng.choices([rng.getrandbits(8), 0xD0, 0xCC], k=rng.randint(0, 1))
            )
        frames = [bytes(clock), *[b"a"] * len(packets)]
        memory[: len(clock) + len(packets)], sizes[: len(frames)] = list(b"".join(frames)), list(map(len, frames))
        fill(port["incoming"], frames=len(frames), frame=0, at=0)
        fill(port["outgoing"], frames=0, at=0)
        try:
            tick = wire.unpack_tick(frames, RUN, 1)
        except wire.PeerError:
            tick = None
        good = tick is not None and 0 <= tick.step < 2**63 and type(msgpack.unpackb(clock)[1]) is int
        rows = np.array([[*packet, 97] for packet in (tick.packets if good else packets)], np.int64)
        assert arena.call(handler, port, arena.keep(rows)) == good, clock
        if good:
            written = ctypes.string_at(int(port["outgoing"]["memory"]), int(port["outgoing"]["at"]))
            assert written == wire.pack_clock(RUN, tick.step, 0.0, tick.packets) + b"a" * len(packets)
            assert port["stamp"] == tick.stamp or (tick.stamp is None and np.isnan(port["stamp"]))
            accepted += 1
    assert 1000 < accepted < 4000
