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
from netquant.engines.processes.compiled.outcomes import ACCEPTED, describe_rejection
from netquant.engines.processes.compiled.routes import ROUTE, accept_tick, pass_on
from netquant.engines.processes.compiled.tick_format import PAIR
from netquant.engines.processes.compiled.transport import TRANSPORT, new_transport
from netquant.engines.processes.protocol import PeerError, pack_control, unpack_control
from netquant.engines.processes.retransmission import Retransmitter
from netquant.engines.processes.settings import Launch, Security
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import fill, locate
from netquant.parts.stages.plugin import PluginStage
from netquant.sim.mailboxes import OUTBOX

CLOCK = bytes.fromhex("95 01 ce80000001 07 c0 91 92 06 cd1b58")
RUN = 2**31 + 1


@method(ROUTE, TRANSPORT)
def echo(route, transport, _argument):
    """Check the incoming tick. If it is good, write one of the same step from the route's outbox."""
    outcome = accept_tick(transport)
    if outcome == ACCEPTED:
        pass_on(transport, route, route.simulation, transport.tick.step)
    return outcome


class Peer:
    """The compiled reader and writer of a process with one route, whose clock stands at zero."""

    def __init__(self, **route):
        self.arena = arena = Arena()
        self.transport, self.outbox = new_transport(arena, 1, False), arena.record(OUTBOX, stride=24, size=1)
        self.route = arena.record(ROUTE, run_in=RUN, run_out=RUN, payload_size=1, steps=2**40, period_ns=1000)
        fill(self.route, **route)
        self.route["simulation"]["outbox"] = locate(self.outbox)
        fill(self.transport, routes=arena.keep(np.array([locate(self.route)])), route_count=1)
        stopped_clock = arena.callback(PluginSpec(path="", options={}, seed=0, period_ns=1), lambda _: 0)
        self.transport["c"]["clock"], self.handler = stopped_clock.function, arena.handler(echo, self.route)

    def read(self, frames, answer=()):
        """Return why the tick is rejected, or None. Each of `answer` is a sample, a time and a byte."""
        incoming, tick, joined = self.transport["incoming"], self.transport["tick"], b"".join(frames)
        ctypes.memmove(int(incoming["memory"]), joined, len(joined))
        (ctypes.c_int64 * len(frames)).from_address(int(incoming["sizes"]))[:] = [len(frame) for frame in frames]
        fill(incoming, frames=len(frames), frame=0, offset=0)
        fill(self.transport["outgoing"], frames=0, offset=0)
        fill(self.outbox, rows=self.arena.keep(np.array(answer, np.int64)), count=len(answer))
        outcome = self.arena.call(self.handler, self.transport, 0)
        return None if outcome == ACCEPTED else describe_rejection(outcome, frames[0], tick["found"], tick["expected"])

    def pairs(self):
        tick = self.transport["tick"]
        stored = ctypes.string_at(int(tick["pairs"]), int(tick["packets"]) * PAIR.itemsize)
        return [list(pair) for pair in np.frombuffer(stored, PAIR).tolist()]

    def written(self):
        return ctypes.string_at(int(self.transport["outgoing"]["memory"]), int(self.transport["outgoing"]["offset"]))


def tick(step, *times, payload=b"a"):
    return [msgpack.packb([1, RUN, step, None, [[step, time] for time in times]]), *[payload] * len(times)]


def test_literal_bytes():
    peer = Peer(next_step_in=7)
    assert peer.read([CLOCK, b"\x2a"], answer=[[6, 7000, 42]]) is None and peer.pairs() == [[6, 7000]]
    assert peer.written() == bytes.fromhex("95 01 ce80000001 07 cb0000000000000000 91 92 06 cd1b58 2a")
    assert pack_control("ready") == b"\x82\xa1v\x01\xa4type\xa5ready"


@pytest.mark.parametrize(
    ("frames", "why"),
    [
        ([CLOCK], "each data frame"),
        ([CLOCK, b"a", b"a"], "each data frame"),
        ([CLOCK, b"ab"], "2 bytes in place of 1"),
        ([CLOCK[:-1], b"a"], "not valid msgpack"),
        ([CLOCK + b"\0", b"a"], "not valid msgpack"),
        ([msgpack.packb({"v": 1})], "not a list"),
        ([msgpack.packb([2, "anything"])], "version 2"),
        ([msgpack.packb(["one"])], "version 'one'"),
        ([msgpack.packb([1, RUN, 7])], "five items"),
        ([msgpack.packb([1, 5, 7, None, []])], "another run"),
        ([msgpack.packb([1, RUN, -1, None, []])], "bad step"),
        ([msgpack.packb([1, RUN, 7, float("nan"), []])], "stamp"),
        ([msgpack.packb([1, RUN, 7, None, [[6]]]), b"a"], "not a step and a time"),
        ([msgpack.packb([1, RUN, 7, None, [[8, 0]]]), b"a"], "out of range"),
    ],
)
def test_bad_ticks(frames, why):
    assert why in Peer(next_step_in=7).read(frames)


