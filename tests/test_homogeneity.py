import numpy as np
import pytest
from pytest import approx
from scipy.linalg import sqrtm
from support import A, B, G, P, on_sphere, prepared, random_plant, textbook_norm

from netquant import DesignError
from netquant.numerics.homogeneity import Norm
from netquant.parts.plants.state_space import LinearModel
from netquant.synthesis.controllability import require_stabilizable
from netquant.synthesis.homogenize import homogenize


def test_norm_matches_expm_and_brentq():
    states = np.random.default_rng(0).normal(size=(40, 3)) * np.logspace(-3, 3, 40)[:, None]
    norms, _ = prepared().solution.dilation.norm.project(states)
    assert norms == approx([textbook_norm(x, P, G) for x in states], rel=1e-11)


@pytest.mark.parametrize("mu", [-1, -0.6, -0.05])
def test_projector_lands_on_the_sphere_and_ignores_dilation(mu):
    scenario = random_plant(1, 5, 2)
    norm = prepared({"quantizer.kind": "none", "controller.mu": mu}, scenario).solution.dilation.norm
    rng = np.random.default_rng(1)
    z, factors = rng.normal(size=(300, 5)), np.exp(rng.uniform(-3, 3, 300))
    inverse = np.linalg.inv(norm.basis)
    norms, units = norm.project(z @ inverse.T)
    dilated_norms, dilated_units = norm.project(z * factors[:, None] ** (1 - mu * norm.levels) @ inverse.T)
    assert np.linalg.norm(units, axis=1) == approx(1, abs=1e-11)
    assert dilated_norms == approx(norms * factors, rel=1e-9)
    assert dilated_units == approx(units, abs=1e-8)


def test_states_from_1e_minus_150_to_1e150_in_any_order():
    rng = np.random.default_rng(2)
    states = rng.normal(size=(600, 3)) * (rng.random((600, 3)) < 0.7) * 10.0 ** rng.uniform(-150, 150, (600, 1))
    states = states[states.any(axis=1)]
    norms, units = prepared().solution.dilation.norm.project(states)
    # d(-ln V) x in closed form, one factor at a time so that nothing overflows.
    second = states[:, 1] / norms / norms
    first = (states[:, 0] - 0.75 * states[:, 1]) / norms / norms / norms + 0.75 * second
    projected = np.stack([first, second, states[:, 2] / norms], axis=1)
    assert np.einsum("ki,ij,kj->k", projected, P, projected) == approx(1, abs=1e-10)
    assert units == approx(projected @ sqrtm(P).real, abs=1e-10)


def test_origin():
    norms, units = prepared().solution.dilation.norm.project([[1, 1, 1], [0, 0, 0]])
    assert norms[1] == 0 and not units[1].any()


@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 3), (2, 1), (3, 2), (4, 2), (5, 3), (7, 2), (8, 1), (3, 3)])
def test_homogenization_solves_the_papers_equations(n, m):
    plant = random_plant(n + m, n, m)["plant"]
    chains = homogenize(plant["A"], plant["B"])
    G0, A0 = np.eye(n) - chains.generator(), plant["A"] + plant["B"] @ chains.K0 @ chains.basis
    Y0 = chains.K0 @ chains.basis @ (G0 - np.eye(n))
    assert plant["A"] @ G0 + plant["B"] @ Y0 == approx(G0 @ plant["A"] + plant["A"], abs=1e-7)
    assert G0 @ plant["B"] == approx(0, abs=1e-9)
    assert np.linalg.matrix_power(A0, chains.depth) == approx(0, abs=1e-6)
    assert chains.depth == -(-n // m)


@pytest.mark.parametrize("seed", range(6))
def test_mixed_integrator_chains_need_no_K0(seed):
    mix = np.random.default_rng(seed).normal(size=(4, 4))
    chains_of_3_and_1 = np.diag([1.0, 1, 0], k=1), np.eye(4)[:, 2:]
    assert homogenize(mix @ chains_of_3_and_1[0] @ np.linalg.inv(mix), mix @ chains_of_3_and_1[1]).homogeneous


def test_units_do_not_change_the_generator():
    units = np.diag([1e6, 1, 1e-6])
    scaled = homogenize(units @ A @ np.linalg.inv(units), units @ B)
    assert np.linalg.inv(units) @ scaled.generator() @ units == approx(G)


def test_a_stiff_pair_that_fools_the_kalman_test_is_accepted():
    stiff, driven = np.diag(-np.logspace(0, 4, 8)) + np.eye(8, k=1), np.eye(8)[:, -1:]
    kalman = np.hstack([np.linalg.matrix_power(stiff, k) @ driven for k in range(8)])
    assert np.linalg.matrix_rank(kalman) < 8
    assert homogenize(stiff, driven).depth == 8


@pytest.mark.parametrize("seed", range(8))
def test_hidden_uncontrollable_modes_are_named(seed):
    rng = np.random.default_rng(seed)
    split = np.block([[rng.normal(size=(3, 5))], [np.zeros((2, 3)), np.array([[0.5, 2], [-2, 0.5]])]])
    mix = np.diag(10.0 ** rng.integers(-3, 4, 5)) @ np.linalg.qr(rng.normal(size=(5, 5)))[0]
    with pytest.raises(DesignError, match=r"modes at 0\.5 \+/- 2j"):
        require_stabilizable(LinearModel(mix @ split @ np.linalg.inv(mix), mix[:, :3] @ rng.normal(size=(3, 1))))


@pytest.mark.parametrize("seed", range(20))
def test_the_norm_is_exact_on_barely_monotone_spheres_after_small_and_large_moves(seed):
    rng = np.random.default_rng(seed)
    n, mu = int(rng.integers(2, 13)), rng.choice([-1, -0.4])
    weights, flat = 1 - mu * np.arange(n), rng.normal(size=(n, 2))
    whiten = np.linalg.cholesky((flat @ flat.T + 1e-6 * np.eye(n)) / np.add.outer(weights, weights)).T
    norms = np.exp(np.cumsum(rng.normal(size=200) * rng.choice([1e-6, 0.03, 0.5], 200)))
    seeds = on_sphere(whiten.T @ whiten, 20, seed).repeat(10, axis=0)
    states = seeds * norms[:, None] ** weights
    found, units = Norm(levels=np.arange(n), mu=mu, basis=np.eye(n), whiten=whiten).project(states)
    expected = (states / found[:, None] ** weights) @ whiten.T
    rounding = 1e-13 * weights[-1] * (np.abs(seeds) @ np.abs(whiten.T)).max(axis=1)
    assert (np.abs(units - expected).max(axis=1) < rounding).all()
    assert (np.abs(np.linalg.norm(expected, axis=1) - 1) < rounding).all() and np.allclose(found, norms, rtol=1e-4)
