"""The schemes that `tune` tries, each with the knobs that it turns and the scenario keys that they come to."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netquant.core.errors import InputError
from netquant.core.types import Json
from netquant.parts.quantizers import QUANTIZERS
from netquant.scenario.scenario import Scenario
from netquant.sim.header import POLYNOMIALS
from netquant.synthesis.designer import solution_for
from netquant.synthesis.solution import Solution
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import InitialGuess

_MOST_LMI_STATES, _MOST_SHAPED_STATES, _MOST_WEIGHED_STATES = 6, 4, 4
_LOOSE_BOUND = 2.5  # a certified time is about so many true ones
_LAW_NAMES = {"linear": "LQR"}


class Knob(NamedTuple):
    """The optimiser turns it in steps from its centre: evenly, or with `step` as a ratio."""

    centre: float
    step: float
    low: float = -math.inf
    high: float = math.inf
    ratios: bool = False
    finer: float = 0.0  # so many steps make the quantizer clearly finer

    def at(self, steps: float) -> float:
        value = (
            self.centre * self.step ** float(np.clip(steps, -30, 30))
            if self.ratios
            else self.centre + self.step * steps
        )
        return min(max(value, self.low), self.high)


def _scale(centre: float, ratio: float, low: float = 0.0, high: float = math.inf) -> Knob:
    return Knob(min(max(centre, low), high), ratio, low, high, ratios=True)


@dataclass(frozen=True)
class Scheme:
    law: str
    quantizer: str
    mode: str  # plain, estimator or innovations
    knobs: dict[str, Knob]
    design: Solution | None  # the homogeneous gains to start from, unless gains are kept
    has_default_estimator: bool = False  # it is plain, but outputs or a kept key turn on one that is not fitted

    @property
    def name(self) -> str:
        law = _LAW_NAMES.get(self.law, self.law) if "decay" in self.knobs else self.law
        if self.mode != "plain":
            return f"{law}, {self.quantizer}, {self.mode}"
        return (
            f"{law}, {self.quantizer}, default estimator" if self.has_default_estimator else f"{law}, {self.quantizer}"
        )


def _values(goal: Goal) -> int:
    return goal.scenario.measured if goal.pins.get("encoder.schedule") in (None, "all") else 1


def _quantizer_knobs(
    goal: Goal, ground: InitialGuess, kind: str, mode: str, design: Solution | None
) -> dict[str, Knob]:
    family, n = QUANTIZERS[kind], _values(goal)
    if family.sends_direction and design is not None and design.dilation is not None:
        n = len(design.dilation.chains.levels)
    off_centre = goal.scenario.reference is not None and mode != "innovations"
    return {name: Knob(*parameter) for name, parameter in family.tuned_parameters(n, off_centre).items()}


def _law_knobs(goal: Goal, ground: InitialGuess, law: str, mode: str, design: Solution | None) -> dict[str, Knob]:
    scenario, n = goal.scenario, len(goal.scenario.A)
    knobs = {"boundary_layer": _scale(0.2, 1.4)} if law == "homogeneous" else {}
    if law == "linear" and not goal.keeps_gains:
        knobs |= {
            "decay": Knob(ground.decay, 0.2 * ground.decay or 0.5 / ground.seconds, 0.0),
            "effort": _scale(ground.effort, 3.0),
        }
        knobs |= {f"weight {i}": _scale(1.0, 2.5) for i in range(n * (1 < n <= _MOST_WEIGHED_STATES))}
    if design is not None and design.dilation is not None:
        limited, size = scenario.designed_law.max_input is not None, len(design.dilation.chains.levels)
        knobs |= {
            "strength": _scale(1.0, 1.05 if limited else 1.3, high=1.0 if limited else math.inf),
            "haste": _scale(1.0, 1.12),
        }
        if (
            mode == "plain" and size <= _MOST_SHAPED_STATES
        ):  # without a predictor, only the gains can allow for the period
            knobs |= {f"shape {i}": Knob(0.0, 0.07) for i in range(size * size + len(design.feedback.K) * size)}
    return knobs


def _estimator_knobs(goal: Goal, ground: InitialGuess, mode: str) -> dict[str, Knob]:
    scenario, disturbance = goal.scenario, goal.scenario.disturbance
    if mode == "plain":
        return {}
    knobs = {"model_error": _scale(max(0.01, goal.model_error), 2.5, 1e-5, 1.0), "size": _scale(1.0, 1.5)}
    omega = abs(getattr(disturbance, "omega", 0.0))
    if disturbance is not None:
        knobs |= {"disturbance": _scale(0.5, 1.6), "bandwidth": _scale(omega or 6 / ground.seconds, 1.6)}
        knobs |= {"omega": _scale(0.9 * omega, 1.15)} if omega else {}
    if mode == "innovations":
        knobs["restart"] = _scale(
            min(2 * ground.seconds, ground.period / (scenario.uplink.loss_share or 1e-9) / 4), 1.6
        )
    ticks = max(ground.period / (ground.seconds / 200), 1.0) if disturbance is not None else 1.0
    return knobs | {"ticks": _scale(ticks, 1.5, 1.0, 50.0)}


def _link_knobs(scenario: Scenario, mode: str, has_memory: bool) -> dict[str, Knob]:
    knobs = {}
    for name, channel in scenario.channels.items():
        if any(stage.impairment == "corruption" for stage in channel.stages):
            knobs[f"{name} checksum"] = Knob(3, 0.7, 0, len(POLYNOMIALS) - 1)
        if channel.declared_delay(64).variance or any(stage.copy_share for stage in channel.stages):
            knobs[f"{name} sequence"] = Knob(3, 1.2, 0, 12)
    if scenario.downlink.loss_share and mode != "plain" and not has_memory:
        knobs["buffer"] = _scale(4, 1.5, 1, 32)
    if scenario.downlink.traffic(64, 1.0).load:
        knobs["input bits"] = _scale(24, 1.4, 3, 64)
    return knobs


def _homogeneous_design(goal: Goal) -> Solution | None:
    scenario, kept = goal.scenario, goal.pins.get("quantizer.kind")
    family = QUANTIZERS[kept or "polar"]
    changes: Json = {
        "controller.kind": "homogeneous",
        "quantizer.kind": kept or "polar",
        "controller.estimator": (family.sends_state and family.length_key is not None) or None,
    }
    if goal.deadline and scenario.designed_law.max_input is None and scenario.actuator.limit is None:
        changes["controller.settling_time"] = _LOOSE_BOUND * goal.deadline
    with suppress(InputError):
        return solution_for(goal.source.changed(changes | {"quantizer.bits": goal.pins.get("quantizer.bits")}).check())
    return None


def _combinations(goal: Goal) -> Iterator[tuple[str, str, str]]:
    """Law, quantizer and mode. What is kept takes the place of what would be chosen."""
    scenario, pins = goal.scenario, goal.pins
    modes = ["estimator", "plain", *["innovations"] * (scenario.uplink.loss_share < 0.1)]
    wanted = [("linear", "polar", mode) for mode in modes]
    wanted += [("linear", "uniform", mode) for mode in modes[:2] * (scenario.reference is not None)]
    if len(scenario.A) <= _MOST_LMI_STATES or pins.get("controller.kind") == "homogeneous" or "quantizer.kind" in pins:
        wanted += [("homogeneous", "covering" if mode == "plain" else "polar", mode) for mode in modes]
    for law, quantizer, mode in wanted:
        if pins.get("encoder.innovation") or ("encoder.innovation" in pins and mode == "innovations"):
            mode = "innovations" if pins["encoder.innovation"] else "estimator"
        if "controller.estimator" in pins and not pins.get("encoder.innovation"):
            mode = "plain" if not pins["controller.estimator"] else mode.replace("plain", "estimator")
        yield pins.get("controller.kind", law), pins.get("quantizer.kind", quantizer), mode


def _turns_on_an_estimator(goal: Goal, law: str, quantizer: str) -> bool:
    """Return whether the scenario runs an estimator with this law though the scheme asks for none."""
    with suppress(InputError):  # such a scheme never runs, and its trials say why
        plain = goal.source.changed({"controller.kind": law, "quantizer.kind": quantizer} | goal.pins)
        return plain.check().estimator is not None
    return False


def schemes_for(goal: Goal, ground: InitialGuess) -> list[Scheme]:
    combinations, found = list(dict.fromkeys(_combinations(goal))), []
    designs = not goal.keeps_gains and any(law == "homogeneous" for law, _, _ in combinations)
    shared = _homogeneous_design(goal) if designs else None
    for law, quantizer, mode in combinations:
        if law == "homogeneous" and not goal.keeps_gains and shared is None:
            continue
        design = shared if law == "homogeneous" else None
        knobs = {"period": _scale(ground.period, 1.3)} | _quantizer_knobs(goal, ground, quantizer, mode, design)
        knobs |= _law_knobs(goal, ground, law, mode, design) | _estimator_knobs(goal, ground, mode)
        knobs |= _link_knobs(goal.scenario, mode, goal.keeps_gains and goal.scenario.law.has_memory)
        has_default_estimator = mode == "plain" and _turns_on_an_estimator(goal, law, quantizer)
        found.append(Scheme(law, quantizer, mode, knobs, design, has_default_estimator))
    return found
