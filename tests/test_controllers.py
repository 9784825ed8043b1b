"""PID, dynamic controllers, references and schedules, against the literature's benchmarks and plain recursions."""

import control
import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from support import advised, design, encode, plant, plugin, prepared, simulate

from netquant import InputError

MOTOR = {"plant": {"num": [2], "den": [1, 3, 2]}, "reference": {"value": 1}, "run": {"period": 0.02, "duration": 12}}
PID = {"controller": {"Kp": 4, "Ki": 3, "Kd": 0.5, "N": 8}}
SPRING = plant([[0, 1], [-2, 0.5]], [0, 1], [0, 0])


def test_truetimes_servo_to_five_digits():
    run = simulate(scenario="truetime-servo")
    listed = [0.02108, 0.13323, 0.32440, 0.54879, 0.75876, 0.92162, 1.02450, 1.07132, 1.07628]
    assert run.y[1:10, 0] == approx(listed, abs=5e-6) and run.summary["outcome"] == "settled"
    assert 0.07628 < run.summary["overshoot"] < 0.08 and run.summary["warnings"] == []


@pytest.mark.parametrize(
    ("schedule", "below", "above"),
    [("all", 0.130, 0.133), ("round-robin", 0.065, 0.0665), ("try-once-discard", 0.089, 0.090)],
)
def test_the_batch_reactors_three_limits(schedule, below, above):
    runs = [
        simulate(
            {"encoder.schedule": schedule, "run.period": period, "run.duration": 100, "controller.period": 1e-3},
            "batch-reactor",
        ).summary
        for period in (below, above)
    ]
    assert runs[0]["outcome"] == "settled" != runs[1]["outcome"]
    bits = {"all": 128, "round-robin": 64, "try-once-discard": 65}[schedule]
    assert runs[0]["uplink"]["payload_bits"] == bits * runs[0]["steps"]


@pytest.mark.parametrize(("schedule", "limit"), [("all", 0.131597), ("round-robin", 0.065793)])
def test_the_reactors_exact_limits(schedule, limit):
    changes = {"encoder.schedule": schedule, "controller.period": 1e-6 * 20, "run.advice": False, "run.duration": 1}
    radii = [
        design(changes | {"run.period": round(limit + step, 4)}, "batch-reactor").summary["spectral_radius"]
        for step in (-1e-4, 1e-4)
    ]
    assert radii[0] < 1 < radii[1]


@pytest.mark.parametrize("step", [-1e-6, 1e-6])
def test_zhangs_longest_period(step):
    found = design({"run.period": 1.729414 + step, "run.advice": False}, "zhang").summary
    assert (found["spectral_radius"] > 1) == (step > 0)


@pytest.mark.parametrize("seed", range(6))
def test_the_spectral_radius_is_the_runs_own_rate(seed):
    rng = np.random.default_rng(seed)
    changes = {"encoder.schedule": ["all", "round-robin"][seed % 2], "controller.period": [None, 0.003, 0.03][seed % 3]}
    changes |= {"uplink.0.delay": rng.integers(60) / 1000, "downlink.0.delay": rng.integers(40) / 1000}
    run = simulate(changes | {"run.period": 0.02, "run.duration": 60, "run.divergence": 1e300}, "batch-reactor")
    middle, end = (np.abs(run.x[(run.t >= start) & (run.t < start + 6)]).max() for start in (24, 54))
    assert np.log(run.summary["design"]["spectral_radius"]) == approx(np.log(end / middle) / 1500, rel=0.01, abs=2e-4)


def textbook_pid(run, r, limit=np.inf, guarded=True):
    h, lag, integral, derivative, last, inputs = 0.02, 0.5 / (4 * 8), 0.0, 0.0, run.y[0, 0], []
    for y in run.y[:, 0]:
        derivative, last = (lag * derivative - 0.5 * (y - last)) / (lag + h), y
        u = 4 * (r - y) + integral + derivative
        if not (guarded and abs(u) > limit and (r - y) * u > 0):
            integral += 3 * h * (r - y)
        inputs.append(np.clip(u, -limit, limit))
    return inputs


def test_pid_is_the_textbook_one_and_starts_without_a_kick():
    run = simulate(PID | {"plant.x0": [0.3, 0]}, MOTOR)
    assert run.u[:, 0] == approx(textbook_pid(run, 1), abs=1e-9) and run.u[0, 0] == approx(4 * 0.7)
    error = np.abs(run.y[:, 0] - 1)
    assert run.summary["integrated_error"] == approx(np.trapezoid(error, run.t), rel=1e-3)
    assert run.summary["settling_time"] == approx(run.t[error > 0.02][-1] + 0.02)


