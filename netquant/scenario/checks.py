"""From a scenario's tables to the checked scenario. The checks raise ValueError("key: problem; fix")."""

import numpy as np

from netquant.core.limits import MAX_LEVEL_BITS, MAX_PACKET_BITS, MAX_STATES, MAX_STEPS, MAX_TICKS_PER_STEP
from netquant.core.types import Array
from netquant.parts.disturbances import DISTURBANCES
from netquant.parts.disturbances.base import Disturbance
from netquant.parts.laws import LAWS, implied_law
from netquant.parts.laws.base import DesignedLaw, Law
from netquant.parts.quantizers import QUANTIZERS
from netquant.parts.quantizers.base import Quantizer, StateQuantizer
from netquant.reading.files import Origin
from netquant.reading.values import positive, shaped, vector
from netquant.scenario.channel import Channel
from netquant.scenario.checked import Model, Scenario
from netquant.scenario.schema import (
    NO_DISTURBANCE,
    ActuatorTable,
    EncoderTable,
    EstimatorTable,
    PlantTable,
    RunTable,
    Tables,
)


def _settle_plant(tables: Tables) -> None:
    plant = tables.plant
    n = len(np.atleast_1d(plant.A))
    plant.A = shaped(plant.A, "plant.A", n, n, "A is square")
    plant.B = shaped(plant.B, "plant.B", n, None, "one for each state")
    plant.x0 = vector(plant.x0, "plant.x0", n, "state")
    if (tables.sensor.noise < 0).any():
        raise ValueError("sensor.noise: it must be at least 0")
    tables.sensor.noise = vector(tables.sensor.noise, "sensor.noise", n, "state", broadcast=True)
    if tables.actuator.limit is not None:
        tables.actuator.limit = positive(tables.actuator.limit, "actuator.limit", plant.B.shape[1], "input")


def _disturbance(plant: PlantTable) -> Disturbance | None:
    if plant.disturbance is None or plant.disturbance.kind == NO_DISTURBANCE:
        plant.disturbance = None
        return None
    table, entry = plant.disturbance, plant.B
    if table.matrix is not None:
        table.matrix = entry = shaped(table.matrix, "plant.disturbance.matrix", len(entry), None, "one for each state")
    if table.amplitude is not None:
        key = "plant.disturbance.amplitude"
        table.amplitude = vector(table.amplitude, key, entry.shape[1], "column of its matrix", broadcast=True)
    elif DISTURBANCES[table.kind].bounded:
        raise ValueError("plant.disturbance.amplitude: it is missing; add it")
    return table.choose(DISTURBANCES, table.kind)


def _laws(tables: Tables, quantizer: Quantizer) -> tuple[Law, DesignedLaw]:
    table = tables.controller
    implied = implied_law(quantizer, table.model_fields_set)
    law = table.choose(LAWS, table.kind or implied)
    designed = law if isinstance(law, DesignedLaw) else table.choose(LAWS, implied)
    assert isinstance(designed, DesignedLaw)
    designed.check(quantizer)
    return law, designed


def _model(tables: Tables) -> Model:
    plant, given, (n, m) = tables.plant, tables.controller.model, tables.plant.B.shape
    if given is None:
        return Model(plant.A, plant.B)
    if given.A is not None:
        given.A = shaped(given.A, "controller.model.A", n, n, "like plant.A")
    if given.B is not None:
        given.B = shaped(given.B, "controller.model.B", n, m, "like plant.B")
    return Model(plant.A if given.A is None else given.A, plant.B if given.B is None else given.B)


def _check_downlink(actuator: ActuatorTable, m: int) -> None:
    if MAX_LEVEL_BITS < actuator.bits < 64:
        raise ValueError(f"actuator.bits: it must be at most {MAX_LEVEL_BITS}, or 64 for doubles")
    if (bits := actuator.buffer * actuator.bits * m) > MAX_PACKET_BITS:
        raise ValueError(
            f"actuator.buffer: a packet would have {bits} bits, and the limit is {MAX_PACKET_BITS}; "
            "shorten it, or set actuator.bits"
        )
    if actuator.range is not None:
        actuator.range = positive(actuator.range, "actuator.range", m, "input")


def _check_innovation(encoder: EncoderTable, quantizer: Quantizer) -> None:
    if encoder.innovation and not (isinstance(quantizer, StateQuantizer) and quantizer.is_static):
        raise ValueError(
            f'encoder.innovation: the "{quantizer.kind}" quantizer cannot send a difference; '
            'use quantizer.kind = "polar"'
        )
    if encoder.innovation and encoder.send != "periodic":
        raise ValueError('encoder.innovation: both ends must take in every sample; remove encoder.send = "on-change"')


