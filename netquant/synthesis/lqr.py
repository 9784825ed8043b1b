"""The linear law's design: the LQR gain, and the response that quantizer ranges are fitted to."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_continuous_are

from netquant.core.errors import DesignError
from netquant.core.types import NS, Array, length, nanoseconds, round_up
from netquant.parts.laws.base import Feedback
from netquant.parts.laws.linear import Linear
from netquant.parts.plants.base import Forcing
from netquant.parts.plants.state_space import Model, exponential
from netquant.parts.quantizers.base import SignalRange
from netquant.synthesis.controllability import require_stabilizable
from netquant.synthesis.linear_input_bound import input_bound
from netquant.synthesis.quantizer_ranges import fit_code
from netquant.synthesis.request import InputLimit, Request
from netquant.synthesis.sampled_lqr import sampled_lqr
from netquant.synthesis.solution import Gains, Solution

_TOLERANCES = 50
_RIVAL_LIFETIMES = 30.0
_RIVAL_POWERS = range(6, -11, -1)  # of ten, for R
_NEGLIGIBLE_PERIOD = 1e-6  # of the fastest mode's time constant
_LOG_SCALES, _HARSHER, _BISECTIONS = (0.0, 2.0, 4.0, 6.0, 8.0, 10.0, 12.0), 8.0, 12  # in decades of R


@dataclass(frozen=True)
class Response:
    """Of the unquantized loop from x0, in continuous time."""

    decay_rate: float  # of the slowest mode; not above 0 if the loop is unstable
    fastest_rate: float
    times: Array
    states: Array  # at those times
    peak_input: float
    overshoot: float  # the most by which any state grows in length

    def extent(self, rows: Array | None = None) -> Array:
        """The largest |x_i|, or the same for these rows on x."""
        return np.asarray(np.abs(self.states if rows is None else self.states @ rows.T).max(axis=0))


def closed_loop_response(
    model: Model, K: Array, x0: Array, units: Array | None = None, lifetimes: float = 6.0
) -> Response:
    """Over so many time constants of the slowest mode."""
    closed = model.A + model.B @ K
    modes = model.poles(closed)
    decay, fastest = float(-modes.real.max()), float(np.abs(modes).max())
    times = np.geomspace(0.02 / fastest, lifetimes / decay, 150) if decay > 0 else np.zeros(1)
    if model.step_ns and decay > 0:  # a deadbeat loop takes n steps, whatever its poles say
        times = np.union1d(times, np.arange(len(x0) + 1) * model.step_ns / NS)
    moves = exponential(closed, np.round(times * NS) if model.step_ns else times * NS, model.step_ns)
    states, scaled = np.vstack([x0, moves @ x0]), moves if units is None else moves * units / units[:, None]
    peak = float(np.hypot.reduce(states @ K.T, axis=1, initial=0).max())
    overshoot = float(np.hypot.reduce(scaled.reshape(len(times), -1), axis=1).max())
    return Response(decay, fastest, np.append(0.0, times), states, peak, overshoot)


@dataclass(frozen=True)
class Restraint:
    """R is scaled so that the input from x0, under the disturbance, just stays within the limit."""

    limit: InputLimit
    x0: Array
    forcing: Forcing | None


@dataclass(frozen=True)
class LqrProblem:
    """An LQR problem, for an input that is held over each period."""

    model: Model
    Q: Array
    R: Array
    period_ns: int
    restraint: Restraint | None


def _default_weights(request: Request[Any]) -> Array:
    """With a tolerance for each state, Bryson's rule for states whose typical size is fifty of those."""
    if request.units is None:
        return np.eye(len(request.x0))
    return np.diag((_TOLERANCES * request.tolerance * request.units) ** -2)


def pose(request: Request[Linear]) -> Gains | LqrProblem:
    law, m = request.law, request.B.shape[1]
    if law.K is not None:
        return Gains(None, law.K)
    require_stabilizable(request.model)
    # Whoever gives R has chosen how hard to drive the actuator, even into saturation.
    limit = request.input_limit if law.R is None or law.max_input is not None else None
    Q, R = _default_weights(request) if law.Q is None else law.Q, np.eye(m) if law.R is None else law.R
    period_ns = nanoseconds(max(request.period, law.period or 0.0))
    return LqrProblem(request.model, Q, R, period_ns, limit and Restraint(limit, request.x0, request.forcing))


def lqr(problem: LqrProblem, log_scale: float) -> Array:
    """For the sampled loop; or in continuous time, if no held input will do or the period is lost in rounding."""
    A, B, Q, R = problem.model.A, problem.model.B, problem.Q, problem.R * 10.0**log_scale
    if np.linalg.eigvalsh(R)[0] <= 0 or np.linalg.eigvalsh(Q)[0] < -1e-12 * np.abs(Q).max():
        raise DesignError("controller.Q, controller.R: make Q positive semidefinite and R positive definite")
    if problem.model.step_ns:
        if (stepped := sampled_lqr(problem.model, Q, R, problem.period_ns)) is None:
            raise DesignError(
                "run.period: no input that is held so long stabilizes the plant; shorten it, or weigh every state"
            )
        return stepped
    try:
        continuous = np.asarray(-np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R)))
    except ValueError as error:
        raise DesignError(f"controller.Q: the Riccati equation has no solution ({error}); weigh every state") from None
    if np.abs(np.linalg.eigvals(A + B @ continuous)).max() * problem.period_ns / NS < _NEGLIGIBLE_PERIOD:
        return continuous
    sampled = sampled_lqr(problem.model, Q, R, problem.period_ns)
    return continuous if sampled is None else sampled


