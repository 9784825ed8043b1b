"""The LQR gain for an input that is held over each period."""

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from netquant.core.types import Array
from netquant.parts.plants.state_space import LinearModel, gramian
from netquant.synthesis.linear_algebra import max_abs_eigenvalue

_STABLE_RADIUS = 1 - 1e-12  # Rounding can put a mode that lies on the unit circle just inside it.


def sampled_lqr(model: LinearModel, Q: Array, R: Array, period_ns: int) -> Array | None:
    """Return the m by n gain of the held input u = Kx that minimizes the integral of x'Qx + u'Ru.

    The sign is the opposite of that in the textbook's u = -Kx. Over one period the plant is x+ = Ad x + Bd u, and the
    cost is x'Qd x + 2 x'Nd u + u'Rd u, so K follows from the discrete Riccati equation with a cross term. The result is
    None if no held input stabilizes the plant, as when the period hides a mode.
    """
    n = len(model.A)
    transition, cost = gramian(model.joint(), block_diag(Q, R), period_ns, model.step_ns)
    cost = cost / np.abs(cost).max()
    Ad, Bd = transition[:n, :n], transition[:n, n:]
    Qd, Nd, Rd = cost[:n, :n], cost[:n, n:], cost[n:, n:]
    try:
        S = solve_discrete_are(Ad, Bd, Qd, Rd, s=Nd)
        K = -np.linalg.solve(Rd + Bd.T @ S @ Bd, Bd.T @ S @ Ad + Nd.T)
        return K if max_abs_eigenvalue(Ad + Bd @ K) < _STABLE_RADIUS else None
    except ValueError:
        return None
