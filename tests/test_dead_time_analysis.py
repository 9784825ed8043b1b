"""The exact test, the guarantee and the certificate on loops with dead time, feedthrough, limits and loads."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from scipy.optimize import brentq
from support import CALM, design, plant, prepared, quietly, simulate

import netquant
from netquant.analysis.linear_loop import lossy_loop
from netquant.analysis.periodic_motion import driving_recurrences
from netquant.analysis.spectral_radius import spectral_radius

GAIN = 3.0
LAG = plant([[-1]], [1], [1]) | {"controller": {"K": [[-GAIN]]}, "run": {"period": 0.1, "duration": 10}}


def radius(changes, scenario):
    ready = prepared(changes, scenario)
    return spectral_radius(lossy_loop(ready.scenario, ready.solution))


def largest_root(dead_time, period):
    """Solve z^(d+1) (z - a) + k (b0 z + b1) = 0, which the modified z-transform gives for the plant 1 / (s + 1)."""
    whole, rest = divmod(dead_time, period)
    a, late = math.exp(-period), math.exp(rest - period)
    polynomial = np.polyadd([1, -a, *[0] * (int(whole) + 1)], [GAIN * (1 - late), GAIN * (late - a)])
    return np.abs(np.roots(polynomial)).max()


def delay_margin(changes=None):
    return netquant.limit(LAG, "plant.delay", 0, 1.5, changes, until="unstable", workers=1).summary


@pytest.mark.parametrize("dead_time", [0.03, 0.1, 0.437, 0.7, 12.345])
def test_the_radius_is_the_largest_root_of_the_characteristic_polynomial(dead_time):
    assert radius({"plant.delay": dead_time}, LAG) == approx(largest_root(dead_time, 0.1), rel=1e-9)


def test_limit_finds_the_delay_margin_of_a_first_order_plant():
    found, margin = delay_margin(), brentq(lambda dead_time: largest_root(dead_time, 0.1) - 1, 0.1, 1.5)
    assert found["method"] == "exact" and not found["warnings"]
    assert found["last_good"] <= margin <= found["first_bad"] < 1.002 * found["last_good"]


def test_at_a_short_period_the_margin_is_the_continuous_one_less_half_a_period():
    margin, period = math.acos(-1 / GAIN) / math.sqrt(GAIN**2 - 1), 0.005
    below, above = (
        radius({"run.period": period, "plant.delay": share * margin - period / 2}, LAG) for share in (0.9999, 1.0001)
    )
    assert below < 1 < above


def test_a_dead_time_of_too_many_periods_is_declined():
    assert radius({"plant.delay": 1000}, LAG) is None


def test_limit_says_what_the_exact_test_leaves_out():
    found = quietly(delay_margin, {"actuator.slew": 1, "actuator.max": 2})
    assert found["method"] == "exact" and "leaves out actuator.max and actuator.slew" in found["warnings"][0]
    coarse = quietly(delay_margin, {"sensor.resolution": 0.01})
    assert coarse["method"] == "simulation" and "sensor.resolution quantizes" in coarse["warnings"][0]


def test_the_limit_of_a_slew_limit_is_simulated():
    unstable = {"plant.A": [[1]], "actuator.slew": 100}
    found = quietly(netquant.limit, LAG, "actuator.slew", 0.5, 100, unstable, until="unstable", workers=1).summary
    # Under u = -st, the state x = 1 + t s + (1 - s)(e^t - 1) comes back only if s > 1.
    assert found["method"] == "simulation" and 1 < found["last_good"] < 5


def random_loop(seed):
    """Return a loop of two inputs. Its times are on a grid of 10 ms, so that events often coincide."""
    rng = np.random.default_rng(seed)
    A, (B, C, D, gain) = rng.normal(size=(2, 2)), rng.normal(size=(4, 2, 2))
    model = {"A": A, "B": B, "C": C, "D": 0.3 * D, "x0": [1, -0.7], "delay": rng.integers(0, 14, 2) / 100}
    if seed % 3 == 0:
        model |= {"A": np.eye(2) + 0.02 * A, "B": 0.02 * B, "dt": 0.02, "delay": rng.integers(0, 7, 2) / 50}
    controller = {"kind": "dynamic", "A": -np.eye(2), "B": np.eye(2), "C": gain.T, "D": gain}
    return {
        "plant": model,
        "controller": controller | {"period": [None, 0.02, 0.08, None][seed % 4]},
        "uplink": {"kind": "delay", "delay": rng.integers(0, 6) / 100},
        "downlink": {"kind": "delay", "delay": rng.integers(0, 6) / 100},
        "actuator": {"timeout": 0.01 if seed % 8 >= 6 else None},
        "run": {"period": 0.04, "duration": 40, "divergence": 1e100},
    }


@pytest.mark.parametrize("seed", range(24))
def test_the_radius_is_the_growth_of_a_run(seed):
    run = simulate({}, random_loop(seed))
    cycles = run.t / 0.08
    x = run.x[np.abs(cycles - np.round(cycles)) < 1e-9]
    # Late in the run only the slowest modes are left, and the map from each state to the next has their eigenvalues.
    late = np.hstack([x[-60 + shift : -10 + shift] for shift in range(4)])
    sizes = np.linalg.norm(late[:-1], axis=1, keepdims=True)
    step = np.linalg.lstsq(late[:-1] / sizes, late[1:] / sizes, rcond=1e-8)[0]
    assert radius({}, random_loop(seed)) == approx(np.abs(np.linalg.eigvals(step)).max() ** 0.5, rel=1e-6)


@pytest.mark.parametrize("holds", [True, False])
def test_with_loss_the_radius_is_that_of_the_second_moments(holds):
    """The dead times are 0.3 and 1.6 periods. The state is x, and the actuator's last two outputs."""
    A, B, K = np.array([[0.5, 1], [0, -1]]), np.array([[1, 0.4], [0.2, 1]]), np.array([[-2, -1], [-0.5, -1]])

    def flow(share):
        return expm(np.block([[A, B], [np.zeros((2, 4))]]) * 0.1 * share)[:2]

    moments, (x, last, older) = 0, np.split(np.eye(6), 3)
    for chance, new in ((0.7, K @ x), (0.3, holds * last)):
        state = x
        for share, first, second in ((0.3, last, older), (0.3, new, older), (0.4, new, last)):
            state = flow(share) @ np.vstack([state, first[0], second[1]])
        step = np.vstack([state, new, last])
        moments = moments + chance * np.kron(step, step)
    changes = {"plant.delay": [0.03, 0.16], "downlink.loss": 0.3, "actuator.timeout": None if holds else 0.1}
    found = radius(changes, LAG | plant(A, B) | {"controller": {"K": K}})
    assert found == approx(math.sqrt(np.abs(np.linalg.eigvals(moments)).max()), rel=1e-7)


