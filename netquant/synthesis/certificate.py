"""Certificates, checked by eigenvalues alone from the P and K that a run really uses.

In coordinates where P = I, with F = A_j + BK for each vertex A_j, the inequality

    F + F' + tau delta^2 I + BK (BK)' / tau + a I + D D' / a + rho (G + G') <= 0

gives dV/dt <= -rho for quantization errors up to delta and disturbances D w with |w| <= 1. It is
Theorem 3's LMI after a Schur complement; docs/design.md derives the other terms.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from netquant.core.types import Array
from netquant.synthesis.homogenize import Chains, scaled_inverse

_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Sphere:
    """The weighted sphere x'Px = 1, with maps between x, z and the round sphere."""

    whiten: Array  # z to P^(1/2) x
    unwhiten: Array  # P^(-1/2)
    blur: float  # the relative uncertainty that rounding P leaves in the sphere


def weighted_sphere(chains: Chains, P: Array) -> Sphere | None:
    """None unless P is positive definite."""
    if not (np.isfinite(P).all() and (np.diag(P) > 0).all()):
        return None
    scale = np.sqrt(np.diag(P))
    balanced = P / scale / scale[:, None]
    try:
        factor = np.linalg.cholesky(balanced).T
    except np.linalg.LinAlgError:
        return None
    # The paper's grid lies in the axes of the symmetric root: the factor, less its polar rotation.
    left, _, right = np.linalg.svd(factor * scale)
    rotation = left @ right
    whiten = rotation.T @ (factor * scale @ chains.inverse)
    unwhiten = np.linalg.solve(factor, rotation) / scale[:, None]
    return Sphere(whiten, unwhiten, _EPSILON * float(np.linalg.cond(factor)) ** 2)


@dataclass(frozen=True)
class Decay:
    """dV/dt <= -rho V^(1 + mu). It certifies only if rho > 0."""

    rho: float
    tau: float | None = None


@dataclass(init=False, eq=False)
class Inequality:
    """The inequality above for fixed gains. Its matrices are in the coordinates where P = I; those given are in z."""

    whiten: Array
    feedback: Array
    vertices: Array
    generator: Array
    beta: float
    gain: float

    def __init__(self, chains: Chains, sphere: Sphere, K: Array, vertices: Array, mu: float = -1.0) -> None:
        self.whiten = whiten = sphere.whiten
        back = scaled_inverse(whiten.T).T
        self.feedback = whiten @ chains.B @ (K @ sphere.unwhiten)
        self.vertices, self.generator = whiten @ vertices @ back, whiten * chains.weights(mu) @ back
        closed = self.vertices + self.feedback
        self._doubt = 2 * _norm(whiten @ chains.defect @ back) + 2 * sphere.blur * _norm(closed[-1])
        self._decay = closed + closed.transpose(0, 2, 1)
        strengths, axes = np.linalg.eigh(self.generator + self.generator.T)
        self.beta = float(strengths[0]) / 2
        self._normalise = axes / np.sqrt(np.abs(strengths))
        self.gain = _norm(self.feedback)

    def against_dilation(self, symmetric: Array) -> Array:
        """The eigenvalues of each matrix against G + G', in rising order."""
        return np.asarray(np.linalg.eigvalsh(self._normalise.T @ symmetric @ self._normalise))

    def best_decay(self, delta: float, disturbance: Array | None = None, extra: float = 0.0) -> Decay:
        """The largest rho over tau and a. `disturbance` is D in the coordinates z, and `extra` adds that times I."""
        if not self.beta > 0:
            return Decay(-math.inf)
        quantized = delta > 0 and self.gain > 0
        rho, logs = self._largest_rho(self._decay, [(delta, self.feedback)] * quantized, disturbance, extra)
        return Decay(rho, self.gain / delta * math.exp(logs[0]) if quantized else None)

    def fastest_growth(self, drive: Array, disturbance: Array | None) -> float:
        """A bound on dV/dt under any input `drive` @ w with |w| <= 1, in place of the law's."""
        return -self._largest_rho(self.vertices + self.vertices.transpose(0, 2, 1), [(1.0, drive)], disturbance, 0.0)[0]

    def _largest_rho(
        self, decay: Array, terms: list[tuple[float, Array]], disturbance: Array | None, extra: float
    ) -> tuple[float, Array]:
        """Each term (c, M) adds t c^2 I + M M' / t for a multiplier t. Also returns each ln(t c / |M|)."""
        if disturbance is not None and disturbance.any():
            terms = [*terms, (1.0, self.whiten @ disturbance)]
        identity, turn = np.eye(len(self.whiten)), self._normalise
        base = turn.T @ (decay + (self._doubt + extra) * identity) @ turn
        pairs = [(c * _norm(M) * turn.T @ turn, c / _norm(M) * turn.T @ M @ M.T @ turn) for c, M in terms]

        def worst(logs: Array) -> float:
            total = base
            for (rising, falling), factor in zip(pairs, np.exp(np.clip(logs, -30, 30)), strict=True):
                total = total + rising * factor + falling / factor
            return float(np.linalg.eigvalsh(total)[:, -1].max())

        logs = np.zeros(len(terms))
        if terms:
            simplex = np.vstack([logs, 0.5 * np.eye(len(terms))])
            options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": math.inf}
            logs = minimize(worst, logs, method="Nelder-Mead", options=options).x
        return -worst(logs) - 100 * _EPSILON * _norm(base[-1]), logs

    def largest_disturbance(self, delta: float, directions: Array) -> float:
        """The largest c, to 1%, for which the disturbance c * directions leaves rho > 0."""
        # Beyond this it outweighs the feedback along some direction.
        low, high = 0.0, (self.gain + _norm(self._decay[-1])) / _norm(self.whiten @ directions)
        for _ in range(40):
            middle = (low + high) / 2 if low else high / 8
            low, high = (middle, high) if self.best_decay(delta, middle * directions).rho > 0 else (low, middle)
            if high < 1.01 * low:
                break
        return low


def _norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2))


def largest_delta(chains: Chains) -> float:
    """The LMI has a solution exactly when delta is below this; see docs/design.md."""
    return 1 / math.sqrt(chains.depth)
