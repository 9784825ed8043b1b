"""Each stage against its exact distribution or a schedule worked out by hand."""

import binascii
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import plugin, simulate

from netquant import RunError
from netquant.events.link_state import LINK
from netquant.events.packets import PACKET
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.sim import header


def through(*stages, steps=20_000, **changes):
    run = simulate({"uplink": list(stages), "run.duration": steps / 1000, "run.divergence": 1e200} | changes)
    return run.packets(), run.summary["uplink"]


def stage(kind, **keys):
    return {"kind": kind, **keys}


def latencies(packets):
    return (packets["arrived"] - packets["sent"])[packets["fate"] == "delivered"]


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("uniform", stats.uniform(0.017, 0.006)),
        ("normal", stats.norm(0.02, 0.003)),
        ("exponential", stats.expon(0.02, 0.003)),
    ],
)
def test_jitter(name, exact):
    packets, link = through(stage("delay", delay=0.02, jitter=0.003, distribution=name))
    assert stats.kstest(latencies(packets), exact.cdf).pvalue > 0.01
    assert link["latency"]["p99"] == approx(exact.ppf(0.99), rel=0.02)
    assert link["latency"]["mean"] == approx(latencies(packets).mean())
    overtaken = packets["arrived"][:-1] > np.fmin.accumulate(packets["arrived"][::-1])[::-1][1:]
    assert link["late"] == overtaken.sum() > 0 and link["lost"] == 0


def test_jitter_without_reordering():
    packets, link = through(stage("delay", delay=0.005, jitter=0.005, reorder=False))
    assert link["late"] == 0 and (np.diff(packets["arrived"][:-20]) >= 0).all()


def test_independent_loss():
    packets, link = through(stage("loss", probability=0.3))
    lost = packets["fate"] == "lost"
    assert stats.binomtest(link["lost"], 20_000, 0.3).pvalue > 0.01
    assert abs(np.corrcoef(lost[1:], lost[:-1])[0, 1]) < 0.03
    assert (link["configured_loss"], link["realised_loss"]) == approx((0.3, lost.mean()))
    assert link["age"]["mean"] == approx(0.001 * (1 / 0.7 - 0.5), rel=0.03)


def test_gilbert_elliott():
    packets, link = through(stage("gilbert-elliott", p=0.05, r=0.25), steps=100_000)
    edges = np.diff(np.r_[0, packets["fate"] == "lost", 0])
    bursts = np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)
    assert link["realised_loss"] == approx(1 / 6, rel=0.04)
    assert bursts.mean() == approx(4, rel=0.04)
    mixed = through(stage("gilbert-elliott", p=0.1, r=0.3, loss_good=0.04, loss_bad=0.6), steps=100_000)[1]
    assert mixed["configured_loss"] == approx(0.18) and mixed["realised_loss"] == approx(0.18, rel=0.04)
    assert list(through(stage("gilbert-elliott", p=1, r=1), steps=4)[0]["fate"]) == ["delivered", "lost"] * 2


def test_outage():
    packets, _ = through(stage("outage", windows=[[0.007, 0.008], [0.002, 0.004], [0.003, 0.005]]), steps=10)
    assert list(np.flatnonzero(packets["fate"] == "lost")) == [2, 3, 4, 7]


def test_duplicates_are_counted_apart_and_a_sequence_number_rejects_them():
    packets, link = through(stage("duplicate", probability=0.25), **{"header.uplink.sequence_bits": 4})
    assert stats.binomtest(link["duplicates"], 20_000, 0.25).pvalue > 0.01
    assert (link["sent"], link["delivered"], link["header_bits"]) == (20_000, 20_000, 80_000)
    assert np.array_equal(packets["fate"] == "stale", packets["copy"])


def test_a_sequence_number_rejects_just_the_late():
    packets, link = through(stage("delay", delay=0.004, jitter=0.004), **{"header.uplink.sequence_bits": 6})
    assert np.array_equal(packets["fate"] == "stale", packets["late"])
    assert link["rejected"] == link["late"] > 1000 and link["lost"] == 0


