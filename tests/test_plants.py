"""Every way to write a plant, against SciPy and plain recursions."""

import json
import math
import sys
from pathlib import Path

import control
import numpy as np
import pytest
from pytest import approx
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.io import savemat
from support import ROOT, advised, design, plant, simulate

import netquant
from netquant import DesignError, InputError
from netquant.reports.figures.trajectory import run_pictures

FILES = ROOT / "tests" / "cases" / "files"
A, B, C = np.array([[0, 1], [4.0, -0.3]]), np.array([[0], [2.0]]), np.array([[1.0, 0]])
GAIN = {"controller.K": [[-5, -2]], "run.period": 0.02, "run.duration": 4}
OPEN = {"controller.D": 1, "reference.value": -1, "run.period": 0.05, "run.duration": 3}


def held_response(system, run):
    return signal.lsim(system, run.u, run.t, interp=False)[1].reshape(len(run.t), -1)


def test_only_the_output_is_sent_and_the_estimator_supplies_the_state():
    run = simulate({"plant.C": C, "run.period": 0.01, "quantizer.bits": 9}, plant(A, B, [0.2, -0.5]))
    assert run.summary["outcome"] == "settled" and run.summary["uplink"]["payload_rate"] == approx(900)
    assert "estimator" in run.summary["design"]["settings"]["controller"] and np.array_equal(run.y, run.x[:, :1])


def test_the_controller_cannot_tell_states_of_equal_output_apart():
    runs = [simulate(GAIN | {"plant.C": C, "controller.x0": [1, 0]}, plant(A, B, [0.2, speed])) for speed in (0, 1)]
    assert runs[0].u[0] == runs[1].u[0] and runs[0].u[1] != runs[1].u[1]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"quantizer.kind": "polar"},
        {"quantizer.kind": "zoom"},
        {"controller.kind": "homogeneous"},
        {"encoder.innovation": True},
    ],
)
def test_outputs_with_each_scheme(changes):
    late = {"plant.C": C, "run.period": 0.01, "uplink.0.delay": 0.03}
    assert simulate(late | changes, plant(A, B, [0.2, 0])).summary["outcome"] == "settled"


def test_an_undetectable_pair_is_refused_by_its_modes():
    hidden = plant(np.diag([3.0, -1, 1]), [1, 1, 1])
    with pytest.raises(DesignError, match="undetectable: y does not show the modes at 3,"):
        design({"plant.C": [0, 0, 1]}, hidden)
    assert simulate({"plant.C": [1, 0, 1], "run.period": 0.01}, hidden).summary["outcome"] == "settled"


@pytest.mark.parametrize("source", ["file", "system"])
def test_a_c_from_elsewhere_is_used_only_when_asked_for(source):
    Path("p.json").write_text(json.dumps({"A": A.tolist(), "B": B.tolist(), "C": C.tolist(), "D": 0}))
    scenario = {"plant": {source: {"file": "p.json", "system": control.ss(A, B, C, 0)}[source], "x0": [1, 0]}}
    unsaid, state, output = (
        simulate(GAIN | {"sensor.measures": way}, scenario).summary for way in (None, "state", "output")
    )
    assert "sensor.measures" in unsaid["warnings"][0] and state["warnings"] == output["warnings"] == []
    assert [own["design"]["bits"] for own in (unsaid, state, output)] == [128, 128, 64]


@pytest.mark.parametrize(
    "written",
    [
        {"num": [0, 2, 6], "den": [2, 6, 8, 4]},
        {"system": control.tf([1, 3], [1, 3, 4, 2])},
        {"system": signal.lti([1, 3], [1, 3, 4, 2])},
        {"system": signal.ZerosPolesGain([-3], [-1, -1 + 1j, -1 - 1j], 1)},
    ],
)
def test_transfer_functions(written):
    run = simulate(OPEN | {"controller.D": -0.5}, {"plant": written})
    assert run.y == approx(held_response(([1, 3], [1, 3, 4, 2]), run), abs=1e-12) and np.abs(run.y).max() > 0.1


