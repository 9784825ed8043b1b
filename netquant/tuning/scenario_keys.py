"""From the values of a scheme's parameters to the keys of a scenario, with periods that the links can carry."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from netquant.core.size_limits import MAX_LEVEL_BITS
from netquant.core.types import NS, Array, Json, length, nanoseconds, round_up
from netquant.numerics.rounding import round_significant
from netquant.parts.quantizers import QUANTIZERS
from netquant.parts.quantizers.schedule import number_bits
from netquant.parts.quantizers.tuned import SignalScale, TunedParameter
from netquant.scenario.schema import HeaderTable
from netquant.sim.header import POLYNOMIALS
from netquant.sim.input_format import DOUBLE
from netquant.synthesis.solution import Solution
from netquant.tuning.goal import Goal
from netquant.tuning.initial_guess import InitialGuess, regulator
from netquant.tuning.schemes import Scheme

_LOAD = 0.9  # the most that is asked of a link, so that its queue stays short
_SLOW_RATE = 1e-9  # packets a second, at which no stage holds back the load of the next
_SHORTEST_PERIOD = 1e-8
_BANDWIDTH = 10.0  # over the time to settle; without a disturbance it only scales the model's error
_MOST_RATIO_STEPS = 30  # keeps a power finite
_FEWEST_INNOVATIONS = 3  # from one restart to the next; with fewer, the scheme is the plain estimator at more cost
_COARSE_STEP = 4  # a count with so large a step goes by half steps, since each number of bits needs a table of its own
_GAIN_DIGITS = 9

Values = Mapping[str, float]


def _value(parameter: TunedParameter, steps: float) -> float:
    """Return a parameter's value so many steps from its centre."""
    if parameter.ratios:
        value = parameter.centre * parameter.step ** float(min(max(steps, -_MOST_RATIO_STEPS), _MOST_RATIO_STEPS))
    else:
        if parameter.is_whole and parameter.step >= _COARSE_STEP:
            steps = round(2 * steps) / 2
        value = parameter.centre + parameter.step * steps
    return float(min(max(value, parameter.low), parameter.high))


def values_at(scheme: Scheme, position: Array) -> dict[str, float]:
    """Return the value of each parameter at a position, which is in steps from the parameters' centres."""
    return {name: _value(each, steps) for (name, each), steps in zip(scheme.parameters.items(), position, strict=True)}


def position_of(scheme: Scheme, values: Values) -> Array:
    """Return the position at which the parameters have these values. One that has none is at its centre."""
    steps = []
    for name, parameter in scheme.parameters.items():
        value = values.get(name, parameter.centre)
        if parameter.ratios:
            steps.append(math.log(value / parameter.centre) / math.log(parameter.step))
        else:
            steps.append((value - parameter.centre) / parameter.step)
    return np.array(steps)


def within_bounds(scheme: Scheme, position: Array) -> Array:
    """Return the position with the same values at which no parameter is beyond its bounds."""
    return position_of(scheme, values_at(scheme, position))


def values_on_edges(scheme: Scheme, position: Array) -> dict[str, float]:
    """Return the parameters that are at an end of the range that is searched, though they could go further."""
    edges = {}
    for name, value in values_at(scheme, position).items():
        parameter = scheme.parameters[name]
        value = round(value) if parameter.is_whole else value
        ends = {"low": parameter.low, "high": parameter.high}
        if any(value == end and side not in parameter.natural_ends for side, end in ends.items()):
            edges[name] = value
    return edges


def _quantizer(goal: Goal, guess: InitialGuess, scheme: Scheme, values: Values) -> Json:
    scenario = goal.scenario
    units = scenario.units if scenario.units is not None and not scenario.measures_output else 1.0
    gain = np.linalg.norm(scenario.outputs, 2) if scenario.measures_output else np.max(units)
    kept = {key.removeprefix("quantizer."): value for key, value in goal.kept.items() if key.startswith("quantizer.")}
    scale = SignalScale(guess.extent, units, float(scenario.state_tolerance * gain), kept)
    keys = {"kind": scheme.quantizer} | QUANTIZERS[scheme.quantizer].tuned_keys(values, scale)
    return {f"quantizer.{key}": value for key, value in keys.items()}


