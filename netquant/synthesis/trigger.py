"""The trigger's design: what it is told about its loop, its defaults, and what its silence tells the estimator."""

from dataclasses import replace
from functools import partial

import numpy as np

from netquant.core.types import nanoseconds
from netquant.parts.triggers.base import LinearFeedback, Trigger, TriggerSite
from netquant.scenario.scenario import Scenario
from netquant.sim.silence import SilenceSpec
from netquant.synthesis.request import labelled_design_errors
from netquant.synthesis.solution import Solution
from netquant.synthesis.threshold_certificate import certify_threshold

_LEAST_LOSS = (
    1e-3  # no link is taken to be perfect, so that a silence which the model cannot explain is not forced on it
)
_UNDECLARED_LOSS = 0.05  # for a link that may lose packets in a way that its keys do not count, as in a collision


def _linear_feedback(scenario: Scenario, solution: Solution) -> LinearFeedback | None:
    """Return the ideal loop, if a stable linear law in continuous time acts on the measured state."""
    model, K = scenario.model, solution.feedback.K
    is_linear = scenario.law is scenario.designed_law and not scenario.law.acts_on_outputs and solution.dilation is None
    if not is_linear or scenario.measures_output or scenario.reference is not None or model.step_ns:
        return None
    closed_loop = model.A + model.B @ K
    return LinearFeedback(closed_loop, model.B @ K) if model.poles(closed_loop).real.max() < 0 else None


def certified_threshold(scenario: Scenario, solution: Solution) -> float | None:
    """Return the largest relative threshold that is certified for the model under u = Kx̂, or None if there is none.

    The links are taken to lose nothing, and always to have their usual delay. To the plant, that is a dead time.
    """
    if _linear_feedback(scenario, solution) is None:
        return None
    model, bits = scenario.model, solution.code.bits
    delay_ns = scenario.fixed_delay_ns(bits)
    if delay_ns is None:
        delay_ns = nanoseconds(scenario.usual_delay(bits))
    if delay_ns:
        dead_times_ns = model.dead_times_ns or (0,) * model.B.shape[1]
        model = replace(model, dead_times_ns=tuple(dead_time_ns + delay_ns for dead_time_ns in dead_times_ns))
    certificate = certify_threshold(model, solution.feedback.K, nanoseconds(scenario.run.period))
    return None if certificate is None else certificate.threshold


def reading_tolerance(scenario: Scenario) -> float:
    """Return about the error in a reading that settling allows."""
    gain = 1.0 if scenario.measurement is None else float(np.linalg.norm(scenario.measurement, 2))
    return gain * scenario.state_tolerance


def trigger_site(scenario: Scenario, solution: Solution, seed: int = 0) -> TriggerSite:
    """Return what the scenario's trigger is told."""
    return TriggerSite(
        seed=seed,
        period_ns=nanoseconds(scenario.run.period),
        size=solution.code.states,
        tolerance=reading_tolerance(scenario),
        convergence_rate=solution.convergence_rate,
        feedback=_linear_feedback(scenario, solution),
        safe_threshold=partial(certified_threshold, scenario, solution),
    )


def trigger_of(scenario: Scenario, solution: Solution) -> Trigger:
    """Return the scenario's trigger with every default filled in."""
    if not scenario.trigger.specs:
        return scenario.trigger
    with labelled_design_errors(scenario):
        return scenario.trigger.with_defaults(trigger_site(scenario, solution))


def silence_spec(scenario: Scenario, solution: Solution) -> SilenceSpec | None:
    """Return how the estimator is to use the samples that are not sent, or None if it cannot."""
    bound, uplink = trigger_of(scenario, solution).silence_bound(), scenario.uplink
    if bound is None or not scenario.quantizer.sends_state:
        return None
    loss = max(uplink.loss_share, _LEAST_LOSS)
    if (
        uplink.does("outage")
        or uplink.does("corruption")
        or any(stage.is_random for stage in uplink.medium_stages.values())
    ):
        loss = max(loss, _UNDECLARED_LOSS)
    fewest, most = scenario.gap_steps
    return SilenceSpec(**bound._asdict(), loss=loss, min_gap_steps=fewest, refresh_steps=most)