def test_the_guarantee_takes_a_dead_time_as_it_takes_a_downlink():
    dead, linked = (simulate({key: 0.0037}).summary for key in ("plant.delay", "downlink.delay"))
    assert dead["guarantee"] == approx(linked["guarantee"], rel=1e-9)
    assert dead["guarantee"]["max_age"] == approx(0.0047) and dead["input_age"] == approx(0.001)


@pytest.mark.parametrize("seed", range(5))
def test_the_guarantee_is_kept_with_dead_time_and_loads(seed):
    rng = np.random.default_rng(seed)
    loads = [
        {"kind": "step", "start": rng.uniform(0, 30), "amplitude": 0.04},
        {"kind": "pulse", "start": rng.uniform(25, 35), "length": rng.uniform(0.01, 3), "amplitude": -0.04},
        {"kind": "sine", "omega": 3, "amplitude": 0.03},
    ]
    changes = {"plant.delay": rng.uniform(0, 0.02), "plant.disturbance": loads, "uplink.loss": 0.1, "seed": seed}
    run = simulate(changes | {"run.duration": 40})
    proved = run.summary["guarantee"]
    assert np.linalg.norm(run.x[run.t >= proved["time_bound"]], axis=1).max() <= proved["residual_bound"]


LEFT_OUT = [
    ({"actuator.slew": 1e6}, "actuator.slew"),
    ({"actuator.min": 0}, "both directions"),
    ({"actuator.min": -0.5}, "actuator.min"),
    ({"actuator.max": 0.5}, "actuator.max"),
    ({"sensor.bias": 1e-3}, "sensor.bias"),
    ({"sensor.resolution": 1e-3}, "sensor.resolution"),
    ({"plant.disturbance": {"kind": "kick", "start": 5, "amplitude": 0.1}}, "a kick"),
    ({"plant.disturbance": {"kind": "noise", "distribution": "normal", "amplitude": 1e-3}}, "bound"),
    ({"plant.disturbance": {"kind": "step", "start": 5, "amplitude": 50}}, "too large"),
    ({"plant.delay": 0.002, "controller.model.delay": 0.001}, "controller.model"),
]