def _packet_formats(values: Values) -> Json:
    keys: Json = {}
    for link in ("uplink", "downlink"):
        if f"{link} checksum" in values:
            keys[f"header.{link}.checksum_bits"] = list(POLYNOMIALS)[round(values[f"{link} checksum"])]
        if f"{link} sequence" in values:
            bits = round(values[f"{link} sequence"])
            keys[f"header.{link}.sequence_bits"] = bits if bits > 1 else 0  # one bit cannot tell new from old
    if "buffer" in values:
        keys["actuator.buffer"] = round(values["buffer"])
    if values.get("input bits", DOUBLE) <= MAX_LEVEL_BITS:
        keys["actuator.bits"] = round(values["input bits"])
    return keys


def _shortest_period(goal: Goal, keys: Json, link: str, bits: int) -> float:
    """Return the shortest period at which the link carries a payload of so many bits, with the headers in `keys`."""
    header = HeaderTable(**{key: keys.get(f"header.{link}.{key}") or 0 for key in HeaderTable.key_names()})
    channel = replace(goal.scenario.channels[link], header=header)
    spare = min((stage.spare for stage in channel.medium_stages.values()), default=1.0)
    return channel.traffic(bits, _SLOW_RATE).load / _SLOW_RATE / (_LOAD * spare)


def _uplink_bits(goal: Goal, scheme: Scheme, keys: Json) -> int:
    kind, measured, m = QUANTIZERS[scheme.quantizer], goal.scenario.measured, goal.scenario.B.shape[1]
    counts = {key: keys[f"quantizer.{key}"] for key in kind.bit_keys() if keys.get(f"quantizer.{key}") is not None}
    bits = kind.model_construct(**counts).payload_bits(measured if goal.sends_all_values else 1, m)
    return (bits or 1) + number_bits(goal.kept.get("encoder.schedule") or "all", measured)


def _triggered_periods(goal: Goal, scheme: Scheme, values: Values, sampling: float, control: float) -> Json:
    """Return the periods and gaps of a scheme with a heartbeat, if the links carry a packet in so many seconds."""
    has_timer, kept = scheme.mode != "plain", goal.kept
    least_gap = sampling if has_timer else max(sampling, control)
    heartbeat = max(values["period"], least_gap, kept.get("encoder.min_gap") or 0.0)
    tick = max(heartbeat / round(values["ticks"]), control if has_timer else 0.0, _SHORTEST_PERIOD)
    tick = kept.get("run.period") or kept.get("controller.period") or goal.scenario.plant.whole_steps(round_up(tick))
    fewest = math.ceil(least_gap / tick)
    most = max(round(heartbeat / tick), fewest, 1)
    keys = {"run.period": tick, "encoder.refresh": most * nanoseconds(tick) / NS}
    if fewest > 1:
        keys["encoder.min_gap"] = fewest * nanoseconds(tick) / NS
    if has_timer:
        keys["controller.period"] = tick
    return keys


def _periods(goal: Goal, scheme: Scheme, values: Values, keys: Json) -> Json:
    """Return run.period, and for an estimator controller.period, which divides it."""
    plant, kept, m = goal.scenario.plant, goal.kept, goal.scenario.B.shape[1]
    downlink_bits = (keys.get("actuator.buffer") or 1) * (keys.get("actuator.bits") or DOUBLE) * m
    sampling = _shortest_period(goal, keys, "uplink", _uplink_bits(goal, scheme, keys))
    control = _shortest_period(goal, keys, "downlink", downlink_bits)
    if goal.scenario.links_share_a_medium:
        sampling = control = sampling + control
    if scheme.has_heartbeat:
        return _triggered_periods(goal, scheme, values, sampling, control)
    if "ticks" not in values:  # each sample then gives one input
        sampling = max(sampling, control)
    period = kept.get("run.period") or max(values["period"], sampling, _SHORTEST_PERIOD)
    if "ticks" not in values or "controller.period" in kept:
        return {"run.period": plant.whole_steps(round_up(period))}
    most_ticks = int(period / max(control, plant.step_ns / NS, _SHORTEST_PERIOD))
    ticks = max(min(round(values["ticks"]), most_ticks), 1)
    tick = period / ticks if "run.period" in kept else round_up(period / ticks)
    tick = plant.whole_steps(max(tick, round_up(control) if control else 0.0))
    period = nanoseconds(tick) * ticks / NS if control <= period else round_up(period)
    return {"run.period": period, "controller.period": tick}


