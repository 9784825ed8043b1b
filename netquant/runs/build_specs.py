"""From a scenario and its solution to the specs of one run."""

import functools
import math
from typing import NamedTuple

import numpy as np

from netquant.analysis.periodic_motion import recurrences
from netquant.analysis.round_robin_timing import misnaming_warnings
from netquant.core.errors import InputError
from netquant.core.size_limits import (
    MAX_LOGGED_FRAMES,
    MAX_LOGGED_PACKETS,
    MAX_QUANTIZED_ROWS,
    MAX_SECONDS,
    MAX_TRAJECTORY_ROWS,
)
from netquant.core.types import NS, length, nanoseconds, round_up
from netquant.parts.kinds import Site
from netquant.parts.media.base import Sender
from netquant.parts.plants.base import Forcing, PlantSite, PlantSpec
from netquant.parts.plants.intersample import UNBOUNDED, intersample_motion
from netquant.results.settling import MOST_STEPS_TO_TELL, duration_to_show, windows
from netquant.scenario.medium_access import MediumAccess, assign_stations, stage_name
from netquant.scenario.network import stream_of
from netquant.scenario.scenario import Scenario
from netquant.sim.actuator import ActuatorSpec
from netquant.sim.controller import ControllerSpec
from netquant.sim.encoder import EncoderSpec
from netquant.sim.link import LinkSpec, StageSpec
from netquant.sim.medium import MediumSpec
from netquant.sim.metrics import MetricsSpec
from netquant.sim.plant_node import DisturbanceSpec, PlantNodeSpec
from netquant.sim.recording import Recording
from netquant.sim.sensor import SensorSpec
from netquant.sim.simulation import LoopSpec
from netquant.sim.tracking_metrics import TrackingMetricsSpec
from netquant.synthesis.estimator import actuator_timestamping, decoder_timestamping, estimation, input_format
from netquant.synthesis.rules import rule_of
from netquant.synthesis.solution import Solution

# Each random part has its own stream, so changing one leaves the others' draws as they were.
_STREAMS = ("uplink", "downlink", "sensor", "disturbance", "quantizer", "controller", "plant")
_DEFAULT_SECONDS = 10.0
_HORIZONS = 1.4  # so that the last quarter, in which the residual is measured, lies beyond the certified time
_FEWEST_DEFAULT_STEPS, MOST_DEFAULT_STEPS = 1000, 10**8
_SINE_CYCLES = 4  # so that the last quarter holds a whole one
_DIVERGENCE = 1e6  # times as far as the state should go


class Place(NamedTuple):
    """A loop's place in its run."""

    loop: str
    crowd: int  # so many loops share the memory that one may have
    keep_rows: bool


@functools.lru_cache(2**14)  # each point of a sweep has the same seeds
def _stream_seed(seed: int, stream: tuple[int, ...]) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=stream).generate_state(1, np.uint64)[0])


def _seed(scenario: Scenario, part: str, *place: int) -> int:
    return _stream_seed(scenario.seed, (_STREAMS.index(part), *place))


def stream_seeds(scenario: Scenario) -> list[int]:
    """All that a loop without media or plug-ins takes from its seed."""
    stages = (
        _seed(scenario, name, place) for name, own in scenario.channels.items() for place in range(len(own.stages))
    )
    return [_seed(scenario, "sensor"), _seed(scenario, "disturbance"), *stages]


def _horizon(scenario: Scenario, solution: Solution) -> float:
    horizon = solution.horizon or _DEFAULT_SECONDS / _HORIZONS
    if solution.certificate is not None and solution.certificate.region is None:
        return max(horizon, solution.settling_bound(scenario.x0) or 0.0)
    return horizon


def time_to_settle(scenario: Scenario, solution: Solution) -> float:
    """How long a run should last to show it."""
    seconds, reference = _HORIZONS * _horizon(scenario, solution), scenario.reference
    if reference is not None:
        cycle = 0.0 if reference.waveform == "step" else 2 * reference.half_ns / NS
        cycles = 2 if reference.waveform == "square" else _SINE_CYCLES
        seconds = reference.start_ns / NS + max(seconds * (reference.waveform != "square"), cycles * cycle)
    start = 0.0 if reference is None else reference.start_ns / NS
    settled_by = 0.0 if reference is not None and reference.waveform == "square" else _horizon(scenario, solution)
    for recurrence in recurrences(scenario, solution, seconds):
        needed = duration_to_show([recurrence], settled_by, start)
        if needed <= MOST_STEPS_TO_TELL * scenario.run.period:
            seconds = max(seconds, needed)
    return round_up(min(seconds, MAX_SECONDS))


