"""The controller knows arrival times, declared delays and counted bits, and never a sample's step."""

import math
from pathlib import Path

import numpy as np
import pytest
import user_parts
from pytest import approx
from scipy.linalg import expm
from support import ROOT, comparable, plant, plugin, prepared, put, simulate, take

from netquant.engines.processes import launcher
from netquant.engines.processes.node_handle import NodeHandle
from netquant.engines.processes.setup_messages import setup_messages
from netquant.events.edges import ROLES
from netquant.parts.quantizers import QUANTIZERS
from netquant.sim.controller import ControllerSpec
from netquant.sim.simulation import LoopPart, Simulation

JITTER = ROOT / "tests" / "cases" / "round-robin-jitter.toml"
MS = 10**6
BITS = "header.uplink.sequence_bits"
# Three values, so that no number of sequence bits names them by itself.
A, K = np.array([[0, 1, 0], [0, 0, 1], [0.5, 0, 0]]), np.array([[-4, -6, -4.0]])
THREE = plant(A, [0, 0, 1]) | {
    "controller": {"K": K},
    "quantizer": {"kind": "none"},
    "encoder": {"schedule": "round-robin"},
    "run": {"period": 0.01, "duration": 2},
}
LOSS = {"kind": "loss", "probability": 0.3}
CROWD = [{"id": 1, "count": 3, "bytes": 8, "period": 0.023}]
CLASSES = {"user_parts:Counter": user_parts.Counter, "user_parts:Echo": user_parts.Echo}


def delay(seconds, jitter=0.0, **keys):
    return {"kind": "delay", "delay": seconds, "jitter": jitter} | keys


def sent_by(spec, arrivals):
    """Return the time and the frame of all that a controller sends, for packets of (step, time, frame)."""
    simulation = Simulation([LoopPart({"controller": spec}, {})], {}, CLASSES)
    inbox, outbox = simulation.inboxes[0, "uplink"], simulation.outboxes[0, "downlink"]
    for step, time_ns, frame in arrivals:
        put(simulation, inbox, step, step * 10 * MS, time_ns, frame)
    simulation.advance(500 * MS)
    return list(zip(*take(outbox), strict=True))


def _schemes():
    for kind in QUANTIZERS:
        if kind == "plugin":
            yield {"quantizer": plugin("Counter") | {"bits": 16}, "controller": plugin("Echo")}
            continue
        yield {"quantizer": {"kind": kind}}
        if kind not in ("spherical", "covering", "sign"):
            yield {"quantizer": {"kind": kind}, "encoder.schedule": "round-robin"}
            yield {"quantizer": {"kind": kind}, "encoder.schedule": "try-once-discard"}
    estimating = {"quantizer": {"kind": "uniform"}, "controller.estimator": True}
    yield estimating | {"encoder.schedule": "round-robin"}
    yield estimating | {"encoder.innovation": True, "encoder.restart": 0.05}


@pytest.mark.parametrize("scheme", list(_schemes()), ids=str)
def test_no_input_depends_on_the_step(scheme):
    rng = np.random.default_rng(0)
    for timing in ({}, {"controller.period": 0.007, BITS: 4}):
        spec = prepared(scheme | timing | {"run.period": 0.01, "uplink": [delay(0.03, 0.01)]}).spec.controller
        bits, samples = spec.quantizer.bits, [k for k in range(40) if k % 7 != 3]
        times = [k * 10 * MS + int(rng.integers(20 * MS, 40 * MS)) for k in samples]
        frames = [
            (int.from_bytes(rng.bytes(32), "big") % 2 ** max(bits - 2, 1)).to_bytes(math.ceil(bits / 8), "big")
            + bytes([k % 16] * spec.trailer_bytes)
            for k in samples
        ]
        truthful = sent_by(spec, zip(samples, times, frames, strict=True))
        assert len({frame for _, frame in truthful}) > 1
        for steps in (rng.integers(0, 1000, len(samples)).tolist(), [0] * len(samples), [-1] * len(samples)):
            assert sent_by(spec, zip(steps, times, frames, strict=True)) == truthful