def _homogeneous_gains(design: Solution, values: Values) -> Json:
    """Return the design's P and K on another time scale, with another peak input, and perhaps reshaped a little."""
    assert design.dilation is not None
    chains, part, whiten = design.dilation.chains, design.dilation.part, design.dilation.sphere.whiten
    size, unit_gain = len(whiten), part.restrict(design.feedback.K) @ design.dilation.sphere.unwhiten
    peak = np.linalg.norm(unit_gain, 2)
    shape = np.array([value for name, value in values.items() if name.startswith("shape")])
    if shape.size:
        whiten = (np.eye(size) + shape[: size * size].reshape(size, size)) @ whiten
        unit_gain = unit_gain + peak * shape[size * size :].reshape(-1, size)
    # The sphere grows with the input, so that `strength` alone gives the same loop at another size. The powers of
    # `time_scale` must not be the dilation's own, levels + 1, which leave the law as it is.
    factor = part.lift(whiten * values["time_scale"] ** chains.levels @ chains.basis) / values["strength"]
    unit_gain = unit_gain * values["strength"] * peak / np.linalg.norm(unit_gain, 2)
    gains = design.gains._replace(P=factor.T @ factor, K=unit_gain @ factor)
    return {f"controller.{key}": value for key, value in gains._asdict().items()}


def _estimator(goal: Goal, guess: InitialGuess, scheme: Scheme, values: Values, period: float) -> Json:
    if scheme.mode == "plain":
        return {}
    scenario = goal.scenario
    units = 1.0 if scenario.units is None else scenario.units
    table: Json = {key: values[key] for key in ("model_error", "bandwidth", "omega") if key in values}
    table.setdefault("bandwidth", _BANDWIDTH / guess.seconds)
    largest = max(length(scenario.design_state / units), length(scenario.design_start / units))
    table["size"] = values["size"] * (largest or 1.0)
    if scenario.disturbance is not None:
        matched = np.linalg.lstsq(scenario.model.B, scenario.disturbance.directions(scenario.model.B))[0]
        table["disturbance"] = values["disturbance"] * np.abs(matched).sum(axis=1)
    keys = {f"controller.estimator.{key}": round_significant(value) for key, value in table.items()}
    if scheme.mode == "innovations":
        keys |= {
            "encoder.innovation": True,
            "encoder.restart": round_significant(max(values["restart"], _FEWEST_INNOVATIONS * period)),
        }
    return keys


def settings_at(goal: Goal, guess: InitialGuess, scheme: Scheme, position: Array) -> Json:
    """Return the keys for a position, in steps from each parameter's centre. Raise DesignError if it has no gains."""
    values = values_at(scheme, position)
    # A kept table of the estimator's is whole, and a kept `true` leaves its settings free.
    kept = {key: value for key, value in goal.kept.items() if not (key == "controller.estimator" and value is True)}
    keys: Json = {"controller.kind": scheme.law}
    keys |= _quantizer(goal, guess, scheme, values) | _packet_formats(values) | kept
    keys |= _periods(goal, scheme, values, keys)
    keys |= _estimator(goal, guess, scheme, values, keys["run.period"])
    if scheme.trigger is not None:
        keys["encoder.send"] = scheme.trigger
    if "threshold" in values:
        keys["encoder.threshold"] = round_significant(values["threshold"])
    if "mu" in values:
        keys["controller.mu"] = round_significant(values["mu"])
    if "boundary_layer" in values:
        keys["controller.boundary_layer"] = round_significant(values["boundary_layer"])
    if scheme.design is not None:
        keys |= _homogeneous_gains(scheme.design, values)
        most = goal.scenario.designed_law.max_input
        if most and scheme.switches and QUANTIZERS[scheme.quantizer].sends_signs:  # It sets the relays' level.
            keys["controller.max_input"] = min(round_significant(values["strength"] * most), most)
    elif "decay" in values:
        weights = np.array([values.get(f"weight {i}", 1.0) for i in range(len(goal.scenario.A))])
        held_for = (keys | kept).get("controller.period") or (keys | kept)["run.period"]
        K = regulator(goal.scenario, values["decay"], values["effort"], weights, nanoseconds(held_for))
        keys["controller.K"] = round_significant(K, _GAIN_DIGITS)
    return {key: value for key, value in keys.items() if key not in kept} | kept
