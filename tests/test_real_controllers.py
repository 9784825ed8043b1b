"""The estimator, the designs and anti-windup in loops with dead time, feedthrough, limits and timed disturbances."""

import numpy as np
import pytest
from scipy.linalg import expm
from support import design, simulate

from netquant import DesignError, InputError
from netquant.parts.plants.state_space import LinearModel
from netquant.synthesis.sampled_plant import sampled_plant

PERIOD = 0.05
A = np.array([[0.2, 1.0], [-1.0, 0.1]])  # unstable
B, K = np.array([[0.3, 1.0], [1.0, -0.2]]), np.array([[-0.5, -2.0], [-1.5, 0.3]])
X0 = np.array([1.0, -0.5])
OVEN = {
    "plant": {"num": [0.8], "den": [300, 1], "delay": 40},
    "reference": {"value": 20},
    "actuator": {"min": 0, "max": 100},
    "run": {"period": 7, "tolerance": 0.5},
}


def loop(**changes):
    keys = {
        "plant": {"A": A, "B": B, "x0": X0},
        "quantizer": {"kind": "none"},
        "controller": {"kind": "linear", "K": K, "estimator": True},
        "run": {"period": PERIOD, "duration": 100 * PERIOD},
    }
    return keys | {table: keys.get(table, {}) | values for table, values in changes.items()}


def flow(x, u, seconds):
    return (expm(np.block([[A, B], [np.zeros((2, 4))]]) * seconds) @ [*x, *u])[:2]


@pytest.mark.parametrize("dead_time", [0.4, 0.437])
@pytest.mark.parametrize("more", [{}, {"actuator.buffer": 3}, {"encoder.innovation": True, "encoder.restart": 1.0}])
def test_a_smith_predictor_gives_the_loop_without_dead_time_shifted(dead_time, more):
    run = simulate({"plant.delay": dead_time} | more, loop())
    x, inputs = flow(X0, [0, 0], dead_time), []
    for _ in run.u:
        inputs.append(K @ x)
        x = flow(x, inputs[-1], PERIOD)
    np.testing.assert_allclose(run.u, inputs, rtol=0, atol=1e-9)


@pytest.mark.parametrize("dead_times", [(0.1, 0.6), (0.437, 0.02), (0.0, 0.21)])
def test_each_input_is_the_law_on_the_state_at_the_end_of_its_own_dead_time(dead_times):
    run = simulate({"plant.delay": list(dead_times)}, loop())
    events = sorted((k * PERIOD + tau, k, j) for k in range(200) for j, tau in enumerate(dead_times))
    x, u, now, inputs = X0, np.zeros(2), 0.0, np.zeros((200, 2))
    for time, k, j in events:
        x, now = flow(x, u, time - now), time
        u[j] = inputs[k, j] = K[j] @ x
    np.testing.assert_allclose(run.u, inputs[:100], rtol=0, atol=1e-9)


def test_inputs_with_different_dead_times_share_the_limit_on_their_norm():
    run = simulate({"plant.delay": [0.1, 0.6], "controller.max_input": 0.7}, loop())
    assert np.linalg.norm(run.u, axis=1).max() == pytest.approx(0.7, abs=1e-12)


@pytest.mark.parametrize(
    "plant", [{"delay": [0.137, 0.02]}, {"A": np.eye(2) + A / 100, "B": B / 100, "dt": 0.01, "delay": [0.13, 0.02]}]
)
def test_the_estimator_follows_limits_ramps_and_feedthrough_without_measurements(plant):
    keys = loop(
        plant={"C": np.eye(2), "D": [[0.2, 0.0], [0.1, -0.3]], **plant},
        sensor={"measures": "output"},
        actuator={"min": [-0.9, 0.05], "max": [0.4, 1.0], "slew": [0.7, 2.0]},
        controller={"period": PERIOD},
    ) | {"downlink": [{"kind": "delay", "delay": 0.013}]}
    seeing, blind = simulate({}, keys), simulate({"uplink": [{"kind": "outage", "windows": [[0.01, 9]]}]}, keys)
    assert blind.summary["uplink"]["delivered"] == 1 and np.ptp(blind.u, axis=0).min() > 0.3
    np.testing.assert_allclose(blind.u, seeing.u, rtol=0, atol=1e-9)


@pytest.mark.parametrize("measures", ["state", "output"])
def test_a_pid_on_an_estimate_gets_the_feedthrough_and_is_a_smith_predictor(measures):
    keys = OVEN | {"plant": {"A": -0.01, "B": 0.01, "C": 1, "D": 0.2, "x0": 3}, "controller": {"Kp": 2, "Ki": 0.02}}
    plain = simulate({"plant.x0": 3 * np.exp(-0.4), "sensor.measures": "output", "run.duration": 700}, keys)
    changes = {"plant.delay": 40, "controller.estimator": True, "sensor.measures": measures, "run.duration": 700}
    np.testing.assert_allclose(simulate(changes, keys).u, plain.u, rtol=0, atol=1e-9)


