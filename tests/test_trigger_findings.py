"""A triggered loop is judged by the packets that it sent, and is told what kept it silent."""

import pytest
from pytest import approx
from support import advised, plugin, quietly, simulate

import netquant

LOOP = {
    "plant": {"A": [[0, 1], [-2, 3]], "B": [0, 1], "x0": [1, 0]},
    "controller": {"K": [[1, -4]]},
    "quantizer": {"kind": "none"},
    "encoder": {"send": "relative", "threshold": 0.1},
    "run": {"period": 0.01, "duration": 15},
}
BUS = {"media": {"bus": {"kind": "can", "rate": 125_000}}}
ON_THE_BUS = {link: [{"kind": "medium", "name": "bus", "id": i}] for i, link in enumerate(("uplink", "downlink"))}
FAST = {"run.period": 0.001}  # A reading and its input take 3.24 ms on the bus.
THREE = BUS | {"run": {"duration": 15}, "loops": [LOOP | ON_THE_BUS | {"name": "a", "count": 3, "run": {}}]}


@pytest.fixture(autouse=True)
def _faults_in_advice_are_raised(monkeypatch):
    monkeypatch.setenv("NETQUANT_DEBUG", "1")


@pytest.mark.parametrize(
    ("changes", "code", "words", "key"),
    [
        ({"encoder.send": "delta", "encoder.threshold": 0.2}, "silence", "encoder.threshold = 0.2", "threshold"),
        ({"encoder.min_gap": 0.7}, "silence", "encoder.min_gap = 700 ms", "min_gap"),
        ({"encoder.threshold": 0.9, "uplink.loss": 0.5}, "loss", "never learns of a loss and has no heart", "refresh"),
        ({"encoder.threshold": 0.7, "downlink.loss": 0.5}, "loss", "with a silence of", "refresh"),
        ({"actuator.timeout": 0.04}, "timeout", 'encoder.send = "relative"', "refresh"),
        (FAST | {"encoder.threshold": 0.005, "uplink": {"rate": 6400}}, "overload", "without end", "min_gap"),
    ],
)
def test_the_cause_is_named_and_the_fix_keeps_the_trigger(changes, code, words, key):
    chief = advised(changes, LOOP)["findings"][0]
    assert chief["code"] == code and words in chief["text"] and list(chief["fix"]) == [f"encoder.{key}"]
    fixed = simulate(changes | chief["fix"], LOOP).summary
    assert fixed["outcome"] == "settled" and fixed["uplink"]["sent"] < fixed["steps"]


def test_a_silence_that_no_threshold_shortens_gets_a_heartbeat():
    changes = {"controller": {"kind": "linear"}, "quantizer.kind": "zoom", "encoder": {"send": "dynamic"}}
    chief = advised(changes | {"run.period": 0.002, "run.duration": 8}, LOOP)["findings"][0]
    assert "no heartbeat" in chief["text"] and list(chief["fix"]) == ["encoder.refresh"]


def test_a_pid_that_stands_still_between_packets_gets_a_timer():
    chief = advised({"encoder": {"send": "delta", "threshold": 0.005}}, "truetime-servo")["findings"][0]
    assert chief["fix"] == {"controller.period": 0.01}


@pytest.mark.parametrize(
    ("changes", "scenario"),
    [
        (FAST | {"uplink": {"rate": 6400}}, LOOP),
        (FAST, LOOP | BUS | ON_THE_BUS),
        (FAST, THREE),
        ({"actuator.timeout": 2}, LOOP),
    ],
)
def test_what_could_happen_but_did_not_is_no_finding(changes, scenario):
    summary = advised(changes, scenario)
    assert (summary["outcome"], summary["findings"]) == ("settled", [])


def test_triggers_that_crowd_a_bus_get_a_least_gap():
    chief = advised(FAST | {"encoder.threshold": 0.002}, THREE)["findings"][0]
    assert chief["code"] == "overload" and list(chief["fix"]) == ["loops.0.encoder.min_gap"]
    assert chief["fix"]["loops.0.encoder.min_gap"] == approx(3 * 0.00324 / 0.9, rel=0.1)


def test_response_times_on_can_are_bounded_by_the_least_gap():
    def bounds(changes):
        summary = simulate(FAST | changes, LOOP | BUS | ON_THE_BUS).summary
        return [sender.get("response_bound") for sender in summary["media"]["bus"]["senders"]]

    assert bounds({}) == [None, None]
    assert bounds({"encoder.min_gap": 0.02}) == approx([3 * 135 / 125_000] * 2)  # three frames of 135 bits


def test_an_estimator_does_not_expect_a_bus_full_of_samples_that_are_never_sent():
    changes = FAST | {"controller.estimator": True}
    quick, spaced = (simulate(changes | {"encoder.min_gap": gap}, LOOP | BUS | ON_THE_BUS) for gap in (0, 0.01))
    assert quick.x == approx(spaced.x, abs=1e-9)


def test_a_limit_of_stability_runs_the_trigger():
    options = {"until": "unstable", "workers": 1, "plots": False}
    limit = quietly(netquant.limit, LOOP, "encoder.threshold", 0.5, 2, **options).summary
    assert limit["method"] == "simulation" and 0.5 < limit["last_good"] < 2


def test_a_plug_in_gets_its_options():
    def sent(by):
        encoder = {"send": "plugin", "class": plugin("Moved")["class"], "options": {"by": by}}
        return simulate({"encoder": encoder, "run.duration": 2}, LOOP).summary["uplink"]["sent"]

    assert sent(1e6) == 1 < sent(0.01)
