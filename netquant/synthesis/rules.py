"""The rule that a controller runs: the law's own, with whatever must stand before it."""

import numpy as np

from netquant.core.types import nanoseconds
from netquant.parts.laws.base import Law, LawSite, Rule
from netquant.parts.laws.tracking import TrackingRule
from netquant.scenario.scenario import Scenario
from netquant.synthesis.solution import Solution


def rule_of(scenario: Scenario, solution: Solution, law: Law, seed: int = 0, lead_ns: int = 0) -> Rule:
    period_ns, reference = nanoseconds(scenario.law.period or scenario.run.period), scenario.reference
    rule = law.rule(solution.feedback, LawSite(seed, period_ns, solution.code.bits, scenario.actuator.limit, reference))
    (n, m), gets_the_state = scenario.B.shape, scenario.estimator is not None or not scenario.measures_output
    picks = law.acts_on_outputs and gets_the_state and scenario.C is not None
    if law.sees_the_reference or not (picks or reference):
        return rule
    sense = scenario.outputs if picks else np.eye(n if gets_the_state else scenario.measured)
    aim, feedforward = np.zeros((len(sense), 2)), np.zeros((m, 2))
    if reference is not None and law.acts_on_outputs:
        aim[:, 0] = reference.value
    elif scenario.steady is not None:
        aim, feedforward = scenario.steady.states, scenario.steady.inputs
    return TrackingRule(law=rule, sense=sense, reference=reference, aim=aim, feedforward=feedforward, lead_ns=lead_ns)
