"""What a short simulation says of a design before its run."""

import math
from dataclasses import replace

import numpy as np

from netquant.core.types import length
from netquant.core.wording import time_text
from netquant.jit.plain_python import PLAIN_PYTHON
from netquant.montecarlo.trials import Trials
from netquant.scenario.scenario import Scenario
from netquant.synthesis.lqr import comparable_lqr
from netquant.synthesis.request import request_of
from netquant.synthesis.solution import Solution

_STEPS = (20_000, 400_000)
_DELAYS = 200  # how many of them the chatter is given to build up
_APPROACH_STEPS = 2_000
_FADES = 10  # time constants of the modes that are left alone
_LARGE_INPUT = 1000.0  # times |x0|
_TIMES_LQR = 50.0


def predict_residual(scenario: Scenario, solution: Solution) -> float | None:
    """That of a run on the scenario's own links that starts just outside the chatter. None if there is no telling."""
    if PLAIN_PYTHON:  # The run would take minutes, and would come before the one that is being debugged.
        return None
    dilation, certificate, period = solution.dilation, solution.certificate, scenario.run.period
    if dilation is None or certificate is None or scenario.quantizer.sends_state:
        return None
    chains, x = dilation.chains, scenario.design_state if scenario.design_state.any() else np.ones(len(scenario.A))
    shrink = min(1.0, _APPROACH_STEPS * period * certificate.decay.rho / (dilation.norm.of(x) or 1.0))
    duration = float(np.clip(_DELAYS * scenario.usual_delay(solution.code.bits) / period, *_STEPS)) * period
    if duration * dilation.part.slowest_decay < _FADES:
        return None
    short = replace(
        scenario,
        x0=dilation.part.embed @ chains.inverse @ (shrink ** chains.weights() * (dilation.norm.basis @ x)),
        disturbance=scenario.disturbance and scenario.disturbance.peaking_at(0.9 * duration),
        run=scenario.run.model_copy(update={"duration": duration, "divergence": None}),
    )
    evidence = Trials(math.inf, keep_rows=False).run(short, solution)
    return None if evidence is None else evidence.residual


def large_input_warnings(scenario: Scenario, solution: Solution, residual: float | None) -> list[str]:
    """If the user has set no limit, and the homogeneous design's input is out of proportion, or proves nothing."""
    request, law, peak = request_of(scenario), scenario.designed_law, solution.peak_input
    if solution.dilation is None or law.K is not None or request.input_limit is not None:
        return []
    rival = comparable_lqr(request, solution.horizon or 0.0, peak)
    outdone = rival is not None and peak > _TIMES_LQR * rival.peak_input
    unproved = solution.objection is not None and bool(solution.dilation.chains.weak.any())
    if not (outdone or unproved or peak > _LARGE_INPUT * length(scenario.design_state)):
        return []
    text = f"This plant takes a peak input of {peak:.3g}"
    text += "" if residual is None else f", for a predicted residual of {residual:.3g}"
    text += ": the homogeneous law must outrun its modes, and reach every state through its weakest link."
    if rival is None:
        return [f"{text} State what the actuator can give with controller.max_input."]
    return [
        f'{text} For less, use LQR: controller.kind = "linear" with controller.R = {rival.R:g} settles in about '
        f"{time_text(rival.settling_time)} on {rival.peak_input:.3g}, unquantized and on an ideal link."
    ]