def test_anti_windup():
    run = simulate(PID | {"actuator.limit": 1.2}, MOTOR)
    as_dynamic = {"controller": {"num": [-4, -3], "den": [1, 0]}, "actuator.limit": 1.2}
    assert run.u[:, 0] == approx(textbook_pid(run, 1, 1.2), abs=1e-9)
    assert run.summary["overshoot"] < 0.01 and simulate(as_dynamic, MOTOR).summary["overshoot"] > 0.1


@pytest.mark.parametrize("discrete", [False, True])
def test_a_python_control_controller_closes_the_same_loop(discrete):
    lead = control.tf([6, 9, 4], [1, 5, 0])
    stepped = control.c2d(control.ss(lead), 0.02)
    run = simulate({"controller.system": -(stepped if discrete else lead)}, MOTOR, out="run", plots=False)
    closed = control.feedback(control.c2d(control.ss(control.tf([2], [1, 3, 2])), 0.02) * stepped)
    assert run.y[:, 0] == approx(control.step_response(closed, run.t).outputs, abs=1e-9)
    assert run.summary["design"]["spectral_radius"] == approx(np.abs(closed.poles()).max())
    assert np.array_equal(simulate(scenario="run/scenario.resolved.toml").x, run.x)


def test_a_discrete_controller_steps_at_its_own_period():
    run = simulate({"controller": {"A": 1, "B": 0.005, "C": -1, "dt": 0.005}}, MOTOR)
    assert run.u[:5, 0] == approx(0.005 * np.arange(5)) and run.t[1] == 0.005


def test_the_wrong_sign_is_pointed_out():
    summary = advised({"controller": {"num": [4, 3], "den": [1, 0]}}, MOTOR)
    assert summary["findings"][0]["code"] == "gains" and "opposite sign" in " ".join(summary["warnings"])


def test_a_pid_that_fails_by_its_delay_is_told_so():
    (finding, *_) = advised({"downlink.0.delay": 0.04}, "truetime-servo")["findings"]
    assert (
        finding["code"] == "delay"
        and simulate({"downlink.0.delay": 0.04} | finding["fix"], "truetime-servo").summary["outcome"] == "settled"
    )


