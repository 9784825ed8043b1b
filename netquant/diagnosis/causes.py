"""What may keep a loop from settling, read from the record of its run, and how to run the loop without each."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from netquant.core.logs import LOST
from netquant.core.size_limits import MAX_MAGNITUDE_BITS, MAX_SECONDS
from netquant.core.types import Json
from netquant.core.wording import time_text
from netquant.diagnosis.losses import longest_burst, longest_silence, outages
from netquant.parts.quantizers.base import Quantizer
from netquant.parts.stages.base import Impairment
from netquant.results.settling import settling_of
from netquant.runs.execute import LoopRun
from netquant.scenario.scenario import Scenario
from netquant.scenario.schema import SensorTable
from netquant.sim.input_format import DOUBLE
from netquant.synthesis.solution import Solution

_LONGER = 4  # times the duration, for a run that may have been too short
_PAST_THE_BOUND = 1.4  # times the certified time, so that the last quarter of that run lies beyond it
_SHORTER = 10  # the period is divided by this
_THINNER = 4  # the boundary layer is divided by this
_RANGE_DOUBLINGS = 8  # a range so much wider clips only a loop that has already failed
_DELAY_SPIKE = 2.0  # a longest delay of so many mean ones is worth naming


@dataclass(frozen=True)
class PossibleCause:
    """Something that happened in a run, with a change to the scenario that takes it away."""

    code: str
    subject: str  # names it, as the subject of a sentence
    relief: str  # ends "The same gains settle ..."
    remove: Callable[[Scenario], Scenario]
    lateness: float = 0.0  # the most seconds that it added to the age of an input, if that is how it does harm
    costly: bool = False  # every later trial takes longer without it


def longer_duration(scenario: Scenario, solution: Solution, duration: float) -> float:
    """Return a duration in which a loop that was only slow should settle."""
    bound = solution.settling_bound(scenario.x0) or solution.horizon or 0.0
    return min(max(_LONGER * duration, _PAST_THE_BOUND * bound), MAX_SECONDS)


def _with_keys(table: str, keys: Json, scenario: Scenario) -> Scenario:
    """Return the scenario with these keys changed in one of its tables."""
    return replace(scenario, **{table: getattr(scenario, table).model_copy(update=keys)})


def _without(impairment: Impairment, bits: int, scenario: Scenario) -> Scenario:
    downlink = scenario.downlink.without(impairment, scenario.input_bits)
    return replace(scenario, uplink=scenario.uplink.without(impairment, bits), downlink=downlink)


def _with_more_traffic(table: str, keys: Json, bits: int, scenario: Scenario) -> Scenario:
    """Change keys that cost bits, on links that carry the extra bits in no extra time."""
    return _with_keys(table, keys, _without("overload", bits, scenario))


def _on_each_link(counts: dict[str, str]) -> str:
    return " and ".join(f"{text} on the {link}" for link, text in counts.items())


def _loss(scenario: Scenario, bits: int, run: LoopRun) -> tuple[str, float]:
    """Describe the packets that were lost outside outages, and return how long the longest burst lasted."""
    period, tick = scenario.run.period, scenario.law.period
    shares, bursts, lost_steps = {}, [], []
    for link, channel in scenario.channels.items():
        rows = run.packets[link]
        rows = rows[~outages(channel, bits if link == "uplink" else scenario.input_bits, rows).hit & ~rows["copy"]]
        lost = rows["fate"] == LOST
        if lost.any():
            shares[link] = f"{lost.mean():.1%} of the packets"
            spacing, what = (period, "samples") if link == "uplink" else (tick or period, "inputs")
            bursts.append(longest_burst(rows["sent"], lost, spacing, what))
            lost_steps.append(rows["step"][lost])
    if not shares:
        return "", 0.0
    if tick is None:  # each sample then gives one input, which a loss on either link takes away
        samples = run.packets["uplink"][~run.packets["uplink"]["copy"]]
        lost = np.isin(samples["step"], np.concatenate(lost_steps))
        bursts = [longest_burst(samples["sent"], lost, period, "inputs")]
    burst, text = max(bursts, key=lambda burst: burst.length), f"the loss of {_on_each_link(shares)}"
    if burst.packets > 1:
        text += f", with {burst.packets:,} {burst.what} in a row lost from {time_text(burst.start)} on,"
    return text, burst.length


def _outage(scenario: Scenario, bits: int, run: LoopRun) -> tuple[str, float]:
    """Describe the longest outage that took packets, and return how long it lasted."""
    found = [
        (end - start, start, end, link)
        for link, channel in scenario.channels.items()
        for start, end in outages(channel, bits if link == "uplink" else scenario.input_bits, run.packets[link]).windows
    ]
    if not found:
        return "", 0.0
    length, start, end, link = max(found)
    more = f", the longest of {len(found)}," if len(found) > 1 else ""
    return f"the outage of the {link} from {time_text(start)} to {time_text(end)}{more}", length


def _delay(scenario: Scenario, bits: int, run: LoopRun) -> tuple[str, float]:
    """Describe the time that packets spent on the links, and return the longest."""
    up, down = run.metrics.uplink.latency, run.metrics.downlink.latency
    if up.mean is None or down.mean is None:  # nothing came round the loop
        mean = longest = scenario.usual_delay(bits)
    else:
        mean, longest = up.mean + down.mean, (up.max or 0.0) + (down.max or 0.0)
    if not longest:
        return "", 0.0
    spike = f", and at times up to {time_text(longest)}," if longest > _DELAY_SPIKE * mean else ""
    return f"the delay of {time_text(mean)} on the links{spike}", longest


def _link_faults(scenario: Scenario, bits: int, run: LoopRun) -> Iterator[PossibleCause]:
    def counted(key: str, template: str, above: float = 0) -> tuple[str, float]:
        values = {link: getattr(metrics, key) or 0 for link, metrics in run.metrics.links.items()}
        return _on_each_link({link: template.format(value) for link, value in values.items() if value > above}), 0.0

    described: dict[Impairment, tuple[str, float]] = {
        "overload": counted("load", "a load of {:.3g} times its capacity", above=1),
        "corruption": counted("corrupt", "the corruption of {:,} packets"),
        "duplication": counted("duplicates", "the duplication of {:,} packets"),
        "outage": _outage(scenario, bits, run),
        "loss": _loss(scenario, bits, run),
        "delay": _delay(scenario, bits, run),
    }
    for impairment, (subject, lateness) in described.items():
        if subject and any(channel.does(impairment) for channel in scenario.channels.values()):
            remove = partial(_without, impairment, bits)
            yield PossibleCause(impairment, subject, f"without the {impairment}", remove, lateness)


def faults(scenario: Scenario, solution: Solution, run: LoopRun) -> Iterator[PossibleCause]:
    """Yield the ways in which this run fell short of the loop that was designed."""
    metrics, actuator, bits = run.metrics, scenario.actuator, solution.code.bits
    if actuator.timeout and metrics.timeouts:
        subject = f"actuator.timeout, which set the input to zero {metrics.timeouts:,} times,"
        remove = partial(_with_keys, "actuator", {"timeout": None})
        yield PossibleCause("timeout", subject, "without the timeout", remove)
    yield from _link_faults(scenario, bits, run)
    if scenario.encoder.send != "periodic" and metrics.uplink.sent < metrics.steps:
        silence = longest_silence(run.packets["uplink"], metrics.steps * scenario.run.period)
        subject = f"the encoder's own silence, of up to {time_text(silence)} while its index stays the same,"
        remove = partial(_with_more_traffic, "encoder", {"send": "periodic"}, bits)
        yield PossibleCause("silence", subject, "if every sample is sent", remove, silence)
    if not scenario.model_is_right:
        subject = "the error in controller.model"
        yield PossibleCause("model", subject, "on a plant like that model", lambda s: replace(s, plant=s.model))
        yield PossibleCause("model", subject, "with the right model", lambda s: replace(s, model=s.plant))
    wider = scenario.quantizer.widened(solution.code.settings(), scenario.values_sent, _RANGE_DOUBLINGS)
    if metrics.clipped and wider and (largest := solution.code.largest_value()) is not None:
        ranges = ", ".join(f"{size:.3g}" for size in np.ravel(largest))
        subject = f"the clipping of {metrics.clipped:,} readings at quantizer.range = [{ranges}]"
        remove = partial(_with_more_traffic, "quantizer", wider, bits)
        yield PossibleCause("clipping", subject, "with a wider range", remove)
    if actuator.limit is not None and metrics.peak_input >= actuator.limit.min():
        remove = partial(_with_keys, "actuator", {"limit": None})
        yield PossibleCause("saturation", "saturation at actuator.limit", "without the limit", remove)


def _faster(bits: int, scenario: Scenario) -> Scenario:
    tick = scenario.law.period and scenario.law.period / _SHORTER
    scenario = _with_keys("law", {"period": tick}, scenario)
    return _with_more_traffic("run", {"period": scenario.run.period / _SHORTER}, bits, scenario)


def _layer_causes(quantizer: Quantizer, solution: Solution, run: LoopRun) -> Iterator[PossibleCause]:
    if solution.dilation is None or not (layer := solution.dilation.layer):
        return
    length_bits, swing = quantizer.length_bits, run.metrics.input_swing
    if quantizer.has_boundary_layer and length_bits < MAX_MAGNITUDE_BITS and swing:
        subject = f"the boundary layer, whose {length_bits} magnitude bits leave the input swinging by {swing:.3g},"
        deeper = {str(quantizer.length_key): MAX_MAGNITUDE_BITS}
        remove = partial(_with_more_traffic, "quantizer", deeper, solution.code.bits)
        yield PossibleCause("layer", subject, "with more magnitude bits", remove)
    remove = partial(_with_keys, "designed_law", {"boundary_layer": layer / _THINNER})
    subject = f"the offset inside the boundary layer of {layer:g}"
    yield PossibleCause("layer", subject, "with a thinner layer", remove, costly=True)


def design_limits(scenario: Scenario, solution: Solution, run: LoopRun) -> Iterator[PossibleCause]:
    """Yield what limits the accuracy of the loop even if it has no fault, the likelier and cheaper first."""
    bits, period = solution.code.bits, scenario.run.period
    if scenario.sensor.noise.any():
        exact = SensorTable(noise=0 * scenario.sensor.noise)
        yield PossibleCause("noise", "the sensor's noise", "without the noise", lambda s: replace(s, sensor=exact))
    if scenario.actuator.bits != DOUBLE:
        remove = partial(_with_more_traffic, "actuator", {"bits": DOUBLE}, bits)
        yield PossibleCause("bits", f"actuator.bits = {scenario.actuator.bits}", "with exact inputs", remove)
    yield from _layer_causes(scenario.quantizer, solution, run)
    finer = scenario.quantizer.refined(solution.code.settings(), scenario.values_sent)
    if finer and not solution.certified:
        remove = partial(_with_more_traffic, "quantizer", finer, bits)
        yield PossibleCause("bits", f"quantization to {bits} bits", "with finer quantization", remove)
    if not (scenario.plant.step_ns or getattr(scenario.law, "dt", None)):  # those mean something else at another period
        subject = f"the period of {time_text(period)}, at a peak input of {run.metrics.peak_input:.3g},"
        remove = partial(_faster, bits)
        yield PossibleCause("period", subject, f"at {time_text(period / _SHORTER)}", remove, costly=True)
    if scenario.disturbance is not None:
        calm = partial(replace, disturbance=None)
        yield PossibleCause("disturbance", "the disturbance", "without the disturbance", calm)


def short_run(scenario: Scenario, solution: Solution, run: LoopRun) -> PossibleCause:
    """Return the possibility that the run merely ended too soon."""
    duration = scenario.run.duration or 0.0
    longer = max(longer_duration(scenario, solution, duration), settling_of(run.recorder).duration_to_tell or 0.0)
    subject = f"the run of {time_text(duration)}, which is too short,"
    return PossibleCause(
        "duration", subject, f"over {time_text(longer)}", lambda s: s.with_duration(longer), costly=True
    )
