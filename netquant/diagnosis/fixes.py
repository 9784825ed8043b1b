"""Changes that make a scenario work. Each is tried as the user would apply it, and none touches the plant, the
sensor, the links, the actuator's limit or the tolerance.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from netquant.analysis.round_robin_timing import sequence_bits_needed
from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_LEVEL_BITS, MAX_MAGNITUDE_BITS
from netquant.core.types import Json, round_up
from netquant.diagnosis.causes import longer_duration
from netquant.diagnosis.static_checks import overloads
from netquant.montecarlo.trials import Showing, Trials
from netquant.parts.laws import LAWS
from netquant.parts.laws.linear import Linear
from netquant.parts.quantizers import QUANTIZERS
from netquant.readers.section import plain_data
from netquant.scenario import overrides
from netquant.scenario.loading import Source
from netquant.scenario.scenario import Scenario
from netquant.sim.input_format import DOUBLE
from netquant.synthesis.designer import gains_key, solution_for
from netquant.synthesis.solution import Gains, Solution

REMOVED = ""  # as in --set KEY=

_LOAD = 0.9  # the most that a remedy asks of a link
_TIMEOUT_PERIODS = 4
_MAGNITUDE_BITS = 4
_BITS_PER_STATE = 8
_BUFFER = 8
_REFRESH_STEPS = (10, 4, 2)  # samples between the refreshes of a silent encoder, the cheapest first
_RANGE_DOUBLINGS = (1, 2, 4, 8)  # of a range that clips, the cheapest first
_GENTLER = 0.03  # of the peak input
_MORE_SEEDS = 3
_NEW_LMIS, _MOST_LMI_STATES = 2, 6  # each takes about a second at that size
_MOST_CANDIDATES = 48


@dataclass(frozen=True)
class Remedy:
    changes: Json
    evidence: Showing


def _removing(scenario: Scenario, *keys: str) -> Json:
    """Only those that the scenario has."""
    written = overrides.flatten(scenario.written)
    return {key: REMOVED for key in keys if key in written}


def _switching_to(scenario: Scenario, kind: str) -> Json:
    """Return the changes that replace the quantizer by one of this kind, with its defaults."""
    keys = [key for key in overrides.flatten(scenario.written) if key.startswith("quantizer.")]
    return {"quantizer.kind": kind} | {key: REMOVED for key in keys if key != "quantizer.kind"}


def _timeout_cures(scenario: Scenario) -> Iterator[Json]:
    timeout, period = scenario.actuator.timeout, scenario.run.period
    assert timeout is not None
    if scenario.encoder.send == "on-change" and timeout >= period:
        yield {"encoder.refresh": float(f"{max(timeout / 2, period):.3g}")}
    yield {"actuator.timeout": round_up(_TIMEOUT_PERIODS * max(timeout, period))}
    yield {"actuator.timeout": REMOVED}


def _layers(scenario: Scenario, solution: Solution) -> Iterator[Json]:
    kind = "covering" if scenario.quantizer.sends_signs else scenario.quantizer.kind
    layer = {f"quantizer.{QUANTIZERS[kind].length_key}": _MAGNITUDE_BITS}
    layer |= _removing(scenario, "controller.boundary_layer")
    if scenario.quantizer.sends_signs:
        yield _switching_to(scenario, kind) | layer
    elif solution.dilation is not None and solution.dilation.layer:
        yield _removing(scenario, "controller.boundary_layer")
        for factor in (0.5, 2, 0.25, 4):
            yield {"controller.boundary_layer": float(f"{factor * solution.dilation.layer:.3g}")}
    elif scenario.quantizer.sends_direction:
        yield layer


def _regulators(scenario: Scenario) -> Iterator[Json]:
    """LQR for the sampled loop, from gentle to harsh, on the same quantizer if that sends a state."""
    names = {name for law in LAWS.values() for name in law.key_names()} - set(Linear.key_names()) | {"K"}
    keys = [f"controller.{key}" for key in sorted(names)]
    linear = _removing(scenario, *keys, f"quantizer.{scenario.quantizer.length_key}") | {"controller.kind": "linear"}
    finer = _switching_to(scenario, "logarithmic") | {"quantizer.bits": _BITS_PER_STATE * scenario.values_sent}
    limit, weight = scenario.designed_law.max_input, float(f"{np.linalg.norm(scenario.B, 2) ** 2:.1g}")
    efforts: list[Json] = [{}]
    if limit is None:
        efforts += [{"controller.R": float(f"{weight * 10.0**power:.1g}")} for power in (0, -1, 1, -2, 2, -3, 4, -4)]
    else:  # R is then scaled to meet it
        efforts += [{"controller.max_input": float(f"{limit * share:.3g}")} for share in (0.5, 0.25)]
    quantizers: list[Json] = [{}] if scenario.quantizer.sends_state else []
    if not (quantizers and scenario.quantizer.provable):
        quantizers += [finer, _switching_to(scenario, "none")]
    yield from (linear | quantizer | effort for quantizer in quantizers for effort in efforts)


def _estimators(scenario: Scenario) -> Iterator[Json]:
    """A predictor, on a quantizer that sends a whole vector, with the scenario's own law."""
    if scenario.estimator is not None:
        return
    changes = {"controller.estimator": True, "controller.kind": scenario.law.kind}
    if not scenario.quantizer.sends_state or not scenario.quantizer.is_static:
        changes |= _switching_to(scenario, "polar") | _removing(scenario, "controller.boundary_layer")
    yield changes
    if scenario.uplink.loss_share and scenario.law.period is None:
        yield changes | {"controller.period": scenario.run.period}
    if scenario.downlink.loss_share:
        yield changes | {"actuator.buffer": _BUFFER}