def test_channels_that_share_an_unstable_pole_get_one_copy_of_it():
    system = control.tf([[[1], [2]], [[3], [-1]]], [[[1, -1], [1, -1]], [[1, 2], [1, 3]]])
    run = simulate({"reference.value": [1, 2], "run.period": 0.01}, {"plant": {"system": system}})
    first = held_response(signal.StateSpace(1.0, [[1.0, 2]], 1.0, [[0.0, 0]]), run)
    assert run.x.shape[1] == 3 and run.summary["outcome"] == "settled" and run.y[:300, :1] == approx(first[:300])


# It has a pole at zero and a negative one, so no continuous model gives it.
STEP, DRIVE = np.array([[1.1, 1, 0], [0, -0.5, 1], [0, 0, 0]]), np.array([[0], [0], [1.0]])


@pytest.mark.parametrize(("hold", "delay", "late"), [(1, 0, 0), (1, 0.03, 1), (3, 0.1, 1), (2, 0.25, 3)])
def test_a_discrete_plant_is_its_recursion(hold, delay, late):
    K, push = np.array([[-0.3, -0.2, -0.1]]), np.array([1, 0, 0.5])
    changes = {"plant.dt": 0.1, "controller.K": K, "run.period": round(0.1 * hold, 9), "downlink.0.delay": delay}
    changes |= {"plant.disturbance": {"kind": "sine", "amplitude": 0.1, "matrix": push}, "run.duration": 3}
    run, states = simulate(changes, plant(STEP, DRIVE, [1, 0, 0])), [np.array([1.0, 0, 0])]
    for k in range(29):
        u = K @ states[(k - late) // hold * hold] if k >= late else np.zeros(1)
        states.append(STEP @ states[k] + DRIVE @ u + 0.1 * push * math.sin(0.1 * k))
    assert run.x == approx(np.array(states[::hold]), abs=1e-12)


def test_a_discrete_plant_gets_the_discrete_lqr_at_its_own_step():
    run = simulate(
        scenario={"plant": {"system": signal.dlti(STEP, DRIVE, np.eye(3), 0 * DRIVE, dt=0.1), "x0": [1, 0, 0]}}
    )
    K, _, poles = control.dlqr(STEP, DRIVE, np.eye(3), 1)
    found = run.summary["design"]
    assert (run.summary["period"], run.summary["outcome"], found["certified"]) == (0.1, "settled", False)
    assert found["K"] == approx(-K) and found["spectral_radius"] == approx(np.abs(poles).max())


def test_a_discrete_estimator_predicts_exactly():
    base = {"plant.dt": 0.1, "controller.estimator": True, "downlink.0.delay": 0.25, "run.duration": 4}
    run = simulate(base, plant(STEP, DRIVE, [1, 0, 0]))
    assert run.u[3:] == approx(run.x[3:] @ np.transpose(run.summary["design"]["K"]), abs=1e-9) and run.u[3] != 0


def test_the_homogeneous_law_on_a_discrete_plant():
    stepped = control.c2d(control.ss(A, B, np.eye(2), 0), 0.001)
    asked = {"controller.kind": "homogeneous", "controller.max_input": 3, "quantizer.magnitude_bits": 4}
    run = simulate(asked, {"plant": {"system": stepped, "x0": [0.2, 0]}})
    assert run.summary["design"]["K"] == approx(design(asked, plant(A, B, [0.2, 0])).K, rel=0.02)
    assert run.summary["outcome"] == "settled" and run.summary["guarantee"] is None


def test_a_descriptor_model_is_solved_for_the_rates():
    E, push = np.array([[2, 1], [0, 4.0]]), np.array([1.0, 2])
    disturbed = GAIN | {"plant.disturbance": {"kind": "constant", "amplitude": 1, "matrix": push}}
    written = disturbed | {"plant.E": E, "plant.disturbance.matrix": E @ push, "controller.model.A": E @ A}
    run = simulate(written, plant(E @ A, E @ B), out="run", plots=False)
    assert run.x == approx(simulate(disturbed, plant(A, B)).x)
    assert np.array_equal(simulate(scenario="run/scenario.resolved.toml").x, run.x)


def from_file(name, **keys):
    return simulate(GAIN, {"plant": {"file": str(FILES / name), "x0": [1, 0], **keys}})


def test_what_a_mat_file_holds_is_used_or_named(recwarn):
    assert from_file("descriptor.mat").x == approx(simulate(GAIN, plant([[0, 0.5], [0.75, 0]], [0, 0.25], [1, 0])).x)
    with pytest.raises(InputError, match=r'no matrix named B, but holds A, B1, B2.*plant.variables = \{ B = "B1" \}'):
        from_file("b1-b2.mat")
    with pytest.raises(InputError, match=r'A = "Ad", B = "Bd".*plant.dt'):
        from_file("discrete-names.mat")
    with pytest.raises(InputError, match="holds a MATLAB object"):
        from_file("object-only.mat")
    assert np.array_equal(from_file("b1-b2.mat", variables={"b": "B2"}).x, from_file("objects-beside-AB.mat").x)
    stepped = from_file("discrete-names.mat", variables={"A": "Ad", "B": "Bd"}, dt=0.02)
    assert stepped.x[1] == approx([1 - 5 * 0.00045, -5 * 0.03])
    netquant.design({"plant": {"file": str(FILES / "objects-beside-AB.mat"), "x0": [1, 0]}}, GAIN)
    assert not recwarn.list


def test_an_octave_model_brings_its_step_and_names():
    names = np.array([["left"], ["mid"], ["right"]], dtype=object)
    savemat("sys.mat", {"sys": {"a": STEP, "b": DRIVE, "e": [], "stname": names, "lti": {"tsam": 0.25}}})
    summary = simulate(scenario={"plant": {"file": "sys.mat", "x0": [1, 0, 0]}}).summary
    assert (summary["period"], summary["names"]) == (0.25, ["left", "mid", "right"])


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ({"num": [1, 0, 0], "den": [1, 1]}, "higher degree"),
        ({"num": [1], "den": [2]}, "no state"),
        ({"num": [1]}, "plant.den: it is missing"),
        ({"num": [1], "den": [1, 1], "A": 1}, "given twice"),
        ({"A": A, "B": B, "E": [[1, 2], [2, 4]]}, "plant.E: it is singular"),
        ({"A": A, "B": B, "C": [1, 0, 0]}, "plant.C: it is 3 long, but needs 2 columns"),
        ({"A": A, "B": B, "names": ["a"]}, "plant.names"),
        ({"A": A, "B": B, "dt": 0.03}, "multiple of plant.dt = 0.03, such as 0.06"),
        ({"system": control.ss(A, B, C, 0, True)}, "add plant.dt"),
        ({"class": "user_parts:Pendulum", "dt": 1}, "plant.dt"),
        ({"class": "user_parts:Pendulum", "options": {"mass": 1}}, "mass"),
    ],
)
def test_a_plant_that_cannot_be_is_refused(written, words):
    with pytest.raises(InputError, match=words):
        simulate({"run.period": 0.05}, {"plant": written | {"x0": [1, 0]}})


