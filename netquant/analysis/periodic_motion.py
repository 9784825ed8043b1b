"""What repeats in a loop, and so can take it out of the tolerance again after a quiet stretch.

The sources are sines in the reference or the disturbance, their beats, a square wave, a link's own pattern, and the
loop's undamped modes. A run has to outlast each of them before it can count as settled.
"""

import itertools
import math
from dataclasses import replace

from netquant.analysis.linear_loop import linear_loop
from netquant.analysis.spectral_radius import poles
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, nanoseconds
from netquant.scenario.channel import Channel
from netquant.scenario.scenario import Scenario
from netquant.sim.metrics import Recurrence, Waveform
from netquant.synthesis.solution import Solution

_UNDAMPED_SHARE = 0.9  # A mode that keeps this share of its amplitude over half a cycle comes back almost as large.
_MAX_HALF_CYCLE_SAMPLES = 1e5  # A slower oscillation is a repeated real pole that rounding has split into a pair.


def _recurrence(seconds: float, waveform: Waveform, name: str) -> Recurrence:
    return Recurrence(span_ns=nanoseconds(min(seconds, MAX_SECONDS)), waveform=waveform, name=name)


def _undamped_frequencies(scenario: Scenario, solution: Solution) -> list[float]:
    """Return the frequencies, in rad/s, at which the linear loop swings by itself without dying down."""
    loop = linear_loop(scenario, solution)
    if loop is None and scenario.runs_the_designed_law and solution.dilation is None:  # Ideal links stand in.
        loop = linear_loop(replace(scenario, uplink=Channel(), downlink=Channel()), solution)
    if loop is None:
        return []
    s = poles(loop)
    s = s[s.imag > math.pi / (_MAX_HALF_CYCLE_SAMPLES * scenario.run.period)]
    return [float(pole.imag) for pole in s if math.pi * pole.real / pole.imag > math.log(_UNDAMPED_SHARE)]


def _sine_names(scenario: Scenario, undamped: list[float]) -> dict[float, str]:
    """Return the name of each sine in the loop's steady motion, by its frequency in rad/s."""
    sines = {}
    if undamped:
        sines[min(undamped)] = "the loop's undamped oscillation"
    if scenario.reference is not None and scenario.reference.waveform == "sine":
        sines[scenario.reference.omega] = "the reference"
    driving = {each.frequency for each in scenario.disturbances if each.frequency and each.directions(scenario.B).any()}
    for frequency in driving:
        sines[frequency] = "the disturbance" if len(driving) == 1 else f"the disturbance at {frequency:g} rad/s"
    return sines


def _is_symmetric(scenario: Scenario) -> bool:
    """Return whether a sine's negative half mirrors its positive half: the loop is odd, and has no offset."""
    if not scenario.is_linear or scenario.law.is_plugin or scenario.quantizer.is_plugin:
        return False
    if scenario.reference is not None and scenario.reference.waveform != "sine":
        return False
    limits = scenario.input_limits
    if scenario.sensor.bias.any() or (limits.low != -limits.high).any():
        return False
    return scenario.disturbance is None or all(part.frequency > 0 for part in scenario.disturbance.parts)


def _sine_recurrences(scenario: Scenario, undamped: list[float]) -> list[Recurrence]:
    """Return the cycle of the slowest sine, and the beat of each pair of sines."""
    sines = _sine_names(scenario, undamped)
    if not sines:
        return []
    slowest, *faster = sorted(sines)
    if not faster and _is_symmetric(scenario):
        return [_recurrence(math.pi / slowest, "sine", f"half a cycle of {sines[slowest]}")]
    found = [_recurrence(2 * math.pi / slowest, "offset sine", f"a cycle of {sines[slowest]}")]
    for low, high in itertools.combinations(sorted(sines), 2):
        name = f"a beat of {sines[low]} with {sines[high]}"
        found.append(_recurrence(2 * math.pi / (high - low), "offset sine", name))
    return found


def _pattern_recurrences(scenario: Scenario, duration: float) -> list[Recurrence]:
    """Return the cycles of a square reference, and of the links' stages that repeat a pattern."""
    found, reference = [], scenario.reference
    if reference is not None and reference.waveform == "square":
        found.append(_recurrence(2 * reference.half_ns / NS, "other", "a cycle of the reference"))
    intervals = {"uplink": scenario.run.period, "downlink": scenario.law.period or scenario.run.period}
    for link, channel in scenario.channels.items():
        for stage in channel.stages:
            if seconds := stage.repeats_after(intervals[link], duration):
                found.append(_recurrence(seconds, "other", f"a cycle of the {link}'s {stage.kind}"))
    return found


def driving_recurrences(scenario: Scenario, duration: float) -> list[Recurrence]:
    """Return what repeats whatever the gains are, in a run of this duration and after it."""
    return _sine_recurrences(scenario, []) + _pattern_recurrences(scenario, duration)


def recurrences(scenario: Scenario, solution: Solution, duration: float) -> list[Recurrence]:
    """Return all that repeats in a run of this duration and after it, the loop's own oscillation included."""
    undamped = _undamped_frequencies(scenario, solution)
    return _sine_recurrences(scenario, undamped) + _pattern_recurrences(scenario, duration)
