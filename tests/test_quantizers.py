import numpy as np
import pytest
from pytest import approx
from scipy.linalg import sqrtm
from scipy.spatial import SphericalVoronoi
from support import P, answers, encode, on_sphere, plant, prepared

from netquant.parts.quantizers.covering import Covering
from netquant.parts.quantizers.spherical import Spherical


def round_sphere(kind, n, bits, **changes):
    """With A = 0 and B = P = K = I, the controller's output is the decoded seed itself."""
    scenario = plant(np.zeros((n, n)), np.eye(n)) | {"controller": {"P": np.eye(n), "K": np.eye(n)}}
    return prepared({"quantizer.kind": kind, "quantizer.bits": bits} | changes, scenario).spec


CASES = [
    ("spherical", n, bits) for n, bits in [(1, 1), (2, 2), (2, 7), (3, 8), (3, 9), (4, 7), (6, 23), (3, 70), (12, 130)]
]
CASES += [("covering", n, bits) for n, bits in [(2, 4), (3, 5), (3, 10), (3, 14), (4, 8), (5, 13), (8, 24), (16, 72)]]


@pytest.mark.parametrize(("kind", "n", "bits"), CASES)
def test_error_is_within_delta_and_indices_round_trip(kind, n, bits):
    loop = round_sphere(kind, n, bits)
    corners = np.sign(on_sphere(np.eye(n), 30)) / np.sqrt(n)
    points = np.vstack([on_sphere(np.eye(n), 1500), np.eye(n), -np.eye(n), corners])
    indices, seeds = encode(loop, points)
    assert np.linalg.norm(seeds - points, axis=1).max() <= loop.encoder.quantizer.codebook.delta + 1e-14
    assert np.linalg.norm(seeds, axis=1) == approx(1)
    assert min(indices) >= 0 and 2 ** (bits - 4) <= max(indices) < 2**bits
    assert np.array_equal(answers(loop.controller, indices), seeds)
    if loop.encoder.quantizer.codebook.tag != "lattice":  # there, two points may share a direction
        assert encode(loop, seeds)[0] == indices


def test_indices_follow_the_papers_formula():
    points = on_sphere(P, 20_000)
    z = points @ sqrtm(P).real
    polar, turn = np.arccos(z[:, 0]), np.arctan2(z[:, 2], z[:, 1]) % (2 * np.pi)
    indices, seeds = encode(prepared().spec, points)
    assert indices == list(np.floor(polar / np.pi * 11) * 22 + np.floor(turn / np.pi * 11))
    assert 0.198 < np.linalg.norm((seeds - points) @ sqrtm(P).real, axis=1).max() < 0.2015


def test_cells_are_right_just_beside_their_borders():
    angles = (np.arange(64)[:, None] * np.pi / 32 + [1e-9, 1e-5, 1.5e-4, -1.5e-4, -1e-5, -1e-9]).ravel()
    indices, _ = encode(round_sphere("spherical", 2, 6), np.stack([np.cos(angles), np.sin(angles)], axis=1))
    assert indices == list(np.floor(angles / np.pi * 32) % 64)


@pytest.mark.parametrize(("bits", "cells"), [(7, 4), (10, 8), (13, 16)])
def test_integer_root(bits, cells):
    assert Spherical.codebook(4, bits).cells == cells


def test_origin_takes_a_spare_index_or_the_first_cell():
    spare = round_sphere("spherical", 3, 8)
    assert encode(spare, [np.zeros(3)])[0] == [242]
    zero, unnamed, last = answers(spare.controller, [242, 243, 255])
    assert not zero.any() and unnamed is None and last is None
    assert encode(round_sphere("spherical", 3, 9), [np.zeros(3)])[0] == [0]


@pytest.mark.parametrize("bits", [5, 6, 7, 8])
def test_covering_is_near_the_bound_and_its_delta_is_exact(bits):
    book = Covering.codebook(3, bits)
    seeds = book.seeds_in_order(3, bits)
    corners = SphericalVoronoi(seeds).vertices
    assert len(seeds) == 2**bits
    assert book.delta == approx(np.linalg.norm(corners[:, None] - seeds, axis=2).min(axis=1).max())
    assert 1 <= book.delta / (2 / np.sqrt(2**bits)) <= 1.2


def test_lattice_indices_name_each_point_of_the_shell_once():
    book = Covering.codebook(5, 11)
    points = np.indices([15] * 5).reshape(5, -1).T - 7
    squares = np.sum(points**2, axis=1)
    shell = points[(np.ptp(points % 2, axis=1) == 0) & (squares >= book.shell[0]) & (squares <= book.shell[1])]
    shell = shell[np.argsort(shell[:, 0] % 2, kind="stable")]
    assert book.seeds_in_order(5, 11) == approx(shell / np.linalg.norm(shell, axis=1, keepdims=True))


@pytest.mark.parametrize("delta", [0.35, 0.2, 0.1])
def test_covering_saves_a_fifth_of_the_bits_at_eight_states(delta):
    covering, grid = (kind.least_bits(8, lambda own: own <= delta) for kind in (Covering, Spherical))
    assert covering <= 0.8 * grid


def test_layer_sends_the_length_on_a_logarithmic_scale():
    loop = round_sphere("spherical", 2, 6, **{"quantizer.magnitude_bits": 2, "controller.boundary_layer": 0.1})
    indices, values = encode(loop, np.outer([7, 0.1, 0.06, 0.03, 0.01, 1e-9], [0, 1.0]))
    assert indices == [64, 64, 65, 66, 67, 67]
    assert np.linalg.norm(values, axis=1) == approx([1, 1, 0.5, 0.25, 0.125, 0.125])


def scalar(kind, bits, **keys):
    changes = {"quantizer": {"kind": kind, "bits": bits, "range": 1, **keys}, "controller.K": -1}
    return prepared(changes, plant([[0]], [[1]])).spec


def test_uniform_cells():
    indices, values = encode(scalar("uniform", 2), [[-9], [-0.6], [-0.4], [0.1], [0.9], [9]])
    assert indices == [0, 0, 1, 2, 3, 3]
    assert values.ravel() == approx([-0.75, -0.75, -0.25, 0.25, 0.75, 0.75])


def test_logarithmic_sector_bound():
    x = np.geomspace(0.5**7, 1, 500) * (-1) ** np.arange(500)
    values = encode(scalar("logarithmic", 4, density=0.5), x[:, None])[1].ravel()
    assert np.abs(values / x - 1).max() == approx(1 / 3, abs=0.01)
    assert set(np.abs(values)) == {0.5**k for k in range(8)}


def test_unquantized_payload_is_big_endian_doubles():
    assert encode(scalar("none", 64), [[-1.5]])[0] == [0xBFF8_0000_0000_0000]
