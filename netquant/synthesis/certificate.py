"""The check of a certificate, by eigenvalues alone, from the P and K that a run really uses.

Take coordinates in which P = I, and let F = A_j + BK for each vertex A_j of the plant's dynamics. If, for all j,

    F + F' + tau delta^2 I + BK (BK)' / tau + a I + D D' / a + rho (G + G') <= 0,

then dV/dt <= -rho for every quantization error up to delta, and every disturbance D w with |w| <= 1. Here V is the
homogeneous norm, G generates the dilation, and tau, a > 0 are multipliers. This is the LMI of the paper's Theorem 3
after a Schur complement; docs/design.md derives the other terms.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from netquant.core.types import Array
from netquant.synthesis.homogenize import Chains
from netquant.synthesis.linear_algebra import column_scaled_inverse, plus_transpose, spectral_norm

_EPSILON = float(np.finfo(float).eps)
_EIGENVALUE_ERROR = 100 * _EPSILON  # This share of a matrix's norm is taken off rho, for rounding in its eigenvalues.

# The multipliers are sought by their logarithms. Any values give a valid rho, so the search need not be exact.
_FIRST_LOG_STEP = 0.5
_LOG_TOLERANCE = 1e-4
_MAX_LOG = 30  # This keeps the exponential from overflowing.

# The search for the largest disturbance steps down until one is certified, and then bisects to 1%.
_DISTURBANCE_STEP = 8
_DISTURBANCE_PRECISION = 1.01
_DISTURBANCE_TRIES = 40


@dataclass(frozen=True)
class Sphere:
    """The weighted sphere x'Px = 1, with the maps to and from the round unit sphere."""

    whiten: Array  # This takes the chains' coordinates z to P^(1/2) x.
    unwhiten: Array  # P^(-1/2) takes a point of the round sphere to x.
    relative_error: float  # Rounding P leaves the sphere this uncertain.


def weighted_sphere(chains: Chains, P: Array) -> Sphere | None:
    """Return the sphere x'Px = 1, or None if P is not positive definite."""
    if not (np.isfinite(P).all() and (np.diag(P) > 0).all()):
        return None
    scale = np.sqrt(np.diag(P))
    try:
        factor = np.linalg.cholesky(P / scale / scale[:, None]).T
    except np.linalg.LinAlgError:
        return None
    # The paper's grid lies in the axes of the symmetric root, which is the Cholesky factor without its polar rotation.
    U, _, Vt = np.linalg.svd(factor * scale)
    rotation = U @ Vt
    whiten = rotation.T @ (factor * scale @ chains.inverse)
    unwhiten = np.linalg.solve(factor, rotation) / scale[:, None]
    return Sphere(whiten, unwhiten, _EPSILON * float(np.linalg.cond(factor)) ** 2)


@dataclass(frozen=True)
class Decay:
    """The bound dV/dt <= -rho V^(1 + mu), with the multiplier tau that proves it. It certifies only if rho > 0."""

    rho: float
    tau: float | None = None


