"""What a short simulation says of a design before its run."""

import math
from dataclasses import replace

import numpy as np

from netquant.core.types import length
from netquant.engines.inline import run_inline
from netquant.experiment.blueprint import blueprint
from netquant.parts.quantizers.base import StateQuantizer
from netquant.results.recorder import Recorder
from netquant.scenario.checked import Channel, Scenario
from netquant.scenario.schema import ActuatorTable, EncoderTable, RunTable, SensorTable
from netquant.synthesis.designer import solution_for
from netquant.synthesis.request import request_of
from netquant.synthesis.solution import Gains, Solution

_PREDICTION_STEPS = 20_000
_APPROACH_STEPS = 2_000
_PERIOD_TRIES = 8
_LARGE_INPUT = 1000.0


def _predicted_residual(scenario: Scenario, solution: Solution, period: float) -> float:
    """The residual of a short run over ideal links that starts just outside the chatter."""
    assert solution.dilation is not None and solution.certificate is not None
    chains, x = solution.dilation.chains, scenario.design_state
    x = x if x.any() else np.ones(len(x))
    shrink = min(1.0, _APPROACH_STEPS * period * solution.certificate.decay.rho / solution.dilation.norm.of(x))
    ideal = replace(
        scenario,
        x0=chains.inverse @ (shrink ** chains.weights() * (chains.basis @ x)),
        uplink=Channel(),
        downlink=Channel(),
        encoder=EncoderTable(),
        actuator=ActuatorTable(),
        sensor=SensorTable(),
        run=RunTable.model_construct(period=period, duration=_PREDICTION_STEPS * period),
    )
    recorder = Recorder(blueprint(ideal, solution, keep_rows=False))
    run_inline(recorder, {})
    return math.inf if recorder.meter["diverged"] else float(recorder.meter["residual"])


def _period_that_would_do(scenario: Scenario, solution: Solution, residual: float) -> float | None:
    period = scenario.run.period
    for _ in range(_PERIOD_TRIES):
        aim = period * max(min(0.7 * scenario.tolerance / residual, 0.7), 0.01)
        decade = 10.0 ** math.floor(math.log10(aim))
        period = float(f"{max(step for step in (1, 2, 5) if step * decade <= aim * 1.001) * decade:.1g}")
        if period < 1e-9:
            break
        faster = replace(scenario, run=scenario.run.model_copy(update={"period": period}))
        refitted = solution_for(faster, Gains(solution.feedback.P, solution.feedback.K))
        residual = _predicted_residual(scenario, refitted, period)
        if residual <= scenario.tolerance:
            return period
    return None


def forecast(scenario: Scenario, solution: Solution) -> tuple[float | None, list[str]]:
    """The predicted residual, and warnings about it."""
    if solution.certificate is None or isinstance(scenario.quantizer, StateQuantizer):
        return None, []
    residual, peak = _predicted_residual(scenario, solution, scenario.run.period), solution.peak_input
    if residual > scenario.tolerance > 0:
        period = _period_that_would_do(scenario, solution, residual)
        size = f"is {residual:.3g}, above" if residual < math.inf else "is unbounded, far above"
        return residual, [
            f"With a peak input of {peak:.3g}, the predicted residual at run.period = "
            f"{scenario.run.period:g} {size} the tolerance {scenario.tolerance:.3g}; "
            + (f"run.period = {period:g} would do." if period else "no period down to 1 ns was found to do.")
        ]
    unlimited = scenario.designed_law.K is None and request_of(scenario).input_limit is None
    if unlimited and peak > _LARGE_INPUT * length(scenario.design_state):
        return residual, [
            f"This plant takes a peak input of {peak:.3g}, over {_LARGE_INPUT:g} times |x0|, for a "
            f"predicted residual of {residual:.3g}; state what the actuator can give with controller.max_input."
        ]
    return residual, []
