"""The schemes that `tune` tries, each with the parameters that it fits.

A parameter's step is about the change that makes a difference, since the optimizer starts with a spread of one step.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from netquant.core.errors import InputError
from netquant.core.types import Json
from netquant.parts.quantizers import QUANTIZERS
from netquant.parts.quantizers.tuned import TunedParameter
from netquant.parts.triggers import TRIGGERS
from netquant.scenario.scenario import Scenario
from netquant.sim.header import POLYNOMIALS
from netquant.sim.input_format import DOUBLE
from netquant.synthesis.designer import solution_for
from netquant.synthesis.solution import Solution
from netquant.synthesis.trigger import reading_tolerance
from netquant.tuning.conditions import Conditions
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import InitialGuess

_MOST_LMI_STATES = 6  # beyond that, a homogeneous design takes too long to be tried unasked
_MOST_SHAPED_STATES = 4  # beyond that, each entry of a gain or a weight would be too many parameters
_LOOSE_BOUND = 2.5  # a certified time is about so many true ones
_MOST_INNOVATION_LOSS = 0.1  # with more loss, innovations would have to restart too often to pay
_LEAST_MODEL_ERROR = 0.01  # an estimator starts by allowing for this much
_USUAL_TICKS = 4  # in a period, so that an input need not wait long for the timer after a packet has come
_DISTURBANCE_TICKS = 200  # against a disturbance, the input starts by changing so often in the time to settle
_DISTURBANCE_BANDWIDTH = 6  # over the time to settle, for a disturbance without a frequency
_RESTARTS_FOR_EACH_LOSS = 4
_HEARTBEAT = 2.0  # a trigger starts with a heartbeat of so many of the periods that periodic sending starts with
_CHECKS = 6  # and checks its rule so many times in a heartbeat
_SWITCHING_SAMPLES = 12  # a law that switches starts with so many times more, since its chatter must fit the tolerance

MOST_SCHEMES_OF_A_KIND = 6  # two laws in three modes

_LOW, _HIGH = ("low",), ("high",)  # ends of a range beyond which nothing lies

Parameters = dict[str, TunedParameter]


class _Combination(NamedTuple):
    law: str
    quantizer: str
    mode: str
    trigger: str | None = None


@dataclass(frozen=True)
class Scheme:
    """A law with a quantizer. Its `mode` is "plain", "estimator" or "innovations".

    With a heartbeat, the parameter "period" is the longest gap between packets, and "ticks" counts the samples in it.
    So a shorter "period" is safer in every scheme.
    """

    law: str
    quantizer: str
    mode: str
    parameters: Parameters
    design: Solution | None  # the homogeneous gains to start from, unless gains are kept
    has_default_estimator: bool = False  # it is plain, but outputs or a kept key turn on one that is not fitted
    switches: bool = False  # its input jumps however near the state is to the origin
    trigger: str | None = None  # one that has a threshold
    has_heartbeat: bool = False

    @property
    def name(self) -> str:
        words = ["LQR" if "decay" in self.parameters else self.law, self.quantizer]
        if self.mode != "plain":
            words.append(self.mode)
        elif self.has_default_estimator:
            words.append("default estimator")
        if self.trigger is not None:
            words.append(f"{self.trigger} trigger")
        return ", ".join(words)


def _by_ratios(centre: float, ratio: float, low: float = 0.0, high: float = math.inf, **traits: Any) -> TunedParameter:
    return TunedParameter(min(max(centre, low), high), ratio, low, high, ratios=True, **traits)


def _quantizer_parameters(goal: Goal, kind: str, mode: str, design: Solution | None) -> Parameters:
    n = goal.scenario.measured if goal.sends_all_values else 1
    if QUANTIZERS[kind].sends_direction and design is not None and design.dilation is not None:
        n = len(design.dilation.chains.levels)
    off_centre = goal.scenario.reference is not None and mode != "innovations"
    parameters = QUANTIZERS[kind].tuned_parameters(n, off_centre)
    return {name: each for name, each in parameters.items() if f"quantizer.{each.key or name}" not in goal.kept}


def _has_layer(goal: Goal, quantizer: str, mode: str) -> bool:
    """Return whether a homogeneous law would have a boundary layer."""
    kind = QUANTIZERS[quantizer]
    return mode != "plain" or (kind.sends_direction and goal.kept.get(f"quantizer.{kind.length_key}", 1) > 0)


def _law_parameters(
    goal: Goal, guess: InitialGuess, law: str, quantizer: str, mode: str, design: Solution | None
) -> Parameters:
    n, parameters = len(goal.scenario.A), Parameters()
    if law == "homogeneous" and _has_layer(goal, quantizer, mode):
        parameters["boundary_layer"] = _by_ratios(0.2, ratio=1.4)
    if law == "linear" and not goal.keeps_gains:
        parameters["decay"] = TunedParameter(
            guess.decay, step=0.2 * guess.decay or 0.5 / guess.seconds, natural_ends=_LOW
        )
        parameters["effort"] = _by_ratios(guess.effort, ratio=3.0)
        if 1 < n <= _MOST_SHAPED_STATES:
            parameters |= {f"weight {i}": _by_ratios(1.0, ratio=2.5) for i in range(1, n)}
    if design is not None and design.dilation is not None:
        if goal.scenario.designed_law.max_input is None:
            parameters["strength"] = _by_ratios(1.0, ratio=1.3)
        else:  # the design is at the limit already
            parameters["strength"] = _by_ratios(1.0, ratio=1.2, high=1.0, natural_ends=_HIGH)
        parameters["time_scale"] = _by_ratios(1.0, ratio=1.2)
        if mode == "plain" and QUANTIZERS[quantizer].sends_state and design.dilation.chains.is_exact:
            parameters["mu"] = TunedParameter(-0.5, step=0.12, low=-1.0, high=-0.01, natural_ends=_LOW + _HIGH)
        size, inputs = len(design.dilation.chains.levels), len(design.feedback.K)
        if mode == "plain" and size <= _MOST_SHAPED_STATES:  # without a predictor only the gains allow for the period
            parameters |= {
                f"shape {i}": TunedParameter(0.0, step=0.07, low=-math.inf) for i in range((size + inputs) * size)
            }
    return parameters


def _estimator_parameters(goal: Goal, guess: InitialGuess, mode: str, conditions: Conditions) -> Parameters:
    if mode == "plain":
        return {}
    disturbance, loss, ticks = goal.scenario.disturbance, goal.scenario.uplink.loss_share, 1.0
    parameters = {
        "model_error": _by_ratios(
            max(_LEAST_MODEL_ERROR, conditions.level("model_error")), ratio=2.5, low=1e-7, high=1.0, natural_ends=_HIGH
        ),
        "size": _by_ratios(1.0, ratio=1.5),
    }
    if disturbance is not None:
        omega, ticks = max(disturbance.frequencies, default=0.0), guess.period / (guess.seconds / _DISTURBANCE_TICKS)
        parameters["disturbance"] = _by_ratios(0.5, ratio=1.6)
        parameters["bandwidth"] = _by_ratios(omega or _DISTURBANCE_BANDWIDTH / guess.seconds, ratio=1.6)
        if omega and "frequency" not in conditions.active:
            parameters["omega"] = _by_ratios(0.9 * omega, ratio=1.15)
    if mode == "innovations":
        between_losses = guess.period / loss if loss else math.inf
        parameters["restart"] = _by_ratios(min(2 * guess.seconds, between_losses / _RESTARTS_FOR_EACH_LOSS), ratio=1.6)
    return parameters | {
        "ticks": _by_ratios(max(ticks, _USUAL_TICKS), ratio=1.5, low=1.0, high=50.0, is_whole=True, natural_ends=_LOW)
    }


def _trigger_parameters(goal: Goal, guess: InitialGuess, trigger: str | None, has_heartbeat: bool) -> Parameters:
    parameters = Parameters()
    if trigger is not None and "encoder.threshold" not in goal.kept:
        threshold = TRIGGERS[trigger].tuned_threshold(reading_tolerance(goal.scenario))
        assert threshold is not None
        parameters["threshold"] = threshold
    if has_heartbeat:
        parameters["period"] = _by_ratios(_HEARTBEAT * guess.period, ratio=1.3)
        parameters["ticks"] = _by_ratios(_CHECKS, ratio=1.5, low=1.0, high=200.0, is_whole=True, natural_ends=_LOW)
    return parameters


def _link_parameters(scenario: Scenario, mode: str, has_memory: bool) -> Parameters:
    """Return a parameter for each header, buffer or input format that these links give a reason for."""
    parameters = {}
    for name, channel in scenario.channels.items():
        if any(stage.impairment == "corruption" for stage in channel.stages):
            parameters[f"{name} checksum"] = TunedParameter(
                3, step=0.7, low=0, high=len(POLYNOMIALS) - 1, natural_ends=_LOW + _HIGH
            )
        if channel.declared_delay(DOUBLE).variance or any(stage.copy_share for stage in channel.stages):
            parameters[f"{name} sequence"] = TunedParameter(
                3, step=1.2, low=0, high=12, is_whole=True, natural_ends=_LOW
            )
    if scenario.downlink.loss_share and mode != "plain" and not has_memory:
        parameters["buffer"] = _by_ratios(4, ratio=1.5, low=1, high=32, is_whole=True, natural_ends=_LOW)
    if scenario.downlink.traffic(DOUBLE, 1.0).load:
        parameters["input bits"] = _by_ratios(24, ratio=1.4, low=3, high=DOUBLE, is_whole=True, natural_ends=_HIGH)
    return parameters


def _homogeneous_design(goal: Goal) -> Solution | None:
    """Return the one homogeneous design from which all such schemes start, or None if there is none."""
    scenario, kind = goal.scenario, goal.kept.get("quantizer.kind") or "polar"
    changes: Json = {"controller.kind": "homogeneous", "quantizer.kind": kind}
    if QUANTIZERS[kind].sends_state and QUANTIZERS[kind].length_key is not None:
        changes["controller.estimator"] = True
    if goal.deadline and scenario.designed_law.max_input is None and not scenario.input_limits.saturates:
        changes["controller.settling_time"] = _LOOSE_BOUND * goal.deadline
    with suppress(InputError):
        return solution_for(goal.source.changed(changes | {"quantizer.bits": goal.kept.get("quantizer.bits")}).check())
    return None


def _kept_mode(mode: str, kept: Json) -> str:
    """Return the mode nearest to this one that goes with what the user keeps."""
    if kept.get("encoder.innovation"):
        return "innovations"
    if "controller.estimator" in kept and not kept["controller.estimator"]:
        return "plain"
    if mode == "plain" and "controller.estimator" in kept:
        return "estimator"
    return "estimator" if mode == "innovations" and "encoder.innovation" in kept else mode


def _triggered_combinations(goal: Goal) -> list[_Combination]:
    """Return the triggers that are tried unasked. A kept quantizer is a rival of the others, so it gets none."""
    keeps_the_sending = "encoder.send" in goal.kept or goal.kept.get("encoder.innovation") or not goal.sends_all_values
    if keeps_the_sending or "quantizer.kind" in goal.kept:
        return []
    if goal.scenario.reference is not None:  # A relative rule leaves an error in proportion to the reference.
        return [_Combination("linear", "uniform", "estimator", "delta")]
    return [_Combination("linear", "polar", "estimator", "model"), _Combination("linear", "polar", "plain", "relative")]


def _with_what_is_kept(combination: _Combination, kept: Json) -> _Combination | None:
    """Return the combination with what is kept in the place of what would be chosen, unless they do not go together."""
    law, quantizer, mode, trigger = combination
    mode, send = _kept_mode(mode, kept), kept.get("encoder.send") or trigger or "periodic"
    if mode == "innovations" and not TRIGGERS[send].is_periodic and not kept.get("encoder.innovation"):
        return None
    if mode == "plain" and TRIGGERS[send].needs_model:
        return None
    trigger = send if "threshold" in TRIGGERS[send].model_fields else None
    return _Combination(kept.get("controller.kind", law), kept.get("quantizer.kind", quantizer), mode, trigger)


def _combinations(goal: Goal) -> Iterator[_Combination]:
    """Yield each law, quantizer, mode and trigger. What is kept takes the place of what would be chosen."""
    scenario, kept, modes = goal.scenario, goal.kept, ["estimator", "plain"]
    if scenario.uplink.loss_share < _MOST_INNOVATION_LOSS:
        modes.append("innovations")
    wanted = [("linear", "polar", mode) for mode in modes]
    if scenario.reference is not None:
        wanted += [("linear", "uniform", "estimator"), ("linear", "uniform", "plain")]
    if len(scenario.A) <= _MOST_LMI_STATES or kept.get("controller.kind") == "homogeneous" or "quantizer.kind" in kept:
        wanted += [("homogeneous", "covering" if mode == "plain" else "polar", mode) for mode in modes]
    if "quantizer.kind" in kept:
        kind = QUANTIZERS[kept["quantizer.kind"]]
        wanted = [each for each in wanted if kind.sends_state or each[0] == "homogeneous"]
        wanted = [each for each in wanted if (kind.sends_state and kind.is_static) or each[2] != "innovations"]
    for each in (*(_Combination(*periodic) for periodic in wanted), *_triggered_combinations(goal)):
        if combination := _with_what_is_kept(each, kept):
            yield combination


def _turns_on_an_estimator(goal: Goal, law: str, quantizer: str) -> bool:
    """Return whether the scenario runs an estimator with this law though the scheme asks for none."""
    with suppress(InputError):  # such a scheme never runs, and its trials say why
        plain = goal.source.changed({"controller.kind": law, "quantizer.kind": quantizer} | goal.kept)
        return plain.check().estimator is not None
    return False


def schemes_for(goal: Goal, guess: InitialGuess, conditions: Conditions) -> list[Scheme]:
    """Return the schemes that are worth trying for this plant and these links."""
    combinations, schemes = list(dict.fromkeys(_combinations(goal))), []
    needs_a_design = not goal.keeps_gains and any(each.law == "homogeneous" for each in combinations)
    homogeneous = _homogeneous_design(goal) if needs_a_design else None
    for law, quantizer, mode, trigger in combinations:
        design = homogeneous if law == "homogeneous" else None
        if law == "homogeneous" and needs_a_design and design is None:
            continue
        of_the_law = _law_parameters(goal, guess, law, quantizer, mode, design)
        switches = law == "homogeneous" and not of_the_law.keys() & {"boundary_layer", "mu"}
        parameters = {"period": _by_ratios(guess.period / (_SWITCHING_SAMPLES if switches else 1), ratio=1.3)}
        parameters |= _quantizer_parameters(goal, quantizer, mode, design) | of_the_law
        parameters |= _estimator_parameters(goal, guess, mode, conditions)
        has_heartbeat = trigger is not None and "encoder.refresh" not in goal.kept
        parameters |= _trigger_parameters(goal, guess, trigger, has_heartbeat)
        parameters |= _link_parameters(goal.scenario, mode, goal.keeps_gains and goal.scenario.law.has_memory)
        has_default_estimator = mode == "plain" and _turns_on_an_estimator(goal, law, quantizer)
        schemes.append(
            Scheme(law, quantizer, mode, parameters, design, has_default_estimator, switches, trigger, has_heartbeat)
        )
    return schemes