def _peak_input(model: Model, K: Array, x0: Array, forcing: Forcing | None, period_ns: int) -> float:
    """Without delay or quantization: a bound for the sampled loop, or failing that the continuous loop's peak."""
    bound = input_bound(model, K, x0, forcing, period_ns)
    return closed_loop_response(model, K, x0).peak_input if bound is None else bound


def solve(problem: LqrProblem) -> Gains:
    if (restraint := problem.restraint) is None:
        return Gains(None, lqr(problem, 0.0))

    def peak(log_scale: float, forcing: Forcing | None) -> float:
        return _peak_input(problem.model, lqr(problem, log_scale), restraint.x0, forcing, problem.period_ns)

    # The bound takes the worst disturbance. If no gain meets it, the limit is kept from x0 alone, with a warning.
    limit = restraint.limit
    for forcing in [restraint.forcing, None][restraint.forcing is None :]:
        gentle = next((scale for scale in _LOG_SCALES if peak(scale, forcing) <= limit.size), None)
        if gentle is not None:
            harsh = gentle - _HARSHER
            for _ in range(_BISECTIONS):
                middle = (gentle + harsh) / 2
                gentle, harsh = (middle, harsh) if peak(middle, forcing) <= limit.size else (gentle, middle)
            return Gains(None, lqr(problem, gentle))
    least = round_up(limit.value_for(min(peak(scale, None) for scale in _LOG_SCALES)))
    raise DesignError(f"{limit.key}: no LQR gain stays within {limit.value_for(limit.size):g}; raise it to {least:g}")


def assess(request: Request[Linear], gains: Gains) -> Solution:
    model, n = request.model, len(request.A)
    ideal, units = (
        closed_loop_response(model, gains.K, request.x0, request.units),
        np.ones(n) if request.units is None else request.units,
    )
    finest, farthest = units * request.tolerance / 4 / math.sqrt(n), ideal.overshoot * length(request.x0 / units)
    reach = SignalRange(
        ideal.extent(), finest, ideal.decay_rate, ideal.fastest_rate, request.period, farthest, request.tolerance
    )
    horizon, objection = None, request.why_a_disturbance_is_not_covered(law_cancels_it=False)
    if ideal.decay_rate <= 0:
        objection = "A + BK is not stable" + " in continuous time" * (not model.step_ns)
        if closed_loop_response(model, -gains.K, request.x0).decay_rate > 0:
            objection += "; A - BK is, and the law is u = Kx, so MATLAB's gains need a minus sign"
    else:
        shrinking = length(ideal.extent() / units) / request.tolerance if request.tolerance else 1.0
        horizon = (2 + math.log(max(shrinking, 1.0))) / ideal.decay_rate
        if request.saturation is not None:
            objection = "a linear law saturates far enough from the origin"
    feedback, code = Feedback(None, gains.K, gains.K), fit_code(request, reach, ideal.extent)
    peak = _peak_input(model, gains.K, request.x0, request.forcing, nanoseconds(request.period)) + request.feedforward
    return Solution(feedback, code, peak, peak, ideal.extent(), horizon, abs(ideal.decay_rate) or 1.0, objection)


class ComparableLqr(NamedTuple):
    R: float
    settling_time: float
    peak_input: float


def comparable_lqr(request: Request[Any], seconds: float, most_input: float) -> ComparableLqr | None:
    """The LQR of largest R that settles so soon on an ideal link; failing that, the soonest within the input."""
    m, units = request.B.shape[1], np.ones(len(request.x0)) if request.units is None else request.units
    problem, found = (
        LqrProblem(request.model, _default_weights(request), np.eye(m), nanoseconds(request.period), None),
        [],
    )
    for power in _RIVAL_POWERS:
        with suppress(DesignError):
            ideal = closed_loop_response(request.model, lqr(problem, power), request.x0, lifetimes=_RIVAL_LIFETIMES)
            outside = np.flatnonzero(np.linalg.norm(ideal.states / units, axis=1) > request.tolerance)
            if ideal.decay_rate > 0 and len(outside) and outside[-1] + 1 < len(ideal.times):
                found.append(ComparableLqr(10.0**power, float(ideal.times[outside[-1] + 1]), ideal.peak_input))
                if found[-1].settling_time <= seconds:
                    return found[-1]
    modest = [rival for rival in found if rival.peak_input <= most_input]
    soonest = min((rival.settling_time for rival in modest), default=0.0)
    return next((rival for rival in modest if rival.settling_time <= 1.1 * soonest), None)
