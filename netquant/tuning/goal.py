"""What `tune` is asked for, and what it may not touch."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from netquant.core.errors import DesignError, InputError
from netquant.core.types import Json
from netquant.parts.laws.base import Law
from netquant.parts.quantizers import QUANTIZERS
from netquant.readers.section import Section, canonical, explain, plain_data, suggest
from netquant.readers.values import Interval, Probability
from netquant.runs.chosen_keys import believed_model, chosen_keys
from netquant.scenario import schema
from netquant.scenario.loading import Source
from netquant.scenario.network import single_loop
from netquant.scenario.scenario import Scenario
from netquant.synthesis.designer import solution_for

_STAYS = ("max_input", "model", "x0", "design")  # of the controller's keys: a limit, and what is believed
_BESIDE_THE_GAINS = {f"controller.{key}" for key in (*Law.key_names(), "estimator", "boundary_layer")}
_FREE_KEYS = [
    *(f"controller.{key}" for key in schema.ControllerTable.key_names() if key not in _STAYS),
    *(f"quantizer.{key}" for key in schema.QuantizerTable.key_names()),
    *(f"encoder.{key}" for key in schema.EncoderTable.key_names()),
    *(f"header.{link}.{key}" for link in ("uplink", "downlink") for key in schema.HeaderTable.key_names()),
    *("actuator.buffer", "actuator.bits", "actuator.range", "run.period"),
]
_ALWAYS_KEPT = (
    "plant",
    "sensor",
    "uplink",
    "downlink",
    "media",
    "reference",
    "seed",
    "name",
    "actuator",
    "run",
    "controller",
)


class _Options(Section):
    settle_within: Interval | None = None
    model_error: Probability = 0.0


@dataclass(frozen=True)
class Goal:
    source: Source  # the user's scenario without what is free, and with what is kept
    scenario: Scenario  # as the user wrote it
    pins: Json  # the free keys that are kept; None keeps one unset
    deadline: float | None
    model_error: float

    @property
    def keeps_gains(self) -> bool:
        return any(_is_gain(key) for key in self.pins)


def _is_gain(key: str) -> bool:
    return key.startswith("controller.") and ".".join(key.split(".")[:2]) not in _BESIDE_THE_GAINS


def _free_keys_under(kept: str, label: str) -> list[str]:
    name = canonical(kept)
    nested = [f"controller.estimator.{key}" for key in schema.EstimatorTable.key_names()]
    found = [key for key in _FREE_KEYS if f"{canonical(key)}.".startswith(f"{name}.")]
    found += [key for key in nested if key == name] + ["controller.K"] * (name == "controller.design")
    if name == "run.payload_rate":
        bit_keys = {f"quantizer.{key}" for kind in QUANTIZERS.values() for key in kind.bit_keys()}
        found += ["run.period", *sorted(bit_keys)]
    tables: dict[str, type[Section]] = {
        "actuator": schema.ActuatorTable,
        "run": schema.RunTable,
        "controller": schema.ControllerTable,
    }
    table, _, rest = name.partition(".")
    known = table not in tables or rest.partition(".")[0] in map(canonical, tables[table].key_names())
    if not found and not (table in _ALWAYS_KEPT and known):
        raise InputError(
            f'{label}: --keep: "{kept}" is not a key; {suggest(kept, [*_FREE_KEYS, "controller", "quantizer"])}'
        )
    return found


def _value_at(table: Any, key: str) -> Any:
    for step in key.split("."):
        table = table.get(step) if isinstance(table, dict) else None
    return table


def _pins(source: Source, scenario: Scenario, keep: Sequence[str]) -> Json:
    """A kept key has the value that the scenario runs with, also if it left that to the design."""
    keys = {key for kept in keep for key in _free_keys_under(kept, source.label)}
    weights_only = {key for key in keys if _is_gain(key)} <= {"controller.Q", "controller.R"}
    if any(map(_is_gain, keys)):  # the gains go together
        keys |= {
            "controller.kind",
            *(("controller.Q", "controller.R") if weights_only else filter(_is_gain, _FREE_KEYS)),
        }
    known = {
        "controller.kind": scenario.law.kind,
        "quantizer.kind": scenario.quantizer.kind,
        "run.period": scenario.run.period,
    }
    pins = {key: known.get(key, _value_at(scenario.written, key)) for key in sorted(keys)}
    if None in pins.values():
        with suppress(DesignError):
            chosen = plain_data(chosen_keys(scenario, solution_for(scenario)))
            pins |= {key: chosen.get(key) for key, value in pins.items() if value is None}
    if pins.get("controller.K") is not None:
        pins |= {"controller.Q": None, "controller.R": None}
    return {
        key: scenario.origin.objects.get(value, value) if key.endswith(".class") else value
        for key, value in pins.items()
    }


def goal_of(source: Source, keep: Sequence[str], **options: Any) -> Goal:
    try:
        asked = _Options.model_validate(options)
    except ValidationError as error:
        raise explain(error, source.label) from None
    scenario = (source := single_loop(source, "tune").changed({"sweep": None})).check()
    if asked.model_error and not scenario.is_linear:
        raise InputError(
            f"{source.label}: --model-error: it changes A and B, which plant.class does not run on; remove it"
        )
    if not scenario.tolerance:
        raise InputError(
            f"{source.label}: plant.x0: it is zero, so there is nothing to settle; set it, or run.tolerance"
        )
    pins = _pins(source, scenario, keep)
    cleared: Json = dict.fromkeys(
        ("quantizer", "encoder", "header", "actuator.buffer", "actuator.bits", "actuator.range")
    )
    cleared |= dict.fromkeys(f"run.{key}" for key in ("period", "payload_rate", "duration", "engine", "clock"))
    cleared["controller"] = {"x0": scenario.design_start, "max_input": scenario.designed_law.max_input}
    cleared["run.tolerance"] = scenario.tolerance if scenario.tolerances is None else scenario.tolerances
    return Goal(
        source.changed(cleared | believed_model(scenario)), scenario, pins, asked.settle_within, asked.model_error
    )
