"""The estimator beside the same filter in NumPy, and its cost by delay: python benchmarks/estimator.py"""

import time
from collections import deque
from statistics import median

import numpy as np
from engines import compare

import netquant
from netquant.runs.prepare import prepare
from netquant.scenario.loading import open_source
from netquant.scenario.network import check_all

PERIOD = 0.01
# A linear law on a noisy, unquantized state: the loop that asks least of NumPy.
LOOP = {"quantizer": {"kind": "none"}, "sensor.noise": 0.001, "run.period": PERIOD, "run.engine": "inline"}
LOOP |= {"controller": {"K": [[-2, -4, -4]], "estimator": {"model_error": 0}}, "run.advice": False}


def speed(steps, delay_steps, scenario="paper", changes=LOOP):
    link = {"uplink.0.delay": delay_steps * PERIOD, "run.duration": steps * PERIOD}
    summary = netquant.run(scenario, changes | link).summary
    assert summary["outcome"] != "diverged"
    return summary["steps"] / summary["loop_seconds"]


def numpy_loop(steps, delay_steps):
    """It predicts across the delay with one product, by matrices that are made beforehand."""
    loop = prepare(check_all(open_source("paper").changed(LOOP))).loops[""].spec
    kalman, K = loop.controller.estimation.estimator.kalman, loop.controller.law.gain[0]
    plant = loop.plant.plant.transition
    Phi, Q, R, Gamma = kalman.Phi, kalman.Q, np.diag(kalman.noise), np.append(kalman.model.transition[:, 3], [0, 0])
    gain = np.append(K, [-1, 0])
    powers = [gain @ np.linalg.matrix_power(Phi, k) for k in range(delay_steps + 1)]
    by_state, by_inputs = powers[-1], np.array([power @ Gamma for power in powers[-2::-1]])
    x, mean, P = np.array([2.0, 1, 1]), np.zeros(5), np.diag(kalman.start)
    readings, inputs, noises = deque(), np.zeros(steps + delay_steps), np.random.default_rng(0).normal(size=(steps, 3))
    started = time.perf_counter()
    for step in range(steps):
        readings.append(x + 0.001 * noises[step])
        if step >= delay_steps:
            weights = np.linalg.solve(P[:3, :3] + R, P[:3]).T
            mean, P = mean + weights @ (readings.popleft() - mean[:3]), P - weights @ P[:3]
            inputs[step] = by_state @ mean + by_inputs @ inputs[step - delay_steps : step]
            mean, P = Phi @ mean + Gamma * inputs[step - delay_steps], Phi @ (P + P.T) / 2 @ Phi.T + Q
        x = plant @ [*x, inputs[step], np.sin(step * PERIOD), np.cos(step * PERIOD)]
    seconds = time.perf_counter() - started
    assert np.linalg.norm(x) < 0.1
    return steps / seconds


if __name__ == "__main__":
    compare("estimator, 10 steps of delay", lambda: speed(100_000, 10), "NumPy", lambda: numpy_loop(5000, 10))
    for delay_steps in (0, 10, 20, 40, 80):
        seconds = median(1 / speed(50_000, delay_steps) for _ in range(5))
        print(f"{delay_steps} steps of delay: {1e6 * seconds:.2f} microseconds a step")
    print(f"paper-bad-link: {speed(100_000, 10, 'paper-bad-link', {'run.engine': 'inline'}):,.0f} steps/s")
