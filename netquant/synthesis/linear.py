"""The linear law's design: the LQR gain, and the response that quantizer ranges are fitted to."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, solve_continuous_are

from netquant.core.errors import DesignError
from netquant.core.types import NS, Array, length, nanoseconds, round_up
from netquant.parts.laws.base import Feedback
from netquant.parts.laws.linear import Linear
from netquant.parts.plants.base import Forcing
from netquant.parts.quantizers.base import Reach, StateQuantizer
from netquant.synthesis.homogenize import homogenize
from netquant.synthesis.request import InputLimit, Request
from netquant.synthesis.sampled import close_loop, input_bound, sampled_lqr
from netquant.synthesis.solution import Gains, Solution

_NEGLIGIBLE_PERIOD = 1e-6  # of the fastest mode's time constant
_LOG_SCALES, _HARSHER, _BISECTIONS = (0.0, 2.0, 4.0, 6.0, 8.0, 10.0, 12.0), 8.0, 12  # in decades of R


@dataclass(frozen=True)
class Response:
    """Of the unquantized loop from x0, in continuous time."""

    decay_rate: float  # of the slowest mode; not above 0 if the loop is unstable
    fastest_rate: float
    extent: Array  # the largest |x_i|
    peak_input: float
    overshoot: float  # the most by which any state grows in length


def response(A: Array, B: Array, K: Array, x0: Array) -> Response:
    modes = np.linalg.eigvals(A + B @ K)
    decay, fastest = float(-modes.real.max()), float(np.abs(modes).max())
    times = np.geomspace(0.02 / fastest, 6 / decay, 150) if decay > 0 else np.zeros(1)
    moves = expm(np.multiply.outer(times, A + B @ K))
    states, overshoot = np.vstack([x0, moves @ x0]), float(np.hypot.reduce(moves.reshape(len(times), -1), axis=1).max())
    return Response(
        decay,
        fastest,
        np.abs(states).max(axis=0),
        float(np.hypot.reduce(states @ K.T, axis=1, initial=0).max()),
        overshoot,
    )


@dataclass(frozen=True)
class Restraint:
    """R is scaled so that the input from x0, under the disturbance, just stays within the limit."""

    limit: InputLimit
    x0: Array
    forcing: Forcing | None


@dataclass(frozen=True)
class Regulator:
    """An LQR problem, for an input that is held over each period."""

    A: Array
    B: Array
    Q: Array
    R: Array
    period_ns: int
    restraint: Restraint | None


def pose(request: Request[Linear]) -> Gains | Regulator:
    law, (n, m) = request.law, request.B.shape
    homogenize(request.A, request.B, None)  # refuses an uncontrollable plant
    if law.K is not None:
        return Gains(None, law.K)
    # Whoever gives R has chosen how hard to drive the actuator, even into saturation.
    limit = request.input_limit if law.R is None or law.max_input is not None else None
    Q, R = np.eye(n) if law.Q is None else law.Q, np.eye(m) if law.R is None else law.R
    period_ns = nanoseconds(max(request.period, law.period or 0.0))
    return Regulator(request.A, request.B, Q, R, period_ns, limit and Restraint(limit, request.x0, request.forcing))


def _lqr(problem: Regulator, log_scale: float) -> Array:
    """For the sampled loop; or in continuous time, if no held input will do or the period is lost in rounding."""
    A, B, Q, R = problem.A, problem.B, problem.Q, problem.R * 10.0**log_scale
    if np.linalg.eigvalsh(R)[0] <= 0 or np.linalg.eigvalsh(Q)[0] < -1e-12 * np.abs(Q).max():
        raise DesignError("controller.Q, controller.R: make Q positive semidefinite and R positive definite")
    try:
        continuous = np.asarray(-np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R)))
    except ValueError as error:
        raise DesignError(f"controller.Q: the Riccati equation has no solution ({error}); weigh every state") from None
    if np.abs(np.linalg.eigvals(A + B @ continuous)).max() * problem.period_ns / NS < _NEGLIGIBLE_PERIOD:
        return continuous
    sampled = sampled_lqr(A, B, Q, R, problem.period_ns)
    return continuous if sampled is None else sampled


def _peak_input(A: Array, B: Array, K: Array, x0: Array, forcing: Forcing | None, period_ns: int) -> float:
    """Without delay or quantization: a bound for the sampled loop, or failing that the continuous loop's peak."""
    loop = close_loop(A, B, K, period_ns)
    bound = loop and input_bound(loop, x0, A, forcing, period_ns)
    return response(A, B, K, x0).peak_input if bound is None else bound


def solve(problem: Regulator) -> Gains:
    if (restraint := problem.restraint) is None:
        return Gains(None, _lqr(problem, 0.0))

    def peak(log_scale: float, forcing: Forcing | None) -> float:
        return _peak_input(problem.A, problem.B, _lqr(problem, log_scale), restraint.x0, forcing, problem.period_ns)

    # The bound takes the worst disturbance. If no gain meets it, the limit is kept from x0 alone, with a warning.
    limit = restraint.limit
    for forcing in [restraint.forcing, None][restraint.forcing is None :]:
        gentle = next((scale for scale in _LOG_SCALES if peak(scale, forcing) <= limit.size), None)
        if gentle is not None:
            harsh = gentle - _HARSHER
            for _ in range(_BISECTIONS):
                middle = (gentle + harsh) / 2
                gentle, harsh = (middle, harsh) if peak(middle, forcing) <= limit.size else (gentle, middle)
            return Gains(None, _lqr(problem, gentle))
    least = round_up(peak(_LOG_SCALES[-1], None))
    raise DesignError(f"{limit.key}: no LQR gain stays within {limit.size:g}; raise it to {least:g}")


def assess(request: Request[Linear], gains: Gains) -> Solution:
    assert isinstance(request.quantizer, StateQuantizer)
    ideal, n = response(request.A, request.B, gains.K, request.x0), len(request.A)
    finest = np.full(n, request.tolerance / 4 / math.sqrt(n))
    code = request.quantizer.code(
        Reach(
            ideal.extent,
            finest,
            ideal.decay_rate,
            ideal.fastest_rate,
            request.period,
            ideal.overshoot * length(request.x0),
            request.tolerance,
        )
    )
    horizon, objection = None, request.why_a_disturbance_is_not_covered(law_cancels_it=False)
    if ideal.decay_rate <= 0:
        objection = "A + BK is not stable in continuous time"
        if response(request.A, request.B, -gains.K, request.x0).decay_rate > 0:
            objection += "; A - BK is, and the law is u = Kx, so MATLAB's gains need a minus sign"
    else:
        shrinking = length(ideal.extent) / request.tolerance if request.tolerance else 1.0
        horizon = (2 + math.log(max(shrinking, 1.0))) / ideal.decay_rate
        if request.saturation is not None:
            objection = "a linear law saturates far enough from the origin"
    feedback = Feedback(None, gains.K, gains.K)
    peak = _peak_input(request.A, request.B, gains.K, request.x0, request.forcing, nanoseconds(request.period))
    return Solution(feedback, code, peak, peak, ideal.extent, horizon, abs(ideal.decay_rate) or 1.0, objection)
