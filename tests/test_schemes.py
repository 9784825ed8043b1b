"""The rivals' textbook behaviour, and what our own schemes promise."""

import control
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import simpson
from scipy.linalg import expm
from support import CALM, X0, A, B, design, simulate

LQR = CALM | {"controller": {"kind": "linear"}, "run.duration": 40}


def test_lqr_gain():
    weights = LQR | {"quantizer.kind": "none", "controller.Q": [1, 2, 3], "controller.R": 0.5}
    Q, period, times = np.diag([1, 2, 3, 0.5]), 0.2, np.linspace(0, 0.2, 2001)
    moves = expm(np.multiply.outer(times, np.block([[A, B], [np.zeros((1, 4))]])))
    cost = simpson(moves.transpose(0, 2, 1) @ Q @ moves, x=times, axis=0)
    cost = (cost + cost.T) / 2
    held = control.dlqr(moves[-1, :3, :3], moves[-1, :3, 3:], cost[:3, :3], cost[3:, 3:], cost[:3, 3:])[0]
    assert approx(held) == -design(weights | {"run.period": period}).K
    continuous = control.lqr(A, B, Q[:3, :3], 0.5)[0]
    assert approx(continuous, rel=1e-4) == -design(weights | {"run.period": 1e-5}).K


def test_lqr_is_tuned_to_an_input_limit():
    assert simulate(LQR | {"quantizer.kind": "none", "controller.max_input": 3}).summary["peak_input"] == approx(
        3, rel=0.01
    )


def test_uniform_stalls_in_a_set_that_shrinks_with_its_step():
    steps_per_range = np.array([2**4, 2**7, 2**10])
    quantizers = [{"kind": "uniform", "bits": bits, "range": 4} for bits in (12, 21, 30)]
    residuals = np.array([simulate(LQR | {"quantizer": quantizer}).summary["residual"] for quantizer in quantizers])
    assert (residuals < 2 * 8 / steps_per_range).all() and (np.diff(residuals) < 0).all()
    assert residuals[-1] > 1000 * simulate(LQR | {"quantizer": {"kind": "none"}}).summary["residual"]


def test_zoom_converges_exponentially_on_an_ideal_link():
    run = simulate(LQR | {"quantizer": {"kind": "zoom", "bits": 12}})
    logs = np.log10(np.linalg.norm(run.x[::8000], axis=1))
    assert np.diff(logs) == approx(np.diff(logs).mean(), rel=0.3) and logs[-1] < -10
    assert run.summary["uplink"]["payload_bits"] == 12 * 40_000


def test_one_lost_packet_leaves_zooms_two_ends_apart_for_good():
    zoom = LQR | {"quantizer": {"kind": "zoom", "bits": 12, "zoom_in": 0.9, "zoom_out": 1.5}, "run.duration": 5}
    run = simulate(zoom | {"uplink": [{"kind": "outage", "windows": [0.1, 0.1005]}]})
    intended = run._record.arrays["q"] @ np.array(run.summary["design"]["K"])[0]
    usable = np.abs(intended) > 1e-9
    ratios = run.u[:, 0] / np.where(usable, intended, 1)
    assert ratios[:100][usable[:100]] == approx(1)
    after = ratios[101:][usable[101:]]
    assert after == approx(1 / 0.9) or after == approx(1 / 1.5)


@pytest.mark.parametrize("law", ["linear", "homogeneous"])
def test_logarithmic_settles(law):
    changes = CALM | {"quantizer": {"kind": "logarithmic", "bits": 15}, "controller.kind": law}
    summary = simulate(changes, "paper-designed").summary
    assert summary["outcome"] == "settled" and not summary["design"]["certified"]


def test_payload_rate_sets_the_period():
    for quantizer in ({"kind": "none"}, {"kind": "sign"}, {"bits": 7, "magnitude_bits": 3}):
        assert simulate({"quantizer": quantizer, "run.payload_rate": "9.6 kbit/s"}).summary["uplink"][
            "payload_rate"
        ] == approx(9600, rel=1e-5)


@pytest.mark.parametrize(("scenario", "by"), [("paper", 3.78), ("paper-designed", 2.2)])
def test_one_bit_a_sample(scenario, by):
    summary = simulate({"quantizer": {"kind": "sign"}}, scenario).summary
    assert summary["design"]["certified"] and summary["uplink"]["payload_rate"] == 1000
    assert summary["settling_time"] <= by and summary["peak_input"] <= 3.64


def test_five_covering_bits_settle():
    summary = simulate({"quantizer": {"kind": "covering", "bits": 5}}, "paper-designed").summary
    assert summary["design"]["certified"] and summary["outcome"] == "settled"


def test_the_layer_ends_the_chatter():
    plain, layered = simulate().summary, simulate({"quantizer.magnitude_bits": 4}).summary
    assert layered["input_variation"] <= plain["input_variation"] / 100
    assert layered["residual"] <= plain["residual"] and layered["settling_time"] <= 3.1
    assert layered["uplink"]["payload_rate"] == 12_000


def test_low_rate_is_no_accident_of_one_x0():
    rng = np.random.default_rng(2024)
    anywhere = rng.normal(size=(40, 3))
    anywhere *= np.linalg.norm(X0) / np.linalg.norm(anywhere, axis=1, keepdims=True)
    near = [X0, -X0, *(X0 * (1 + 0.1 * rng.uniform(-1, 1, size=(40, 3))))]
    for starts, deadline in ((near, 3.5), (anywhere, 7)):
        for x0 in starts:
            summary = simulate({"plant.x0": x0, "run.duration": 60}, "paper-low-rate").summary
            assert summary["settling_time"] <= deadline and summary["peak_input"] <= 3.64
            assert summary["uplink"]["payload_rate"] <= 100