@pytest.mark.parametrize("estimator", [True, False])
def test_a_sine_is_followed_in_spite_of_dead_time(estimator):
    keys = {
        "plant": {"A": -1, "B": 1, "C": 1, "delay": 0.4},
        "sensor": {"measures": "state"},
        "reference": {"kind": "sine", "value": 1, "omega": 2},
        "controller": {"K": -0.5, "estimator": estimator},
        "run": {"period": 0.004, "duration": 12},
    }
    run = simulate({}, keys)
    assert np.abs(run.y[:, 0] - np.sin(2 * run.t))[run.t > 8].max() < 0.01  # Holding the input costs 0.005.


@pytest.mark.parametrize("sensor", [{}, {"resolution": 0.25}, {"noise": 0.03, "distribution": "normal"}])
@pytest.mark.parametrize("quantizer", [{"kind": "none"}, {"kind": "uniform", "bits": 10}])
@pytest.mark.parametrize("timed", [{"kind": "step", "amplitude": -30}, {"kind": "kick", "amplitude": 5000}])
def test_the_default_design_recovers_within_its_default_duration(timed, quantizer, sensor):
    keys = OVEN | {"sensor": sensor, "quantizer": quantizer}
    summary = simulate({"plant.disturbance": timed | {"start": 3000}}, keys).summary
    assert summary["outcome"] == "settled" and 0 < summary["recoveries"][0]["time"] < 2000


@pytest.mark.parametrize("believed", [30, 55])
def test_the_default_predictor_bears_a_wrong_dead_time(believed):
    load = {"kind": "step", "amplitude": -30, "start": 1500}
    assert (
        simulate({"plant.disturbance": load, "controller.model.delay": believed}, OVEN).summary["outcome"] == "settled"
    )


@pytest.mark.parametrize("dead_time", [0, 0.2])
def test_the_filter_and_the_range_bear_a_kick_to_a_state_that_is_not_measured(dead_time):
    plant = {
        "A": [[0, 1, 0], [0, 0, 1], [0, 2, -1]],
        "B": [0, 0, 1],
        "C": [1, 0, 0],
        "x0": [1, 0, 0],
        "delay": dead_time,
    }
    keys = {"plant": plant | {"disturbance": {"kind": "kick", "amplitude": 3, "start": 30}}, "run": {"period": 0.01}}
    assert simulate({"quantizer": {"kind": "uniform", "bits": 14}}, keys).summary["outcome"] == "settled"


def test_dead_time_turns_the_estimator_on_only_for_gains_that_are_designed():
    keys = {"plant": {"A": 0.5, "B": 1, "x0": 1, "delay": 1.0}, "quantizer": {"kind": "none"}, "run": {"period": 0.02}}
    for kind in ("linear", "homogeneous"):
        assert simulate({"controller.kind": kind}, keys).summary["outcome"] == "settled"
    given = simulate({"controller.K": -0.8}, keys)
    np.testing.assert_allclose(given.u, -0.8 * given.x, rtol=0, atol=1e-15)


def test_lqr_without_an_estimator_is_detuned_to_a_gain_margin_of_two():
    keys = {"plant": {"A": 0, "B": 1, "x0": 1, "delay": 3.0}, "controller": {"kind": "linear", "estimator": False}}
    run = simulate({"run.period": 0.02}, keys)
    greatest_gain = np.pi / 2 / 3.01  # of an integrator, whose held input is late by another half period
    assert run.summary["outcome"] == "settled" and greatest_gain / 2 / 10**0.125 < -run.u[0, 0] < greatest_gain / 2
    with pytest.raises(DesignError, match=r"plant\.delay: no LQR gain .*controller\.estimator"):
        design({"plant.A": 1}, keys)


def test_a_homogeneous_law_says_that_it_does_not_allow_for_dead_time():
    def warnings(dead_time):
        return " ".join(design({"plant.delay": dead_time, "run.advice": False}).summary["warnings"])

    assert "a dead time of 300 ms makes it oscillate" in warnings(0.3) and "oscillate" not in warnings(1e-6)


