"""Event triggers on Tabuada's plant, against published rules and plain NumPy loops."""

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from scipy.stats import truncnorm
from support import comparable, plugin, simulate

from netquant import InputError
from netquant.parts.triggers import TRIGGERS

A, B, K = np.array([[0.0, 1], [-2, 3]]), np.array([[0.0], [1]]), np.array([[1.0, -4]])
TABUADA = {
    "plant": {"A": A, "B": B, "x0": [1, 0]},
    "controller": {"K": K},
    "quantizer": {"kind": "none"},
    "run": {"period": 0.05, "duration": 10.05},
}


def sent(changes):
    """The samples after the first that are sent."""
    steps = simulate(changes, TABUADA).packets()["step"].tolist()
    assert steps[0] == 0
    return steps[1:]


@pytest.mark.parametrize(
    ("changes", "count", "first"),
    [
        ({"encoder": {"send": "relative", "threshold": 0.05}}, 152, [1, 2, 4, 6, 8, 10, 12, 14]),
        ({"encoder": {"send": "relative", "threshold": "10%"}}, 85, [2, 4, 7, 10, 13, 17, 20, 23]),
        ({"encoder": {"send": "delta", "threshold": 0.1}}, 26, []),
        ({"encoder": {"send": "delta", "threshold": 0.01}}, 90, []),
        ({"encoder": {"send": "model", "threshold": 0.1}}, 0, []),
        (
            {"encoder": {"send": "model", "threshold": 0.1}, "controller.model.A": 1.1 * A},
            40,
            [6, 11, 16, 21, 26, 30, 34, 38],
        ),
    ],
)
def test_the_samples_that_are_sent(changes, count, first):
    steps = sent(changes)
    assert (len(steps), steps[: len(first)]) == (count, first)


def test_a_right_model_settles_the_loop_on_one_packet():
    run, periodic = simulate({"encoder.send": "model"}, TABUADA), simulate({}, TABUADA)
    np.testing.assert_allclose(run.x[:100], periodic.x[:100], atol=1e-8)
    assert run.summary["gap"] == {"min": None, "mean": None, "max": None}


def test_tabuadas_gaps_when_it_is_checked_almost_continuously():
    changes = {"encoder": {"send": "relative", "threshold": 0.05}, "run.period": 1e-5, "run.duration": 10}
    summary = simulate(changes, TABUADA).summary
    assert (summary["gap"]["min"], summary["gap"]["max"]) == approx((0.029050, 0.078186), abs=2e-5)
    assert summary["uplink"]["sent"] == 1 + 219 and summary["uplink"]["packet_rate"] == 22


@pytest.mark.parametrize(("theta", "mean_gap"), [(1e12, 0.179), (0, 0.582), (1, 0.554)])
def test_girards_mean_gaps(theta, mean_gap):
    encoder = {"send": "dynamic", "threshold": 0.1, "theta": theta, "P": [[1, 0.25], [0.25, 1]]}
    gaps = []
    for angle in 2 * np.pi * np.arange(1, 16) / 30:  # The other half of the circle mirrors these.
        changes = {"encoder": encoder, "plant.x0": [10 * np.cos(angle), 10 * np.sin(angle)], "run.period": 1e-4}
        run = simulate(changes | {"run.duration": 10}, TABUADA)
        gaps += np.diff(run.packets()["sent"]).tolist()
    assert run._record.scenario["encoder"]["decay"] == approx(0.9 * 0.4836, abs=1e-4)
    assert np.mean(gaps) == approx(mean_gap, rel=0.02)


def numpy_loop(is_due, least=1, most=np.inf, C=np.eye(2), gain=K):  # noqa: B008
    step, x, held, steps = expm(np.block([[A, B], [np.zeros((1, 3))]]) * 0.05)[:2], np.array([1.0, 0]), None, []
    for k in range(201):
        gap = k - steps[-1] if steps else np.inf
        if gap >= most or (gap >= least and (held is None or is_due(C @ x, held))):
            held, steps = C @ x, [*steps, k]
        x = step @ np.append(x, gain @ held)
    return steps[1:]


def test_the_least_gap_and_the_heartbeat_override_the_rule():
    encoder = {"send": "delta", "threshold": 0.03, "min_gap": "120 ms", "refresh": 0.5}
    expected = numpy_loop(lambda y, held: np.linalg.norm(y - held) > 0.03, least=3, most=10)
    assert sent({"encoder": encoder}) == expected and {3, 10} <= set(np.diff(expected))
    gap = simulate({"encoder": encoder}, TABUADA).summary["gap"]
    assert gap == approx({"min": 0.15, "mean": 0.05 * expected[-1] / len(expected), "max": 0.5})
    assert np.diff(sent({"encoder": {"send": "on-change", "min_gap": 0.1}})).tolist() == [2] * 99


