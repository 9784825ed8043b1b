"""The LQR gain for an input that is held over each period."""

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from netquant.core.types import Array
from netquant.parts.plants.state_space import Model, gramian


def sampled_lqr(model: Model, Q: Array, R: Array, period_ns: int) -> Array | None:
    """The held input that minimises the integral of x'Qx + u'Ru. None if the period hides a mode."""
    n = len(model.A)
    move, cost = gramian(model.joint(), block_diag(Q, R), period_ns, model.step_ns)
    cost, Phi, Gamma = cost / np.abs(cost).max(), move[:n, :n], move[:n, n:]
    try:
        S = solve_discrete_are(Phi, Gamma, cost[:n, :n], cost[n:, n:], s=cost[:n, n:])
        K = -np.linalg.solve(cost[n:, n:] + Gamma.T @ S @ Gamma, Gamma.T @ S @ Phi + cost[n:, :n])
        return np.asarray(K) if np.abs(np.linalg.eigvals(Phi + Gamma @ K)).max() < 1 - 1e-12 else None
    except ValueError:
        return None
