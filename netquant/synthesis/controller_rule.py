"""The rule that the controller runs, which is the law's own rule with tracking around it where that is needed."""

import numpy as np

from netquant.core.types import NS, Array, nanoseconds
from netquant.parts.laws.base import Law, LawSite, Rule
from netquant.parts.laws.tracking import TrackingRule
from netquant.scenario.scenario import Scenario
from netquant.synthesis.solution import Solution


def rule_of(scenario: Scenario, solution: Solution, law: Law, seed: int = 0, lead_ns: int = 0) -> Rule:
    """Return the rule for `law` with the solution's gains.

    It acts on a value that is predicted `lead_ns` ahead, and with an estimator also across the shortest dead time.
    """
    period_ns, reference = nanoseconds(scenario.control_period), scenario.reference
    rule = law.rule(solution.feedback, LawSite(seed, period_ns, solution.code.bits, scenario.input_limits, reference))
    gets_state = scenario.estimator is not None or not scenario.measures_output
    must_select_outputs = law.acts_on_outputs and gets_state and scenario.C is not None
    if law.sees_the_reference or (reference is None and not must_select_outputs):
        return rule
    n, m = scenario.B.shape
    selection = np.eye(n if gets_state else scenario.measured)
    if must_select_outputs:
        selection = scenario.outputs if scenario.D is None else np.hstack([scenario.outputs, scenario.D])
    setpoint, feedforward = np.zeros((len(selection), 2)), np.zeros((m, 2))
    if reference is not None and law.acts_on_outputs:
        setpoint[:, 0] = reference.value
    elif scenario.steady is not None:
        setpoint, feedforward = scenario.steady.states, scenario.steady.inputs
    if scenario.estimator is not None:
        lead_ns += min(scenario.model.dead_times_ns, default=0)
    elif reference is not None and reference.waveform == "sine" and scenario.model.dead_times_ns:
        feedforward = _advanced(feedforward, reference.omega * np.array(scenario.model.dead_times_ns) / NS)
    return TrackingRule(
        law=rule, selection=selection, reference=reference, setpoint=setpoint, feedforward=feedforward, lead_ns=lead_ns
    )


def _advanced(sines: Array, angles: Array) -> Array:
    """Return each row's coefficients of (sin, cos) for the same sine, advanced by that row's angle."""
    amplitudes = (sines[:, 0] + 1j * sines[:, 1]) * np.exp(1j * angles)
    return np.column_stack([amplitudes.real, amplitudes.imag])
