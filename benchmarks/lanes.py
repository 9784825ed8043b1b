"""What running several seeds in vector lanes could gain at best: python benchmarks/lanes.py

This is the paper's loop alone, over an uplink that loses packets, written out for three states. It keeps no figures
and has no events, which would differ from lane to lane. The engine does not work this way; docs/benchmarks.md says why.
"""

import time
import warnings
from functools import partial

import numba
import numpy as np
from release import compare
from scipy.linalg import expm

import netquant
from netquant.engines.inline import build_world
from netquant.experiment.single import prepare
from netquant.loop.world import World
from netquant.scenario.source import open_source

CELLS, LOSS, STEPS, LANES = 11, 0.1, 10_000, 32
CHANGES = {"uplink.loss": LOSS, "run.engine": "inline", "run.advice": False}
inlined = numba.njit(inline="always", error_model="numpy")


@inlined
def dot(left, right):
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@inlined
def times(matrix, a, b, c):
    return dot(matrix[0], (a, b, c)), dot(matrix[1], (a, b, c)), dot(matrix[2], (a, b, c))


@inlined
def cell(y, x):
    ratio = min(abs(x), abs(y)) / max(abs(x), abs(y))
    square = ratio * ratio
    angle = ratio * (0.999133 - 0.320532 * square + square * square * (0.144979 - 0.038252 * square))
    angle = 0.5 * np.pi - angle if abs(y) > abs(x) else angle
    angle = np.pi - angle if x < 0.0 else angle
    return np.floor((2.0 * np.pi - angle if y < 0.0 else angle) * (CELLS / np.pi))


@numba.njit(error_model="numpy")
def run_lanes(x, inverse, basis, whiten, Phi, Gamma, inputs, lost, sines, cosines):
    """`x` has a column for each lane. Every lane iterates until the slowest has found its norm."""
    lanes = len(inverse)
    a, b, c, p, q, r, u, index = [np.zeros(lanes) for _ in range(8)]
    x0, x1, x2 = x[0].copy(), x[1].copy(), x[2].copy()
    for step in range(len(lost)):
        for k in range(lanes):
            a[k], b[k], c[k] = times(basis, x0[k], x1[k], x2[k])
        unfinished = lanes
        while unfinished:
            unfinished = 0
            for k in range(lanes):
                t = inverse[k]
                d, e, f = a[k] * t, b[k] * t * t, c[k] * t * t * t
                value, tangent = times(whiten, d, e, f), times(whiten, d, 2 * e, 3 * f)
                curve = times(whiten, d, 4 * e, 9 * f)
                square, slope = dot(value, value), dot(value, tangent)
                bend = dot(tangent, tangent) + dot(value, curve)
                s = (1.0 - square) * slope / max(slope * slope, 2.0 * slope * slope + (1.0 - square) * 0.5 * bend)
                s = max(-1.0, min(1.0, s))
                p[k] = value[0] + s * (tangent[0] + 0.5 * s * curve[0])
                q[k] = value[1] + s * (tangent[1] + 0.5 * s * curve[1])
                r[k] = value[2] + s * (tangent[2] + 0.5 * s * curve[2])
                inverse[k] = t * (1.0 + s * (1.0 + 0.5 * s))
                unfinished += abs(s) > 1e-5
        for k in range(lanes):
            index[k] = cell(np.sqrt(q[k] * q[k] + r[k] * r[k]), p[k]) * (2 * CELLS) + cell(r[k], q[k])
        for k in range(lanes):
            u[k] = u[k] if lost[step, k] else inputs[int(index[k])]
        sine, cosine = sines[step], cosines[step]
        for k in range(lanes):
            free, forced = times(Phi, x0[k], x1[k], x2[k]), times(Gamma, u[k], sine, cosine)
            x0[k], x1[k], x2[k] = free[0] + forced[0], free[1] + forced[1], free[2] + forced[2]
    return x0, x1, x2


def in_lanes(prepared, lost):
    scenario, norm, lanes = prepared.scenario, prepared.solution.dilation.norm, lost.shape[1]
    joint = np.zeros((6, 6))  # x, u, and the disturbance's sine and cosine
    joint[:3, :5] = np.hstack([scenario.plant.A, scenario.plant.B, 0.2 * scenario.plant.B])
    joint[4, 5], joint[5, 4] = 1, -1
    polar, last = (np.divmod(np.arange(2 * CELLS**2), 2 * CELLS) + np.array(0.5)) * np.pi / CELLS
    seeds = np.array([np.cos(polar), np.sin(polar) * np.cos(last), np.sin(polar) * np.sin(last)])
    inputs = scenario.designed_law.K[0] @ np.linalg.solve(norm.whiten @ norm.basis, seeds)
    matrices = [tuple(map(tuple, own)) for own in (norm.basis, norm.whiten, *np.hsplit(expm(joint / 1000)[:3], 2))]
    x, inverse = np.tile(scenario.x0[:, None], lanes), np.full(lanes, 1 / norm.of(scenario.x0))
    signals = [wave(np.arange(len(lost)) / 1000) for wave in (np.sin, np.cos)]
    started = time.perf_counter()
    final = run_lanes(x, inverse, *matrices, inputs, lost, *signals)
    return lost.size / (time.perf_counter() - started), np.array(final)


def in_the_engine(prepared):
    world, started = build_world([prepared.loop], {}, runs=1000), time.perf_counter()
    world.advance(STEPS * 10**6)
    return STEPS / (time.perf_counter() - started)


def share_of_the_loop(study):
    spent, advance = [], World.advance

    def timed(world, end_ns):
        began, going = time.perf_counter(), advance(world, end_ns)
        spent.append(time.perf_counter() - began)
        return going

    World.advance, started = timed, time.perf_counter()
    study()
    return sum(spent) / (time.perf_counter() - started)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    prepared = prepare(open_source("paper").changed(CHANGES).check(), "inline", keep_rows=False)
    run = netquant.run("paper", CHANGES)
    replayed = np.tile(np.asarray(run.packets("uplink")["fate"])[:1000, None] == "lost", 4)
    assert replayed.any() and np.allclose(in_lanes(prepared, replayed)[1].T, run.x[1000], atol=5e-3)
    losses = np.random.default_rng(0).random((STEPS, LANES)) < LOSS
    many, one = (lambda: in_lanes(prepared, losses)[0]), (lambda: in_lanes(prepared, losses[:, :1].copy())[0])
    compare(f"{LANES} lanes against one, steps/s", [many, one], lambda measure: measure())
    compare(
        f"{LANES} lanes against the engine, steps/s", [many, lambda: in_the_engine(prepared)], lambda measure: measure()
    )
    tuning = partial(netquant.tune, "paper", {"uplink.loss": LOSS}, settle_within=4, workers=1)
    tuning()  # compiles
    print(f"the loop's share of a tuning: {share_of_the_loop(tuning):.0%}")
