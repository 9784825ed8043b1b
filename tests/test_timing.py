"""When inputs act, and that the plant is integrated exactly."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import CALM, A, B, G, P, plant, plugin, simulate, textbook_norm

COUNTING = {"quantizer": plugin("Counter") | {"bits": 16}, "controller": plugin("Echo"), "run.duration": 0.02} | CALM
SILENT = {"uplink": [{"kind": "loss", "probability": 1}]}


@pytest.mark.parametrize(
    ("up", "down", "steps"), [(0, 0, 0), (0.003, 0, 3), (0.001, 0.002, 3), (0.0007, 0.0003, 1), (1e-9, 0.003, 4)]
)
def test_a_counter_arrives_on_the_right_step(up, down, steps):
    run = simulate(COUNTING | {"uplink.0.delay": up, "downlink.0.delay": down})
    assert list(run.u[:, 0]) == [0] * steps + list(range(1, 21 - steps))
    assert run.summary["loop_latency"]["max"] == approx(up + down)


def test_a_packet_acts_between_samples():
    speeds = [simulate(COUNTING | {"uplink.0.delay": delay}).x[1, 2] for delay in (0, 0.0003, 0.001)]
    assert speeds == approx([1 + 1.5 * 0.001, 1 + 1.5 * 0.0007, 1], rel=1e-14)


def test_state_matches_an_ode_solver_under_jitter_and_a_sine():
    own_A, own_B, entry = np.array([[0, 1], [9, -0.4]]), np.array([[0, 0.3], [1, 0]]), np.array([1, 0.5])
    changes = {"quantizer.kind": "none", "controller.K": [[-20, -6], [-1, 0]], "controller.kind": "linear"}
    changes |= {"plant.disturbance": {"kind": "sine", "amplitude": 0.7, "omega": 9, "phase": 1, "matrix": entry}}
    changes |= {"downlink": [{"kind": "delay", "delay": 0.03, "jitter": 0.03}], "run.period": 0.02, "run.duration": 1}
    run = simulate(changes, plant(own_A, own_B))
    packets = run.packets("downlink")
    events = [(t, k) for t, k in zip(packets["arrived"], packets["step"], strict=True) if t < run.t[-1]]
    x, u, now = run.x[0], np.zeros(2), 0.0
    for time, step in [*sorted(events), (run.t[-1], 0)]:
        flow = solve_ivp(
            lambda t, x, u: own_A @ x + own_B @ u + 0.7 * entry * np.sin(9 * t + 1),
            (now, time),
            x,
            args=(u,),
            rtol=1e-12,
            atol=1e-14,
        )
        x, u, now = flow.y[:, -1], np.array(changes["controller.K"]) @ run.x[step], time
    assert run.x[-1] == approx(x, abs=1e-10)


def test_actuator_holds_or_times_out():
    outage = COUNTING | {"uplink": [{"kind": "outage", "windows": [0.003, 0.008]}]}
    assert list(simulate(outage).u[:9, 0]) == [1, 2, 3, 3, 3, 3, 3, 3, 9]
    run = simulate(outage | {"actuator.timeout": 0.0025})
    assert list(run.u[:9, 0]) == [1, 2, 3, 3, 3, 0, 0, 0, 9]
    assert run.x[8, 2] == approx(1 + 1.5e-3 * (1 + 2 + 3 * 2.5), rel=1e-14)
    assert np.array_equal(simulate({"actuator.timeout": 0.001}).x, simulate().x)


def test_sending_on_change_gives_the_same_loop_on_fewer_bits():
    periodic, sparse = simulate(), simulate({"encoder.send": "on-change"})
    assert np.array_equal(periodic.x, sparse.x)
    assert sparse.summary["uplink"]["sent"] == 1 + np.count_nonzero(np.diff(periodic.packets()["index"]))
    refreshed = simulate({"encoder": {"send": "on-change", "refresh": "10 ms"}})
    assert np.diff(refreshed.packets()["step"]).max() == 10 < np.diff(sparse.packets()["step"]).max()


def test_constant_disturbance():
    run = simulate(SILENT | {"plant.disturbance": {"kind": "constant", "amplitude": 0.3}})
    assert run.x[2000] == approx((expm(2 * np.block([[A, B], [np.zeros((1, 4))]])) @ [2, 1, 1, 0.3])[:3])


def test_noise_is_uniform_and_seeded():
    def signal(seed):
        run = simulate(SILENT | {"plant.disturbance": {"kind": "noise", "amplitude": 0.3}, "seed": seed})
        return np.diff(run.x[:, 2]) / 1.5e-3

    assert stats.kstest(signal(1), stats.uniform(-0.3, 0.6).cdf).pvalue > 0.01
    assert np.array_equal(signal(1), signal(1)) and not np.array_equal(signal(1), signal(2))


@pytest.mark.parametrize("scale", [0.01, 30])
def test_vanishing_disturbance(scale):
    x0, direction = scale * np.array([2.0, 1, 1]), np.array([1, 0.5, 0])
    vanishing = {"kind": "vanishing", "amplitude": 0.3, "phase": 1.0, "matrix": direction}
    run = simulate(SILENT | {"plant.disturbance": vanishing, "plant.x0": x0, "run.period": 1e-6, "run.duration": 1e-5})
    V = textbook_norm(x0, P, G)
    expected = expm(np.log(V) * G) @ direction * 0.3 * np.sin(1) / max(V, 1)
    assert (run.x[1] - expm(A * 1e-6) @ x0) / 1e-6 == approx(expected, rel=1e-4, abs=1e-8)


def test_saturation_and_sensor_noise():
    saturated = simulate({"actuator.limit": 2})
    assert np.abs(saturated.u).max() == 2 and not saturated.summary["design"]["certified"]
    changes = {
        "quantizer.kind": "none",
        "controller": {"kind": "linear", "K": -1},
        "sensor.noise": 0.05,
        "run.duration": 5,
    }
    run = simulate(changes, plant([[0]], [[1]]))
    assert stats.kstest(-run.u[:, 0] - run.x[:, 0], stats.norm(0, 0.05).cdf).pvalue > 0.01


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_extreme_initial_states_run(scale):
    run = simulate(CALM | {"plant.x0": [0, 0, scale], "run.duration": 0.1})
    assert run.summary["steps"] == 100 and run.summary["peak_state"] >= scale
    assert run.u[0] == approx(simulate({"plant.x0": [0, 0, 1]}).u[0])


def test_a_controller_with_a_period_acts_on_its_timer_from_the_latest_index():
    # Sample k is taken at 10k ms, and arrives 4 ms later: just at a tick of the timer, or 2 ms before one.
    timed = COUNTING | {"run.period": 0.01, "run.duration": 0.04, "uplink.0.delay": 0.004, "controller.period": 0.004}
    run = simulate(timed)
    assert run.t == approx(0.004 * np.arange(10)) and list(run.u[:, 0]) == [0, 1, 1, 1, 2, 2, 3, 3, 3, 4]
    assert list(run.packets("downlink")["step"]) == [0, 0, 0, 1, 1, 2, 2, 2, 3]
    assert run.x[:, 2] == approx(1 + 1.5 * 0.004 * np.cumsum([0, *run.u[:-1, 0]]), rel=1e-14)
    slow = simulate(timed | {"controller.period": 0.025})
    assert list(slow.u[:, 0]) == [0, 0, 0, 3] and slow.summary["downlink"]["sent"] == 1


def test_the_state_between_samples_is_exact_and_looking_at_it_changes_no_sample():
    changes = {"run.period": 0.05, "run.duration": 1, "plant.disturbance.omega": 30}
    plain, watched = simulate(changes), simulate(changes | {"controller.period": 0.01})
    assert np.array_equal(watched.x[::5], plain.x)
    for k in (0, 7, 18):
        flow = solve_ivp(
            lambda t, x, u: A @ x + B @ (u + 0.2 * np.sin(30 * t)),
            plain.t[k : k + 2],
            plain.x[k],
            t_eval=watched.t[5 * k : 5 * k + 5],
            args=(plain.u[k],),
            rtol=1e-12,
            atol=1e-14,
        )
        assert watched.x[5 * k : 5 * k + 5] == approx(flow.y.T, abs=1e-10)


@pytest.mark.parametrize(("duration", "outcome"), [(1.12, "settled"), (1.1, "unsettled"), (1.04, "unsettled")])
def test_a_run_must_be_settled_for_its_last_tenth(duration, outcome):
    decaying = SILENT | {"run.tolerance": np.exp(-0.9995), "run.duration": duration, "quantizer.kind": "none"}
    summary = simulate(decaying, plant([[-1]], [[1]], [1])).summary
    assert (summary["outcome"], summary["settling_time"]) == (outcome, 1.0 if outcome == "settled" else None)
