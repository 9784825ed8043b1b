"""What is wrong with a loop by arithmetic alone, before any run."""

from collections.abc import Mapping
from dataclasses import replace

from netquant.analysis.linear_loop import linear_loop
from netquant.analysis.spectral_radius import spectral_radius
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, nanoseconds
from netquant.core.wording import amount, time_text
from netquant.diagnosis.causes import model_error_text, without_dead_time
from netquant.parts.kinds import PluginKind
from netquant.parts.stages.base import Bottleneck
from netquant.runs.execute import LoopRun
from netquant.runs.result import Finding
from netquant.scenario.channel import Channel
from netquant.scenario.scenario import Scenario
from netquant.synthesis.ideal_response import closed_loop_response
from netquant.synthesis.solution import Solution

_UNSTABLE = 1 + 1e-12  # a spectral radius below this may be 1, rounded up
_NEARLY_CONTINUOUS = 100  # a period so many times shorter stands for continuous time


def overload(name: str, traffic: Bottleneck) -> Finding:
    """Return the finding for a link that is offered more than it carries."""
    fate = "Its queue grows without end." if traffic.piles_up else "Its queue is always full, and drops the rest."
    if traffic.medium:
        left = "no room" if traffic.busy_time >= MAX_SECONDS else f"room for {1 / traffic.load:.1%} of its packets"
        offer = f"more than it can carry: media.{traffic.medium} has {left}"
    else:
        offer = (
            f"{amount(traffic.load, digits=3)} times what it can carry: a packet takes "
            f"{time_text(traffic.busy_time)}, and one comes every {time_text(traffic.busy_time / traffic.load)}"
        )
    return Finding("overload", f"The {name} is offered {offer}. {fate}")


def overloads(scenario: Scenario, solution: Solution) -> list[Finding]:
    """Return the links whose queues grow without end. What a trigger offers is known only from a run."""
    if not scenario.trigger.is_periodic:
        return []
    loads = sorted(scenario.traffic(solution.code.bits).items(), key=lambda item: -item[1].load)
    return [overload(name, traffic) for name, traffic in loads if traffic.piles_up]


def measured_traffic(run: LoopRun) -> dict[str, Bottleneck]:
    """Return the load on each link of the packets that a run sent."""
    links = run.recorder.loop.links
    return {name: link.traffic(run.metrics.links[name].sent, run.recorder.end_ns) for name, link in links.items()}


def timeouts(scenario: Scenario) -> list[Finding]:
    """Return the finding for an actuator that times out even if no packet is lost."""
    timeout, encoder, period = scenario.actuator.timeout, scenario.encoder, scenario.law.period or scenario.run.period
    key = "controller.period" if scenario.law.period else "run.period"
    if timeout is None:
        return []
    if nanoseconds(timeout) < nanoseconds(period):
        gap = f"{key} = {time_text(period)}, so the input is zero for {1 - timeout / period:.0%} of the time"
    elif not (scenario.trigger.is_periodic or scenario.law.period) and (encoder.refresh or 2 * timeout) > timeout:
        gap = f'the silences of encoder.send = "{encoder.send}", so the input drops to zero between packets'
    else:
        return []
    return [Finding("timeout", f"actuator.timeout = {time_text(timeout)} is shorter than {gap}.")]


