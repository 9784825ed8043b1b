"""Make the seed tables of the covering quantizer: python benchmarks/make_coverings.py OUT.npz

A facet of the seeds' convex hull, with vertices V, has the normal c that solves V c = 1, and its
circumradius theta has tan(theta)^2 = |c|^2 - 1. L-BFGS minimises a soft maximum of those, made
sharper in stages. Stored designs rely on the released tables, so only add new sizes to them.
"""

import sys

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import ConvexHull
from scipy.special import logsumexp, softmax

from netquant.parts.quantizers.covering import covering_radius


def normalised(points):
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def on_sphere(cost, points, iterations):
    def with_gradient(flat):
        raw = flat.reshape(points.shape)
        seeds = normalised(raw)
        value, gradient = cost(seeds)
        gradient -= seeds * np.sum(gradient * seeds, axis=1, keepdims=True)
        return value, (gradient / np.linalg.norm(raw, axis=1, keepdims=True)).ravel()

    found = minimize(with_gradient, points.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": iterations})
    return normalised(found.x.reshape(points.shape))


def repulsion(seeds):
    squares = 2 - 2 * seeds @ seeds.T
    np.fill_diagonal(squares, np.inf)
    inverse = 1 / squares
    return np.log(inverse.sum()), 4 * inverse**2 @ seeds / inverse.sum()


def worst_cell(sharpness):
    def cost(seeds):
        facets = ConvexHull(seeds).simplices
        inverses = np.linalg.inv(seeds[facets])
        normals = inverses.sum(axis=2)
        tangents = np.sum(normals**2, axis=1) - 1
        weights = softmax(sharpness * np.log(tangents)) / tangents
        pulls = -2 * np.einsum("f,fji,fj,fk->fik", weights, inverses, normals, normals)
        gradient = np.zeros_like(seeds)
        np.add.at(gradient, facets, pulls)
        return logsumexp(sharpness * np.log(tangents)) / sharpness, gradient

    return cost


def optimise(n, count, rng):
    best = seeds = on_sphere(repulsion, normalised(rng.normal(size=(count, n))), 300)
    for sharpness in (4, 16, 64, 256, 2000):
        seeds = on_sphere(worst_cell(sharpness), seeds, 150)
        best = min(best, seeds, key=covering_radius)
    return best


if __name__ == "__main__":
    tables = {}
    for n in (3, 4):
        for bits in range(n - 1, 11):
            rng = np.random.default_rng([n, bits])
            starts = max(1, min(12, 2 ** (13 - n - bits)))
            best = min((optimise(n, 2**bits, rng) for _ in range(starts)), key=covering_radius)
            tables[f"{n}-{bits}"] = best
            print(f"n = {n}, {bits} bits: delta = {covering_radius(best):.4f}", flush=True)
    np.savez(sys.argv[1], **tables)
