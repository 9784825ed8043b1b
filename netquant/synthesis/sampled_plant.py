"""The plant from one step of the controller to the next, with its dead times as further states."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from netquant.core.types import NS, Array
from netquant.parts.plants.state_space import LinearModel
from netquant.synthesis.linear_algebra import max_abs_eigenvalue

_MOST_SECTIONS = 20  # So many all-pass sections have the phase of any dead time to 0.2%, up to half a turn.
_SMALLEST_POLE = 1e-16  # A pole at zero counts as this.


class SampledPlant(NamedTuple):
    """The plant s[k+1] = Phi s[k] + Gamma u[k]. Its state s is x, and then what it remembers of past inputs."""

    Phi: Array
    Gamma: Array
    acted: Array  # The input that acted just before the step is this times s.

    def closed_with(self, K: Array) -> Array:
        """Return the transition of s under u = Kx."""
        return np.asarray(self.Phi + self.Gamma @ K @ np.eye(K.shape[1], len(self.Phi)))


def without_dead_time(model: LinearModel) -> LinearModel:
    """Return the model as a predictor makes it appear to the law."""
    return replace(model, dead_times_ns=())


def is_sampled_exactly(model: LinearModel, period_ns: int) -> bool:
    """Return whether the dead times are so short that `sampled_plant` does not approximate them."""
    return max(model.dead_times_ns, default=0) // period_ns <= _MOST_SECTIONS


def sampled_plant(model: LinearModel, period_ns: int, has_feedthrough: bool = False) -> SampledPlant:
    """Return the sampled plant. It is exact for dead times of up to `_MOST_SECTIONS` periods.

    The whole periods of each dead time are a chain of sections (a + 1/z) / (1 + a/z). Each delays by (1 - a) / (1 + a)
    periods, and exactly so if a = 0. One more state holds the chain's last output, for the fraction of a period.
    """
    n, m = model.B.shape
    step = model.transition(period_ns)[:n]
    if not (model.dead_times_ns or has_feedthrough):
        return SampledPlant(step[:, :n], step[:, n:], np.zeros((m, n)))
    dead_times = [divmod(dead_time_ns, period_ns) for dead_time_ns in model.dead_times_ns or (0,) * m]
    size = n + sum(min(periods, _MOST_SECTIONS) + 1 for periods, _ in dead_times)
    identity = np.eye(size + m)  # Its rows pick the entries of [s, u].
    rows, acted = [*(step[:, :n] @ identity[:n])], []
    forced = np.zeros((n, size + m))
    for j, (periods, fraction_ns) in enumerate(dead_times):
        signal, sections = identity[size + j], min(periods, _MOST_SECTIONS)
        for _ in range(sections):
            a = (sections - periods) / (sections + periods)
            output = a * signal + identity[len(rows)]
            rows.append(signal - a * output)
            signal = output
        previous = identity[len(rows)]
        rows.append(signal)
        acted.append(previous[:size])
        after_arrival = model.transition(period_ns - fraction_ns)[:n, n + j]
        forced += np.outer(after_arrival, signal) + np.outer(step[:, n + j] - after_arrival, previous)
    matrix = np.array(rows)
    matrix[:n] += forced
    return SampledPlant(matrix[:, :size], matrix[:, size:], np.array(acted))


def decay_rate(transition: Array, period_ns: int) -> float:
    """Return the rate in 1/s of a sampled loop's slowest mode. It is not above 0 if the loop is unstable."""
    if not np.isfinite(transition).all():
        return -np.inf
    return float(-np.log(max(max_abs_eigenvalue(transition), _SMALLEST_POLE)) * NS / period_ns)