def _candidates(scenario: Scenario, solution: Solution, codes: Collection[str], duration: float) -> Iterator[Json]:
    """The least change first."""
    base: Json = {}
    if "duration" in codes:
        base["run.duration"] = round_up(longer_duration(scenario, solution, duration))
    if "corruption" in codes:
        base |= {f"header.{name}.checksum_bits": 16 for name, channel in scenario.channels.items() if channel.stages}
    if "bits" in codes and scenario.actuator.bits != DOUBLE:
        base["actuator.bits"] = min(2 * scenario.actuator.bits + 4, MAX_LEVEL_BITS)
    if "timeout" in codes:
        *gentle, last = _timeout_cures(scenario)
        yield from (base | cure for cure in gentle)
        base |= last
    if "duplication" in codes:
        base |= {f"header.{name}.sequence_bits": 8 for name, channel in scenario.channels.items() if channel.stages}
    if sequence_bits := sequence_bits_needed(scenario, solution):
        base["header.uplink.sequence_bits"] = sequence_bits
    yield base
    if "silence" in codes:
        yield from (base | {"encoder.refresh": round_up(steps * scenario.run.period)} for steps in _REFRESH_STEPS)
        yield base | {"encoder.send": "periodic"} | _removing(scenario, "encoder.refresh")
    for doublings in _RANGE_DOUBLINGS if "clipping" in codes else ():
        wider = scenario.quantizer.widened(solution.code.settings(), scenario.values_sent, doublings)
        yield base | plain_data(overrides.flatten(wider, "quantizer."))
    if "layer" in codes and (length_bits := scenario.quantizer.length_bits):
        yield base | {f"quantizer.{scenario.quantizer.length_key}": min(length_bits + 2, MAX_MAGNITUDE_BITS)}
    layers = list(_layers(scenario, solution))
    yield from (base | layer for layer in layers)
    bits = solution.code.settings()["bits"]
    if scenario.quantizer.bits_are_free and ("bits" in codes or not solution.certified):
        yield from (base | {"quantizer.bits": bits + more * scenario.values_sent} for more in (2, 6))
    if {"period", "layer"} & set(codes) and solution.dilation is not None and solution.dilation.part.modes is not None:
        # Such a plant is so quick that the actuator's whole input may be far too much for the period.
        yield base | {"controller.max_input": round_up(_GENTLER * solution.peak_input)} | (layers[0] if layers else {})
    for factor in (2, 5, 10) if "period" in codes or "loss" in codes else ():
        shorter = {"run.period": float(f"{scenario.run.period / factor:.3g}")}
        yield base | shorter | (layers[0] if layers else {})
    if {"delay", "loss", "outage", "overload", "noise", "disturbance", "layer"} & set(codes):
        yield from (base | estimator for estimator in _estimators(scenario))
    if solution.dilation is not None and scenario.designed_law.K is not None:
        redesigned = base | _removing(scenario, *(f"controller.{key}" for key in Gains._fields))
        yield redesigned | (layers[0] if layers else {})
    for shorter in [{}, {"run.period": float(f"{scenario.run.period / 10:.3g}")}][: 1 + ("period" in codes)]:
        yield from (base | shorter | regulator for regulator in _regulators(scenario))
    if "model" in codes:
        yield base | {"controller.model": REMOVED}


