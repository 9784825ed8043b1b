"""The range and the format of the inputs on the downlink."""

import math

import numpy as np

from netquant.core.types import Array, nanoseconds
from netquant.scenario.scenario import Scenario
from netquant.sim.input_format import DOUBLE, InputFormat
from netquant.synthesis.estimator import estimator_settings
from netquant.synthesis.solution import Solution


def input_format(scenario: Scenario, solution: Solution) -> InputFormat:
    """Return how inputs are coded on the downlink."""
    actuator = scenario.actuator
    unquantized = InputFormat(
        count=actuator.buffer, spacing_ns=nanoseconds(scenario.control_period), bits=actuator.bits
    )
    if actuator.bits == DOUBLE:
        return unquantized
    ranges, limits = _input_range(scenario, solution), scenario.input_limits
    levels = {"range": ranges}
    if not limits.is_symmetric:
        levels |= {"low": np.maximum(limits.low, -ranges), "high": np.minimum(limits.high, ranges)}
    return unquantized.model_copy(update=levels)


def _input_range(scenario: Scenario, solution: Solution) -> Array:
    """Return the largest size of each quantized input: the actuator's if it has one, or else what the design asks."""
    if scenario.actuator.range is not None:
        return scenario.actuator.range
    limits, max_input = scenario.input_limits, scenario.designed_law.max_input
    wanted = np.abs(limits.rest) + (min(solution.peak_input, max_input or math.inf) or 1.0)
    if scenario.estimator is not None and max_input is None:  # It adds an input that cancels the disturbance.
        wanted += estimator_settings(scenario, solution).disturbance
    ends = np.abs([limits.low, limits.high])
    return np.asarray(np.where(np.isfinite(ends), ends, wanted).max(axis=0))
