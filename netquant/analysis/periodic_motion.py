"""What repeats in a loop, and so can take it out of the tolerance again after a quiet stretch."""

import math
from dataclasses import replace

import numpy as np

from netquant.analysis.linear_loop import linear_loop
from netquant.analysis.spectral_radius import poles
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, nanoseconds
from netquant.scenario.channel import Channel
from netquant.scenario.scenario import Scenario
from netquant.sim.metrics import Recurrence, Waveform
from netquant.synthesis.solution import Solution

_UNDAMPED = 0.9  # a mode that keeps this share of its amplitude over half a cycle comes back almost as large
_SLOWEST_MODE = 1e5  # samples in half a cycle; rounding splits a repeated real pole into pairs that are slower


def _recurrence(seconds: float, waveform: Waveform, name: str) -> Recurrence:
    return Recurrence(span_ns=nanoseconds(min(seconds, MAX_SECONDS)), waveform=waveform, name=name)


def _undamped_frequencies(scenario: Scenario, solution: Solution) -> list[float]:
    """Return the frequencies, in rad/s, at which the linear loop swings by itself without dying down."""
    loop = linear_loop(scenario, solution)
    if loop is None and scenario.runs_the_designed_law and solution.dilation is None:
        loop = linear_loop(replace(scenario, uplink=Channel(), downlink=Channel()), solution)
    if loop is None:
        return []
    s = poles(loop)
    s = s[s.imag > math.pi / (_SLOWEST_MODE * scenario.run.period)]
    return [float(omega) for omega in s.imag[np.pi * s.real / s.imag > math.log(_UNDAMPED)]]


def _sines(scenario: Scenario, modes: list[float]) -> dict[float, str]:
    """Return the name of each sine in the loop's steady motion, by its frequency in rad/s."""
    sines = {}
    if modes:
        sines[min(modes)] = "the loop's undamped oscillation"
    if scenario.reference is not None and scenario.reference.waveform == "sine":
        sines[scenario.reference.omega] = "the reference"
    disturbance = scenario.disturbance
    if disturbance is not None and disturbance.frequency and disturbance.directions(scenario.B).any():
        sines[disturbance.frequency] = "the disturbance"
    return sines


def _is_symmetric(scenario: Scenario) -> bool:
    """Return whether a sine's negative half mirrors its positive half: the loop is odd, and has no offset."""
    if not scenario.is_linear or scenario.law.is_plugin or scenario.quantizer.is_plugin:
        return False
    if scenario.reference is not None and scenario.reference.waveform != "sine":
        return False
    return scenario.disturbance is None or scenario.disturbance.frequency > 0


def _of_sines(scenario: Scenario, modes: list[float]) -> list[Recurrence]:
    sines = _sines(scenario, modes)
    if not sines:
        return []
    slowest, *faster = sorted(sines)
    if not faster and _is_symmetric(scenario):
        return [_recurrence(math.pi / slowest, "sine", f"half a cycle of {sines[slowest]}")]
    found = [_recurrence(2 * math.pi / slowest, "offset sine", f"a cycle of {sines[slowest]}")]
    for other in faster:
        name = f"a beat of {sines[slowest]} with {sines[other]}"
        found.append(_recurrence(2 * math.pi / (other - slowest), "offset sine", name))
    return found


def _of_patterns(scenario: Scenario, duration: float) -> list[Recurrence]:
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
    return _of_sines(scenario, []) + _of_patterns(scenario, duration)


def recurrences(scenario: Scenario, solution: Solution, duration: float) -> list[Recurrence]:
    """Return all that repeats in a run of this duration and after it, the loop's own oscillation included."""
    return _of_sines(scenario, _undamped_frequencies(scenario, solution)) + _of_patterns(scenario, duration)