def replayed(run, value_of):
    """Return the states of THREE at its samples, if a packet is stored as `value_of(step, arrival time)`."""
    packets, joint = run.packets(), np.block([[A, np.eye(3)[:, 2:]], [np.zeros((1, 4))]])
    delivered = packets["fate"] == "delivered"
    events = [
        (time, 1, step) for time, step in zip(packets["arrived"][delivered], packets["step"][delivered], strict=True)
    ]
    xu, held, now, states = np.array([0.1, 0.1, 0.1, 0.0]), np.zeros(3), 0.0, []
    for time, is_arrival, step in sorted(events + [(time, 0, step) for step, time in enumerate(run.t)]):
        xu, now = expm((time - now) * joint) @ xu, time
        if is_arrival:
            held[value_of(step, time)] = states[step][step % 3]
            xu[3] = (K @ held)[0]
        else:
            states.append(xu[:3])
    return np.array(states)


def by_step(step, _time):
    return step % 3


def misnaming_warning(run):
    return next((text for text in run.summary["warnings"] if text.startswith("Round robin")), None)


def test_round_robin_goes_by_arrival_times():
    run = simulate({"uplink": [delay(0.03, 0.01)]}, THREE)
    assert run.x == approx(replayed(run, lambda _, time: max(round((time - 0.03) / 0.01), 0) % 3), abs=1e-9)
    assert np.abs(run.x - replayed(run, by_step)).max() > 1e-3


@pytest.mark.parametrize(
    "changes",
    [
        {"uplink": [delay(0.0373), LOSS]},
        {"uplink": [delay(0.015), {"kind": "rate", "rate": 8000}, {"kind": "outage", "windows": [0, 0.1]}]},
        {"uplink": [delay(0.03, 0.0049), LOSS]},
        {"uplink": [delay(0.03, 0.0149), LOSS], BITS: 2},
        {"uplink": [{"kind": "duplicate", "probability": 0.3}, delay(0.05, 0.05)], BITS: 9},
        {"uplink": [{"kind": "medium", "name": "bus"}], "media.bus": {"kind": "round-robin", "rate": 7000}},
    ],
)
def test_round_robin_names_every_packet_rightly_where_it_gives_no_warning(changes):
    run = simulate(changes, THREE)
    assert misnaming_warning(run) is None and run.x == approx(replayed(run, by_step), abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "bits"),
    [
        ({"uplink": [delay(0.03, 0.0055)]}, 4),
        ({"uplink": [delay(0.03, 0.018)], BITS: 2}, 4),
        ({"uplink": [delay(0.2, 0.2)], BITS: 4}, 7),
        ({"uplink": [delay(0.03, 0.003, distribution="normal")]}, 4),
        ({"uplink": [delay(0.0, 0.002, distribution="exponential")]}, 4),
        ({"uplink": [{"kind": "trace", "file": "delays.txt", "format": "delays", "unit": "ms"}]}, 4),
        ({"uplink": [{"kind": "rate", "rate": 5000, "queue": 2}]}, 8),
        ({"uplink": [{"kind": "medium", "name": "air"}], "media.air": {"kind": "ieee802154", "traffic": CROWD}}, 8),
        ({"uplink": [plugin("Flaky", delay=0.03)]}, 8),
    ],
)
def test_round_robin_warns_of_a_varying_delay_with_a_fix_that_works(changes, bits):
    Path("delays.txt").write_text("10\n11\n10\n30\n10\n")
    run = simulate(changes, THREE)
    assert f"--set {BITS}={bits}`" in misnaming_warning(run) and np.abs(run.x - replayed(run, by_step)).max() > 1e-6
    fixed = simulate(changes | {BITS: bits}, THREE)
    assert misnaming_warning(fixed) is None and fixed.x == approx(replayed(fixed, by_step), abs=1e-9)


