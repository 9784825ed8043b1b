"""From a scenario's tables to the checked scenario. The checks raise ValueError("key: problem; fix")."""

import numpy as np

from netquant.core.size_limits import MAX_LEVEL_BITS, MAX_PACKET_BITS, MAX_STATES, MAX_STEPS, MAX_TICKS_PER_STEP
from netquant.core.types import NS, nanoseconds
from netquant.parts.disturbances import DISTURBANCES
from netquant.parts.disturbances.base import Disturbance
from netquant.parts.laws.base import DesignedLaw, Law
from netquant.parts.plants.state_space import Model
from netquant.parts.quantizers.base import Quantizer
from netquant.readers.files import Origin
from netquant.readers.values import positive, shaped, vector
from netquant.scenario.channel import Channel
from netquant.scenario.default_kinds import choose_scheme, fetch_controller
from netquant.scenario.medium_access import assign_stations
from netquant.scenario.plant_forms import PlantFacts, in_rates, settle_plant
from netquant.scenario.scenario import Scenario, payload_bits
from netquant.scenario.schema import (
    NO_DISTURBANCE,
    ActuatorTable,
    EncoderTable,
    EstimatorTable,
    PlantTable,
    RunTable,
    Tables,
)


def _settle_shapes(tables: Tables, plant: PlantFacts) -> None:
    (n, m), sensor = plant.model.B.shape, tables.sensor
    outputs, output = (n, "state") if plant.C is None else (len(plant.C), "output")
    measured, each = (outputs, output) if plant.measures_output else (n, "state")
    if (sensor.noise < 0).any():
        raise ValueError("sensor.noise: it must be at least 0")
    sensor.noise = vector(sensor.noise, "sensor.noise", measured, each, broadcast=True)
    if tables.actuator.limit is not None:
        tables.actuator.limit = positive(tables.actuator.limit, "actuator.limit", m, "input")
    if tables.reference is not None:
        why = output if plant.C is not None else "state, unless plant.C says what is to follow it"
        tables.reference.value = vector(tables.reference.value, "reference.value", outputs, why, plant.C is not None)
    if isinstance(tolerances := tables.run.tolerance, np.ndarray):
        judged = (n, "state") if tables.reference is None else (outputs, output)
        tables.run.tolerance = positive(tolerances, "run.tolerance", *judged)
    tables.controller.settle_shapes("controller", n, m)
    tables.quantizer.settle_shapes("quantizer", measured, m)


def _disturbance(plant: PlantTable, facts: PlantFacts) -> Disturbance | None:
    if plant.disturbance is None or plant.disturbance.kind == NO_DISTURBANCE:
        plant.disturbance = None
        return None
    table, entry = plant.disturbance, facts.model.B
    if table.matrix is not None:
        table.matrix = entry = shaped(table.matrix, "plant.disturbance.matrix", len(entry), None, "one for each state")
    if table.amplitude is not None:
        key = "plant.disturbance.amplitude"
        table.amplitude = vector(table.amplitude, key, entry.shape[1], "column of its matrix", broadcast=True)
    elif DISTURBANCES[table.kind].bounded:
        raise ValueError("plant.disturbance.amplitude: it is missing; add it")
    chosen = table.choose(DISTURBANCES, table.kind)
    chosen.matrix = None if table.matrix is None else facts.to_rates @ table.matrix
    return chosen


def _model(tables: Tables, plant: PlantFacts) -> Model:
    """Its matrices are written like the plant's, with the same E and step."""
    given, own, (n, m) = tables.controller.model, plant.model, plant.model.B.shape
    if given is None:
        return own
    if given.A is not None:
        given.A = shaped(given.A, "controller.model.A", n, n, "like plant.A")
    if given.B is not None:
        given.B = shaped(given.B, "controller.model.B", n, m, "like plant.B")
    written = in_rates(
        own.A if given.A is None else given.A, own.B if given.B is None else given.B, plant.to_rates, own.step_ns
    )
    return Model(own.A if given.A is None else written.A, own.B if given.B is None else written.B, own.step_ns)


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


def _check_encoder(encoder: EncoderTable, quantizer: Quantizer) -> None:
    if encoder.schedule != "all":
        clashes = {
            "encoder.innovation": encoder.innovation,
            'encoder.send = "on-change"': encoder.send != "periodic",
            "a plug-in quantizer": quantizer.is_plugin,
        }
        for clash in filter(clashes.get, clashes):
            raise ValueError(f"encoder.schedule: {clash} needs all the values at each sample; remove one of the two")
    if encoder.innovation and not (quantizer.sends_state and quantizer.is_static):
        raise ValueError(
            f'encoder.innovation: the "{quantizer.kind}" quantizer cannot send a difference; '
            'use quantizer.kind = "polar"'
        )
    if encoder.innovation and encoder.send != "periodic":
        raise ValueError('encoder.innovation: both ends must take in every sample; remove encoder.send = "on-change"')