def swing(time, x, u):
    return [x[1], 9.81 * math.sin(x[0]) - 0.1 * x[1] + math.cos(x[0]) * u[0]]


@pytest.mark.parametrize("period", [0.005, 0.05])
def test_a_nonlinear_run_agrees_with_solve_ivp(period):
    changes = {"plant.x0": [0.7, 0], "downlink.0.delay": 0.3 * period, "run.period": period, "run.duration": 1.5}
    changes["plant.disturbance"] = {"kind": "sine", "amplitude": 0.5, "omega": 9}
    run, x, u = simulate(changes, "nonlinear-pendulum"), [0.7, 0], [0.0]
    for time, sampled in zip(run.t, run.x, strict=True):
        assert sampled == approx(x, abs=1e-8)
        following = np.dot(run.summary["design"]["K"], x)
        for held, span in ((u, (0, 0.3 * period)), (following, (0.3 * period, period))):

            def rates(t, x, u):
                return np.add(swing(t, x, u), [0, 0.5 * math.sin(9 * t)])

            x = solve_ivp(rates, time + np.array(span), x, args=(held,), rtol=1e-12, atol=1e-13).y[:, -1]
        u = following
    assert not run.summary["design"]["certified"] and "nonlinear" in run.summary["no_guarantee"]


def test_a_nonlinear_plant_is_designed_for_at_the_origin_and_says_where_that_fails():
    linear = design({"controller.kind": "linear", "run.period": 0.02}, plant([[0, 1], [9.81, -0.1]], [0, 1]))
    assert approx(linear.K, rel=1e-8) == design(scenario="nonlinear-pendulum").K
    assert advised({"plant.x0": [1.0, 0]}, "nonlinear-pendulum")["outcome"] == "settled"
    assert advised({"plant.x0": [1.4, 0]}, "nonlinear-pendulum")["findings"][0]["code"] == "nonlinearity"


