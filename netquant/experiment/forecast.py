"""What a short simulation says of a design before its run."""

import math
from dataclasses import replace

import numpy as np

from netquant.core.types import length
from netquant.experiment.trials import Trials
from netquant.parts.quantizers.base import StateQuantizer
from netquant.scenario.checked import Scenario
from netquant.synthesis.request import request_of
from netquant.synthesis.solution import Solution

_STEPS = (20_000, 400_000)
_DELAYS = 200  # how many of them the chatter is given to build up
_APPROACH_STEPS = 2_000
_LARGE_INPUT = 1000.0


def predict_residual(scenario: Scenario, solution: Solution) -> float | None:
    """That of a run on the scenario's own links that starts just outside the chatter. None if there is no telling."""
    dilation, certificate, period = solution.dilation, solution.certificate, scenario.run.period
    if dilation is None or certificate is None or isinstance(scenario.quantizer, StateQuantizer):
        return None
    chains, x = dilation.chains, scenario.design_state if scenario.design_state.any() else np.ones(len(scenario.A))
    shrink = min(1.0, _APPROACH_STEPS * period * certificate.decay.rho / dilation.norm.of(x))
    duration = float(np.clip(_DELAYS * scenario.usual_delay(solution.code.bits) / period, *_STEPS)) * period
    short = replace(
        scenario,
        x0=chains.inverse @ (shrink ** chains.weights() * (chains.basis @ x)),
        disturbance=scenario.disturbance and scenario.disturbance.peaking_at(0.9 * duration),
        run=scenario.run.model_copy(update={"duration": duration, "divergence": None}),
    )
    evidence = Trials(math.inf).run(short, solution)
    return None if evidence is None else evidence.residual


def large_input_warnings(scenario: Scenario, solution: Solution, residual: float | None) -> list[str]:
    """If the user has set no limit, and the input is out of all proportion to the state."""
    unlimited = scenario.designed_law.K is None and request_of(scenario).input_limit is None
    if residual is None or not unlimited or solution.peak_input <= _LARGE_INPUT * length(scenario.design_state):
        return []
    return [
        f"This plant takes a peak input of {solution.peak_input:.3g}, over {_LARGE_INPUT:g} times |x0|, for a "
        f"predicted residual of {residual:.3g}; state what the actuator can give with controller.max_input."
    ]
