"""The recovery from steps, pulses and kicks, on a loop whose answer is known: x halves at each sample."""

import math

import pytest
from support import quietly, simulate

import netquant

HALVING = {
    "plant": {"A": 0, "B": 1, "x0": 1},
    "controller": {"K": -5},
    "run": {"period": 0.1, "duration": 10, "tolerance": 0.02},
}


def kick(start, size):
    return {"kind": "kick", "start": start, "amplitude": size}


def halvings(size):
    """The time at which x, from this size at a sample, is first within the tolerance at a sample."""
    return 0.1 * math.ceil(math.log2(size / 0.02))


def summary(*disturbances, **keys):
    return simulate({"plant.disturbance": list(disturbances)} | keys, HALVING).summary


def test_settling_is_judged_up_to_the_first_and_the_longest_recovery_counts():
    found = summary(kick(6, -8), kick(3, 2))
    assert (found["outcome"], found["settling_time"]) == ("settled", pytest.approx(halvings(1)))
    assert found["recoveries"] == [
        {"cause": "the kick at 3 s", "start": 3, "time": pytest.approx(halvings(2))},
        {"cause": "the kick at 6 s", "start": 6, "time": pytest.approx(halvings(8))},
    ]
    assert found["recovery_time"] == pytest.approx(halvings(8))
    assert summary()["recovery_time"] is None


def test_a_kick_between_samples_waits_for_the_next():
    found = summary(kick(3.04, 2))
    assert found["recovery_time"] == pytest.approx(0.06 + halvings(2))
    assert found["peak_state"] == pytest.approx(2)


def test_a_loop_that_stays_within_the_tolerance_recovers_at_once():
    assert summary(kick(3.04, 0.01))["recovery_time"] == 0


def test_a_load_that_leaves_an_offset_is_never_recovered_from():
    found = summary({"kind": "step", "start": 3, "amplitude": 1})
    assert (found["outcome"], found["recovery_time"]) == ("unsettled", None)
    assert (found["settling_time"], found["residual"]) == pytest.approx((halvings(1), 1 / 5))


def test_a_pulse_counts_from_its_start_just_as_two_steps_do():
    pulse = summary({"kind": "pulse", "start": 3, "length": 2, "amplitude": 1})
    steps = summary({"kind": "step", "start": 3, "amplitude": 1}, {"kind": "step", "start": 5, "amplitude": -1})
    assert pulse["recovery_time"] == steps["recovery_time"] == pytest.approx(2 + halvings(1 / 5))
    assert pulse["outcome"] == steps["outcome"] == "settled" and steps["residual"] < 0.02


def test_a_kick_before_the_loop_has_settled_leaves_it_without_a_settling_time():
    found = summary(kick(0.2, 3.75))
    assert (found["outcome"], found["settling_time"]) == ("unsettled", None)
    assert found["recovery_time"] == pytest.approx(halvings(4))


def test_a_kick_at_time_zero_is_part_of_the_start():
    found = summary(kick(0, 7))
    assert found["settling_time"] == found["recovery_time"] == pytest.approx(halvings(8))


def test_a_kick_alone_sets_the_tolerance_and_the_duration():
    found = summary(kick(20, 4), **{"plant.x0": 0, "run.tolerance": None, "run.duration": None})
    assert (found["tolerance"], found["duration"], found["settling_time"]) == (0.08, 40, 0)
    assert found["recovery_time"] == pytest.approx(halvings(1))


def test_a_disturbance_after_the_end_is_named():
    found = summary(kick(10, 1))
    assert found["recoveries"] == [] and any("before the kick at 10 s" in text for text in found["warnings"])


def test_a_recovery_goes_on_across_a_square_waves_edge():
    square = {"reference": {"kind": "square", "value": 1, "period": 4}, "plant.x0": 0}
    alone, early, late = summary(**square), summary(kick(3, 8), **square), summary(kick(3.9, -28), **square)
    assert early["settling_time"] == alone["settling_time"] == pytest.approx(halvings(2))
    assert early["recovery_time"] == pytest.approx(halvings(8)) and early["overshoot"] == alone["overshoot"]
    assert late["recovery_time"] == pytest.approx(0.1 + halvings(14 + 2))


def test_a_kick_before_the_reference_starts_is_judged_against_zero():
    found = summary(kick(1, 8), **{"reference": {"value": 1, "start": 5}, "plant.x0": 0})
    assert (found["settling_time"], found["recovery_time"]) == pytest.approx((halvings(1), halvings(8)))


def test_a_network_gives_its_longest_recovery():
    loops = [HALVING | {"run": {"period": 0.1, "tolerance": 0.02}} for _ in range(2)]
    found = simulate({"loops.1.plant.disturbance": kick(3, 8), "run.duration": 10}, {"loops": loops}).summary
    assert found["recovery_time"] == pytest.approx(halvings(8))


def test_a_sweep_holds_the_recovery_to_its_deadline():
    keys = {"plant.disturbance": [kick(3, 1)], "sweep.settle_within": 0.75}
    grid = {"plant.disturbance.kick.amplitude": [8.0, 2.0], "run.period": [0.1]}
    sweep = quietly(netquant.sweep, HALVING, keys, vary=grid, workers=1)
    assert [row["recovery_time"] for row in sweep.rows()] == pytest.approx([halvings(8), halvings(2)])
    assert sweep.summary["least_rate"]["values"]["plant.disturbance.kick.amplitude"] == 2


def test_limit_finds_the_largest_load_that_the_loop_recovers_from():
    keys = {"plant.disturbance": {"kind": "step", "start": 3, "amplitude": 0.01}}
    found = quietly(netquant.limit, HALVING, "plant.disturbance.amplitude", 0.01, 1, keys, workers=1).summary
    assert found["last_good"] <= 5 * 0.02 <= found["first_bad"] < 0.102
