"""The paper's example against values worked out independently of this package."""

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from scipy.optimize import linprog
from support import CALM, X0, A, B, G, K, P, design, simulate, textbook_norm

from netquant.parts.quantizers import spherical
from netquant.synthesis.certificate import Inequality, weighted_sphere
from netquant.synthesis.homogenize import homogenize


def largest_late_norm(run):
    return run._record.arrays["V"][3 * len(run.t) // 4 :].max()


def test_trajectory():
    run = simulate()
    assert run.u[0, 0] == approx(-3.49748, abs=1e-5)
    assert run.x[500] == approx([3.1750, 0.9072, -0.7186], abs=1e-4)
    assert run.x[1000] == approx([2.170, -0.607, -0.604], abs=1e-3)
    assert run.summary["settling_time"] == approx(2.98, abs=0.005)
    assert run.summary["residual"] == approx(0.0051, abs=5e-5)
    assert run.summary["input_variation"] == approx(4400, rel=0.02)
    assert run.summary["uplink"]["payload_rate"] == 8000


def test_summary_agrees_with_the_trajectory():
    run = simulate()
    sizes = np.linalg.norm(run.x, axis=1)
    assert run.summary["settling_time"] == run.t[np.flatnonzero(sizes > 0.02)[-1] + 1]
    assert run.summary["residual"] == approx(sizes[7500:].max())
    assert run.summary["peak_input"] == np.abs(run.u).max()
    assert run.summary["input_variation"] == approx(np.abs(np.diff(run.u[7499:, 0])).sum() / 2.5)
    assert run.summary["cost"] == approx(1e-3 * (np.sum(run.x**2) + np.sum(run.u**2)))


def test_design_values():
    found = design()
    assert found.generator == approx(G)
    assert found.summary["K0"] == [[0, 0, 0]]
    expected = {"initial_norm": 0.764884, "beta": 0.8105, "peak_input": 3.6395, "delta": 0.2015, "delta_paper": 0.4005}
    assert {key: found.summary[key] for key in expected} == approx(expected, abs=6e-5)
    assert found.summary["certified"]
    assert found.summary["rho"] == approx(0.060, abs=5e-4)
    assert found.summary["settling_bound"] == approx(textbook_norm(X0, P, G) / found.summary["rho"])
    assert design({"quantizer.bits": 9}).summary["delta"] == approx(0.1387, abs=6e-5)
    assert design({"quantizer.bits": 9}).summary["delta_paper"] == approx(0.2766, abs=6e-5)


def test_rates_without_disturbance():
    chains = homogenize(A, B)
    inequality = Inequality(chains, weighted_sphere(chains, P), K, chains.vertices())
    assert inequality.best_decay(0.4).rho == approx(0.0183, abs=1e-4)
    assert inequality.best_decay(0.45).rho < 0
    assert design(CALM).summary["rho"] == approx(0.0710, abs=1e-4)


def test_the_papers_block_inequality_holds_at_our_multiplier():
    def largest_eigenvalue(delta, tau, rho):
        closed = P @ (A + B @ K + rho * G)
        return np.linalg.eigvalsh(
            np.block([[closed + closed.T + delta**2 * tau * P, P @ B @ K], [(P @ B @ K).T, -tau * P]])
        )[-1]

    assert largest_eigenvalue(0.4, 2.5, 0) == approx(-0.00052, abs=1e-5)
    found = design(CALM).summary
    assert largest_eigenvalue(found["delta"], found["tau"], found["rho"]) < 0
    assert largest_eigenvalue(found["delta"], found["tau"], 1.01 * found["rho"]) > 0


def test_corollary_1_alone_does_not_cover_the_disturbance():
    found = design(CALM).summary
    kappa = 0.2 * np.sqrt((B.T @ P @ B).item()) / found["beta"]
    assert kappa == approx(0.186, abs=1e-3)
    assert kappa > found["rho"]


def test_the_printed_delta_drops_the_floor():
    assert spherical.error_bound(3, np.pi / np.sqrt(128)) == approx(0.3896, abs=1e-4)


@pytest.mark.parametrize(("period", "residual"), [(1e-3, 2.9e-3), (1e-4, 3.0e-4)])
def test_residual_is_proportional_to_the_period(period, residual):
    assert largest_late_norm(simulate({"run.period": period})) == approx(residual, rel=0.03)


@pytest.mark.parametrize(("delay", "residual"), [(0.005, 0.020), (0.02, 0.075), (0.05, 0.185)])
def test_residual_grows_with_delay(delay, residual):
    run = simulate({"quantizer.bits": 9, "uplink.0.delay": delay})
    assert largest_late_norm(run) == approx(residual, rel=0.1)  # the peak of irregular chatter


def test_designed_gains_lie_between_the_printed_ones_and_the_least_possible_time():
    def reachable(seconds, steps=400):
        step = expm(np.block([[A, B], [np.zeros((1, 4))]]) * seconds / steps)
        effects = np.hstack([np.linalg.matrix_power(step[:3, :3], k) @ step[:3, 3:] for k in range(steps)])
        return linprog(np.zeros(steps), A_eq=effects, b_eq=-expm(A * seconds) @ X0, bounds=(-3.64, 3.64)).success

    assert reachable(1.574) and not reachable(1.572)
    designed = simulate(scenario="paper-designed").summary
    assert 1.573 < designed["settling_time"] <= 2.5
    assert designed["design"]["certified"] and designed["peak_input"] <= 3.64
    assert simulate({"quantizer.bits": 9}).summary["settling_time"] == approx(3.08, abs=0.01)