@pytest.mark.parametrize(
    "reference", [{"kind": "step", "start": 1}, {"kind": "square", "period": 16}, {"kind": "sine", "omega": 2}]
)
@pytest.mark.parametrize(
    "changes", [{}, {"sensor.measures": "state"}, {"controller.kind": "homogeneous", "quantizer.bits": 12}]
)
def test_a_state_law_follows_a_reference(reference, changes):
    run = simulate({"plant.C": [1, 0], "reference": reference | {"value": 2}, "run.period": 0.002} | changes, SPRING)
    since = run.t - reference.get("start", 0)
    waves = {"step": 1.0 * (since >= 0), "square": 1 - 2 * (since // 8 % 2), "sine": np.sin(2 * since)}
    error, phase = np.abs(run.y[:, 0] - 2 * waves[reference["kind"]]), since % 8 if "period" in reference else since
    assert run.summary["tolerance"] == 0.04 and not run.summary["design"]["certified"]
    assert run.summary["settling_time"] == approx(phase[error > 0.04].max(), abs=0.005)
    assert (run.summary["overshoot"] is None) == (reference["kind"] == "sine")


def test_the_overshoot_of_a_second_order_loop():
    changes = {"plant.C": [1, 0], "sensor.measures": "state", "controller.K": [[-2, -2.1]], "reference.value": -3}
    damping = 1.6 / (2 * 2)
    expected = np.exp(-np.pi * damping / np.sqrt(1 - damping**2))
    assert simulate(changes | {"run.period": 1e-4}, SPRING).summary["overshoot"] == approx(expected, rel=1e-3)


def test_a_plug_in_is_told_the_reference():
    run = simulate({"controller": plugin("Proportional", gain=3)}, MOTOR)
    assert run.u == approx(3 * (1 - run.y))


@pytest.mark.parametrize("changes", [{"controller.kind": "linear"}, {"controller.K": [[-1, -3]]}])
def test_a_linear_law_alone_just_works(changes):
    summary = advised(changes | {"plant.x0": [1, 0]}, SPRING)
    assert (summary["outcome"], summary["warnings"], summary["design"]["bits"]) == ("settled", [], 128)


def test_a_plug_in_that_is_handed_a_direction_is_warned():
    def warned(name, **changes):
        return any(
            "handed a direction" in text
            for text in simulate(
                {"controller.kind": "plugin", "controller.class": f"user_parts:{name}", "run.duration": 0.01} | changes
            ).summary["warnings"]
        )

    assert (
        warned("StateFeedback")
        and not warned("OnTheSphere")
        and not warned("StateFeedback", **{"quantizer": {"kind": "none"}})
    )


def test_what_each_schedule_sends():
    changes = {"controller.K": [[0, 0, 0]], "quantizer": {"kind": "uniform", "bits": 3, "range": [4, 4, 8]}}
    states, scenario = (
        [[1.2, -3.2, 0], [1.2, -3.2, 0], [1.2, -3.2, 7], [-2.5, -3.2, 7.5]],
        plant(np.zeros((3, 3)), [1, 1, 1]),
    )
    indices, held = encode(prepared(changes | {"encoder.schedule": "round-robin"}, scenario).spec, states)
    assert indices == [5, 0, 7, 1] and held[-1].tolist() == [-2.5, -3.5, 7]
    indices, held = encode(prepared(changes | {"encoder.schedule": "try-once-discard"}, scenario).spec, states)
    assert indices == [0b000_01, 0b101_00, 0b111_10, 0b001_00] and held[1].tolist() == [1.5, -3.5, 0]


def test_round_robin_keeps_its_turns_through_losses():
    A, K = np.array([[0, 1], [1.0, 0]]), np.array([[-3, -2.0]])
    changes = {"controller.K": K, "encoder.schedule": "round-robin", "run.period": 0.05, "run.duration": 3}
    run = simulate(changes | {"uplink.0": {"kind": "loss", "probability": 0.3}}, plant(A, [0, 1]))
    move, x, held = expm(0.05 * np.block([[A, np.eye(2)[:, 1:]], [np.zeros((1, 3))]]))[:2], np.full(2, 0.1), np.zeros(2)
    for k, fate in enumerate(run.packets()["fate"]):
        assert run.x[k] == approx(x)
        if fate == "delivered":
            held[k % 2] = x[k % 2]
        x = move @ np.append(x, K @ held)


@pytest.mark.parametrize("kind", ["polar", "logarithmic", "zoom"])
def test_a_schedule_feeds_the_estimator(kind):
    changes = {"controller": {"estimator": True}, "encoder.schedule": "try-once-discard", "quantizer.kind": kind}
    run = simulate(changes | {"uplink.0.delay": 0.1, "run.period": 0.02}, "batch-reactor", out="run", plots=False)
    assert run.summary["outcome"] == "settled" and np.array_equal(
        simulate(scenario="run/scenario.resolved.toml").x, run.x
    )


def test_the_new_parts_agree_on_both_engines():
    changes = {"quantizer.bits": 10, "reference": {"kind": "square", "value": [1, 0.5], "period": 1}, "run.duration": 2}
    changes |= {
        "controller.period": 0.01,
        "uplink.0": {"kind": "delay", "delay": 0.01, "jitter": 0.005},
        "sensor.noise": 0.01,
    }
    inline, processes = (
        simulate(changes | {"run.engine": engine}, "batch-reactor") for engine in ("inline", "processes")
    )
    assert (
        np.array_equal(inline.x, processes.x)
        and inline.summary["integrated_error"] == processes.summary["integrated_error"]
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"controller": {"Kd": 1}}, "give Kp the sign of Kd"),
        ({"controller": {"kind": "pid"}}, "controller.Kp: it is missing"),
        ({"controller": {"A": 1, "B": 1}}, "controller.C: it is missing"),
        ({"controller": {"D": [1, 2]}}, "controller.D: it is 2 long"),
        ({"controller": {"D": 1, "dt": 0.1, "period": 0.2}}, "controller.period"),
        ({"controller": {"num": [1]}}, "controller.den"),
        (PID | {"quantizer.kind": "spherical"}, "only y is measured"),
        (PID | {"actuator.buffer": 3}, "cannot be run ahead"),
        (PID | {"reference.value": [1, 2]}, "reference.value: it has 2 numbers, but needs 1"),
        (PID | {"reference.start": 20}, "reference.start"),
        (PID | {"reference": None}, "plant.x0: it is missing"),
        (PID | {"encoder": {"schedule": "round-robin", "send": "on-change"}}, "encoder.schedule"),
        ({"controller.estimator": False}, "only y is measured"),
        ({"plant.num": [1, 0]}, "no input keeps the plant on it"),
        ({"actuator.limit": 0.5}, "following the reference takes an input of 1"),
    ],
)
def test_a_controller_that_cannot_be_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        simulate(changes, MOTOR)
