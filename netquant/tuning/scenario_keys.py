"""From the positions of a scheme's knobs to the keys of a scenario, with periods that the links can carry."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from netquant.core.size_limits import MAX_LEVEL_BITS
from netquant.core.types import NS, Array, Json, length, nanoseconds, round_up
from netquant.numerics.rounding import round_significant
from netquant.parts.quantizers import QUANTIZERS
from netquant.parts.quantizers.schedule import number_bits
from netquant.parts.quantizers.tuned import SignalScale
from netquant.scenario.schema import HeaderTable
from netquant.sim.header import POLYNOMIALS
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import InitialGuess, regulator
from netquant.tuning.schemes import Scheme

_LOAD = 0.9  # the most that is asked of a link
_BANDWIDTH = 10.0  # over the time to settle; without a disturbance it only scales the model's error
Turned = Mapping[str, float]


def _quantizer(goal: Goal, ground: InitialGuess, scheme: Scheme, turned: Turned) -> Json:
    scenario = goal.scenario
    units = scenario.units if scenario.units is not None and not scenario.measures_output else 1.0
    gain = np.linalg.norm(scenario.outputs, 2) if scenario.measures_output else np.max(units)
    kept = {key.removeprefix("quantizer."): value for key, value in goal.pins.items() if key.startswith("quantizer.")}
    scale = SignalScale(ground.extent, units, float(scenario.state_tolerance * gain), kept)
    keys = {"kind": scheme.quantizer} | QUANTIZERS[scheme.quantizer].tuned_keys(turned, scale)
    return {f"quantizer.{key}": value for key, value in keys.items()}


def _framing(turned: Turned) -> Json:
    keys: Json = {}
    for link in ("uplink", "downlink"):
        if f"{link} checksum" in turned:
            keys[f"header.{link}.checksum_bits"] = list(POLYNOMIALS)[round(turned[f"{link} checksum"])]
        if f"{link} sequence" in turned:
            bits = round(turned[f"{link} sequence"])
            keys[f"header.{link}.sequence_bits"] = bits * (bits > 1)
    if "buffer" in turned:
        keys["actuator.buffer"] = round(turned["buffer"])
    if turned.get("input bits", 64) <= MAX_LEVEL_BITS:
        keys["actuator.bits"] = round(turned["input bits"])
    return keys


def _shortest_period(goal: Goal, keys: Json, link: str, bits: int) -> float:
    header = HeaderTable(**{key: keys.get(f"header.{link}.{key}") or 0 for key in HeaderTable.key_names()})
    slow = 1e-9  # so that no stage holds back the load of the next
    channel = replace(goal.scenario.channels[link], header=header)
    spare = min((stage.spare for stage in channel.accesses.values()), default=1.0)
    return channel.traffic(bits, slow).load / slow / (_LOAD * spare)


def _periods(goal: Goal, scheme: Scheme, turned: Turned, keys: Json) -> Json:
    scenario, pins, m = goal.scenario, goal.pins, goal.scenario.B.shape[1]
    schedule = pins.get("encoder.schedule") or "all"
    own = {
        key: keys[f"quantizer.{key}"]
        for key in QUANTIZERS[scheme.quantizer].bit_keys()
        if keys.get(f"quantizer.{key}") is not None
    }
    bits = (
        QUANTIZERS[scheme.quantizer]
        .model_construct(**own)
        .payload_bits(scenario.measured if schedule == "all" else 1, m)
    )
    sampling = _shortest_period(goal, keys, "uplink", (bits or 1) + number_bits(schedule, scenario.measured))
    control = _shortest_period(
        goal, keys, "downlink", (keys.get("actuator.buffer") or 1) * (keys.get("actuator.bits") or 64) * m
    )
    if scenario.links_share_a_medium:
        sampling = control = sampling + control
    period = pins.get("run.period") or max(turned["period"], sampling, control * ("ticks" not in turned), 1e-8)
    if "ticks" not in turned or "controller.period" in pins:
        return {"run.period": scenario.plant.whole_steps(round_up(period))}
    ticks = max(min(round(turned["ticks"]), int(period / max(control, scenario.plant.step_ns / NS, 1e-8))), 1)
    tick = period / ticks if "run.period" in pins else round_up(period / ticks)
    tick = scenario.plant.whole_steps(max(tick, round_up(control) if control else 0.0))
    return {
        "run.period": nanoseconds(tick) * ticks / NS if control <= period else round_up(period),
        "controller.period": tick,
    }


def _homogeneous_gains(scheme: Scheme, turned: Turned) -> Json:
    """The design's, on another time scale and with another input, and perhaps turned a little."""
    design = scheme.design
    assert design is not None and design.dilation is not None
    chains, part, whiten = design.dilation.chains, design.dilation.part, design.dilation.sphere.whiten
    size, unit_gain = len(whiten), part.restrict(design.feedback.K) @ design.dilation.sphere.unwhiten
    peak, shape = (
        np.linalg.norm(unit_gain, 2),
        np.array([value for name, value in turned.items() if name.startswith("shape")]),
    )
    if shape.size:
        whiten = (np.eye(size) + shape[: size * size].reshape(size, size)) @ whiten
        unit_gain = unit_gain + peak * shape[size * size :].reshape(-1, size)
    factor = part.lift(whiten * turned["haste"] ** (chains.levels + 1.0) @ chains.basis)
    unit_gain = unit_gain * turned["strength"] * peak / np.linalg.norm(unit_gain, 2)
    gains = design.gains._replace(P=factor.T @ factor, K=unit_gain @ factor)
    return {f"controller.{key}": value for key, value in gains._asdict().items()}


