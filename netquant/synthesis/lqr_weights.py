"""LQR's weights Q and R: their defaults, and how R is scaled to meet a limit on the input."""

from collections.abc import Callable
from typing import Any

import numpy as np

from netquant.core.types import Array
from netquant.synthesis.request import Request

_TYPICAL_TOLERANCES = 50  # Bryson's rule takes a state's typical size to be so many of its tolerances.

# A scale is the power of ten by which R is multiplied. A larger one gives a gentler gain.
COARSE_SCALES = range(0, 13, 2)  # These are tried in turn until one meets the limit.
_BRACKET = 8.0  # Bisection then looks at most this far below that scale for one that still meets it.
_BISECTIONS = 12  # These find R to half a percent.


def default_weights(request: Request[Any]) -> tuple[Array, Array]:
    """Return Q and R. Both are the identity, but with a tolerance for each state Q follows Bryson's rule."""
    n, m = request.B.shape
    if request.units is None:
        return np.eye(n), np.eye(m)
    return np.diag((_TYPICAL_TOLERANCES * request.tolerance * request.units) ** -2), np.eye(m)


def least_scale_within(limit: float, peak_input: Callable[[float], float]) -> float | None:
    """Return the least scale of R at which `peak_input(scale)` is within the limit, or None if none is found."""
    within = next((float(scale) for scale in COARSE_SCALES if peak_input(scale) <= limit), None)
    if within is None:
        return None
    beyond = within - _BRACKET
    for _ in range(_BISECTIONS):
        middle = (within + beyond) / 2
        if peak_input(middle) <= limit:
            within = middle
        else:
            beyond = middle
    return within