@dataclass(init=False, eq=False)  # As a dataclass it can be a cache's key.
class Inequality:
    """The inequality at the top of this file, for fixed gains.

    K acts on x, and every other argument is in the chains' coordinates z. The attributes are in those where P = I.
    """

    whiten: Array  # This takes z to the coordinates where P = I.
    feedback: Array  # BK
    vertices: Array  # The A_j are stacked along the first axis.
    generator: Array  # G
    beta: float  # The dilation is monotone if this, the least eigenvalue of (G + G') / 2, is positive.
    gain: float  # |BK|

    def __init__(self, chains: Chains, sphere: Sphere, K: Array, vertices: Array, mu: float = -1.0) -> None:
        self.whiten = whiten = sphere.whiten
        to_z = column_scaled_inverse(whiten)
        self.feedback = whiten @ chains.B @ (K @ sphere.unwhiten)
        self.gain = spectral_norm(self.feedback)
        self.vertices = whiten @ vertices @ to_z
        self.generator = whiten * chains.weights(mu) @ to_z
        F = self.vertices + self.feedback
        self._lyapunov_terms = plus_transpose(F)
        # Rounding in the coordinates and in P can add about this multiple of I to F + F'.
        self._rounding_margin = 2 * (
            spectral_norm(whiten @ chains.rounding_error @ to_z) + sphere.relative_error * spectral_norm(F[-1])
        )
        eigenvalues, axes = np.linalg.eigh(plus_transpose(self.generator))
        self.beta = float(eigenvalues[0]) / 2
        self._congruence = axes / np.sqrt(np.abs(eigenvalues))  # This W makes W'(G + G')W = I.

    def generalized_eigenvalues(self, M: Array) -> Array:
        """Return each λ with M v = λ (G + G') v, in rising order, for a symmetric M or for each of a stack."""
        return np.linalg.eigvalsh(self._congruence.T @ M @ self._congruence)

    def best_decay(self, delta: float, D: Array | None = None, extra: float = 0.0) -> Decay:
        """Return the largest rho over tau and a, with `extra` times I added to the inequality's left side."""
        if not self.beta > 0:
            return Decay(-math.inf)
        if delta > 0 and self.gain > 0:
            rho, logs = self._largest_rho(self._lyapunov_terms, [(delta, self.feedback)], D, extra)
            return Decay(rho, self.gain / delta * math.exp(logs[0]))
        return Decay(self._largest_rho(self._lyapunov_terms, [], D, extra)[0])

    def fastest_growth(self, drive: Array, D: Array | None) -> float:
        """Return a bound on dV/dt when Bu is any `drive` @ w with |w| <= 1. `drive` is in coordinates where P = I."""
        return -self._largest_rho(plus_transpose(self.vertices), [(1.0, drive)], D, 0.0)[0]

    def _largest_rho(
        self, lyapunov_terms: Array, perturbations: list[tuple[float, Array]], D: Array | None, extra: float
    ) -> tuple[float, Array]:
        """Return the largest rho over the multipliers, and ln(t c / |M|) for each multiplier t.

        A perturbation (c, M) is a term M w with |w| <= c. It adds t c^2 I + M M' / t to the inequality.
        """
        if D is not None and D.any():
            perturbations = [*perturbations, (1.0, self.whiten @ D)]
        W = self._congruence
        fixed = W.T @ (lyapunov_terms + (self._rounding_margin + extra) * np.eye(len(W))) @ W
        terms = [(c * spectral_norm(M) * W.T @ W, c / spectral_norm(M) * W.T @ M @ M.T @ W) for c, M in perturbations]

        def largest_eigenvalue(logs: Array) -> float:
            total = fixed
            for (rising, falling), factor in zip(terms, np.exp(np.clip(logs, -_MAX_LOG, _MAX_LOG)), strict=True):
                total = total + rising * factor + falling / factor
            return float(np.linalg.eigvalsh(total)[:, -1].max())

        logs = np.zeros(len(terms))
        if terms:
            simplex = np.vstack([logs, _FIRST_LOG_STEP * np.eye(len(terms))])
            options = {"initial_simplex": simplex, "xatol": _LOG_TOLERANCE, "fatol": math.inf}
            logs = minimize(largest_eigenvalue, logs, method="Nelder-Mead", options=options).x
        return -largest_eigenvalue(logs) - _EIGENVALUE_ERROR * spectral_norm(fixed[-1]), logs

    def largest_disturbance(self, delta: float, directions: Array) -> float:
        """Return the largest c, to 1%, for which the disturbance D = c * directions leaves rho > 0."""
        low = 0.0
        # A larger disturbance than this outweighs the feedback along some direction.
        high = (self.gain + spectral_norm(self._lyapunov_terms[-1])) / spectral_norm(self.whiten @ directions)
        for _ in range(_DISTURBANCE_TRIES):
            middle = (low + high) / 2 if low else high / _DISTURBANCE_STEP
            if self.best_decay(delta, middle * directions).rho > 0:
                low = middle
            else:
                high = middle
            if high < _DISTURBANCE_PRECISION * low:
                break
        return low


def largest_delta(chains: Chains) -> float:
    """Return 1 / sqrt(depth). The LMI has a solution exactly when delta is below it, as docs/design.md shows."""
    return 1 / math.sqrt(chains.depth)