def _estimator(goal: Goal, ground: InitialGuess, scheme: Scheme, turned: Turned) -> Json:
    scenario = goal.scenario
    if scheme.mode == "plain":
        return {}
    units = 1.0 if scenario.units is None else scenario.units
    keys: Json = {key: turned[key] for key in ("model_error", "bandwidth", "omega") if key in turned}
    keys.setdefault("bandwidth", _BANDWIDTH / ground.seconds)
    keys["size"] = turned["size"] * (
        max(length(x / units) for x in (scenario.design_state, scenario.design_start)) or 1.0
    )
    if scenario.disturbance is not None:
        matched = np.linalg.lstsq(scenario.model.B, scenario.disturbance.directions(scenario.model.B))[0]
        keys["disturbance"] = turned["disturbance"] * np.abs(matched).sum(axis=1)
    own = {f"controller.estimator.{key}": round_significant(value) for key, value in keys.items()}
    if scheme.mode == "innovations":
        own |= {"encoder.innovation": True, "encoder.restart": round_significant(turned["restart"])}
    return own


def settings_at(goal: Goal, ground: InitialGuess, scheme: Scheme, position: Array) -> Json:
    """Raises DesignError if there are no such gains."""
    turned = {name: knob.at(steps) for (name, knob), steps in zip(scheme.knobs.items(), position, strict=True)}
    # A kept table of the estimator's is whole, and a kept `true` leaves its settings free.
    pins = {key: value for key, value in goal.pins.items() if not (key == "controller.estimator" and value is True)}
    keys: Json = {"controller.kind": scheme.law} | _quantizer(goal, ground, scheme, turned) | _framing(turned) | pins
    keys |= _periods(goal, scheme, turned, keys) | _estimator(goal, ground, scheme, turned)
    family = QUANTIZERS[scheme.quantizer]
    has_layer = family.sends_direction and keys[f"quantizer.{family.length_key}"]
    if "boundary_layer" in turned and (scheme.mode != "plain" or has_layer):
        keys["controller.boundary_layer"] = round_significant(turned["boundary_layer"])
    if scheme.design is not None:
        keys |= _homogeneous_gains(scheme, turned)
    elif "decay" in turned:
        weights = np.array([turned.get(f"weight {i}", 1.0) for i in range(len(goal.scenario.A))])
        held = (keys | pins).get("controller.period") or (keys | pins)["run.period"]
        keys["controller.K"] = round_significant(
            regulator(goal.scenario, turned["decay"], turned["effort"], weights, nanoseconds(held)), 9
        )
    return {key: value for key, value in keys.items() if key not in pins} | pins
