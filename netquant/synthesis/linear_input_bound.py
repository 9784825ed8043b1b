"""A bound on the input of u = Kx as it really runs, with a held input and a constant delay."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from netquant.core.types import Array
from netquant.parts.plants.base import Forcing
from netquant.parts.plants.state_space import LinearModel
from netquant.synthesis.linear_algebra import plus_transpose, spectral_norm

_MAX_ORDER = 150  # More states and inputs under way than this would take too long.
_MAX_CONDITION = 1e7  # Eigenvectors that are worse conditioned than this give no trustworthy envelope.
_PRECISION = 1e-4  # The bound gives away this share for skipped steps, and for errors in the eigenvectors.
_TAIL_SHARE = 0.01  # A sum is followed until the envelope of its rest adds no more than this share.
_ROUNDING_MARGIN = 1 + 1e-12  # A run that attains the bound must not pass it by rounding.

# The response is computed in blocks of 2^8 strides. The limits end the work on a loop that hardly decays.
_BLOCK_DOUBLINGS = 8
_MAX_BLOCKS = 100
_MAX_STRIDE = 2**30


class _SampledLoop(NamedTuple):
    """The loop s[k+1] = F s[k], u[k] = C s[k]. Its state s is x, and then the inputs under way, the newest first."""

    F: Array
    C: Array


class _Envelope(NamedTuple):
    """The bound |u[k]| <= |weights @ s[0]| * ratio^k, with the vector norm of this order on the right."""

    weights: Array
    norm_order: int
    ratio: float


def input_bound(
    model: LinearModel, K: Array, x0: Array, forcing: Forcing | None, period_ns: int, delay_ns: int = 0
) -> float | None:
    """Return a bound on |u| from x0, under any disturbance whose signals are at most 1 in size.

    It is the peak of the free response, plus the sum of the sizes of each signal's pulse response. It is None if the
    loop is unstable, overflows within a period, or has too many inputs under way.
    """
    loop, n = _close_loop(model, K, period_ns, delay_ns), len(x0)
    if loop is None:
        return None
    if not K.any():
        return 0.0
    envelopes = _envelopes(loop)
    if not envelopes:
        return None
    pulses = np.zeros((n, 0))
    if forcing is not None:
        pulses = model.transition(period_ns, forcing.entry, forcing.dynamics)[:n, n:]
    peak, sums = _response_bounds(loop, envelopes, np.eye(len(loop.F), n) @ np.column_stack([x0, pulses]))
    return float((peak + sums.sum()) * _ROUNDING_MARGIN)


def _close_loop(model: LinearModel, K: Array, period_ns: int, delay_ns: int) -> _SampledLoop | None:
    """Return the loop from one sample to the next, or None if it is too large or overflows."""
    n, m = model.B.shape
    delay_periods, remainder_ns = divmod(delay_ns, period_ns)
    order = n + m * delay_periods
    if remainder_ns:
        order += m
    if order > _MAX_ORDER:
        return None
    over_period, after_arrival = model.transition(np.array([period_ns, period_ns - remainder_ns]))[:, :n]
    # These rows take s[k] to u[k], u[k - 1] and so on.
    inputs = np.vstack([np.hstack([K, np.zeros((m, order - n))]), np.eye(order)[n:]])
    F = np.vstack([over_period[:, :n] @ np.eye(n, order), inputs[: order - n]])
    F[:n] += after_arrival[:, n:] @ inputs[m * delay_periods : m * (delay_periods + 1)]
    if remainder_ns:  # The input before it acts until it arrives.
        F[:n] += (over_period - after_arrival)[:, n:] @ inputs[m * (delay_periods + 1) :]
    return _SampledLoop(F, inputs[:m]) if np.isfinite(F).all() else None


def _envelopes(loop: _SampledLoop) -> list[_Envelope]:
    """Return an envelope from the modes and one from a Lyapunov function, each if it holds.

    The first is tight unless some modes nearly coincide. An unstable loop has neither.
    """
    F, C = loop
    eigenvalues, eigenvectors = np.linalg.eig(F)
    radius = float(np.abs(eigenvalues).max())
    if not radius < 1:
        return []
    envelopes = []
    if np.linalg.cond(eigenvectors) < _MAX_CONDITION:
        weights = np.linalg.norm(C @ eigenvectors, axis=0)[:, None] * np.linalg.inv(eigenvectors)
        envelopes.append(_Envelope((1 + _PRECISION) * weights, 1, radius))
    with suppress(np.linalg.LinAlgError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # An inaccurate solution fails the check below.
        S = solve_discrete_lyapunov(F.T * 2 / (1 + radius), np.eye(len(F)))
        root = np.linalg.cholesky(plus_transpose(S) / 2).T
        root_inverse = np.linalg.inv(root)
        ratio = spectral_norm(root @ F @ root_inverse)
        if ratio < 1:
            envelopes.append(_Envelope(root * spectral_norm(C @ root_inverse), 2, ratio))
    return envelopes


def _response_bounds(loop: _SampledLoop, envelopes: list[_Envelope], states: Array) -> tuple[float, Array]:
    """Return a bound on max |u[k]| from the first column of `states`, and one on the sum of |u[k]| from each other.

    The response is computed in ever longer strides. The envelopes bound both its curvature, and so how far it strays
    from a straight line within a stride, and all that comes after the last stride.
    """

    def tail(starts: Array) -> tuple[Array, Array]:
        """Return the envelopes' bounds on the largest |u[k]| and on their sum, from each column."""
        peaks = np.array([np.linalg.norm(each.weights @ starts, each.norm_order, axis=0) for each in envelopes])
        return peaks.min(axis=0), (peaks / [[1 - each.ratio] for each in envelopes]).min(axis=0)

    difference = loop.F - np.eye(len(loop.F))
    stride, F_stride = 1, loop.F
    peaks, sums = np.zeros((2, states.shape[1]))
    curvature, _ = tail(difference @ (difference @ states))
    for _ in range(_MAX_BLOCKS):
        block, power = states[None], F_stride
        for _ in range(_BLOCK_DOUBLINGS):
            block, power = np.concatenate([block, power @ block]), power @ power
        sizes = np.linalg.norm(loop.C @ block, axis=1)
        chord_error = (stride**2 // 4) / 2 * curvature
        peaks = np.maximum(peaks, sizes.max(axis=0) + chord_error)
        sums += ((stride + 1) / 2 * sizes[:-1] + (stride - 1) / 2 * sizes[1:] + stride * chord_error).sum(axis=0)
        states = block[-1]
        tail_peaks, tail_sums = tail(states)
        if tail_peaks[0] <= peaks[0] and (tail_sums <= _TAIL_SHARE * sums)[1:].all():
            break
        curvature, _ = tail(difference @ (difference @ states))
        while (stride**2 * curvature <= _PRECISION * peaks).all() and stride < _MAX_STRIDE:
            stride, F_stride = 2 * stride, F_stride @ F_stride
    return max(peaks[0], tail_peaks[0]), (sums + tail_sums)[1:]