def _estimator(tables: Tables) -> EstimatorTable | None:
    """Innovations and a buffer need one, and turn it on."""
    given, (n, m) = tables.controller.estimator, tables.plant.B.shape
    user = "encoder.innovation" if tables.encoder.innovation else "actuator.buffer" * (tables.actuator.buffer > 1)
    if user and given is not None and not given:
        raise ValueError(f"controller.estimator: {user} needs it; set it to true")
    if not (given or user):
        return None
    if n + 2 * m > MAX_STATES:
        raise ValueError(f"controller.estimator: the states and twice the inputs may be {MAX_STATES}; reduce the model")
    table = given if isinstance(given, EstimatorTable) else EstimatorTable()
    if table.disturbance is not None:
        key = "controller.estimator.disturbance"
        table.disturbance = np.abs(vector(table.disturbance, key, m, "input", broadcast=True))
    return table


def _settle_timing(run: RunTable, quantizer: Quantizer, law: Law, B: Array) -> None:
    if run.payload_rate is not None:
        if (bits := quantizer.payload_bits(*B.shape)) is None:
            raise ValueError("run.payload_rate: it sets the period from the bits, so give quantizer.bits too")
        run.period, run.payload_rate = max(bits / run.payload_rate, 1e-9), None
    if run.clock == "real" and run.engine == "inline":
        raise ValueError('run.clock: the real clock needs run.engine = "processes"')
    if run.duration is not None and run.duration < run.period:
        raise ValueError(f"run.duration: it is shorter than run.period = {run.period:g}; lengthen it")
    key, period = min(("run.period", run.period), ("controller.period", law.period or np.inf), key=lambda pair: pair[1])
    if run.period > MAX_TICKS_PER_STEP * period:
        raise ValueError(f"{key}: it must be at least run.period / {MAX_TICKS_PER_STEP}; lengthen it")
    if run.duration is not None and run.duration / period > MAX_STEPS:
        raise ValueError(
            f"run.duration: it takes {run.duration / period:.3g} steps, and the limit is {MAX_STEPS:.0e}; "
            f"shorten it, or lengthen {key}"
        )


def _unused_keys(tables: Tables, scenario: Scenario) -> list[str]:
    """Warnings, not errors, so that one scenario can be swept over kinds."""
    quantizer, law, disturbance = scenario.quantizer, scenario.designed_law, scenario.disturbance
    unused = {
        f"quantizer.{key}": f'with the "{quantizer.kind}" quantizer' for key in tables.quantizer.keys_outside(quantizer)
    }
    for key in tables.controller.keys_outside(scenario.law, law):
        unused[f"controller.{key}"] = f"by a {law.kind} controller"
    unused |= {
        f"controller.{key}": when
        for key, when in law.idle_keys(quantizer, scenario.estimator is not None).items()
        if law.given(key)
    }
    if disturbance is not None and tables.plant.disturbance is not None:
        for key in tables.plant.disturbance.keys_outside(disturbance):
            unused[f"plant.disturbance.{key}"] = f'with the "{disturbance.kind}" disturbance'
    if tables.encoder.given("refresh") and tables.encoder.send == "periodic":
        unused["encoder.refresh"] = 'without send = "on-change"'
    if tables.encoder.given("restart") and not tables.encoder.innovation:
        unused["encoder.restart"] = "without innovation = true"
    if tables.actuator.given("range") and tables.actuator.bits == 64:
        unused["actuator.range"] = "without actuator.bits"
    return [f"{key} is not used {when}." for key, when in unused.items()]


def check(tables: Tables, origin: Origin) -> Scenario:
    _settle_plant(tables)
    plant, disturbance = tables.plant, _disturbance(tables.plant)
    tables.controller.settle_shapes("controller", *plant.B.shape)
    tables.quantizer.settle_shapes("quantizer", *plant.B.shape)
    quantizer = tables.quantizer.choose(QUANTIZERS, tables.quantizer.kind)
    law, designed_law = _laws(tables, quantizer)
    quantizer.check()
    _check_innovation(tables.encoder, quantizer)
    _check_downlink(tables.actuator, plant.B.shape[1])
    if disturbance is not None and disturbance.dilated and not designed_law.dilates:
        raise ValueError(
            f'plant.disturbance.kind: "{disturbance.kind}" is defined by the homogeneous controller; use that'
        )
    _settle_timing(tables.run, quantizer, law, plant.B)
    scenario = Scenario(
        name=tables.name,
        seed=tables.seed,
        A=plant.A,
        B=plant.B,
        x0=plant.x0,
        disturbance=disturbance,
        sensor=tables.sensor,
        quantizer=quantizer,
        encoder=tables.encoder,
        uplink=Channel(tuple(tables.uplink), tables.header.uplink),
        law=law,
        designed_law=designed_law,
        estimator=_estimator(tables),
        model=_model(tables),
        downlink=Channel(tuple(tables.downlink), tables.header.downlink),
        actuator=tables.actuator,
        run=tables.run,
        origin=origin,
        written=tables.as_table(),
    )
    origin.warnings += _unused_keys(tables, scenario)
    return scenario
