"""Fit a shipped scenario with an estimator, and judge it: python benchmarks/tune_estimators.py NAME [fit]

The fitting sees 20 s runs of its own. The judging uses other seeds, starts and sines, for 60 s.
"""

import sys

import numpy as np
from scipy.optimize import differential_evolution

from netquant import InputError
from netquant.core.progress import Progress
from netquant.runs.execute import execute
from netquant.runs.prepare import prepare
from netquant.scenario.loading import open_source
from netquant.scenario.network import check_all

X0 = np.array([2.0, 1, 1])
A, B = np.array([[0, 2, 3], [0, 0, 4], [0, 0, 0.0]]), np.array([0, 0, 1.5])
EXACT, OFF = [(1, 1)], [(0.9, 0.9), (0.9, 1.1), (1.1, 0.9), (1.1, 1.1)]

RANGES = {
    "controller.boundary_layer": (0.08, 0.6),
    "controller.estimator.bandwidth": (0.1, 5),
    "controller.estimator.omega": (0.05, 1.1),
    "controller.estimator.model_error": (0.002, 0.3),
    "controller.estimator.disturbance": (0.05, 0.6),
    "controller.estimator.size": (0.7, 3),
    "quantizer.range": (2, 10),
    "quantizer.shortest": (0.0005, 0.02),
}
# The plants that each is fitted on, as factors on A and on B, each group with its deadline.
GOALS = {
    "paper-bad-link": [(EXACT, 3.6), (OFF, 5.0)],
    "paper-bad-downlink": [(EXACT, 3.6)],
    "paper-innovations": [(EXACT, 3.5)],
}


def settling_times(source, plants, count, seconds, seed):
    """From within 10% of x0 or of -x0, under a sine of any phase at 0.7 to 1 rad/s. The model stays the paper's."""
    rng, times = np.random.default_rng(seed), []
    for number in range(count):
        a, b = plants[number % len(plants)]
        changes = {"plant.x0": X0 * (1 + 0.1 * rng.uniform(-1, 1, 3)) * rng.choice([-1, 1]), "plant.A": a * A}
        changes |= {"plant.B": b * B, "controller.model": {"A": A, "B": B}, "seed": int(rng.integers(2**40))}
        changes |= {"plant.disturbance.omega": rng.uniform(0.7, 1), "plant.disturbance.phase": rng.uniform(0, 6.283)}
        run = prepare(check_all(source.changed(changes | {"run.duration": seconds})), keep_rows=False)
        times.append(execute(run, Progress())[""].metrics.settling_time)
    return np.array([seconds if time is None else time for time in times])


def settings(logs):
    return {key: float(f"{value:.3g}") for key, value in zip(RANGES, np.exp(logs), strict=True)}


def badness(logs, name):
    source = open_source(name).changed(settings(logs))
    try:
        shares = np.concatenate([settling_times(source, own, 24, 20, 1) / deadline for own, deadline in GOALS[name]])
    except InputError:
        return np.inf
    return np.mean(np.log(shares)) + 3 * np.mean(np.log(np.maximum(shares / 0.9, 1)))


def judge(name, changes):
    source = open_source(name).changed(changes)
    errors = [([(1 + error * a, 1 + error * b) for a in (-1, 1) for b in (-1, 1)], 5.0) for error in (0.02, 0.05, 0.1)]
    for plants, deadline in [GOALS[name][0], *errors]:
        times = settling_times(source, plants, 200, 60, 2)
        print(
            f"{name}, A and B {abs(plants[0][0] - 1):.0%} off: median {np.median(times):.3g} s; "
            f"{np.mean(times <= deadline):.1%} within {deadline} s; {np.mean(times < 54):.1%} settle",
            flush=True,
        )


if __name__ == "__main__":
    fitted = {}
    if "fit" in sys.argv:
        options = {"popsize": 3, "maxiter": 14, "polish": False, "seed": 0, "tol": 0}
        fitted = settings(differential_evolution(badness, np.log(list(RANGES.values())), (sys.argv[1],), **options).x)
        print(fitted)
    judge(sys.argv[1], fitted)