def _estimator(tables: Tables, plant: PlantFacts, law: Law) -> EstimatorTable | None:
    """Innovations, a buffer, and a law on a state that is not measured need one, and turn it on."""
    given, (n, m) = tables.controller.estimator, plant.model.B.shape
    user = "encoder.innovation" if tables.encoder.innovation else "actuator.buffer" * (tables.actuator.buffer > 1)
    if user and law.has_memory:
        raise ValueError(f'{user}: a {law.kind} controller cannot be run ahead of time; use controller.kind = "linear"')
    if plant.measures_output and isinstance(law, DesignedLaw) and not law.acts_on_outputs:
        user = user or f"a {law.kind} law acts on the state, and only y is measured, so it"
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


def _check_steps(run: RunTable, law: Law, step_ns: int) -> None:
    """A discrete plant has a state only at its steps."""
    for key, period in (("run.period", run.period), ("controller.period", law.period or 0.0)):
        if nanoseconds(period) % step_ns:
            nearest = max(round(period * NS / step_ns), 1) * step_ns / NS
            raise ValueError(f"{key}: it must be a multiple of plant.dt = {step_ns / NS:g}, such as {nearest:.9g}")


def _settle_timing(
    tables: Tables, quantizer: Quantizer, law: Law, designed_law: DesignedLaw, plant: PlantFacts
) -> None:
    run, (n, m), step_ns = tables.run, plant.model.B.shape, plant.model.step_ns
    if not run.given("period", "payload_rate") and (own := step_ns / NS or getattr(law, "dt", None)):
        run.period = own
    if run.payload_rate is not None:
        if (bits := payload_bits(quantizer, tables.encoder, len(tables.sensor.noise), m)) is None:
            raise ValueError("run.payload_rate: it sets the period from the bits, so give quantizer.bits too")
        run.period, run.payload_rate = max(bits / run.payload_rate, 1e-9), None
    designed_law.fit(n, n if plant.C is None else len(plant.C), m, run.period)
    if step_ns:
        _check_steps(run, law, step_ns)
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
    if scenario.nonlinear is None:
        unused |= {f"plant.{key}": "without plant.class" for key in tables.plant.given("options", "accuracy")}
    if tables.reference is not None and tables.reference.kind == "step":
        unused |= {f"reference.{key}": 'with a "step"' for key in tables.reference.given("period", "omega")}
    return [f"{key} is not used {when}." for key, when in unused.items()]


def _check_reference(scenario: Scenario) -> None:
    if scenario.steady is not None and not (scenario.steady.is_exact or scenario.law.acts_on_outputs):
        raise ValueError(
            "reference.value: no input keeps the plant on it; track no more outputs than there are inputs, "
            "at a frequency at which the plant has no zero"
        )


def check(tables: Tables, origin: Origin) -> Scenario:
    plant = settle_plant(tables, origin)
    fetch_controller(tables.controller)
    _settle_shapes(tables, plant)
    disturbance, (quantizer, law, designed_law) = _disturbance(tables.plant, plant), choose_scheme(tables, plant)
    quantizer.check()
    _check_encoder(tables.encoder, quantizer)
    _check_downlink(tables.actuator, plant.model.B.shape[1])
    if disturbance is not None and disturbance.dilated and not designed_law.dilates:
        raise ValueError(
            f'plant.disturbance.kind: "{disturbance.kind}" is defined by the homogeneous controller; use that'
        )
    if disturbance is not None and disturbance.dilated and tables.controller.given("modes"):
        raise ValueError(
            f'controller.modes: the "{disturbance.kind}" disturbance needs a dilation of all the states; remove it'
        )
    _settle_timing(tables, quantizer, law, designed_law, plant)
    scenario = Scenario(
        name=tables.name,
        seed=tables.seed,
        plant=plant.model,
        nonlinear=plant.nonlinear,
        x0=plant.x0,
        C=plant.C,
        measures_output=plant.measures_output,
        names=plant.names,
        reference=tables.reference.spec() if tables.reference else None,
        disturbance=disturbance,
        sensor=tables.sensor,
        quantizer=quantizer,
        encoder=tables.encoder,
        uplink=Channel(tuple(tables.uplink), tables.header.uplink),
        law=law,
        designed_law=designed_law,
        estimator=_estimator(tables, plant, law),
        model=_model(tables, plant),
        downlink=Channel(tuple(tables.downlink), tables.header.downlink),
        media=tables.media,
        actuator=tables.actuator,
        run=tables.run,
        origin=origin,
        written=tables.as_table(),
    )
    _check_reference(scenario)
    origin.warnings += _unused_keys(tables, scenario)
    if disturbance is not None:
        origin.warnings += disturbance.warnings()
    return assign_stations({"": scenario}).loops[""]
