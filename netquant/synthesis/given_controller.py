"""The design for a PID or a dynamic controller. Its gains are given, so this only finds what they do to the model.

The loop is taken to be sampled, with no delay and no quantization.
"""

import math
from typing import NamedTuple

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import NS, Array, length, nanoseconds
from netquant.parts.laws.base import Feedback, LawSite
from netquant.parts.laws.dynamic import DynamicRule, OutputLaw
from netquant.synthesis.ideal_response import largest_entries
from netquant.synthesis.quantizer_ranges import FINEST_SHARE, fit_code
from netquant.synthesis.request import Request
from netquant.synthesis.solution import Gains, Solution

_NEGLIGIBLE_RATE = 1e-7  # A mode that grows or decays by less than this in a step stands still.
_SMALLEST_POLE, _DEADBEAT_RATE = 1e-16, 36.0  # A pole at zero counts as the first, and decays by about the second.
_TIME_CONSTANTS = 2 * math.log(1e3)  # The response is followed until the slowest mode has shrunk a millionfold.
_POINTS = 200  # It is taken at so many steps, on a logarithmic scale.
_SETTLED_SHARE = 1 / 8  # It has settled once it stays within this share of the tolerance of its final value.


class _ClosedLoop(NamedTuple):
    """The loop from step to step. Its state is x, the controller's z, and a constant 1 that carries the reference."""

    transition: Array
    gain: Array  # The input is this times that state.
    start: Array

    @property
    def is_unstable(self) -> bool:
        return bool(np.abs(np.linalg.eigvals(self.transition)).max() > 1 + _NEGLIGIBLE_RATE)


def _close_loop(request: Request[OutputLaw], rule: DynamicRule, period_ns: int, sign: float = 1.0) -> _ClosedLoop:
    """Return the loop in which the plant gets `sign` times the controller's input."""
    C, n = request.outputs, len(request.A)
    x0, r = request.x0, np.zeros(len(C))
    if request.tracking is not None:
        x0, r = request.tracking.start, request.tracking.reference.value
    gain = sign * np.hstack([rule.D @ C, rule.C, (rule.D_r - rule.D) @ r[:, None]])
    size = gain.shape[1]
    plant_step = request.model.transition(period_ns)[:n]
    transition = np.eye(size)
    transition[:n] = plant_step[:, :n] @ np.eye(n, size) + plant_step[:, n:] @ gain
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
    loop = _close_loop(request, rule, period_ns)

    rates = -np.log(np.maximum(np.abs(np.linalg.eigvals(loop.transition)), _SMALLEST_POLE))  # These are per step.
    slowest = float(rates[rates > _NEGLIGIBLE_RATE].min(initial=_DEADBEAT_RATE))
    last_step = 1 if loop.is_unstable else _TIME_CONSTANTS / slowest + n
    steps = np.unique(np.geomspace(1, last_step, _POINTS).astype(int))
    states = np.array([np.linalg.matrix_power(loop.transition, step) @ loop.start for step in (0, *steps)])
    x, peak = states[:, :n], float(np.linalg.norm(states @ loop.gain.T, axis=1).max())

    horizon, objection = None, None
    if loop.is_unstable:
        objection = "they do not stabilize the plant, even without delay"
        if not _close_loop(request, rule, period_ns, sign=-1.0).is_unstable:
            objection += "; with the opposite sign they do, so check it: e is y - r for dynamic, and r - y for pid"
    else:
        horizon = _settling_time(request, x, steps * period)

    if request.tracking is not None:
        x = x - request.tracking.steady.states[:, 0]
    extent = largest_entries(x)
    finest = np.full(n, FINEST_SHARE * request.tolerance / math.sqrt(n))
    slow_rate, fast_rate = slowest / period, min(float(rates.max()), 1.0) / period
    code = fit_code(request, lambda rows: largest_entries(x, rows), finest, length(extent), slow_rate, fast_rate)
    return Solution(feedback, code, peak, peak, extent, horizon, slow_rate, objection)