@pytest.mark.parametrize("limits", [(0, 40, np.inf), (-np.inf, np.inf, 0.1), (5, 40, 0.2)])
def test_anti_windup_agrees_with_a_loop_by_hand(limits):
    low, high, slew = limits
    actuator = {key: value for key, value in zip(("min", "max", "slew"), limits, strict=True) if np.isfinite(value)}
    reference = {"kind": "square", "value": 20, "period": 1400}
    keys = OVEN | {"actuator": actuator, "reference": reference, "controller": {"Kp": 3, "Ki": 0.02}}
    run = simulate({"run.duration": 2800}, keys)
    integral, output, outputs, held = 0.0, max(low, 0.0), [], 0
    for error in np.where(run.t % 1400 < 700, 20, -20) - run.y[:, 0]:
        wanted = 3 * error + integral
        reached = np.clip(np.clip(wanted, low, high), output - 7 * slew, output + 7 * slew)
        outputs.append(output if np.isfinite(slew) else reached)
        if (wanted - reached) * error > 0:
            held += 1
        else:
            integral += 0.02 * 7 * error
        output = reached
    np.testing.assert_allclose(run.u[:, 0], outputs, rtol=0, atol=1e-8)
    assert 10 < held < 390


def test_lqr_uses_the_room_on_both_sides_of_the_steady_input():
    u = simulate({"plant.delay": 0}, OVEN).u
    assert u.max() == pytest.approx(25 + 25, rel=0.01)
    cold = {"plant": {"A": -1, "B": 1, "x0": -1}, "controller": {"kind": "linear"}, "actuator": OVEN["actuator"]}
    assert simulate({"run.period": 0.001, "run.duration": 0.1}, cold).u.max() == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize(
    ("low", "high", "levels"),
    [
        (0, 36, [0, 1, 4, 9, 16, 25, 36]),
        (-9, 18, [-9, -4, -1, 0, 2, 8, 18]),
        (-38, -2, [-38, -27, -18, -11, -6, -3, -2]),
    ],
)
def test_quantized_inputs_span_the_actuators_limits(low, high, levels):
    keys = {"plant": {"A": 0, "B": 1e-9, "C": 1}, "reference": {"kind": "sine", "value": 40}, "controller": {"Kp": 1}}
    actuator = {"min": low, "max": high, "bits": 3}
    run = simulate({"actuator": actuator, "run.period": 0.005, "run.duration": 7}, keys)
    np.testing.assert_allclose(np.unique(run.u), levels, atol=1e-12)


@pytest.mark.parametrize(("dead_time", "accuracy"), [(0.137, 1e-12), (40.02, 2e-3)])
def test_the_sampled_plant_has_the_dead_times_response(dead_time, accuracy):
    model = LinearModel(np.zeros((1, 1)), np.ones((1, 1)), 0, (round(dead_time * 1e9),))
    plant, z = sampled_plant(model, round(PERIOD * 1e9)), np.exp(1j * PERIOD * 2 / dead_time)
    periods, fraction = divmod(dead_time, PERIOD)
    expected = (PERIOD - fraction + fraction / z) / z**periods / (z - 1)
    response = np.linalg.solve(z * np.eye(len(plant.Phi)) - plant.Phi, plant.Gamma)[0, 0]
    assert response == pytest.approx(expected, rel=accuracy)


def test_the_range_of_an_output_covers_its_feedthrough():
    keys = {"plant": {"A": -1, "B": 1, "C": 1, "D": 5}, "reference": {"value": 6}, "controller": {"Ki": 0.2}}
    run = simulate({"quantizer.bits": 10, "run.period": 0.05}, keys)
    assert run.summary["outcome"] == "settled" and run.y[-1, 0] == pytest.approx(6, abs=0.02)


def test_rounding_counts_as_noise_in_the_filter():
    def inputs(sensor):  # The first reading is x0, whether or not it is rounded.
        return simulate({"sensor": sensor}, loop()).u[0]

    prior, rounding = X0 @ X0, 0.5**2 / 12
    np.testing.assert_allclose(inputs({"resolution": 0.5}), inputs({}) * prior / (prior + rounding), rtol=1e-3)


def test_the_process_engine_predicts_alike():
    keys = loop(plant={"delay": [0.137, 0.02]}, actuator={"min": -0.5, "slew": 3, "bits": 12})
    assert np.array_equal(simulate({"run.engine": "processes"}, keys).x, simulate({}, keys).x)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plant.num": [1, 1], "controller.Kp": 0.1, "sensor.measures": "state"}, "sensor.measures: .* Du"),
        ({"run.period": 0.001}, "plant.delay: .* the estimator predicts across at most"),
        ({"reference.value": -5}, "actuator.min: following the reference takes an input of -6.25"),
        ({"reference.value": 90}, "actuator.max: following the reference takes an input of 113"),
        ({"actuator.min": 10, "actuator.bits": 4, "actuator.range": 5}, "actuator.range: it does not reach"),
    ],
)
def test_what_cannot_work_is_refused_by_key(keys, message):
    with pytest.raises((InputError, DesignError), match=message):
        simulate(keys, OVEN)
