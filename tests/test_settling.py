"""The rule of settling, against frequency responses and closed forms."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from support import ROOT, plant, quietly, simulate

import netquant
from netquant.montecarlo.durations import duration_for
from netquant.scenario.loading import open_source

SINE = ROOT / "tests" / "cases" / "settled-on-a-sine.toml"
OMEGA, PERIOD, TOLERANCE = 0.33, 0.02, 0.008
HALF_CYCLE = math.pi / OMEGA
# x' = u + d under u = -5x.
LAG = plant([[0]], [[1]], [1]) | {"controller": {"K": [[-5]]}, "run": {"period": 0.02, "tolerance": 0.02}}


def gain():
    """Return the peak of |x| in the steady state of SINE's sampled loop, for a sine of amplitude 1."""
    joint = np.zeros((4, 4), complex)
    joint[:2, :2], joint[1, 2:], joint[3, 3] = [[0, 1], [9, -0.3]], 3, 1j * OMEGA
    step = expm(joint * PERIOD)
    closed = step[:2, :2] + np.outer(step[:2, 2], [-9, -2.4])
    response = np.linalg.solve(step[3, 3] * np.eye(2) - closed, step[:2, 3])
    return np.linalg.norm([response.real, response.imag], 2)


def on_a_sine(amplitude, duration, phase=0.0, **changes):
    changes |= {"plant.disturbance.amplitude": amplitude, "plant.disturbance.phase": phase, "run.duration": duration}
    return simulate(changes, SINE).summary


def duration_to_tell(summary):
    found = re.search(r"too short to tell.*run\.duration = (\S+) to tell", " ".join(summary["warnings"]))
    return found and float(found[1])


@pytest.mark.parametrize("duration", [3, 6, 10, 14, 19.5, 29, 48, 105])
@pytest.mark.parametrize("tolerance", [TOLERANCE, [TOLERANCE, TOLERANCE]])
def test_a_swing_beyond_the_tolerance_is_never_settled(duration, tolerance):
    amplitude = 1.1 * TOLERANCE / gain()
    for phase in np.arange(8) * math.pi / 8:
        summary = on_a_sine(amplitude, duration, phase, **{"run.tolerance": tolerance})
        assert summary["outcome"] == "unsettled"
        if duration > 2 * HALF_CYCLE:
            assert summary["residual"] == approx(1.1 * summary["tolerance"], rel=2e-3)
        if duration > 3 * HALF_CYCLE:
            assert duration_to_tell(summary) is None


@pytest.mark.parametrize("duration", [3, 6, 10, 14, 29])
def test_a_swing_within_the_tolerance_settles_or_names_the_duration_that_tells(duration):
    amplitude = 0.95 * TOLERANCE / gain()
    for phase in np.arange(4) * math.pi / 4:
        summary = on_a_sine(amplitude, duration, phase)
        assert (duration_to_tell(summary) is not None) == (duration <= 10)
        if duration <= 10:
            summary = on_a_sine(amplitude, duration_to_tell(summary), phase)
        assert summary["outcome"] == "settled" and summary["settling_time"] < 2.5 and not duration_to_tell(summary)


def test_a_short_run_with_a_small_error_is_settled_with_a_warning():
    summary = simulate({"run.duration": 5}).summary
    assert (summary["outcome"], summary["settling_time"]) == ("settled", approx(2.98, abs=0.005))
    assert summary["residual"] < 0.006 and duration_to_tell(summary) == approx(2 * math.pi, abs=0.01)


def test_the_residual_and_the_limit_are_those_of_the_frequency_response():
    summary = simulate(scenario=SINE).summary
    assert summary["outcome"] == "unsettled" and summary["residual"] == approx(0.11 * gain(), rel=2e-3)
    assert on_a_sine(0.11, duration_to_tell(summary))["outcome"] == "unsettled"
    with pytest.warns(UserWarning, match="made again, a cycle longer"):
        found = netquant.limit(SINE, "plant.disturbance.amplitude", 0, 0.2, workers=1).summary
    assert found["last_good"] <= TOLERANCE / gain() <= found["first_bad"] < 1.01 * found["last_good"]


def test_default_durations_are_long_enough_to_tell():
    slow = {"plant.disturbance.omega": 0.05}
    for amplitude, outcome in ((0.045, "settled"), (0.052, "unsettled")):
        summary = simulate(slow | {"plant.disturbance.amplitude": amplitude, "run.duration": None}, SINE).summary
        assert summary["outcome"] == outcome and summary["residual"] == approx(amplitude / 6, rel=0.01)
    assert duration_for(open_source(SINE).changed(slow).check(), 1.0, 2.0) >= 1 + math.pi / 0.05