@pytest.mark.parametrize(("drop", "steps"), [("newest", [0, 1, 3, 5]), ("oldest", [0, 2, 4, 7])])
def test_rate_with_a_queue_of_one(drop, steps):
    packets, link = through(stage("rate", rate=4000, overhead_bits=2, queue=1, drop=drop), steps=11)
    delivered = packets["fate"] == "delivered"
    assert list(packets["step"][delivered]) == steps
    assert packets["arrived"][delivered] == approx([0.0025, 0.005, 0.0075, 0.01])
    assert link["on_air_bits"] == 50 and link["queue_drops"] == link["lost"]


def test_the_order_of_stages_decides_who_pays_for_a_lost_frame():
    loss, rate = stage("loss", probability=0.5), stage("rate", rate=1e6)
    before, after = through(loss, rate)[1], through(rate, loss)[1]
    assert before["on_air_bits"] == 8 * before["delivered"] and after["on_air_bits"] == 8 * after["sent"]


def test_reordered_packets_enter_a_queue_in_order_of_time():
    jitter = stage("delay", delay=0.005, jitter=0.005)
    entering = np.sort(through(jitter, steps=600)[0]["arrived"])[:500]
    expected, free = [], 0.0
    for time in entering:
        expected.append(free := max(free, time) + 0.0008)
    assert np.sort(through(jitter, stage("rate", rate=10_000), steps=600)[0]["arrived"])[:500] == approx(expected)


@pytest.mark.parametrize(
    ("keys", "seconds"),
    [
        (stage("can", rate=1e6, stuffing=False), 63e-6),
        (stage("can", rate=1e6), 75e-6),
        (stage("can", rate=1e6, extended=True, stuffing=False), 83e-6),
        (stage("can", rate=1e6, extended=True), 100e-6),
        (stage("ieee802154"), 19 * 32e-6),
        (stage("lora"), 30.976e-3),
        (stage("lora", sf=12), 827.392e-3),
    ],
)
def test_presets_with_two_bytes(keys, seconds):
    assert through(keys, steps=900, **{"quantizer.bits": 9})[0]["arrived"][0] == approx(seconds)


def test_a_long_payload_takes_several_can_frames():
    assert through(stage("can", rate=1e6), steps=1, **{"quantizer.kind": "none"})[1]["on_air_bits"] == 3 * 135


def test_bit_errors_flip_each_bit_independently():
    counting = {"quantizer": plugin("Counter") | {"bits": 16}, "controller": plugin("Echo")}
    packets, link = through(stage("bit-errors", probability=0.05), **counting)
    flips = ((packets["index"] ^ (packets["step"] + 1))[:, None] >> np.arange(20)) & 1
    assert stats.chisquare(flips.sum(axis=0)[:16]).pvalue > 0.01 and not flips[:, 16:].any()
    assert stats.binomtest(int(flips.sum()), 16 * 20_000, 0.05).pvalue > 0.01
    assert link["corrupt"] == flips.any(axis=1).sum() == approx(20_000 * (1 - 0.95**16), rel=0.02)


def test_an_index_that_names_no_seed_is_counted_and_ignored():
    run = simulate({"uplink": [stage("bit-errors", probability=0.2)]})
    unnamed = np.flatnonzero(run.packets()["index"] > 242)
    assert run.summary["uplink"]["invalid"] == len(unnamed) > 0
    assert np.array_equal(run.u[unnamed[1:]], run.u[unnamed[1:] - 1])


def test_parity_is_paid_for_and_catches_odd_errors():
    _, link = through(stage("bit-errors", probability=0.1), **{"header.uplink.checksum_bits": 1})
    assert link["header_bits"] == 20_000 and link["on_air_bits"] == 9 * 20_000
    assert stats.binomtest(link["rejected"], 20_000, (1 - 0.8**9) / 2).pvalue > 0.01


def test_checksum_is_the_standard_crc():
    @method(LINK, PACKET)
    def write(link, packet, _argument):
        header.write(link, packet)
        return 0

    arena = Arena()
    link = arena.record(LINK, bits=72, size=9, checksum_bits=16, polynomial=header.POLYNOMIALS[16])
    packet = arena.record(PACKET, payload=list(b"123456789"))
    arena.call(arena.handler(write, link), packet, 0)
    assert packet["checksum"] == binascii.crc_hqx(b"123456789", 0) == 0x31C3