@pytest.mark.parametrize(("changes", "reason"), LEFT_OUT)
def test_neither_proof_claims_what_it_leaves_out(changes, reason):
    summary = simulate(changes | {"run.duration": 0.1}).summary
    assert summary["guarantee"] is None and reason in summary["no_guarantee"]
    shown = summary["design"]
    assert not shown["certified"] and shown["settling_bound"] is None
    assert reason in " ".join([shown["assumptions"], *shown["warnings"]])


def test_limits_that_the_law_cannot_reach_cost_no_proof():
    summary = simulate({"actuator.min": -50, "actuator.max": 80, "run.duration": 0.1}).summary
    assert summary["design"]["certified"] and summary["guarantee"]


def test_no_certificate_is_shown_for_a_dead_time():
    shown = design({"plant.delay": 0.002}).summary
    assert not shown["certified"] and "dead time" in shown["assumptions"]
    assert shown["settling_bound"] is shown["rho"] is shown["max_disturbance"] is None


def test_dead_times_that_differ_have_no_guarantee():
    scenario = plant(np.zeros((2, 2)), np.eye(2)) | {"quantizer": {"kind": "spherical", "bits": 6}}
    same, different = (
        simulate({"plant.delay": delay, "run.duration": 0.1, "run.period": 0.001}, scenario).summary
        for delay in ([0.002, 0.002], [0.002, 0.001])
    )
    assert same["guarantee"] and "dead times that differ" in different["no_guarantee"]


@pytest.mark.parametrize(
    ("changes", "is_bound"),
    [
        ({"plant.delay": 0.55, "plant.A": [[-0.2]], "controller.K": [[-2]]}, True),
        ({"plant.delay": 0.2, "plant.A": [[1]]}, True),
        ({"plant.disturbance": {"kind": "step", "start": 1, "amplitude": 9}}, True),
        ({"actuator.min": 4, "actuator.max": 5}, True),
        ({"actuator.min": 4}, False),
        ({"plant.disturbance": {"kind": "kick", "start": 1, "amplitude": 9}}, False),
        ({"sensor.bias": 2}, False),
        ({"actuator.slew": 2, "plant.A": [[1]]}, False),
    ],
)
def test_the_peak_input_is_called_a_bound_only_where_it_is_one(changes, is_bound):
    summary = simulate(changes, LAG).summary
    assert summary["design"]["peak_input_is_bound"] == is_bound
    assert not is_bound or summary["peak_input"] <= summary["design"]["peak_input"]


def longest_span(*disturbances):
    scenario = prepared(CALM | {"plant.disturbance": [each | {"amplitude": 0.01} for each in disturbances]}).scenario
    return max((each.span_ns / 1e9 for each in driving_recurrences(scenario, 10)), default=None)


def test_what_repeats_in_a_sum_of_disturbances():
    slow, fast, faster = ({"kind": "sine", "omega": omega} for omega in (1, 10, 10.1))
    step, pulse = {"kind": "step", "start": 1}, {"kind": "pulse", "start": 1, "length": 1}
    assert longest_span(slow, fast, faster) == approx(2 * math.pi / 0.1)
    assert longest_span(slow) == approx(math.pi) and longest_span(slow, step) == approx(2 * math.pi)
    assert longest_span(step, pulse) is None


def test_a_discrete_plant_loses_no_step_when_a_packet_arrives_between_two():
    stepped = {"plant.dt": 0.05, "plant.A": [[1.05]], "plant.B": [0.05], "controller.period": 0.1}
    # Each sample is used at the next tick, so x[k+1] = a x[k] - GAIN (a - 1) x[k-1] with a = 1.05².
    expected = np.abs(np.roots([1, -(1.05**2), GAIN * (1.05**2 - 1)])).max()
    assert radius(stepped | {"uplink.delay": 0.013}, LAG) == approx(expected, rel=1e-9)
