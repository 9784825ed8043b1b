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
    return InputFormat(
        count=actuator.buffer,
        spacing_ns=nanoseconds(scenario.control_period),
        bits=actuator.bits,
        range=None if actuator.bits == DOUBLE else _input_range(scenario, solution),
    )


def _input_range(scenario: Scenario, solution: Solution) -> Array:
    """Return the range of each quantized input: the actuator's if it has one, or else what the design may ask for."""
    if scenario.actuator.range is not None:
        return scenario.actuator.range
    if scenario.actuator.limit is not None:
        return scenario.actuator.limit
    max_input = scenario.designed_law.max_input
    ranges = np.full(scenario.B.shape[1], min(solution.peak_input, max_input or math.inf) or 1.0)
    if (
        scenario.estimator is not None and max_input is None
    ):  # The estimator adds an input that cancels the disturbance.
        ranges += estimator_settings(scenario, solution).disturbance
    return ranges