def test_a_rule_on_outputs():
    changes = {
        "plant.C": K,
        "controller": {"kind": "dynamic", "D": 1},
        "encoder": {"send": "relative", "threshold": 0.2},
    }
    assert sent(changes) == numpy_loop(lambda y, held: abs(y - held)[0] > 0.2 * abs(y[0]), C=K, gain=np.eye(1))


def test_a_plug_in_gets_the_reading_and_the_last_that_was_sent():
    class Tenth:
        def send(self, time, x, last):
            return np.linalg.norm(x - last) > 0.1 * np.linalg.norm(x)

    class Silent:
        def send(self, time, x, last):
            pass

    assert sent({"encoder": {"send": "plugin", "class": Tenth}}) == sent(
        {"encoder": {"send": "relative", "threshold": 0.1}}
    )
    with pytest.raises(Exception, match=r"send\(\) must return True or False"):
        sent({"encoder": {"send": "plugin", "class": Silent}})


@pytest.mark.parametrize("send", sorted(TRIGGERS.keys() - {"periodic", "on-change"}))
def test_the_engines_agree_and_the_resolved_scenario_runs_alike(send):
    encoder = {"send": send, "refresh": 0.6} | ({"class": plugin("Moved")["class"]} if send == "plugin" else {})
    link = [{"kind": "loss", "probability": 0.2}, {"kind": "delay", "delay": 0.03}]
    changes = {"encoder": encoder, "uplink": link, "quantizer.kind": "polar", "controller.estimator": True}
    inline = simulate(changes, TABUADA)
    again = simulate({"run.engine": "processes" if send in ("dynamic", "model") else "inline"}, inline._record.scenario)
    assert np.array_equal(inline.x, again.x) and comparable(inline.summary)["gap"] == again.summary["gap"]
    assert 1 < inline.summary["uplink"]["sent"] < 200


@pytest.mark.parametrize("send", ["delta", "relative", "dynamic", "model"])
def test_each_works_with_the_papers_scheme_and_with_a_pid(send):
    paper = simulate({"encoder": {"send": send, "refresh": 0.004}, "run.tolerance": 0.1}).summary
    servo = simulate({"encoder": {"send": send, "refresh": 0.03, "threshold": 0.005}}, "truetime-servo").summary
    for summary in (paper, servo):
        assert summary["outcome"] == "settled" and summary["uplink"]["sent"] < summary["steps"]


def estimates(loss):
    """The estimate of a state that stays at 1, by a filter that expects it to fall. It is read off u = -0.01 x."""
    scenario = {
        "plant": {"A": 0, "B": 1e-9, "x0": 1},
        "controller": {"K": -0.01, "period": 1, "model": {"A": -0.05}, "estimator": {"model_error": 1, "bandwidth": 1}},
        "quantizer": {"kind": "none"},
        "encoder": {"send": "delta", "threshold": 0.1},
        "uplink": [{"kind": "loss", "probability": loss}],
        "run": {"period": 1, "duration": 60},
    }
    run = simulate({"seed": 1}, scenario)
    assert run.summary["uplink"]["sent"] == run.summary["uplink"]["delivered"] == 1
    return run.u[:, 0] / -0.01


def test_silence_is_evidence_only_as_far_as_the_declared_loss_allows():
    sure, lossy = estimates(0), estimates(0.3)
    assert sure[:8].min() > 0.8 > np.exp(-0.05 * 7) and lossy[-1] < 0.1
    assert (sure >= lossy - 1e-12).all()
    # The first silent sample truncates the prediction, whose deviation is the model's error times its rate.
    mean, deviation = np.exp(-0.05), 0.05 * np.exp(-0.05)
    truncated = truncnorm.mean((0.9 - mean) / deviation, (1.1 - mean) / deviation, mean, deviation)
    assert sure[3] == approx(truncated * np.exp(-0.1), rel=1e-4)


@pytest.mark.parametrize(
    ("encoder", "message"),
    [
        ({"send": "relativ"}, 'encoder.send: .*did you mean "relative"'),
        ({"send": "delta", "threshold": -1}, "encoder.threshold: it must be at least 0"),
        ({"send": "plugin"}, "encoder.class: it is missing"),
        ({"send": "delta", "min_gap": 2, "refresh": 1}, "encoder.refresh: it is shorter"),
        ({"send": "dynamic", "P": [[1, 0], [0, -1]]}, "encoder.P: x'Px must be positive"),
        ({"send": "dynamic", "P": [1, 2, 3]}, "encoder.P: it has 3 numbers"),
        ({"send": "model", "innovation": True}, "encoder.innovation: both ends"),
        ({"send": "delta", "schedule": "round-robin"}, 'encoder.schedule: encoder.send = "delta"'),
    ],
)
def test_bad_values_are_refused_by_key(encoder, message):
    with pytest.raises(InputError, match=message):
        simulate({"encoder": encoder}, TABUADA)
