"""The largest relative threshold that small gain certifies for a sampled linear loop.

With e = x̂ − x, the loop is s[k+1] = F s[k] + G e[k] and x = Cs, where s is x and the inputs that are under way. It
converges for any errors with |e| ≤ σ|x| if some P ≻ 0 meets the bounded-real inequality

    [F G]ᵀ P [F G] − diag(P − σ²CᵀC, I) ≺ 0.

Such a P exists if σ is less than 1 over the H∞ norm from e to x. docs/guarantee.md has the proof.
"""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from netquant.core.caching import cached
from netquant.core.types import Array
from netquant.parts.plants.state_space import LinearModel
from netquant.synthesis.linear_algebra import max_abs_eigenvalue, plus_transpose, spectral_norm
from netquant.synthesis.sampled_plant import is_sampled_exactly, sampled_plant

_LEAST, _MOST = 1e-6, 1.0  # The search's range. From 1 on, the rule would allow the state to be taken for zero.
_DIGITS = 4  # Only thresholds of so many digits are tried, so that the one that is printed is the one that is proved.
_SLACK = 1e-4  # The Riccati equation gets this share of σ² as a further weight, which makes the inequality strict.


class ErrorLoop(NamedTuple):
    """The loop s[k+1] = F s[k] + G e[k], x = Cs."""

    F: Array
    G: Array
    C: Array


class ThresholdCertificate(NamedTuple):
    """A proof that sᵀPs falls at each sample at which |e| ≤ `threshold` |x|."""

    threshold: float
    P: Array


def error_loop(model: LinearModel, K: Array, period_ns: int) -> ErrorLoop:
    """Return the model, sampled with its dead times, under u = K(x + e)."""
    sizes = np.linalg.norm(K, axis=1)
    sizes[sizes == 0] = 1.0
    # The inputs that are under way then have the units of x.
    plant, gain = sampled_plant(replace(model, B=model.B * sizes), period_ns), K / sizes[:, None]
    return ErrorLoop(plant.closed_with(gain), plant.Gamma @ gain, np.eye(len(model.A), len(plant.Phi)))


def is_certificate(loop: ErrorLoop, threshold: float, P: Array) -> bool:
    """Return whether the eigenvalues show that P ≻ 0 meets the inequality, by more than rounding could account for."""
    if not np.isfinite(P).all():
        return False
    step = np.hstack([loop.F, loop.G])
    inequality = step.T @ P @ step - block_diag(P - threshold**2 * loop.C.T @ loop.C, np.eye(len(loop.C)))
    rounding = len(inequality) * np.finfo(float).eps * (1 + spectral_norm(P)) * (1 + spectral_norm(step) ** 2)
    largest = np.linalg.eigvalsh(plus_transpose(inequality) / 2)[-1]
    return bool(largest < -rounding and np.linalg.eigvalsh(P)[0] > rounding)


def _certify(loop: ErrorLoop, threshold: float) -> ThresholdCertificate | None:
    """Return the certificate from the H∞ Riccati equation, or None if it has no solution that passes the check."""
    Q = threshold**2 * (loop.C.T @ loop.C + _SLACK * np.eye(len(loop.F)))
    try:
        with warnings.catch_warnings(action="ignore"):  # The check decides, whatever the solver thinks of its answer.
            P = plus_transpose(solve_discrete_are(loop.F, loop.G, Q, -np.eye(len(loop.C)))) / 2
    except (np.linalg.LinAlgError, ValueError):
        return None
    return ThresholdCertificate(threshold, P) if is_certificate(loop, threshold, P) else None


@cached
@np.errstate(all="ignore")
def certify_threshold(model: LinearModel, K: Array, period_ns: int) -> ThresholdCertificate | None:
    """Return the certificate of the largest threshold that bisection finds for u = Kx̂, or None if it finds none."""
    if not is_sampled_exactly(model, period_ns):
        return None
    loop = error_loop(model, K, period_ns)
    if not np.isfinite(loop.F).all() or max_abs_eigenvalue(loop.F) >= 1:
        return None
    best, low, high = None, _LEAST, _MOST
    while low < (middle := float(f"{math.sqrt(low * high):.{_DIGITS}g}")) < high:
        if certificate := _certify(loop, middle):
            best, low = certificate, middle
        else:
            high = middle
    return best