def test_a_sweeps_reason_names_the_cycle():
    vary = {"run.duration": [10, 30], "plant.disturbance.amplitude": [0.06]}
    short, long = quietly(netquant.sweep, SINE, vary=vary, out="out", workers=1, plots=False).rows()
    assert short["outcome"] == long["outcome"] == "unsettled" and "too short to tell" in short["reason"]
    assert long["reason"].endswith("in the last 9.52 s, which is half a cycle of the disturbance")


def test_with_an_offset_the_whole_cycle_counts():
    """Under P control, x' = -x + u + d follows a unit step with the error (d - 1) / 10, from -0.15 to -0.05."""
    scenario = {
        "plant": {"num": [1], "den": [1, 1], "disturbance": {"kind": "sine", "amplitude": 0.5, "omega": 0.3}},
        "reference": {"value": 1},
        "controller": {"kind": "pid", "Kp": 9},
        "run": {"period": 0.02, "tolerance": 0.14},
    }
    for duration in range(12, 70, 4):
        assert simulate({"run.duration": duration}, scenario).summary["outcome"] == "unsettled"
    assert simulate({"run.duration": 54}, scenario).summary["residual"] == approx(0.15, rel=2e-3)


def test_the_error_in_following_a_sine():
    """Under P control, x' = u lags a unit sine by ω / |jω + Kp|."""
    scenario = {
        "plant": {"num": [1], "den": [1, 0]},
        "reference": {"kind": "sine", "value": 1, "omega": 0.25, "start": 2},
        "controller": {"kind": "pid", "Kp": 10},
        "run": {"period": 0.01},
    }
    for duration in (9, 15, 22, 34.5, 47):
        summary = simulate({"run.duration": duration}, scenario).summary
        assert summary["outcome"] == "unsettled"
    assert summary["residual"] == approx(0.25 / abs(0.25j + 10), rel=0.02)


def test_a_square_wave_must_be_followed_both_ways():
    changes = {"reference": {"kind": "square", "value": 1, "period": 8}, "run.duration": 3}
    duration = duration_to_tell(simulate(changes, LAG).summary)
    assert duration >= 8 and not duration_to_tell(simulate(changes | {"run.duration": duration}, LAG).summary)


def test_the_loops_own_undamped_oscillation():
    """The input only cancels the damping, which leaves x'' = -0.04x, and |x| between 0.2 and 1."""
    scenario = plant([[0, 1], [-0.04, -1]], [0, 1], [1, 0]) | {"controller": {"kind": "linear", "K": [[0, 1]]}}
    for duration in (8, 10, 24, 26, 41, 57):
        summary = simulate({"run.period": 0.01, "run.tolerance": 0.8, "run.duration": duration}, scenario).summary
        assert summary["outcome"] == "unsettled"
    assert summary["residual"] == approx(1, rel=0.02)


def test_outages_and_traces_that_go_on_after_the_run():
    """Without packets the input drops to zero, and the plant's offset of 0.01 grows by 0.05 a second."""
    changes = {"plant.disturbance": {"kind": "constant", "amplitude": 0.05}, "actuator.timeout": 0.05}
    changes |= {"run.duration": 15}
    windows = [[start, start + 1] for start in range(3, 40, 4)]
    Path("delays.txt").write_text("0\n" * 150 + "lost\n" * 50)
    trace = {"kind": "trace", "file": "delays.txt", "format": "delays", "unit": "ms"}
    for stage, outcome in (
        ({"kind": "outage", "windows": windows}, "unsettled"),
        ({"kind": "outage", "windows": windows[:3]}, "settled"),
        (trace, "unsettled"),
    ):
        assert simulate(changes | {"uplink": [stage]}, LAG).summary["outcome"] == outcome
    before_the_losses = simulate(changes | {"uplink": [trace], "run.duration": 2}, LAG).summary
    assert before_the_losses["outcome"] == "settled" and duration_to_tell(before_the_losses) >= 4


def test_a_loop_that_is_overpowered_only_at_the_peaks():
    """Between them its error is a tenth of the tolerance, which no linear loop could show."""
    changes = {"plant.disturbance": {"kind": "sine", "amplitude": 1.02, "omega": 0.3}, "plant.x0": [0]}
    changes |= {"actuator.limit": 1, "controller.K": [[-1000]], "run.period": 0.001, "run.tolerance": 0.01}
    summary = simulate(changes | {"run.duration": 25}, LAG).summary
    assert summary["outcome"] == "unsettled" and summary["residual"] > 0.01 and not duration_to_tell(summary)
