"""Find the gains of paper-low-rate: python benchmarks/tune_low_rate.py 5 4 (bits, and magnitude bits)

The LMI knows nothing of the period. So start from its gains, and adjust P, K and the boundary layer
by an evolution strategy on the sampled loop, at ever longer periods. Only certified gains count.
"""

import sys

import numpy as np

import netquant
from netquant.engines.oversight import Oversight
from netquant.experiment.single import execute, prepare
from netquant.scenario.source import open_source

X0, LIMIT, SETTLE_BY, TOLERANCE = np.array([2.0, 1, 1]), 3.6399, 3.5, 0.02
POPULATION, PARENTS, GENERATIONS = 24, 6, 40


def gains(factor, unit_gain, change):
    turned = (np.eye(3) + change[:9].reshape(3, 3)) @ factor
    direction = unit_gain + change[9:12] * LIMIT
    return turned, direction * LIMIT / np.linalg.norm(direction)


def badness(source, factor, unit_gain, layer, starts):
    """The largest |x| from the deadline on, in tolerances, over the starts."""
    changes = {"P": factor.T @ factor, "K": unit_gain @ factor, "boundary_layer": layer}
    source = source.changed({f"controller.{key}": value for key, value in changes.items()})
    worst = []
    for x0, deadline in starts:
        prepared = prepare(source.changed({"plant.x0": x0}).check(), "inline")
        if not prepared.solution.certified:
            return np.inf
        arrays = execute(prepared, Oversight()).arrays()
        late = arrays["t"] > deadline - prepared.scenario.run.period
        worst.append(np.linalg.norm(arrays["x"][late], axis=1).max() / TOLERANCE)
    return max(worst)


def draw_starts(rng, count):
    """x0, states near it, and states as far out in any direction, which get twice the time."""
    anywhere = rng.normal(size=(count // 3, 3))
    anywhere *= np.linalg.norm(X0) / np.linalg.norm(anywhere, axis=1, keepdims=True)
    near = [X0, *(X0 * (1 + 0.1 * rng.uniform(-1, 1, size=(count, 3))))]
    return [(x0, SETTLE_BY) for x0 in near] + [(x0, 2 * SETTLE_BY) for x0 in anywhere]


def main(bits, magnitude_bits):
    rng = np.random.default_rng(0)
    scheme = {"quantizer.kind": "covering", "quantizer.bits": bits, "quantizer.magnitude_bits": magnitude_bits}
    start = netquant.design("paper-designed", scheme)
    factor = np.linalg.cholesky(start.P).T
    unit_gain, layer = np.linalg.solve(factor.T, start.K[0]), 0.2
    for period in (0.07, 0.08, 0.09, 0.1):
        source = open_source("paper").changed(scheme | {"run.period": period, "run.duration": 60, "controller.x0": X0})
        for generation in range(GENERATIONS):
            starts = draw_starts(rng, 6)
            changes = rng.normal(size=(POPULATION, 13)) * 0.07 * 0.96**generation
            scores = [
                badness(source, *gains(factor, unit_gain, change), layer * np.exp(change[12]), starts)
                for change in changes
            ]
            mean = changes[np.argsort(scores)[:PARENTS]].mean(axis=0)
            (factor, unit_gain), layer = gains(factor, unit_gain, mean), layer * np.exp(mean[12])
        held_out = badness(source, factor, unit_gain, layer, draw_starts(rng, 150))
        print(f"{(bits + magnitude_bits) / period:.1f} bit/s at {period} s: {held_out:.2f} tolerances on fresh starts")
        print(f"P = {(factor.T @ factor).round(8).tolist()}\nK = {(unit_gain @ factor).round(6).tolist()}")
        print(f"boundary_layer = {layer:.4f}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
