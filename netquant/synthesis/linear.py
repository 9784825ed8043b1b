"""The linear law's design: the LQR gain, and the response that quantizer ranges are fitted to."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, solve_continuous_are

from netquant.core.errors import DesignError
from netquant.core.types import Array, length, round_up
from netquant.parts.laws.base import Feedback
from netquant.parts.laws.linear import Linear
from netquant.parts.quantizers.base import Reach, StateQuantizer
from netquant.synthesis.homogenize import homogenize
from netquant.synthesis.request import InputLimit, Request
from netquant.synthesis.solution import Gains, Solution


@dataclass(frozen=True)
class Response:
    """Of the unquantized loop from x0, in continuous time."""

    decay_rate: float  # of the slowest mode; not above 0 if the loop is unstable
    fastest_rate: float
    extent: Array  # the largest |x_i|
    peak_input: float


def response(A: Array, B: Array, K: Array, x0: Array) -> Response:
    modes = np.linalg.eigvals(A + B @ K)
    decay, fastest = float(-modes.real.max()), float(np.abs(modes).max())
    times = np.geomspace(0.02 / fastest, 6 / decay, 150) if decay > 0 else np.zeros(1)
    states = np.vstack([x0, expm(np.multiply.outer(times, A + B @ K)) @ x0])
    return Response(
        decay, fastest, np.abs(states).max(axis=0), float(np.hypot.reduce(states @ K.T, axis=1, initial=0).max())
    )


@dataclass(frozen=True)
class Regulator:
    """An LQR problem. With a limit, R is scaled so that the input from x0 just stays within it."""

    A: Array
    B: Array
    Q: Array
    R: Array
    limit: InputLimit | None
    x0: Array | None


def pose(request: Request[Linear]) -> Gains | Regulator:
    law, (n, m) = request.law, request.B.shape
    homogenize(request.A, request.B, None)  # refuses an uncontrollable plant
    if law.K is not None:
        return Gains(None, law.K)
    # Whoever gives R has chosen how hard to drive the actuator, even into saturation.
    limit = request.input_limit if law.R is None or law.max_input is not None else None
    Q, R = np.eye(n) if law.Q is None else law.Q, np.eye(m) if law.R is None else law.R
    return Regulator(request.A, request.B, Q, R, limit, None if limit is None else request.x0)


def _lqr(problem: Regulator, log_scale: float) -> Array:
    A, B, Q, R = problem.A, problem.B, problem.Q, problem.R * 10.0**log_scale
    if np.linalg.eigvalsh(R)[0] <= 0 or np.linalg.eigvalsh(Q)[0] < -1e-12 * np.abs(Q).max():
        raise DesignError("controller.Q, controller.R: make Q positive semidefinite and R positive definite")
    try:
        return np.asarray(-np.linalg.solve(R, B.T @ solve_continuous_are(A, B, Q, R)))
    except ValueError as error:
        raise DesignError(f"controller.Q: the Riccati equation has no solution ({error}); weigh every state") from None


def solve(problem: Regulator) -> Gains:
    limit, x0 = problem.limit, problem.x0
    if limit is None or x0 is None:
        return Gains(None, _lqr(problem, 0.0))

    def peak(log_scale: float) -> float:
        return response(problem.A, problem.B, _lqr(problem, log_scale), x0).peak_input

    gentle = 0.0
    while (least := peak(gentle)) > limit.size:
        gentle += 2
        if gentle > 12:
            raise DesignError(f"{limit.key}: no LQR gain stays within {limit.size:g}; raise it to {round_up(least):g}")
    harsh = gentle - 8
    for _ in range(12):
        middle = (gentle + harsh) / 2
        gentle, harsh = (middle, harsh) if peak(middle) <= limit.size else (gentle, middle)
    return Gains(None, _lqr(problem, gentle))


def assess(request: Request[Linear], gains: Gains) -> Solution:
    assert isinstance(request.quantizer, StateQuantizer)
    ideal, n = response(request.A, request.B, gains.K, request.x0), len(request.A)
    finest = np.full(n, request.tolerance / 4 / math.sqrt(n))
    code = request.quantizer.code(Reach(ideal.extent, finest, ideal.decay_rate, ideal.fastest_rate, request.period))
    horizon, objection = None, request.why_a_disturbance_is_not_covered(law_cancels_it=False)
    if ideal.decay_rate <= 0:
        objection = "A + BK is not stable; the law is u = Kx, so MATLAB's gains need a minus sign"
    else:
        shrinking = length(ideal.extent) / request.tolerance if request.tolerance else 1.0
        horizon = (2 + math.log(max(shrinking, 1.0))) / ideal.decay_rate
        if request.saturation is not None:
            objection = "a linear law saturates far enough from the origin"
    feedback = Feedback(None, gains.K, gains.K)
    return Solution(feedback, code, ideal.peak_input, ideal.peak_input, ideal.extent, horizon, objection)
