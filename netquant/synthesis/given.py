"""A PID or a dynamic controller has its gains. Its design is what they do to the model, without delay."""

import math
from typing import NamedTuple

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import NS, Array, length, nanoseconds
from netquant.parts.laws.base import Feedback, LawSite
from netquant.parts.laws.dynamic import DynamicRule, OutputLaw
from netquant.parts.quantizers.base import SignalRange
from netquant.synthesis.quantizer_ranges import fit_code
from netquant.synthesis.request import Request
from netquant.synthesis.solution import Gains, Solution

_FADED = 1e-3  # of the tolerance: a mode that shows no more than this does not hold settling up
_GROWING = 1e-7  # a step
_POINTS = 200


class _Loop(NamedTuple):
    """Its state is x, z, and a reference that stands still."""

    step: Array
    gain: Array
    start: Array

    @property
    def grows(self) -> bool:
        return bool(np.abs(np.linalg.eigvals(self.step)).max() > 1 + _GROWING)


def _close(request: Request[OutputLaw], rule: DynamicRule, period_ns: int, sign: float = 1.0) -> _Loop:
    C, n, order = request.outputs, len(request.A), len(rule.A)
    x0, r = request.x0, np.zeros(len(C))
    if request.tracking is not None:
        x0, r = request.tracking.start, request.tracking.reference.value
    gain = sign * np.hstack([rule.D @ C, rule.C, (rule.D_aim - rule.D) @ r[:, None]])
    moves, step = request.model.transition(period_ns)[:n], np.eye(n + order + 1)
    step[:n] = moves[:, :n] @ np.eye(n, n + order + 1) + moves[:, n:] @ gain
    step[n:-1] = np.hstack([rule.B @ C, rule.A, (rule.B_aim - rule.B) @ r[:, None]])
    if not np.isfinite(step).all():
        raise DesignError("run.period: the plant or the controller overflows within one period; shorten it")
    return _Loop(step, gain, np.concatenate([x0, rule.start @ C @ x0, [1.0]]))


def pose(_request: Request[OutputLaw]) -> Gains:
    return Gains(None, np.zeros((0, 0)))


def assess(request: Request[OutputLaw], gains: Gains) -> Solution:
    period_ns, n, feedback = (
        nanoseconds(request.law.period or request.period),
        len(request.A),
        Feedback(None, gains.K, gains.K),
    )
    rule = request.law.rule(feedback, LawSite(0, period_ns, 0))
    assert isinstance(rule, DynamicRule)
    loop, period = _close(request, rule, period_ns), period_ns / NS
    rates = -np.log(np.maximum(np.abs(np.linalg.eigvals(loop.step)), 1e-16))
    slowest = float(rates[rates > _GROWING].min(initial=36.0))
    grows, objection = loop.grows, None
    counts = np.unique(np.geomspace(1, 1 if grows else math.log(1 / _FADED) * 2 / slowest + n, _POINTS).astype(int))
    states = np.array([loop.start, *(np.linalg.matrix_power(loop.step, count) @ loop.start for count in counts)])
    x, peak = states[:, :n], float(np.linalg.norm(states @ loop.gain.T, axis=1).max())
    # The slowest mode may hardly show, as when a zero all but cancels it.
    judged = x if request.tracking is None else x @ request.outputs.T / (np.linalg.norm(request.outputs, 2) or 1.0)
    outside = np.flatnonzero(np.linalg.norm(judged - judged[-1], axis=1) > request.tolerance / 8)
    horizon = None if grows or not len(outside) else float(counts[min(outside[-1], len(counts) - 1)]) * period
    if grows:
        objection = "they do not stabilize the plant, even without delay"
        if not _close(request, rule, period_ns, -1.0).grows:
            objection += "; with the opposite sign they do, so check it: e is y - r for dynamic, and r - y for pid"
    if request.tracking is not None:
        x = x - request.tracking.steady.states[:, 0]
    extent, pace = np.abs(x).max(axis=0), slowest / period
    finest = np.full(n, request.tolerance / 4 / math.sqrt(n))
    reach = SignalRange(
        extent, finest, pace, min(float(rates.max()), 1.0) / period, request.period, length(extent), request.tolerance
    )
    code = fit_code(request, reach, lambda rows: np.asarray(np.abs(x @ rows.T).max(axis=0)))
    return Solution(feedback, code, peak, peak, extent, horizon, pace, objection)
