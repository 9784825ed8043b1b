"""u = Kx as it really runs, with a held input and a constant delay: its best gain, and a bound on its input."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from netquant.core.types import Array
from netquant.parts.plants.base import Forcing
from netquant.parts.plants.state_space import Model

_MOST_ORDER = 150  # states and inputs under way
_BLOCK_DOUBLINGS, _MOST_BLOCKS = 8, 100
_PRECISION, _TAIL = 1e-4, 0.01
_WELL_CONDITIONED = 1e7


class SampledLoop(NamedTuple):
    """Its state is x, then the inputs that are under way, newest first."""

    step: Array
    gain: Array  # from that state to the input that is computed


def close_loop(model: Model, K: Array, period_ns: int, delay_ns: int = 0) -> SampledLoop | None:
    """None if the delay is too many periods long, or the state overflows within one."""
    (n, m), (whole, part) = model.B.shape, divmod(delay_ns, period_ns)
    order = n + m * (whole + (part > 0))
    if order > _MOST_ORDER:
        return None
    period, late = model.transition(np.array([period_ns, period_ns - part]))[:, :n]
    inputs = np.vstack([np.hstack([K, np.zeros((m, order - n))]), np.eye(order)[n:]])  # u(k), u(k - 1) ...
    step = np.vstack([period[:, :n] @ np.eye(n, order), inputs[: order - n]])
    step[:n] += late[:, n:] @ inputs[m * whole : m * (whole + 1)]
    if part:
        step[:n] += (period - late)[:, n:] @ inputs[m * (whole + 1) :]
    return SampledLoop(step, inputs[:m]) if np.isfinite(step).all() else None


class _Envelope(NamedTuple):
    """From the state x on, |u| after k steps is at most |weights @ x| * shrinking**k, in the norm of this order."""

    weights: Array
    order: int
    shrinking: float


def _envelopes(loop: SampledLoop) -> list[_Envelope]:
    """One from the modes, which is tight unless some nearly coincide, and one from a Lyapunov function."""
    F, found = loop.step, []
    modes, shapes = np.linalg.eig(F)
    if not (radius := float(np.abs(modes).max())) < 1:
        return []
    if np.linalg.cond(shapes) < _WELL_CONDITIONED:
        weights = np.linalg.norm(loop.gain @ shapes, axis=0)[:, None] * np.linalg.inv(shapes)
        found.append(_Envelope((1 + _PRECISION) * weights, 1, radius))
    with suppress(np.linalg.LinAlgError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate solution fails the check below
        S = solve_discrete_lyapunov(F.T * 2 / (1 + radius), np.eye(len(F)))
        root = np.linalg.cholesky((S + S.T) / 2).T
        back = np.linalg.inv(root)
        if (shrinking := float(np.linalg.norm(root @ F @ back, 2))) < 1:
            found.append(_Envelope(root * np.linalg.norm(loop.gain @ back, 2), 2, shrinking))
    return found


def _response_bounds(loop: SampledLoop, starts: Array) -> tuple[float, Array] | None:
    """Bounds on the largest |u| from the first column, and on the sum of all |u| from each other.

    None if it is not stable. The response is taken in ever longer strides. The envelopes bound both how far
    it bends between them, and all that comes after the last.
    """
    if not (envelopes := _envelopes(loop)):
        return None

    def beyond(x: Array, summed: bool = False) -> Array:
        sizes = [np.linalg.norm(own.weights @ x, own.order, axis=0) / (1 - own.shrinking * summed) for own in envelopes]
        return np.asarray(np.min(sizes, axis=0))

    difference = loop.step - np.eye(len(loop.step))
    x, leap, stride = starts, loop.step, 1
    peak, total = np.zeros((2, starts.shape[1]))
    for _ in range(_MOST_BLOCKS):
        points, power = x[None], leap
        for _ in range(_BLOCK_DOUBLINGS):
            points, power = np.concatenate([points, power @ points]), power @ power
        sizes, bending = np.linalg.norm(loop.gain @ points, axis=1), beyond(difference @ (difference @ x))
        between = (stride**2 // 4) / 2 * bending
        peak = np.maximum(peak, sizes.max(axis=0) + between)
        total += ((stride + 1) / 2 * sizes[:-1] + (stride - 1) / 2 * sizes[1:] + stride * between).sum(axis=0)
        x = points[-1]
        if beyond(x)[0] <= peak[0] and (beyond(x, summed=True) <= _TAIL * total)[1:].all():
            break
        bending = beyond(difference @ (difference @ x))
        while (stride**2 * bending <= _PRECISION * peak).all() and stride < 2**30:
            leap, stride = leap @ leap, 2 * stride
    return float(max(peak[0], beyond(x)[0])), (total + beyond(x, summed=True))[1:]


def input_bound(loop: SampledLoop, x0: Array, model: Model, forcing: Forcing | None, period_ns: int) -> float | None:
    """A bound on |u| from x0, under any disturbance whose signals are at most 1 in size. None if none is known."""
    n, order = len(x0), len(loop.step)
    if not loop.gain.any():
        return 0.0
    pushes = (
        np.zeros((n, 0)) if forcing is None else model.transition(period_ns, forcing.entry, forcing.dynamics)[:n, n:]
    )
    bounds = _response_bounds(loop, np.eye(order, n) @ np.column_stack([x0, pushes]))
    return None if bounds is None else float((bounds[0] + bounds[1].sum()) * (1 + 1e-12))
