"""Tune every scheme of the study all-schemes alike, and print its variants: python benchmarks/tune_schemes.py

Each scheme gets the same optimiser and the same number of trials at each rate. They are 20 s runs from starts
of this script's own. The study itself judges the result, on other starts and over 100 s.
"""

import math
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import differential_evolution

from netquant import InputError
from netquant.core.progress import Progress
from netquant.montecarlo.ensemble import Starts
from netquant.runs.execute import execute
from netquant.runs.prepare import prepare
from netquant.scenario.loading import open_source
from netquant.scenario.network import check_all

RATES = (125, 250, 500, 1000, 2000, 8000)
POPULATION, GENERATIONS, STARTS, SECONDS, SEED = 20, 20, 6, 20, 1000
MARGIN = 0.8  # of the tolerance, for the residual, so that what passes here stays settled on longer runs


def geometric(low, high):
    return lambda share: float(f"{low * (high / low) ** share:.2g}")


def among(*values):
    return lambda share: values[min(int(share * len(values)), len(values) - 1)]


# Designing for more input than the actuator has is allowed to all, as a small R is to LQR.
DRIVE = {"controller.max_input": among(3, 3.64, 4.2, 5, 6, 8, 11, 16)}
LQR = {"controller.Q.1": geometric(0.003, 3), "controller.Q.2": geometric(0.003, 3), "controller.R": geometric(1e-5, 1)}
MU = {"controller.mu": among(-1, -0.8, -0.6, -0.4)}
STATE_BITS = {"quantizer.bits": among(6, 8, 10, 12, 15, 18, 24)}
RANGE = {"quantizer.range": geometric(0.1, 5)}
LAYER = {"quantizer.magnitude_bits": among(2, 3, 4, 5), "controller.boundary_layer": geometric(0.005, 0.6)}
ZOOM = {
    "quantizer.zoom_in": among("", "", 0.98, 0.95, 0.9, 0.8, 0.7),
    "quantizer.zoom_out": among("", "", 1.2, 1.5, 2, 3),
}
# Every search has one start at the best setting known beforehand, as shares of its ranges: 12 bits, Q = [1, 0.1, 0.5]
# and R = 0.003 for LQR, and the middle for the rest. An empty value leaves the choice to netquant.
KNOWN = {"controller.Q.1": 0.508, "controller.Q.2": 0.741, "controller.R": 0.495} | dict.fromkeys(ZOOM, 0.1)
LINEAR = {"controller.kind": "linear", "controller.max_input": "", "controller.Q": [1, 1, 1]}

SCHEMES = {
    "spherical (the paper)": ({}, DRIVE | {"quantizer.bits": among(6, 7, 8, 9, 11)}),
    "covering": ({"quantizer.kind": "covering"}, DRIVE | {"quantizer.bits": among(5, 6, 7, 8, 10)}),
    "covering with layer": ({"quantizer.kind": "covering"}, DRIVE | LAYER | {"quantizer.bits": among(5, 6, 7, 8, 10)}),
    "sign": ({"quantizer.kind": "sign", "quantizer.bits": 1}, DRIVE),
    "LQR, uniform": (LINEAR | {"quantizer.kind": "uniform"}, LQR | STATE_BITS | RANGE),
    "LQR, logarithmic": (LINEAR | {"quantizer.kind": "logarithmic"}, LQR | STATE_BITS | RANGE),
    "LQR, zoom": (LINEAR | {"quantizer.kind": "zoom"}, LQR | STATE_BITS | ZOOM),
    "Theorem 1, logarithmic": ({"quantizer.kind": "logarithmic"}, DRIVE | MU | STATE_BITS | RANGE),
    "Theorem 1, unquantized": ({"quantizer.kind": "none", "quantizer.bits": 192}, DRIVE | MU),
}


def badness(source):
    """The mean settling time, or more than any if a run fails."""
    times = []
    for start in range(STARTS):
        try:
            prepared = prepare(Starts(0.1)(check_all(source), start), keep_rows=False)
        except InputError:
            return 10.0 * SECONDS
        run = execute(prepared, Progress())[""]
        residual = run.residual / run.scenario.tolerance
        if not run.settled or residual > MARGIN:
            return SECONDS + STARTS - start + min(math.log1p(residual), 30)
        times.append(run.metrics.settling_time)
    return np.mean(times)


def tune(name):
    fixed, free = SCHEMES[name]
    base = open_source("paper-designed").changed(
        fixed | {"actuator.limit": 3.64, "run.duration": SECONDS, "seed": SEED}
    )
    known, lines, best = {}, [], None
    for rate in RATES:

        def settings(shares, rate=rate):
            return {"run.payload_rate": rate} | {
                key: pick(s) for (key, pick), s in zip(free.items(), shares, strict=True)
            }

        def score(shares):
            key = repr(settings(shares))
            return known[key] if key in known else known.setdefault(key, badness(base.changed(settings(shares))))

        first = np.random.default_rng(rate).uniform(size=(POPULATION, len(free)))
        first[-1] = [KNOWN.get(key, 0.5) for key in free]
        options = {"maxiter": GENERATIONS - 1, "init": first, "x0": best, "tol": 0, "polish": False, "seed": rate}
        found = differential_evolution(score, [(0, 1)] * len(free), **options)
        best = np.clip(found.x, 1e-9, 1 - 1e-9)
        print(f"{name} at {rate} bit/s: {found.fun:.3g}", file=sys.stderr, flush=True)
        lines.append(
            "    { " + ", ".join(f'"{key}" = {value}' for key, value in settings(best).items() if value != "") + " },"
        )
    sets = ", ".join(f'"{key}" = {value!r}'.replace("'", '"') for key, value in fixed.items())
    return "\n".join(
        ["[[sweep.variants]]", f'name = "{name}"', *[f"set = {{ {sets} }}"] * bool(sets), "points = [", *lines, "]"]
    )


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        print(*pool.map(tune, SCHEMES), sep="\n\n")