def steps_of(scenario: Scenario, solution: Solution) -> int:
    period = scenario.run.period
    if scenario.run.duration is not None:
        return round(scenario.run.duration / period)
    seconds = max(time_to_settle(scenario, solution), round_up(min(_FEWEST_DEFAULT_STEPS * period, MAX_SECONDS)))
    return min(round(seconds / period), MOST_DEFAULT_STEPS)


def timing_warnings(scenario: Scenario, solution: Solution) -> list[str]:
    period, warnings = scenario.run.period, []
    if scenario.run.duration is None and steps_of(scenario, solution) == MOST_DEFAULT_STEPS:
        warnings.append(
            f"The run stops after {MOST_DEFAULT_STEPS * period:g} s, though settling may take "
            f"{_horizon(scenario, solution):.3g} s; set run.duration, or a longer run.period."
        )
    for key, seconds in (("run.period", period), ("controller.period", scenario.law.period)):
        if seconds and abs(nanoseconds(seconds) / NS / seconds - 1) > 1e-5:
            warnings.append(f"{key} is rounded to {nanoseconds(seconds)} ns.")
    return warnings + misnaming_warnings(scenario, solution)


def _link(scenario: Scenario, place: Place, name: str, bits: int, most_sent: int, trailer_bytes: int) -> LinkSpec:
    channel = scenario.channels[name]
    return LinkSpec(
        bits=bits,
        sequence_bits=channel.header.sequence_bits,
        checksum_bits=channel.header.checksum_bits,
        stages=[
            StageSpec(name=stage_name(place.loop, name, number), settings=stage, seed=_seed(scenario, name, number))
            for number, stage in enumerate(channel.stages)
        ],
        period_ns=nanoseconds(scenario.run.period),
        most_sent=most_sent,
        trailer_bytes=trailer_bytes,
        passes_late=name == "uplink" and scenario.estimator is not None,
        most_logged=MAX_LOGGED_PACKETS // place.crowd * place.keep_rows,
    )


