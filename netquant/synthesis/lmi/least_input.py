"""One semidefinite program: the least peak input at a given rho, tau and a.

With S >= Y X^-1 Y', Theorem 3's block inequality becomes an n by n one, and S also bounds the input.
The program is posed in coordinates where an earlier candidate has X = I, and with time and input
scaled to order one. Nothing here is trusted: `certificate` checks the result.
"""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from netquant.core.types import Array
from netquant.synthesis.homogenize import right_inverse, scaled_inverse
from netquant.synthesis.lmi.semidefinite import minimize, symmetric_basis, variables
from netquant.synthesis.lmi.specification import LmiSolution, Problem

_MONOTONE_MARGIN = 0.1  # beta; a smaller one makes V steep and the chatter worse
_INSIDE = 0.998  # x0'Px0, so that rounding leaves x0 in the region


def _symmetric(matrix: Array) -> Array:
    return np.asarray(matrix + matrix.mT)


def _diagonal(matrix: Array) -> Array:
    return np.asarray(matrix * np.eye(matrix.shape[-1]))


def least_input(problem: Problem, rho: float, tau: float, a: float, near: Array) -> LmiSolution | None:
    """`near` whitens a guess of X. None if the solver finds nothing."""
    chains, n = problem.chains, len(problem.z0)
    back = scaled_inverse(near.T).T
    G = near * chains.weights(problem.mu) @ back
    vertices = near @ problem.vertices @ back
    rate = np.linalg.norm(vertices[0], 2) + rho * chains.depth + problem.delta**2 * tau + a
    B = near @ chains.B / rate
    effort = np.eye(B.shape[1]) if problem.effort is None else problem.effort
    # The variable input is v, and u = inputs @ v.
    if problem.theorem == "sign":
        sizes = np.linalg.norm(B, axis=0)
        inputs = np.diag(np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > 0))
        gain_basis = np.array([np.diag(row) for row in np.eye(len(sizes))])
    else:
        inputs = right_inverse(chains.B[chains.levels == 0])
        inputs = inputs @ np.linalg.inv(np.linalg.qr(B @ inputs)[1])
        gain_basis = np.eye(inputs.shape[1] * n).reshape(-1, inputs.shape[1], n)
    one, X, square, S, Y = variables(
        symmetric_basis(n), symmetric_basis(1), symmetric_basis(inputs.shape[1]), gain_basis
    )
    constraints = []
    if problem.theorem == "sign":  # Y = -Gamma B', for a diagonal Gamma >= 0
        constraints, Y = [Y], -Y @ (B @ inputs).T
    drive, cost = B @ inputs, effort @ inputs
    cost = cost / np.linalg.norm(cost, 2)
    spent = cost @ S @ cost.T
    start, core = (near @ problem.z0)[:, None], near @ problem.core
    constraints += [
        np.block([[X, Y.mT], [Y, S]]),
        square * np.eye(len(cost)) - (_diagonal(spent) if problem.theorem == "sign" else spent),
        X - one * (start @ start.T / _INSIDE + core @ core.T),
        _symmetric(G @ X) - 2 * _MONOTONE_MARGIN * X,
    ]
    if problem.roundness:
        axes, reach = near @ chains.basis, chains.inverse @ back
        sizes = np.linalg.norm(reach, axis=1)
        axes, reach = axes * sizes * np.sqrt(problem.roundness), reach / sizes[:, None]
        constraints.append(X - axes @ _diagonal(reach @ X @ reach.T) @ axes.T)

    common = _symmetric(drive @ Y + rho / rate * G @ X) + (problem.delta**2 * tau + a) / rate * X
    if problem.delta > 0:
        common += rate / tau * drive @ S @ drive.T
    D = np.zeros((n, 0)) if problem.disturbance is None else near @ problem.disturbance
    if D.size:
        common += one * (D @ D.T) / (a * rate)
    equality = problem.theorem == "exact" and not D.size and len(vertices) == 1
    sides = [_symmetric(A / rate @ X) + common for A in vertices]
    if equality:
        optimum = minimize(square, constraints, [sides[0][:, *np.triu_indices(n)]])
    else:
        optimum = minimize(square, constraints + [-side for side in sides])
    if optimum is None:
        return None
    shape, gains, least = optimum.of(X), optimum.of(Y), optimum.of(square).item()
    if equality:  # make Theorem 1's equation hold to rounding, not to the solver's tolerance
        shape = solve_continuous_lyapunov((vertices[0] + rho * G) / rate, -_symmetric(drive @ gains))
    try:
        factor = np.linalg.cholesky(shape)
    except np.linalg.LinAlgError:
        return None
    whiten, K = np.linalg.solve(factor, near), inputs @ np.linalg.solve(factor, gains.T).T
    peak = peak_input(problem, effort, K, back @ factor)
    if equality or not least > 0:
        return LmiSolution(whiten, K, rho, tau, a, peak)
    dual = np.sum(optimum.duals[-len(sides) :], axis=0) / (2 * least)
    by_shape, by_disturbance = np.sum(dual * shape) / rate, np.sum(dual * (D @ D.T)) / rate
    tau_slope = problem.delta**2 * tau * by_shape
    if problem.delta > 0:
        tau_slope -= rate / tau * np.sum(dual * (drive @ optimum.of(S) @ drive.T))
    if not (by_disturbance > 0 and by_shape > 0):
        return LmiSolution(whiten, K, rho, tau, a, peak, tau_slope, 0.0, a)
    a_slope, better_a = a * by_shape - by_disturbance / a, np.sqrt(by_disturbance / by_shape)
    return LmiSolution(whiten, K, rho, tau, a, peak, tau_slope, a_slope, better_a)


def peak_input(problem: Problem, effort: Array, K: Array, unwhiten: Array) -> float:
    """A bound on the size of the input while V <= 1."""
    if problem.theorem == "sign":
        return float(np.linalg.norm(effort @ K, axis=1).max() * np.sqrt(len(K)))
    cancelling = np.linalg.norm(effort @ problem.chains.K0 @ unwhiten, 2) if problem.theorem == "exact" else 0.0
    return float(np.linalg.norm(effort @ K, 2) + cancelling)
