"""The estimator, innovations, the buffer of inputs, and the polar quantizer that serves them."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from support import (
    CALM,
    X0,
    A,
    B,
    answers,
    encode,
    node_alone,
    on_sphere,
    plant,
    prepared,
    put,
    random_plant,
    simulate,
    take,
)

from netquant import InputError

GAIN = [[-2, -4, -4]]
POLAR = {"quantizer": {"kind": "polar"}, "controller": {"K": GAIN, "estimator": True}, "run.period": 0.01}
LOSS = {"kind": "loss", "probability": 0.3}


def polar_alone(n, bits, **keys):
    scenario = plant(np.zeros((n, n)), np.eye(n)) | {"controller": {"K": np.eye(n)}}
    return prepared({"quantizer": {"kind": "polar", "bits": bits, "range": 8, **keys}}, scenario).spec


@pytest.mark.parametrize(("n", "bits"), [(1, 1), (2, 5), (3, 8), (4, 4), (7, 24), (20, 90)])
def test_polar_error_is_in_proportion_to_the_length(n, bits):
    loop, rng = polar_alone(n, bits, magnitude_bits=5, shortest=0.002), np.random.default_rng(n)
    states = on_sphere(np.eye(n), 300) * np.exp(rng.uniform(np.log(0.002), np.log(8), (300, 1)))
    indices, values = encode(loop, states)
    sizes, sent = np.linalg.norm(states, axis=1), np.linalg.norm(values, axis=1)
    assert np.abs(np.log(sent / sizes)).max() == approx(np.log(4000) / 31 / 2, rel=0.05)
    errors = np.linalg.norm(values / sent[:, None] - states / sizes[:, None], axis=1)
    assert errors.max() <= loop.encoder.quantizer.codebook.delta + 1e-14 and max(indices) < 2 ** (bits + 5)
    assert np.array_equal(answers(loop.controller, indices[::-1]), values[::-1])  # in any order


def test_polar_indices():
    indices, values = encode(polar_alone(1, 1, magnitude_bits=2, shortest=1), [[99], [5], [-2.1], [-1e-9], [0]])
    assert indices == [0, 1, 6, 7, 3] and values.ravel() == approx([8, 4, -2, -1, 1])


@pytest.mark.parametrize(("up", "down", "tick"), [(0.05, 0, None), (0.0237, 0.0411, None), (0.03, 0.02, 0.01)])
@pytest.mark.parametrize("law", [{"K": GAIN}, {"mu": -0.5, "x0": X0, "boundary_layer": 0.05}])
def test_the_predictor_gives_the_loop_without_its_delay(up, down, tick, law):
    exact = CALM | {"quantizer": {"kind": "none"}, "controller": law | {"estimator": True}, "run.period": 0.01}
    late = simulate(
        exact | {"uplink.0.delay": up, "downlink.0.delay": down, "controller.period": tick, "run.duration": 4}
    )
    plain = {"controller.estimator": None} if "K" in law else {}
    prompt = simulate(exact | plain | {"plant.x0": expm(A * (up + down)) @ X0, "run.duration": 3})
    first = int(np.ceil((up + down) / 0.01 - 1e-9))
    step = expm(np.block([[A, B], [np.zeros((1, 4))]]) * (0.01 * first - up - down))[:3]
    assert late.x[first : first + 300] == approx(np.hstack([prompt.x, prompt.u]) @ step.T, abs=1e-9)


def test_the_filter_is_kalmans():
    changes = {"quantizer.kind": "none", "sensor.noise": [0.3, 0.1, 0.2], "controller.estimator": {"model_error": 0}}
    spec = prepared(POLAR | changes).spec.controller
    kalman, (simulation, inbox, outbox) = spec.estimation.estimator.kalman, node_alone("controller", spec)
    joint = np.block([[A, B, 0 * B, B], [np.zeros((3, 6))]])
    joint[3:5, 3:5] = [
        [0, 1],
        [0, -0.2 * simulate(POLAR).summary["design"]["settings"]["controller"]["estimator"]["bandwidth"]],
    ]
    step, mean, P, rng = expm(0.01 * joint)[:5], np.zeros(5), np.diag(kalman.start), np.random.default_rng(0)
    for k in range(40):
        y = mean[:3] + rng.uniform(-0.1, 0.1, 3)
        weights = P[:, :3] @ np.linalg.inv(P[:3, :3] + np.diag([0.09, 0.01, 0.04]))
        mean, P = mean + weights @ (y - mean[:3]), P - weights @ P[:3]
        put(simulation, inbox, k, 0, k * 10**7, y.astype(">f8").tobytes())
        simulation.advance(k * 10**7 + 1)
        u = np.frombuffer(take(outbox)[1][0], ">f8")
        assert u == approx(GAIN @ mean[:3] - mean[3], abs=1e-10)
        mean, P = step @ np.append(mean, u), step[:, :5] @ P @ step[:, :5].T + kalman.Q


def test_a_constant_disturbance_is_cancelled():
    constant = POLAR | {"plant.disturbance": {"kind": "constant", "amplitude": 0.3}, "run.duration": 30}
    assert (
        simulate(constant).summary["residual"]
        < simulate(constant | {"controller.estimator": False}).summary["residual"] / 20
    )


@pytest.mark.parametrize("kind", ["uniform", "logarithmic", "zoom", "spherical", "covering", "sign"])
def test_it_fuses_whatever_is_sent(kind):
    if kind in ("uniform", "logarithmic", "zoom"):
        changes = CALM | POLAR | {"quantizer": {"kind": kind, "bits": 30, "range": 2}, "uplink.0.delay": 0.3}
    else:
        changes = {"quantizer": {"kind": kind, "bits": 8}, "controller.estimator": True}
    assert simulate(changes | {"run.duration": 15}).summary["outcome"] == "settled"


@pytest.mark.parametrize("law", ["linear", "homogeneous"])
@pytest.mark.parametrize("scenario", ["cart-pendulum", "two-masses", "integrator-chain", random_plant(1, 3, 1)])
def test_its_defaults_work_unfitted(scenario, law):
    changes = {"quantizer": {"kind": "polar"}, "controller": {"kind": law, "estimator": True}, "run.period": 0.01}
    links = {"uplink": [{"delay": 0.04}, LOSS | {"probability": 0.1}], "run.duration": 60, "actuator.limit": None}
    assert simulate(changes | links, scenario).summary["outcome"] == "settled"


def inputs_for(spec, arrivals):
    """What the controller sends, for packets of (sample, time, frame)."""
    simulation, inbox, outbox = node_alone("controller", spec)
    for sample, time_ns, frame in arrivals:
        put(simulation, inbox, sample, time_ns, time_ns, frame)
    simulation.advance(10**9)
    return np.frombuffer(b"".join(take(outbox)[1]), ">f8")


def test_a_late_packet_is_fused_in_its_place():
    changes = {"header.uplink.sequence_bits": 4, "controller.period": 0.1, "uplink.0.delay": 0.02}
    loop = prepared(POLAR | changes).spec
    indices = encode(loop, [expm(A * 0.01 * k) @ X0 for k in range(6)])[0]
    frames = [index.to_bytes(2, "big") + bytes([k]) for k, index in enumerate(indices)]
    in_order = [(k, (k + 2) * 10**7, frames[k]) for k in range(6)]
    shuffled = [(k, (5 + place) * 10**7, frames[k]) for place, k in enumerate([3, 0, 5, 1])]
    shuffled += [(4, 9 * 10**7, frames[4]), (2, 9 * 10**7 + 1, frames[2]), (0, 9 * 10**7 + 2, frames[0])]
    assert inputs_for(loop.controller, shuffled) == approx(inputs_for(loop.controller, in_order), abs=1e-12)
    assert inputs_for(loop.controller, in_order[1:])[1] != approx(inputs_for(loop.controller, in_order)[1], abs=1e-6)
    jittery = {"uplink": [{"delay": 0.1, "jitter": 0.09}], "header.uplink.sequence_bits": 6}
    summary = simulate(jittery, "paper-bad-link").summary
    assert summary["settling_time"] < 5 and summary["uplink"]["late"] > 500 and summary["uplink"]["rejected"] == 0


def test_it_knows_only_the_size_of_x0_and_the_bound_on_the_disturbance():
    def given(changes):
        return prepared(POLAR | {"encoder.innovation": True} | changes).spec.controller.to_wire()

    other = {"plant.x0": [-1, 2, -1], "seed": 7, "plant.disturbance": {"kind": "noise", "amplitude": -0.2}}
    np.testing.assert_equal(given(other), given({}))
    wrong_plant = {"plant.A": 1.1 * A, "plant.B": 0.9 * B, "controller.model": {"A": A, "B": B}}
    np.testing.assert_equal(given(wrong_plant), given({}))
    silent = simulate(POLAR | {"uplink": [LOSS | {"probability": 1}], "controller.period": 0.01})
    assert silent.summary["downlink"]["sent"] == 1000 and not silent.u.any()


@pytest.mark.parametrize("sequence_bits", [0, 5])
def test_it_learns_no_age_from_the_clock_frame(sequence_bits):
    loop = prepared(POLAR | {"uplink.0.delay": 0.05, "header.uplink.sequence_bits": sequence_bits}).spec
    indices = encode(loop, [expm(A * 0.01 * k) @ X0 for k in range(30)])[0]

    def inputs(lie, shift=0):
        frames = [
            index.to_bytes(2, "big") + bytes([k + shift] * bool(sequence_bits)) for k, index in enumerate(indices)
        ]
        return inputs_for(loop.controller, [(0 if lie else k, (k + 5) * 10**7, frames[k]) for k in range(30)])

    assert np.array_equal(inputs(lie=True), inputs(lie=False))
    assert np.array_equal(inputs(lie=False, shift=1), inputs(lie=False)) == (not sequence_bits)


def test_it_does_not_learn_which_inputs_were_lost():
    def outage(start):
        return POLAR | {"downlink": {"kind": "outage", "windows": [start, start + 0.5]}, "run.duration": 1}

    np.testing.assert_equal(*(prepared(outage(start)).spec.controller.to_wire() for start in (0.1, 2)))
    # What it sends is a function of the indices alone, though half of it never arrives.
    run = simulate(outage(0.1))
    packets = run.packets()
    arrivals = [(k, k * 10**7, int(index).to_bytes(2, "big")) for k, index in enumerate(packets["index"])]
    replayed = inputs_for(prepared(outage(2)).spec.controller, arrivals)
    assert np.array_equal(replayed[60:], run.u[60:, 0]) and not np.array_equal(replayed[11:60], run.u[11:60, 0])


def fresh_settling_times(name, count, changes=None):
    rng, times = np.random.default_rng(12), []
    for seed in range(count):
        fresh = {"seed": 500 + seed, "plant.x0": X0 * rng.uniform(0.9, 1.1, 3) * (-1) ** seed, "run.duration": 60}
        fresh |= {"plant.disturbance.omega": rng.uniform(0.1, 2), "plant.disturbance.phase": rng.uniform(0, 6.28)}
        summary = simulate(fresh | (changes(rng) if changes else {}), name).summary
        assert summary["peak_input"] <= 3.64 and summary["guarantee"] is None and not summary["design"]["certified"]
        times.append(summary["settling_time"] or np.inf)
    return np.array(times), summary


@pytest.mark.parametrize(
    ("name", "deadline"), [("paper-bad-link", 5), ("paper-bad-downlink", 5), ("paper-innovations", 5)]
)
def test_shipped_scenarios(name, deadline):
    times, summary = fresh_settling_times(name, 30)
    assert np.mean(times <= deadline) >= 0.9
    assert name != "paper-innovations" or summary["uplink"]["on_air_rate"] <= 50


def test_the_bad_link_with_every_entry_of_the_model_a_tenth_off():
    def off(rng):
        return {"plant.A": A * rng.choice([0.9, 1.1], (3, 3)), "plant.B": B * rng.choice([0.9, 1.1])}

    assert np.mean(fresh_settling_times("paper-bad-link", 30, off)[0] <= 5) >= 0.9


def test_innovations_beat_the_same_bits_without_them():
    plain = simulate({"encoder": {}, "run.duration": 30}, "paper-innovations").summary
    assert (plain["settling_time"] or np.inf) > 2 * simulate(scenario="paper-innovations").summary["settling_time"]


@pytest.mark.parametrize("restart", [None, 3])
def test_an_innovation_coded_loop_settles_again_after_an_outage(restart):
    changes = {"uplink": {"kind": "outage", "windows": [1, 2.5]}, "encoder.restart": restart, "run.duration": 60}
    summary = simulate(changes, "paper-innovations").summary
    assert summary["uplink"]["lost"] > 3 and summary["uplink"]["invalid"] > 0 and 2.5 < summary["settling_time"] < 25


def test_a_buffer_plays_what_the_controller_would_have_sent():
    exact = CALM | POLAR | {"quantizer.kind": "none", "actuator.buffer": 6, "run.duration": 1}
    gap = exact | {"downlink": {"kind": "outage", "windows": [0.2, 0.3]}}
    whole, held, released = simulate(exact), simulate(gap), simulate(gap | {"actuator.timeout": 0.025})
    assert held.u[:25] == approx(whole.u[:25], abs=1e-10) and (held.u[25:30] == held.u[24]).all()
    assert np.array_equal(released.u[:27], held.u[:27]) and not released.u[27:30].any()
    assert whole.summary["downlink"]["payload_bits"] == 100 * 6 * 64


def test_a_late_plan_is_played_from_where_it_has_got_to():
    # The plan of 0.2 s arrives at 0.235 s, and the next six are lost.
    Path("delays.csv").write_text("\n".join(["0"] * 20 + ["0.035"] + ["lost"] * 6 + ["0"] * 979))
    exact = CALM | POLAR | {"quantizer.kind": "none", "actuator.buffer": 8, "controller.period": 0.01}
    late = exact | {"downlink": {"kind": "trace", "file": "delays.csv", "format": "delays"}, "run.duration": 1}
    steady, dated, undated = simulate(exact), simulate(late | {"header.downlink.sequence_bits": 6}), simulate(late)
    assert dated.u[:28] == approx(steady.u[:28], abs=1e-10)
    assert undated.u[24:27] == approx(steady.u[20:23], abs=1e-10)


@pytest.mark.parametrize("bits", [1, 3, 13, 32])
def test_input_levels(bits):
    scenario = plant(np.zeros((2, 2)), np.eye(2), [3, -0.4]) | {"controller": {"K": -np.eye(2)}}
    run = simulate({"quantizer.kind": "none", "actuator": {"bits": bits, "range": [2, 1]}, "run.duration": 4}, scenario)
    steps = max(2**bits - 2, 1)
    wanted = -np.sign(run.x) * np.sqrt(np.minimum(np.abs(run.x) / [2, 1], 1))
    codes = np.floor((wanted + 1) / 2 * steps + 0.5)
    assert run.u == approx([2, 1] * (2 * codes / steps - 1) * np.abs(2 * codes / steps - 1), abs=1e-9)
    assert run.summary["downlink"]["payload_rate"] == 2000 * bits
    assert bits == 32 or np.array_equal(run.packets("downlink")["index"], codes @ [2**bits, 1])


def test_gains_for_a_wrong_model_are_not_certified_for_the_plant():
    summary = simulate({"controller.model.B": 1.1 * B}, "paper-designed").summary
    assert not summary["design"]["certified"] and "controller.model" in summary["design"]["warnings"][0]
    assert summary["design"]["K"] == simulate({"plant.B": 1.1 * B}, "paper-designed").summary["design"]["K"]
    assert simulate({"controller.model": {"A": A, "B": B}}).summary["guarantee"] is not None


def test_the_resolved_scenario_has_every_choice():
    changes = POLAR | {"controller.K": None, "encoder.innovation": True, "actuator": {"buffer": 3, "bits": 9}}
    first = simulate(changes | {"uplink": [LOSS | {"probability": 0.02}]}, out="out", plots=False)
    assert np.array_equal(simulate(scenario="out/scenario.resolved.toml").x, first.x)
    elsewhere = simulate({"plant.x0": [0.1, 0, 0], "plant.disturbance": None}, "out/scenario.resolved.toml")
    assert elsewhere.summary["design"]["settings"] == first.summary["design"]["settings"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"encoder.innovation": True}, 'encoder.innovation: the "spherical" quantizer cannot'),
        (POLAR | {"encoder": {"innovation": True, "send": "on-change"}}, "encoder.innovation: both ends"),
        ({"actuator.buffer": 2, "controller.estimator": False}, "controller.estimator: actuator.buffer needs it"),
        ({"controller.estimator": "yes"}, "controller.estimator: it must be true, false or a table"),
        ({"controller.estimator.bandwith": 1}, 'controller.estimator.bandwith: unknown key; did you mean "bandwidth"'),
        ({"controller.model.A": np.eye(2)}, "controller.model.A: it is 2 by 2"),
        ({"actuator.bits": 40}, "actuator.bits: it must be at most 32"),
        (POLAR | {"quantizer.magnitude_bits": 0}, "quantizer.magnitude_bits: "),
        (POLAR | {"quantizer.shortest": 1e3}, "quantizer.shortest: it must be below"),
    ],
)
def test_what_cannot_work_is_refused_by_name(changes, message):
    with pytest.raises(InputError) as error:
        simulate(changes)
    assert str(error.value).startswith(f"paper: {message}")