def _metrics(
    scenario: Scenario,
    solution: Solution,
    forcing: Forcing | None,
    tracking: TrackingMetricsSpec | None,
    steps: int,
    place: Place,
) -> MetricsSpec:
    period_ns, disturbance = nanoseconds(scenario.run.period), scenario.disturbance
    bounded = disturbance is None or (disturbance.bounded and not disturbance.dilated)
    looks, spread = intersample_motion(scenario.plant, forcing, bounded, period_ns)
    if not scenario.is_linear:
        spread = UNBOUNDED
    row_ns = min(period_ns, nanoseconds(scenario.law.period or scenario.run.period))
    reach = max(length(scenario.x0), length(solution.extent), length(scenario.design_state), scenario.tolerance, 1.0)
    repeating = recurrences(scenario, solution, steps * period_ns / NS)
    restarts = scenario.reference is not None and scenario.reference.waveform == "square"
    starts = windows(repeating, steps * period_ns if tracking is None else tracking.window_ns, period_ns, restarts)
    return MetricsSpec(
        recurrences=repeating,
        residual_step=starts.residual,
        span_step=starts.span,
        tolerance=scenario.tolerance,
        divergence=scenario.run.divergence or min(_DIVERGENCE * reach, 1e300),
        quarter_step=min(math.ceil(0.75 * steps), steps - 1),
        row_ns=row_ns,
        look_ns=period_ns // looks if looks > 1 else 0,
        spread=spread,
        recording=Recording(
            total=-(-steps * period_ns // row_ns), dense=MAX_TRAJECTORY_ROWS // place.crowd * place.keep_rows
        ),
    )


def _tracking_metrics(scenario: Scenario, duration_ns: int) -> TrackingMetricsSpec | None:
    reference, tolerances, period_ns = scenario.reference, scenario.tolerances, nanoseconds(scenario.run.period)
    if reference is None and tolerances is None:
        return None
    C, window_ns = np.eye(len(scenario.x0)), duration_ns
    if reference is not None:
        if (window_ns := duration_ns - reference.start_ns) < period_ns:
            raise InputError(f"{scenario.origin.label}: reference.start: the run ends before it; lengthen run.duration")
        C, window_ns = (
            scenario.outputs,
            min(window_ns, reference.half_ns) if reference.waveform == "square" else window_ns,
        )
    quarter_ns = 3 * window_ns // 4 // period_ns * period_ns
    return TrackingMetricsSpec(
        C=C, reference=reference, tolerances=tolerances, window_ns=window_ns, quarter_ns=quarter_ns
    )


def _plant(scenario: Scenario, forcing: Forcing | None, period_ns: int) -> PlantSpec:
    state_size = max(length(scenario.x0), length(scenario.design_state)) or 1.0
    site = PlantSite(_seed(scenario, "plant"), period_ns, scenario.plant, forcing, state_size)
    try:
        return scenario.plant_kind.spec(site)
    except InputError as error:
        raise InputError(f"{scenario.origin.label}: {error}") from None


def _plant_node(scenario: Scenario, solution: Solution, place: Place) -> PlantNodeSpec:
    period_ns, steps = nanoseconds(scenario.run.period), steps_of(scenario, solution)
    sensor, actuator, disturbance, forcing = scenario.sensor, scenario.actuator, None, None
    if scenario.disturbance is not None:
        disturbance = DisturbanceSpec(
            settings=scenario.disturbance,
            seed=_seed(scenario, "disturbance"),
            directions=scenario.disturbance.directions(scenario.B),
            norm=None if solution.dilation is None else solution.dilation.norm,
        )
        forcing = scenario.disturbance.forcing(disturbance.site(period_ns))
    plant, tracking = _plant(scenario, forcing, period_ns), _tracking_metrics(scenario, steps * period_ns)
    return PlantNodeSpec(
        plant=plant,
        x0=scenario.x0,
        disturbance=disturbance,
        sensor=SensorSpec(
            C=scenario.measurement,
            noise=sensor.noise,
            normal=sensor.distribution == "normal",
            seed=_seed(scenario, "sensor"),
        ),
        actuator=ActuatorSpec(
            limit=np.full(plant.inputs, np.inf) if actuator.limit is None else actuator.limit,
            timeout_ns=nanoseconds(actuator.timeout or 0.0),
            downlink=input_format(scenario, solution),
            timestamping=actuator_timestamping(scenario),
        ),
        metrics=_metrics(scenario, solution, forcing, tracking, steps, place),
        tracking=tracking,
        period_ns=period_ns,
        steps=steps,
    )


def media_specs(access: MediumAccess, seed: int, keep_rows: bool) -> dict[str, MediumSpec]:
    def own_seed(medium: str, sender: Sender) -> int:
        stream = len(_STREAMS), stream_of(medium), stream_of(sender.name), sender.id * (sender.loop is None)
        return _stream_seed(seed, stream)

    return {
        name: MediumSpec(
            settings=medium,
            senders=access.senders[name],
            seeds=[own_seed(name, sender) for sender in access.senders[name]],
            logged_frames=MAX_LOGGED_FRAMES * keep_rows,
        )
        for name, medium in next(iter(access.loops.values())).media.items()
    }


def lone_loop_spec(scenario: Scenario, solution: Solution, keep_rows: bool = True) -> LoopSpec:
    """Of a loop that runs alone."""
    access = assign_stations({"": scenario}, {"": solution.code.bits})
    return loop_spec(access.loops[""], solution, Place("", 1, keep_rows), media_specs(access, scenario.seed, keep_rows))


def loop_spec(scenario: Scenario, solution: Solution, place: Place, media: dict[str, MediumSpec]) -> LoopSpec:
    plant_node = _plant_node(scenario, solution, place)
    period_ns, steps, tick_ns = plant_node.period_ns, plant_node.steps, nanoseconds(scenario.law.period or 0.0)
    code = solution.code.at(Site(_seed(scenario, "quantizer"), period_ns))
    lead_ns = 0 if scenario.estimator is None else scenario.downlink.declared_delay(scenario.input_bits).mean_ns
    rule = rule_of(scenario, solution, scenario.law, _seed(scenario, "controller"), lead_ns)
    refresh_steps = 1
    if scenario.encoder.send == "on-change":
        refresh_steps = math.ceil(nanoseconds(scenario.encoder.refresh or MAX_SECONDS) / period_ns)
    recording = Recording(total=steps, dense=MAX_QUANTIZED_ROWS * (place.keep_rows and code.repeatable))
    controller = ControllerSpec(
        quantizer=code,
        law=rule,
        inputs=plant_node.plant.inputs,
        period_ns=tick_ns,
        downlink=plant_node.actuator.downlink,
        estimation=estimation(scenario, solution),
        timestamping=decoder_timestamping(scenario, solution),
    )
    uplink = _link(scenario, place, "uplink", code.bits, steps, controller.trailer_bytes)
    innovation = None if controller.estimation is None else controller.estimation.innovation
    most_inputs = -(-steps * period_ns // tick_ns) if tick_ns else uplink.most_packets
    return LoopSpec(
        plant=plant_node,
        encoder=EncoderSpec(
            quantizer=code,
            period_ns=period_ns,
            refresh_steps=refresh_steps,
            recording=recording,
            innovation=innovation,
            view=solution.view,
        ),
        controller=controller,
        uplink=uplink,
        downlink=_link(scenario, place, "downlink", controller.bits_out, most_inputs, plant_node.trailer_bytes),
        media=media,
    )