def instability(scenario: Scenario, solution: Solution, radius: float | None) -> list[Finding]:
    """Return why a linear loop with this spectral radius, at its period and delay, is unstable."""
    if radius is None or radius < _UNSTABLE:
        return []
    period, grows = scenario.run.period, f"its spectral radius is 1 + {radius - 1:.3g}"
    if not scenario.model_is_right and _is_stable(replace(scenario, plant=scenario.model), solution):
        text = f"The error in {model_error_text(scenario)} makes the loop unstable: {grows}."
        return [Finding("model", f"{text} The same gains stabilize that model.")]
    if late := _unstable_by_lateness(scenario, solution, grows):
        return late
    scenario = without_dead_time(scenario)
    if scenario.law.acts_on_outputs:
        ideal = f"at {time_text(_shortest_period(scenario))}"
    else:
        ideal = "at plant.dt" if scenario.plant.step_ns else "in continuous time"
    if _is_ideally_stable(scenario, solution):
        return [
            Finding("period", f"The gains are stable {ideal}, but not at run.period = {time_text(period)}: {grows}.")
        ]
    if not scenario.model_is_right and _is_ideally_stable(replace(scenario, plant=scenario.model), solution):
        text = f"The error in controller.model makes the loop unstable, sampled or not: {grows}."
        return [Finding("model", f"{text} The same gains stabilize that model {ideal}.")]
    return [Finding("gains", f"The gains do not stabilize the plant, sampled or not: {grows}.")]


def _is_stable(scenario: Scenario, solution: Solution) -> bool:
    loop = linear_loop(scenario, solution)
    return loop is not None and (spectral_radius(loop) or _UNSTABLE) < _UNSTABLE


def _over_ideal_links(scenario: Scenario) -> Scenario:
    return replace(scenario, uplink=Channel(), downlink=Channel())


def _unstable_by_lateness(scenario: Scenario, solution: Solution, grows: str) -> list[Finding]:
    """Blame the links' delay or the plant's dead time, the longer first, or both, if the loop is stable without."""
    delay, dead_time = scenario.usual_delay(solution.code.bits), scenario.plant.dead_time
    suspects = [
        (delay, "delay", f"{time_text(delay)} of delay", _over_ideal_links(scenario)),
        (dead_time, "dead_time", f"the plant's dead time of {time_text(dead_time)}", without_dead_time(scenario)),
    ]
    suspects = sorted((each for each in suspects if each[0]), key=lambda each: -each[0])
    for _, code, subject, without in suspects:
        if _is_stable(without, solution):
            return [Finding(code, f"The linear loop is unstable with {subject}, though not without: {grows}.")]
    if not (delay and dead_time and _is_stable(_over_ideal_links(without_dead_time(scenario)), solution)):
        return []
    (_, chief, longer, _), (_, other, shorter, _) = suspects
    return [
        Finding(chief, f"The linear loop is unstable with {longer} and {shorter}, though not without both: {grows}."),
        Finding(other, f"It would be unstable with {shorter} alone, too."),
    ]


def _is_ideally_stable(scenario: Scenario, solution: Solution) -> bool:
    """Return whether the gains stabilize the plant over ideal links, at the shortest period that they allow."""
    if not scenario.law.acts_on_outputs:
        return closed_loop_response(scenario.plant, solution.feedback.K, scenario.x0).decay_rate > 0
    run = scenario.run.model_copy(update={"period": _shortest_period(scenario)})
    return _is_stable(replace(_over_ideal_links(scenario), run=run), solution)


def _shortest_period(scenario: Scenario) -> float:
    """Return the shortest period at which a controller with a state of its own is still the same controller."""
    fixed = scenario.law.period or getattr(scenario.law, "dt", None) or scenario.plant.step_ns / NS
    return fixed or scenario.run.period / _NEARLY_CONTINUOUS


def direction_warnings(scenario: Scenario, classes: Mapping[str, type]) -> list[str]:
    """Warn of a plug-in controller that may take the direction which it is handed for the state."""
    law = scenario.law
    if not isinstance(law, PluginKind) or scenario.quantizer.sends_state or scenario.estimator:
        return []
    if getattr(classes[str(law.class_path)], "takes_direction", False):
        return []
    return [
        f'The plug-in controller is handed a direction, not the state: the "{scenario.quantizer.kind}" quantizer '
        'sends no size. For the state, set quantizer.kind to "polar" or "none"; if the class expects a direction, '
        "give it takes_direction = True."
    ]