ASKED = {"shared_clock": True, "brings_answers": True, "asked_step": 3, "asked_ns": 3500}
ENCODER = {"is_encoder": True, "payload_size": 8}


@pytest.mark.parametrize(
    ("route", "bad", "why", "good"),
    [
        ({}, tick(1), "step 1 is out of turn; step 0 is next", tick(0, 400, 999)),
        ({}, tick(0, 1000), "outside its period", tick(0, 999)),
        ({}, tick(0, 500, 400), "out of order", tick(0, 400, 400)),
        ({"next_step_in": 2}, tick(1), "out of turn", tick(2)),
        ({"next_step_in": 2, "real_clock": True}, tick(0), "out of turn", tick(1, 5000)),
        ({"shared_clock": True, "steps": 9}, tick(9), "out of turn", tick(8)),
        (ASKED, tick(4), "that were asked", tick(3)),
        (ASKED, tick(3, 3501), "that were asked", tick(3, 3500)),
        ({"is_plant": True, "real_clock": True, "next_step_in": 1, "passed": 1}, tick(1), "was sampled", tick(0)),
        (ENCODER, tick(0), "exactly one reading", tick(0, 0, payload=bytes(8))),
        (ENCODER, tick(0, 0, payload=b"\xff\xf0" + bytes(6)), "not finite", tick(0, 0, payload=b"\x7f\xe0" + bytes(6))),
    ],
)
def test_ticks_out_of_turn(route, bad, why, good):
    peer = Peer(**route)
    assert why in peer.read(bad) and peer.read(good) is None


def test_a_medium_takes_one_answer_to_each_question():
    peer = Peer(**ASKED)
    assert peer.read(tick(3, 3500)) is None and "that were asked" in peer.read(tick(3, 3500))


def test_damaged_control_messages_are_refused_or_well_formed():
    rng, accepted = random.Random(0), 0
    for _ in range(10_000):
        frame = bytearray(pack_control("hello", role="plant", inbox="tcp://127.0.0.1:1", pid=3))
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(frame))
            frame[place : place + rng.randint(0, 2)] = rng.randbytes(rng.randint(0, 2))
        with suppress(PeerError):
            assert type(unpack_control([bytes(frame)])["pid"]) is int
            accepted += 1
    assert 0 < accepted < 5000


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
    rng, ends, wires, got = random.Random(seed), (Retransmitter(), Retransmitter()), ([], []), ([], [])
    for turn in range(400):
        side, faulty = rng.randrange(2) if turn < 300 else turn % 2, turn < 300
        wires[side].append(ends[side].pack("status", passed=ends[side].last_sent))
        if faulty and rng.random() < 0.15:
            wires[side].clear()
        while wires[side] and not (faulty and rng.random() < 0.3):
            message = unpack_control([wires[side].pop(0)])
            if ends[1 - side].accept(message, wires[1 - side].append):
                got[side].append(message["passed"])
    assert all(taken == list(range(end.last_sent)) for taken, end in zip(got, ends, strict=True))
    assert all(end.has_delivered(end.last_sent - 1) for end in ends)


def by_the_protocol(clock, data_frames):
    """Return the step, the stamp and the pairs of a good clock frame, as msgpack's own library reads it, or None."""

    def is_count(value, limit):
        return type(value) is int and 0 <= value < limit

    try:
        version, run, step, stamp, pairs = items = msgpack.unpackb(clock)
    except (ValueError, TypeError):
        return None
    if not (type(items) is type(pairs) is list and type(version) is type(run) is int and (version, run) == (1, RUN)):
        return None
    if not (is_count(step, 2**40) and (stamp is None or (type(stamp) is float and abs(stamp) < 2e9))):
        return None
    if len(pairs) != data_frames or not all(type(pair) is list and len(pair) == 2 for pair in pairs):
        return None
    return (step, stamp, pairs) if all(is_count(k, step + 1) and is_count(t, 2**62) for k, t in pairs) else None


def test_the_compiled_ticks_agree_with_msgpack():
    rng, peer, accepted = random.Random(0), Peer(shared_clock=True), 0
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
        expected, peer.route["next_step_in"] = by_the_protocol(clock, len(packets)), 0
        answer = [[*pair, ord("a")] for pair in expected[2]] if expected else []
        why = peer.read([bytes(clock), *[b"a"] * len(packets)], answer)
        assert (why is None) == (expected is not None), clock
        if expected:
            step, stamp, pairs = expected
            assert peer.pairs() == pairs
            assert peer.written() == msgpack.packb([1, RUN, step, 0.0, pairs]) + b"a" * len(pairs)
            np.testing.assert_equal(peer.transport["tick"]["stamp"], np.nan if stamp is None else stamp)
            accepted += 1
    assert 1000 < accepted < 4000
