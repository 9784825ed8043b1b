"""A quantizer that sends values, fitted to what is measured."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from netquant.core.types import Array, length
from netquant.parts.quantizers.base import Code, SignalRange
from netquant.parts.quantizers.schedule import ScheduledCode
from netquant.synthesis.request import Request

_HEADROOM = 1.25  # around a reference, where a clipped reading would leave a lasting error
_INFERRED = 4.0  # states that are inferred from outputs need those so much finer


def fit_code(request: Request[Any], reach: SignalRange, extent_of: Callable[[Array], Array]) -> Code:
    """`reach` is about the state's distance from its steady motion, and `extent_of` gives that for any rows on it."""
    C, units = request.measurement, np.ones(len(request.x0)) if request.units is None else request.units
    reach = replace(reach, units=request.units)
    if C is not None:
        gains = np.linalg.norm(C * units, axis=1)
        gains = np.where(gains > 0, gains, 1.0)
        finest = gains * (reach.finest / units).min() / _INFERRED
        reach = replace(reach, extent=extent_of(C), finest=finest, units=gains, tolerance=reach.tolerance / _INFERRED)
    if request.tracking is not None:
        states = request.tracking.steady.states
        offset = np.linalg.norm(states if C is None else C @ states, axis=1)
        farthest = reach.farthest + length(offset / (1.0 if reach.units is None else reach.units))
        reach = replace(reach, extent=_HEADROOM * (reach.extent + offset), farthest=farthest)
    if request.schedule == "all":
        return request.quantizer.code(reach)
    return ScheduledCode.of(request.schedule, request.quantizer, reach, 1 / units if C is None else np.ones(len(C)))