def test_jitter_of_a_period_costs_round_robin_its_convergence():
    assert 0.01 < simulate(scenario=JITTER).summary["residual"] < 0.04
    numbered = simulate({BITS: 4}, JITTER)
    assert numbered.summary["residual"] < 1e-12 and numbered.summary["uplink"]["rejected"] > 0


@pytest.mark.parametrize(
    "changes",
    [
        {"uplink": [delay(0.03, 0.02)], BITS: 9},
        {
            "uplink": [{"kind": "medium", "name": "bus"}, delay(0.03, 0.02)],
            "media.bus": {"kind": "round-robin", "rate": 1e5},
            BITS: 5,
        },
        {
            "controller": {"K": K, "estimator": True, "period": 0.01},
            "uplink": [{"kind": "medium", "name": "bus"}],
            "downlink": [{"kind": "medium", "name": "bus"}, delay(0.03, 0.02)],
            "media.bus": {"kind": "round-robin", "rate": 1e6},
            "actuator.buffer": 6,
            BITS: 3,
            "header.downlink.sequence_bits": 5,
        },
    ],
)
def test_both_engines_date_packets_alike(changes):
    inline, processes = (simulate(changes | {"run.engine": engine}, THREE) for engine in ("inline", "processes"))
    assert processes.summary["failure"] is None and inline.x.tobytes() == processes.x.tobytes()
    assert comparable(inline.summary) == comparable(processes.summary)


def test_a_controller_without_dating_gets_the_frames_of_the_first_release():
    loop = prepared({"uplink": [delay(0.03)], BITS: 4}, THREE).spec

    def offered(*abilities):
        nodes = {role: NodeHandle(role, abilities=list(abilities)) for role in ROLES}
        found = setup_messages({"": loop}, nodes, "virtual")
        return found["controller"]["spec"]["dating"], found["encoder"]["links"]["uplink"]["trailer_bytes"]

    assert offered("schedule") == (None, 0)
    assert offered("schedule", "dating") == ({"period_ns": 10 * MS, "delay_ns": 30 * MS, "sequence_bits": 4}, 1)


def test_a_run_with_such_a_controller_works_and_warns(monkeypatch):
    admit = launcher.Launcher._admit
    monkeypatch.setattr(
        launcher.Launcher,
        "_admit",
        lambda self, identity, hello, key: admit(self, identity, hello | {"abilities": ["schedule"]}, key),
    )
    run = simulate({"uplink": [delay(0.037)], BITS: 4, "run.engine": "processes"}, THREE)
    assert run.x == approx(replayed(run, by_step), abs=1e-9)
    assert sum('lacks the ability "dating"' in text for text in run.summary["warnings"]) == 1


def test_under_an_old_launcher_the_first_arrival_gives_the_delay():
    ours = prepared({"uplink": [delay(0.037)]}, THREE).spec.controller
    released = {key: value for key, value in ours.to_wire().items() if key != "dating"}
    spec = ControllerSpec.from_setup({"spec": released, "period_ns": 10 * MS})
    arrivals = [(0, (37 + 10 * k) * MS, np.array(k + 1, ">f8").tobytes()) for k in (0, 2, 3, 7)]
    held = np.array([[1, 0, 0], [1, 0, 3], [4, 0, 3], [4, 8, 3]])
    assert [np.frombuffer(frame, ">f8")[0] for _, frame in sent_by(spec, arrivals)] == (held @ K[0]).tolist()
    # With no period either, it can only count.
    unbroken = [(0, k * MS, frame) for k, (_, _, frame) in enumerate(arrivals)]
    assert np.frombuffer(sent_by(ControllerSpec.from_wire(released), unbroken)[-1][1], ">f8") == K @ [8, 3, 4]
