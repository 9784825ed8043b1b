"""Bounds on how a linear model moves between two samples. They tell the metrics when to check the state there."""

import math
from typing import NamedTuple

import numpy as np

from netquant.core.caching import cached
from netquant.core.types import NS
from netquant.parts.plants.base import Forcing
from netquant.parts.plants.state_space import LinearModel

_RADIANS_PER_CHECK = 0.2  # a grid this fine misses the peak of an oscillation by at most 0.5%
_MAX_CHECKS = 4096  # bounds the cost of one period
_BRIEF_TIME_CONSTANTS = 100  # a well damped mode with more time constants in a period is over before it has swung
_CURVATURE = 0.02  # |A| times the period, over the square of the number of checks, for motion that does not oscillate
_MAX_CHECKS_FOR_CURVATURE = 16  # so that a stiff plant does not ask for a fine grid
_MAX_EXPONENT = 700  # exp overflows a little above this

UNBOUNDED = (math.inf, 0.0, math.inf)


class IntersampleMotion(NamedTuple):
    """How a plant can move within one period."""

    checks: int  # so many, evenly spaced, miss no more than about 0.5% of |x|
    bound: tuple[float, float, float]  # (a, b, c) such that |x| <= a |x at the sample| + b max |u| + c


@cached
@np.errstate(all="ignore")
def intersample_motion(model: LinearModel, forcing: Forcing | None, bounded: bool, period_ns: int) -> IntersampleMotion:
    """Return how the model can move within a period. `bounded` says that no entry of the signal w exceeds 1."""
    if model.step_ns:
        return IntersampleMotion(min(period_ns // model.step_ns, _MAX_CHECKS), UNBOUNDED)
    A, B, period = model.A, model.B, period_ns / NS

    poles = np.linalg.eigvals(A)
    is_brief = -poles.real > np.maximum(np.abs(poles.imag), _BRIEF_TIME_CONSTANTS / period)
    frequency = float(np.abs(poles.imag[~is_brief]).max(initial=0.0))
    if forcing is not None and forcing.dynamics is not None:
        frequency = max(frequency, float(np.linalg.norm(forcing.dynamics, 2)))
    for_oscillation = frequency * period / _RADIANS_PER_CHECK
    for_curvature = min(math.sqrt(np.linalg.norm(A, 2) * period / _CURVATURE), _MAX_CHECKS_FOR_CURVATURE)
    checks = math.ceil(min(max(for_curvature, for_oscillation, 1), _MAX_CHECKS, period_ns))

    logarithmic_norm = np.linalg.eigvalsh(A / 2 + A.T / 2)[-1]
    growth = math.exp(min(max(logarithmic_norm, 0.0) * period, _MAX_EXPONENT))
    disturbance = 0.0
    if forcing is not None:
        disturbance = float(np.linalg.norm(forcing.entry, axis=0).sum()) if bounded else math.inf
    input_gain = growth * period * float(np.linalg.norm(B, 2))
    return IntersampleMotion(checks, (growth, input_gain, growth * period * disturbance))