class _Search:
    def __init__(self, source: Source, scenario: Scenario, overloaded: bool, trials: Trials) -> None:
        self._source, self._overloaded, self._trials = source, overloaded, trials
        self._lmis = {gains_key(scenario), None}
        self._most_lmis = len(self._lmis) + _NEW_LMIS * (len(scenario.A) <= _MOST_LMI_STATES)

    def _prepare(self, changes: Json) -> tuple[Scenario, Solution]:
        scenario = self._source.changed(changes).check()
        if scenario.designed_law.dilates and (key := gains_key(scenario)) not in self._lmis:
            if len(self._lmis) == self._most_lmis:
                raise InputError("another design would take too long")
            self._lmis.add(key)
        return scenario, solution_for(scenario)

    def fitted(self, changes: Json) -> Json:
        """With a period that the links can carry, and a timeout that outlasts it."""
        changes = dict(changes)
        if "controller.K" in changes and self._source.get("controller", "design") is not None:
            changes["controller.design"] = REMOVED
        scenario, solution = self._prepare(changes)
        period = scenario.run.period
        shortest = scenario.shortest_periods(solution.code.bits)
        if shortest.sampling > period and (scenario.encoder.send == "periodic" or self._overloaded):
            changes["run.period"] = period = scenario.plant.whole_steps(_two_digits_up(shortest.sampling / _LOAD))
        if scenario.law.period and shortest.control > scenario.law.period:
            changes["controller.period"] = scenario.plant.whole_steps(_two_digits_up(shortest.control / _LOAD))
        if "run.period" in changes and self._source.get("run", "payload_rate") is not None:
            changes["run.payload_rate"] = REMOVED
        if (scenario.actuator.timeout or math.inf) < period:
            changes["actuator.timeout"] = round_up(_TIMEOUT_PERIODS * period)
        return changes

    def attempt(self, changes: Json, smooth: bool) -> Showing | None:
        """What the run shows, if it settles, and does with other seeds too."""
        scenario, solution = self._prepare(changes)
        if overloads(scenario, solution):
            return None
        shown = []
        for offset in range(1 + _MORE_SEEDS * scenario.is_random):
            evidence = self._trials.run(replace(scenario, seed=scenario.seed + offset), solution)
            if evidence is None or evidence.residual > scenario.tolerance or not evidence.settles:
                return None
            if smooth and evidence.chatters:
                return None
            shown.append(evidence)
        return shown[0]


def _two_digits_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.ceil(value / unit) * unit:.2g}")


def find_remedy(
    source: Source, scenario: Scenario, solution: Solution, codes: Collection[str], duration: float, trials: Trials
) -> Remedy | None:
    if any(scenario.plugin_paths().values()):
        return None
    search, written = _Search(source, scenario, "overload" in codes, trials), overrides.flatten(scenario.written)
    seen: list[Json] = [{}]
    for candidate in _candidates(scenario, solution, codes, duration):
        try:
            changes = {key: value for key, value in search.fitted(candidate).items() if written.get(key) != value}
            if changes not in seen and len(seen) <= _MOST_CANDIDATES:
                seen.append(changes)
                if evidence := search.attempt(changes, smooth="chatter" in codes):
                    return Remedy(changes, evidence)
        except InputError:  # this candidate has no design
            continue
    return None
