"""The tables of a scenario, each checked alone. `checks` compares them with each other."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)

from netquant.core.errors import InputError
from netquant.core.limits import MAX_BUFFER
from netquant.parts.disturbances import DISTURBANCES
from netquant.parts.laws import LAWS
from netquant.parts.quantizers import QUANTIZERS
from netquant.reading.plants import from_system, read_plant
from netquant.reading.section import KeyProblem, Section, canonical
from netquant.reading.values import BitRate, Interval, Numbers, Positive, Probability, Real, Seconds, Whole, Word
from netquant.scenario.families import Chain, FamilyTable, family_table

NO_DISTURBANCE = "none"


class DisturbanceTable(FamilyTable):
    amplitude: Numbers | None = None
    matrix: Numbers | None = None


class EstimatorTable(Section):
    size: Positive | None = None
    disturbance: Numbers | None = None
    bandwidth: Positive | None = None
    omega: Annotated[Real, Field(ge=0)] = 0.0
    model_error: Probability | None = None


class ModelTable(Section):
    A: Numbers | None = None
    B: Numbers | None = None


def _switch_or_table(value: Any, parse: ValidatorFunctionWrapHandler) -> Any:
    if not isinstance(value, bool | Mapping):
        raise ValueError(f"it must be true, false or a table of settings, not {value!r:.60}")
    return value if isinstance(value, bool) else parse(value) if value else True


class ControllerTable(FamilyTable):
    design: Annotated[str, BeforeValidator(str)] | None = None
    estimator: Annotated[EstimatorTable, WrapValidator(_switch_or_table)] | None = None  # or a bool
    model: ModelTable | None = None


class QuantizerTable(FamilyTable):
    pass


if not TYPE_CHECKING:  # the kinds' own keys are typed in the kinds
    DisturbanceTable = family_table(DisturbanceTable, DISTURBANCES, ..., [NO_DISTURBANCE])
    ControllerTable = family_table(ControllerTable, LAWS, None)
    QuantizerTable = family_table(QuantizerTable, QUANTIZERS, next(iter(QUANTIZERS)))


class PlantTable(Section):
    A: Numbers
    B: Numbers
    x0: Numbers
    disturbance: DisturbanceTable | None = None
    file: Any = None
    system: Any = None

    @model_validator(mode="before")
    @classmethod
    def _fetch_matrices(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, Mapping):
            return table
        given = {canonical(key): value for key, value in table.items() if value is not None}
        source = next((key for key in ("file", "system") if key in given), None)
        if source is None:
            return table
        if len(given.keys() & {"a", "b", "file", "system"}) > 1:
            raise KeyProblem(source, "the plant is given twice; keep this, or A and B")
        try:
            if source == "system":
                fetched = from_system(given[source])
            else:
                assert info.context is not None
                _, fetched = info.context.read(str(given[source]), read_plant)
        except InputError as error:
            raise KeyProblem(source, str(error)) from None
        kept = {key: value for key, value in table.items() if canonical(key) != source and value is not None}
        return {key: value for key, value in fetched.items() if canonical(key) not in given} | kept


class SensorTable(Section):
    noise: Numbers = np.zeros(1)
    distribution: Annotated[Literal["normal", "uniform"], Word] = "normal"


class EncoderTable(Section):
    send: Annotated[Literal["periodic", "on-change"], Word] = "periodic"
    refresh: Interval | None = None
    innovation: bool = False
    restart: Interval | None = None


class ActuatorTable(Section):
    limit: Numbers | None = None
    timeout: Interval | None = None
    buffer: Annotated[Whole, Field(ge=1, le=MAX_BUFFER)] = 1
    bits: Annotated[Whole, Field(ge=1, le=64)] = 64
    range: Numbers | None = None


class HeaderTable(Section):
    sequence_bits: Annotated[Whole, Field(ge=0, le=32)] = 0
    checksum_bits: Literal[0, 1, 4, 8, 16, 32] = 0


class HeadersTable(Section):
    uplink: HeaderTable = Field(default_factory=HeaderTable)
    downlink: HeaderTable = Field(default_factory=HeaderTable)


class RunTable(Section):
    period: Interval = 0.001
    payload_rate: BitRate | None = None
    duration: Interval | None = None
    tolerance: Positive | None = None
    divergence: Annotated[Positive, Field(le=1e300)] | None = None
    engine: Annotated[Literal["processes", "inline"], Word] | None = None
    clock: Annotated[Literal["virtual", "real"], Word] = "virtual"
    timeout: Annotated[Seconds, Field(ge=2)] = 5.0
    advice: bool = True


class Tables(Section):
    name: Annotated[str, BeforeValidator(str), Field(max_length=200)] = "scenario"
    description: str = ""
    seed: Annotated[Whole, Field(ge=0, le=2**63 - 1)] = 0
    plant: PlantTable
    controller: ControllerTable = Field(default_factory=ControllerTable)
    quantizer: QuantizerTable = Field(default_factory=QuantizerTable)
    sensor: SensorTable = Field(default_factory=SensorTable)
    encoder: EncoderTable = Field(default_factory=EncoderTable)
    actuator: ActuatorTable = Field(default_factory=ActuatorTable)
    uplink: Chain = Field(default_factory=list)
    downlink: Chain = Field(default_factory=list)
    header: HeadersTable = Field(default_factory=HeadersTable)
    run: RunTable = Field(default_factory=RunTable)


for _name, _table in (
    ("quantizer", QuantizerTable),
    ("controller", ControllerTable),
    ("plant", PlantTable),
    ("run", RunTable),
):
    Section.homes |= {canonical(key): f"{_name}.{key}" for key in _table.key_names() if len(key) > 1}
