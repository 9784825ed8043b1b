"""The design for a PID or a dynamic controller. Its gains are given, so this only finds what they do to the model.

The loop is taken to be sampled, with no quantization and no delay but the plant's dead time.
"""

import math
from typing import NamedTuple

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import NS, Array, length, nanoseconds
from netquant.parts.laws.base import Feedback, LawSite
from netquant.parts.laws.dynamic import DynamicRule, OutputLaw
from netquant.parts.plants.state_space import LinearModel
from netquant.synthesis.ideal_response import largest_entries
from netquant.synthesis.quantizer_ranges import FINEST_SHARE, fit_code
from netquant.synthesis.request import Request
from netquant.synthesis.sampled_plant import sampled_plant, without_dead_time
from netquant.synthesis.solution import Gains, Solution
from netquant.synthesis.timed_responses import drift, response, superposed, timed_responses

_NEGLIGIBLE_RATE = 1e-7  # A mode that grows or decays by less than this in a step stands still.
_SMALLEST_POLE, _DEADBEAT_RATE = 1e-16, 36.0  # A pole at zero counts as the first, and decays by about the second.
_TIME_CONSTANTS = 2 * math.log(1e3)  # The response is followed until the slowest mode has shrunk a millionfold.
_POINTS = 200  # It is taken at so many steps, on a logarithmic scale.
_SETTLED_SHARE = 1 / 8  # It has settled once it stays within this share of the tolerance of its final value.


class _ClosedLoop(NamedTuple):
    """The loop from step to step. Its state is the sampled plant's, the controller's z, and a 1 for the reference."""

    transition: Array
    gain: Array  # The input is this times that state.
    start: Array

    @property
    def is_unstable(self) -> bool:
        return bool(np.abs(np.linalg.eigvals(self.transition)).max() > 1 + _NEGLIGIBLE_RATE)


def _close_loop(
    request: Request[OutputLaw], model: LinearModel, rule: DynamicRule, period_ns: int, sign: float = 1.0
) -> _ClosedLoop:
    """Return the loop in which the plant gets `sign` times the controller's input."""
    plant = sampled_plant(model, period_ns, request.D is not None)
    n, unseen = len(plant.Phi), len(plant.Phi) - len(request.A)
    C = np.pad(request.outputs, [(0, 0), (0, unseen)])
    if request.D is not None:
        C += request.D @ plant.acted
    x0, r = request.x0, np.zeros(len(C))
    if request.tracking is not None:
        x0, r = request.tracking.start, request.tracking.reference.value
    x0 = np.pad(x0, (0, unseen))
    gain = sign * np.hstack([rule.D @ C, rule.C, (rule.D_r - rule.D) @ r[:, None]])
    size = gain.shape[1]
    transition = np.eye(size)
    transition[:n] = plant.Phi @ np.eye(n, size) + plant.Gamma @ gain
    transition[n:-1] = np.hstack([rule.B @ C, rule.A, (rule.B_r - rule.B) @ r[:, None]])
    if not np.isfinite(transition).all():
        raise DesignError("run.period: the plant or the controller overflows within one period; shorten it")
    return _ClosedLoop(transition, gain, np.concatenate([x0, rule.start @ C @ x0, [1.0]]))


def pose(_request: Request[OutputLaw]) -> Gains:
    """Return empty gains, since the law holds its own."""
    return Gains(None, np.zeros((0, 0)))


def _settling_time(request: Request[OutputLaw], x: Array, times: Array) -> float | None:
    """Return when the response x has settled, or None if it starts so. Row 0 of x is the start, and `times` follow.

    This goes by the response and not by the poles, because a zero may all but cancel the slowest mode.
    """
    judged = x
    if request.tracking is not None:
        judged = x @ request.outputs.T / (np.linalg.norm(request.outputs, 2) or 1.0)
    outside = np.flatnonzero(np.linalg.norm(judged - judged[-1], axis=1) > _SETTLED_SHARE * request.tolerance)
    return float(times[outside[-1]]) if len(outside) else None


def assess(request: Request[OutputLaw], gains: Gains) -> Solution:
    """Follow the closed loop's response, and fit the quantizer to it."""
    n, period_ns = len(request.A), nanoseconds(request.law.period or request.period)
    period = period_ns / NS
    feedback = Feedback(None, gains.K, gains.K)
    rule = request.law.rule(feedback, LawSite(seed=0, period_ns=period_ns, bits=0))
    assert isinstance(rule, DynamicRule)
    prompt = without_dead_time(request.model)
    loop = _close_loop(request, prompt, rule, period_ns)
    if request.model.dead_times_ns and not request.estimating:
        # If the dead time makes the loop unstable, the stability test says so, and the loop without it gives the scale.
        delayed = _close_loop(request, request.model, rule, period_ns)
        loop = loop if delayed.is_unstable else delayed

    rates = -np.log(np.maximum(np.abs(np.linalg.eigvals(loop.transition)), _SMALLEST_POLE))  # These are per step.
    slowest = float(rates[rates > _NEGLIGIBLE_RATE].min(initial=_DEADBEAT_RATE))
    last_step = 1 if loop.is_unstable else _TIME_CONSTANTS / slowest + n + request.model.dead_time / period
    steps = np.unique(np.geomspace(1, last_step, _POINTS).astype(int))
    states = response(loop.transition, loop.start, steps)
    timed = list(timed_responses(request, loop.transition, period_ns, steps))
    visited = np.vstack([states, superposed(timed, len(loop.start)) + states[-1]])
    x, peak = visited[:, :n], float(np.linalg.norm(visited @ loop.gain.T, axis=1).max())
    if request.predicted_ns:
        x = np.vstack([x, drift(request.model, loop.start[:n], np.zeros(n), request.predicted_ns)])

    horizon, objection = None, None
    if loop.is_unstable:
        objection = "they do not stabilize the plant, even without delay"
        if not _close_loop(request, prompt, rule, period_ns, sign=-1.0).is_unstable:
            objection += "; with the opposite sign they do, so check it: e is y - r for dynamic, and r - y for pid"
    else:
        times = [_settling_time(request, each[-len(states) :, :n], steps * period) for each in (states, *timed)]
        horizon = max((time + request.predicted_ns / NS for time in times if time is not None), default=None)

    if request.tracking is not None:
        x = x - request.tracking.steady.states[:, 0]
    extent = largest_entries(x)
    finest = np.full(n, FINEST_SHARE * request.tolerance / math.sqrt(n))
    slow_rate, fast_rate = slowest / period, min(float(rates.max()), 1.0) / period
    code = fit_code(request, lambda rows: largest_entries(x, rows), finest, length(extent), slow_rate, fast_rate, peak)
    return Solution(feedback, code, peak, peak, extent, horizon, slow_rate, objection)
