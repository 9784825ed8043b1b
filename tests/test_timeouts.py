"""The exact test of stability with `actuator.timeout`, against Markov jump systems that are written out in full."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from support import ROOT, plant, prepared, quietly, simulate

import netquant
from netquant.analysis.linear_loop import lossy_loop
from netquant.analysis.spectral_radius import spectral_radius

CASE = ROOT / "tests" / "cases" / "timeout-limit.toml"
A, B, K = np.array([[0, 1], [9, -0.3]]), np.array([[0], [3.0]]), np.array([[-9, -2.4]])
PERIOD_MS = 50


def radius(changes, scenario=CASE):
    ready = prepared(changes, scenario)
    return spectral_radius(lossy_loop(ready.scenario, ready.solution))


def markov_radius(loss, timeout_ms, delay_ms=0):
    """Return the growth of the root mean square in a period. The state is x, u and the input under way.

    The mode is the age of the last input, and a period is stepped through by milliseconds.
    """
    flow = np.eye(4)
    flow[:3, :3] = expm(np.block([[A, B], [np.zeros((1, 3))]]) / 1000)
    modes = timeout_ms // PERIOD_MS + 2
    whole = np.zeros((modes, 16, modes, 16))
    for mode in range(modes):
        for arrives, chance in ((True, 1 - loss), (False, loss)):
            step, age = np.eye(4), (mode + 1) * PERIOD_MS - delay_ms
            step[3] = [*K[0], 0, 0]
            for now in range(PERIOD_MS):
                if arrives and now == delay_ms:
                    step[2], age = step[3], 0
                if age >= timeout_ms:
                    step[2] = 0
                step, age = flow @ step, age + 1
            whole[0 if arrives else min(mode + 1, modes - 1), :, mode] += chance * np.kron(step, step)
    return math.sqrt(np.abs(np.linalg.eigvals(whole.reshape(16 * modes, -1))).max())


@pytest.mark.parametrize("timeout_ms", [20, 50, 51, 80, 100, 175, 420])
@pytest.mark.parametrize(("link", "delay_ms"), [("uplink", 0), ("uplink", 15), ("downlink", 40)])
def test_the_radius_is_that_of_the_markov_jump_system(timeout_ms, link, delay_ms):
    for loss in (0, 0.3, 0.7):
        stages = [{"kind": "loss", "probability": loss}, {"kind": "delay", "delay": delay_ms / 1000}]
        found = radius({"uplink": [], link: stages, "actuator.timeout": timeout_ms / 1000})
        assert found == approx(markov_radius(loss, timeout_ms, delay_ms), rel=1e-7)


def test_a_controller_with_a_period_sends_whatever_the_uplink_loses():
    timed = {"controller.period": 0.05, "actuator.timeout": 0.08}
    assert radius(timed | {"uplink.loss": 0.4}) == radius(timed | {"uplink.loss": 0.4, "actuator.timeout": None})
    assert radius(timed | {"uplink": [], "downlink.loss": 0.4}) == approx(markov_radius(0.4, 80), rel=1e-7)


@pytest.mark.parametrize(
    "changes", [{"controller.period": 0.02}, {"controller.period": 0.1}, {"encoder.schedule": "round-robin"}]
)
def test_a_timeout_that_never_ends_is_a_hold_over_any_cycle(changes):
    changes = changes | {"uplink.loss": 0.2, "downlink.loss": 0.3, "downlink.delay": 0.013}
    assert radius(changes) == approx(radius(changes | {"actuator.timeout": None}), rel=1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {"controller.period": 0.02, "actuator.timeout": 0.012, "downlink.delay": 0.013},
        {"plant.dt": 0.01, "plant.A": [[1.01]], "plant.B": [0.01], "actuator.timeout": 0.022, "downlink.delay": 0.013},
    ],
)
def test_without_loss_the_radius_is_the_decay_of_a_run(changes):
    scenario = plant([[1]], [1], [1]) | {"controller": {"K": [[-4]]}, "run": {"period": 0.04, "duration": 8}}
    run = simulate(changes, scenario)
    early, late = (run.x[np.isclose(run.t, time)].item() for time in (3, 7))
    assert radius(changes, scenario) == approx((late / early) ** (1 / 100), rel=1e-7)


def limit(scenario, changes=None, **options):
    return netquant.limit(scenario, "uplink.loss.probability", 0, 1, changes, until="unstable", workers=1, **options)


def test_the_limit_under_a_timeout_that_never_ends():
    found = quietly(limit, CASE).summary
    assert found["method"] == "exact" and not found["warnings"]
    assert found["last_good"] <= 0.58552 <= found["first_bad"] < 1.002 * found["last_good"]


def test_zero_on_loss_with_a_deadbeat_gain_bears_a_loss_of_one_over_the_growth_squared():
    doubling = {"plant": {"A": [[2]], "B": [1], "x0": [1], "dt": 1}, "controller": {"K": [[-2]]}}
    found = quietly(limit, doubling, {"run.period": 1, "actuator.timeout": 1}).summary
    assert found["method"] == "exact" and found["last_good"] < 0.25 <= found["first_bad"] < 0.2505


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"uplink.delay.delay": 0.002, "uplink.delay.jitter": 0.001}, "a link does more than delay"),
        ({"quantizer": {"kind": "uniform", "bits": 16}}, "the readings are quantized"),
        ({"controller.period": 0.001}, "the loop is too large"),
    ],
)
def test_falling_back_on_simulation_is_warned_of(changes, why):
    changes = changes | {"run.duration": 1, "downlink.loss": 0.1}
    with pytest.warns(UserWarning, match=f"judged by simulation.*because {why}.*Unstable then means"):
        found = limit(CASE, changes, seeds=1).summary
    assert found["method"] == "simulation" and any(why in warning for warning in found["warnings"])