def test_an_nlsys_and_a_class_object_are_the_same_plant_on_both_engines(monkeypatch):
    class Bare:
        def derivative(self, time, x, u):
            return swing(time, x, u)

    system = control.nlsys(
        lambda t, x, u, _: [x[1], 9.81 * math.sin(x[0]) - 0.1 * x[1] + math.cos(x[0]) * u[0]],
        states=["angle", "rate"],
        inputs=1,
    )
    changes = {
        "controller.kind": "linear",
        "plant.x0": [0.5, 0],
        "run.period": 0.02,
        "run.duration": 1,
        "uplink.0.delay": 0.013,
    }
    run = simulate(changes | {"run.engine": "processes"}, {"plant": {"system": system}})
    monkeypatch.setattr(sys.modules["__main__"], "Bare", Bare, raising=False)
    for kind in (Bare, "__main__:Bare"):
        assert np.array_equal(simulate(changes, {"plant": {"class": kind}}).x, run.x)
    assert run.summary["names"] == ["angle", "rate"]


def test_a_stiff_plant_a_finite_escape_and_a_bad_derivative():
    def run(rates, x0):
        kind = type("Own", (), {"derivative": lambda _, t, x, u: rates(x, u)})
        return simulate(
            {"controller.K": [[0] * len(x0)], "run.period": 0.1, "run.duration": 2},
            {"plant": {"class": kind, "x0": x0}},
        )

    stiff = run(lambda x, u: [u[0] - x[0] ** 3, 1e7 * (x[0] - x[1])], [1, 1])
    assert stiff.x[:, 0] == approx((1 + 2 * stiff.t) ** -0.5, rel=1e-6)
    assert run(lambda x, u: x**2 + u, [1.05]).summary["outcome"] == "diverged"
    with pytest.raises(netquant.RunError, match="cannot be integrated"):
        run(lambda x, u: x + u if x[0] < 2 else x * np.nan, [1])


def test_a_tolerance_for_each_state_makes_the_units_irrelevant():
    units, found = np.array([1e3, 1e-2]), []
    for scale in (np.ones(2), units):
        changes = {
            "run.tolerance": scale * [0.01, 0.03],
            "quantizer.kind": "polar",
            "run.period": 0.01,
            "run.duration": 5,
        }
        run = simulate(changes, plant(A * scale[:, None] / scale, B * scale[:, None], scale * [0.5, 0]))
        found.append((run.summary["settling_time"], *(run.summary["design"]["K"][0] * scale)))
        outside = run.t[(np.abs(run.x) > scale * [0.01, 0.03]).any(axis=1)]
        assert 0 < run.summary["settling_time"] - outside[-1] < 0.021
    assert found[0][1:] == approx(found[1][1:], rel=1e-6) and found[0][0] == approx(found[1][0], rel=0.1)


def test_names_in_a_code_page_are_warned_of_and_label_the_figures():
    names = ["Höhe $x$", "_rate"]
    Path("p.json").write_bytes(
        json.dumps({"A": A.tolist(), "B": [0, 2], "names": names}, ensure_ascii=False).encode("cp1252")
    )
    run = simulate({"run.duration": 0.1}, {"plant": {"file": "p.json", "x0": [0.1, 0]}})
    assert any("Windows-1252" in text for text in run.summary["warnings"])
    shown = {picture.name: picture.figure for picture in run_pictures(run._record)}
    labels = [" Höhe \\$x\\$", " _rate"]
    assert [text.get_text() for text in shown["states"].axes[0].get_legend().get_texts()] == labels
    assert [axes.get_ylabel() for axes in shown["quantized"].axes[::2]] == labels
    assert [shown["sphere"].axes[0].get_xlabel(), shown["sphere"].axes[0].get_ylabel()] == labels