def test_mahimahi_schedule():
    Path("link.up").write_text("0\n2\n2\n5\n")
    trace = stage("trace", file="link.up", format="mahimahi")
    assert 1000 * through(trace, steps=13)[0]["arrived"][:8] == approx([2, 2, 5, 5, 5, 7, 7, 10])
    # Packets of 2,000 bytes span opportunities, and use what the one before has left.
    assert 1000 * through(trace | {"overhead_bits": 15992}, steps=30)[0]["arrived"][:4] == approx([2, 5, 5, 7])


def test_delay_trace_repeats_with_its_losses():
    Path("delays.txt").write_text("0.5\nlost\n3\n")
    packets, link = through(stage("trace", file="delays.txt", format="delays", unit="ms", scale=0.5), steps=9)
    assert 1000 * (packets["arrived"] - packets["sent"])[:6] == approx([0.25, np.nan, 1.5] * 2, nan_ok=True)
    assert link["configured_loss"] == approx(1 / 3)


def random_chain(rng):
    menu = [
        stage("delay", delay=0.003, jitter=0.003),
        stage("delay", delay=0.0004),
        stage("loss", probability=0.1),
        stage("gilbert-elliott", p=0.1, r=0.5),
        stage("outage", windows=[0.1, 0.15]),
        stage("duplicate", probability=0.3),
        stage("rate", rate=7000, queue=3, drop="oldest"),
        stage("rate", rate=70_000, queue=0),
        stage("bit-errors", probability=0.001),
        stage("ieee802154"),
    ]
    return [menu[i] for i in rng.integers(len(menu), size=rng.integers(1, 7))]


@pytest.mark.parametrize("seed", range(30))
def test_every_packet_is_accounted_for(seed):
    rng = np.random.default_rng(seed)
    run = simulate({"uplink": random_chain(rng), "downlink": random_chain(rng), "run.duration": 0.5, "seed": seed})
    assert run.summary["uplink"]["sent"] == run.summary["steps"]
    for name in ("uplink", "downlink"):
        link, packets = run.summary[name], run.packets(name)
        fates = packets["fate"][~packets["copy"]]
        assert link["sent"] == link["delivered"] + link["lost"] + link["in_flight"] == len(fates)
        assert link["in_flight"] == np.sum(fates == "in-flight")
        assert link["lost"] == np.isin(fates, ["lost", "queue-full"]).sum()


def test_an_unbounded_backlog_fails_with_the_cause():
    with pytest.raises(RunError, match="give its rate stage a queue"):
        through(stage("rate", rate=10), steps=1_100_000)


def test_a_long_run_is_thinned_but_counts_every_step():
    run = simulate({"uplink": [stage("delay", delay=0.002, jitter=0.001)], "run.duration": 2500})
    assert len(run.t) == 833_334 and run.t[1] == 0.003 and len(run.packets()["step"]) == 2_000_000
    assert run.summary["uplink"]["sent"] == 2_500_000 and "first 2,000,000" in run.summary["warnings"][-1]
    assert run.summary["uplink"]["latency"]["p50"] == approx(0.002, rel=0.003)
    assert run.summary["peak_state"] >= np.linalg.norm(run.x, axis=1).max()
    assert np.array_equal(np.unique(run.packets()["step"])[:1_999_990], np.arange(1_999_990))


def test_802154_keeps_its_gap_between_frames():
    radio = {"downlink": [stage("ieee802154")], "run.duration": 1}
    run = simulate(radio)
    arrived = run.packets("downlink")["arrived"][:100]
    assert arrived[0] == approx(0.0008) and np.diff(arrived) == approx(0.00144)
    assert run.summary["downlink"]["load"] == approx(1.44) and run.summary["findings"][0]["code"] == "overload"
    assert np.diff(
        simulate(radio | {"actuator.bits": 32, "run.period": 1e-4}).packets("downlink")["arrived"][:9]
    ) == approx(864e-6)
