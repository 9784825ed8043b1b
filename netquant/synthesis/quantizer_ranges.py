"""How a quantizer that sends values is fitted to what the sensor measures, and to the reference."""

from collections.abc import Callable
from typing import Any

import numpy as np

from netquant.core.types import Array, length
from netquant.parts.quantizers.base import Code, SignalRange
from netquant.parts.quantizers.schedule import scheduled_code
from netquant.synthesis.request import Request

FINEST_SHARE = 1 / 4  # A linear law's quantizer should resolve the state to this share of the tolerance.
_HEADROOM = 1.25  # Ranges are this much wider around a reference, where a clipped reading would leave a lasting error.
_OUTPUT_REFINEMENT = 4.0  # States that are inferred from outputs need those outputs so many times finer.


def fit_code(
    request: Request[Any],
    extent_of: Callable[[Array | None], Array],
    finest: Array,
    farthest: float,
    slow_rate: float,
    fast_rate: float,
    peak_input: float,
) -> Code:
    """Return the code for a loop that moves as described.

    The arguments are those of `SignalRange`, for the state's distance x from its steady motion. `extent_of(C)` gives
    how far each entry of C @ x goes, or of x if C is None. With feedthrough, a measured output also moves with the
    input, whose size is at most `peak_input`.
    """
    C, units, tolerance = request.measurement, request.state_units, request.tolerance
    extent = extent_of(C)
    if C is not None:
        gains = np.linalg.norm(C * units, axis=1)
        output_units = np.where(gains > 0, gains, 1.0)
        finest = output_units * (finest / units).min() / _OUTPUT_REFINEMENT
        units, tolerance = output_units, tolerance / _OUTPUT_REFINEMENT
    if request.tracking is not None:
        states = request.tracking.steady.states
        offset = np.linalg.norm(states if C is None else C @ states, axis=1)
        extent = _HEADROOM * (extent + offset)
        farthest += length(offset / units)
    if C is not None and request.D is not None:
        fed_through = np.linalg.norm(request.D, axis=1) * peak_input
        extent, farthest = extent + fed_through, farthest + length(fed_through / units)
    signal = SignalRange(extent, finest, units, farthest, tolerance, slow_rate, fast_rate, request.period)
    if request.schedule == "all":
        return request.quantizer.code(signal)
    weights = 1 / units if C is None else np.ones(len(C))
    return scheduled_code(request.schedule, request.quantizer, signal, weights)
