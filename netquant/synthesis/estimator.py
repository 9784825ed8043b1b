"""The estimator's design: its default settings, and the filter that they give.

It is made from the model, the links as they are declared, the size of x0 and the bound on the disturbance.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from netquant.core.caching import cached
from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, Array, length, nanoseconds
from netquant.parts.plants.base import Forcing
from netquant.parts.plants.linear import discretize
from netquant.parts.plants.state_space import Model, gramian
from netquant.scenario.scenario import Scenario
from netquant.sim.controller import Estimation
from netquant.sim.estimator import EstimatorSpec
from netquant.sim.innovation import InnovationSpec
from netquant.sim.input_format import DOUBLE, InputFormat
from netquant.sim.kalman_filter import KalmanSpec
from netquant.sim.timestamping import Timestamping
from netquant.synthesis.rules import rule_of
from netquant.synthesis.solution import Solution

_MODEL_ERROR = 0.02
_BANDWIDTH = 4.0  # times the loop's pace
_DAMPING = 0.2  # of the disturbance's rate, against the bandwidth
_RESTART_PACES, _RESTART_LOSSES = 4.0, 0.25  # between restarts: time constants of the loop, and lost packets
_FLOOR = 1e-9  # of the size of x0, in each state at each sample, so that the filter is never certain
_MOST_LATE_SAMPLES, _MOST_MEMORY = 256, 2**22


@dataclass(frozen=True)
class Beliefs:
    """The keys of controller.estimator, all filled in."""

    size: float
    disturbance: Array
    bandwidth: float
    omega: float
    model_error: float


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _pushes(scenario: Scenario) -> tuple[Array, Array]:
    """The disturbance's directions at full size: in terms of the inputs, and what the inputs cannot stand for."""
    B, disturbance = scenario.model.B, scenario.disturbance
    if disturbance is None or (not disturbance.bounded and disturbance.amplitude is None):
        return np.zeros((B.shape[1], 0)), np.zeros((len(B), 0))
    directions = disturbance.directions(B)
    matched = np.linalg.lstsq(B, directions, rcond=None)[0]
    return matched, directions - B @ matched


def beliefs(scenario: Scenario, solution: Solution) -> Beliefs:
    given = scenario.estimator
    assert given is not None
    bound = np.array([_rounded(size) for size in np.abs(_pushes(scenario)[0]).sum(axis=1)])
    units = 1.0 if scenario.units is None else scenario.units
    return Beliefs(
        size=given.size
        or _rounded(max(length(x / units) for x in (scenario.design_state, scenario.design_start)) or 1.0),
        disturbance=bound if given.disturbance is None else given.disturbance,
        bandwidth=given.bandwidth or _rounded(min(_BANDWIDTH * solution.pace, 1 / scenario.run.period)),
        omega=given.omega,
        model_error=_MODEL_ERROR if given.model_error is None else given.model_error,
    )


def restart_interval(scenario: Scenario, solution: Solution) -> float:
    """After a gap the controller is blind for up to this long."""
    if scenario.encoder.restart is not None:
        return scenario.encoder.restart
    growth, period = float(scenario.model.poles().real.max()), scenario.run.period
    limits = [_RESTART_PACES / solution.pace, 1 / growth if growth > 0 else MAX_SECONDS]
    limits.append(_RESTART_LOSSES * period / (scenario.uplink.loss_share or 1e-9))
    return _rounded(max(min(limits), 2 * period))


def input_format(scenario: Scenario, solution: Solution) -> InputFormat:
    actuator, extent = scenario.actuator, None
    if actuator.bits != DOUBLE:
        extent = next((own for own in (actuator.range, actuator.limit) if own is not None), None)
        if extent is None:
            cancelling = 0.0 if scenario.estimator is None else beliefs(scenario, solution).disturbance
            largest = min(solution.peak_input, scenario.designed_law.max_input or math.inf) or 1.0
            extent = np.full(scenario.B.shape[1], largest) + (0.0 if scenario.designed_law.max_input else cancelling)
    spacing_ns = nanoseconds(scenario.law.period or scenario.run.period)
    return InputFormat(count=actuator.buffer, spacing_ns=spacing_ns, bits=actuator.bits, range=extent)


@cached
def _filter(
    model: Model, believed: Beliefs, unmatched: Array, units: Array, noise: Array, period_ns: int
) -> KalmanSpec:
    """With no delay to allow for. d'' = -omega^2 d - damping d' + white noise."""
    A, B = model.A, model.B
    (n, m), seconds, bandwidth = B.shape, period_ns / NS, believed.bandwidth
    dynamics = np.kron([[0, 1], [-(believed.omega**2), -_DAMPING * bandwidth]], np.eye(m))
    entry, variance = np.hstack([B, 0 * B]), believed.disturbance**2
    # A disturbance may also be as quick as the samples, or lie outside the inputs' reach.
    direct = B * variance @ B.T * min(seconds, 1e-3 / bandwidth) + unmatched @ unmatched.T / bandwidth
    weights = block_diag(direct, np.zeros((m, m)), np.diag(variance * bandwidth**3))
    Phi, Q = gramian(model.joint(entry, dynamics).T, weights, period_ns, model.step_ns)
    Q[:n, :n] += np.diag((_FLOOR * believed.size * units) ** 2)
    return KalmanSpec(
        model=discretize(model, Forcing(entry, dynamics), period_ns),
        Phi=Phi.T,
        Q=Q,
        start=np.concatenate([(believed.size * units) ** 2, variance, variance * max(bandwidth, believed.omega) ** 2]),
        noise=noise**2,
        coupling=np.abs(np.hstack([A, B])),
        model_variance=believed.model_error**2 * seconds * max(seconds, 1 / bandwidth),
        timing_variance=0.0,
        late_samples=0,
        memory=0,
    )


def estimation(scenario: Scenario, solution: Solution) -> Estimation | None:
    if scenario.estimator is None:
        return None
    period_ns, tick_ns, bits = (
        nanoseconds(scenario.run.period),
        nanoseconds(scenario.law.period or 0.0),
        solution.code.bits,
    )
    model, believed = scenario.model, beliefs(scenario, solution)
    C, noise, units = scenario.measurement, scenario.sensor.noise, scenario.units
    if solution.view is not None:
        C, noise = solution.view, np.linalg.norm(solution.view * noise, axis=1)
    with np.errstate(all="ignore"):
        units = np.ones(len(model.A)) if units is None else units
        kalman = _filter(model, believed, _pushes(scenario)[1], units, noise, period_ns)
    if not (np.isfinite(kalman.Q).all() and np.isfinite(kalman.start).all()):
        raise InputError(
            f"{scenario.origin.label}: controller.estimator: its variances overflow; "
            "shorten run.period, or rescale the states"
        )
    limit = np.full(model.B.shape[1], np.inf) if scenario.actuator.limit is None else scenario.actuator.limit
    if solution.feedback.levels is not None:
        limit = np.minimum(limit, solution.feedback.levels)

    def estimator(up_ns: int, down_ns: int, late_samples: int, timing_variance: float) -> EstimatorSpec:
        span_ns = (late_samples + 3) * period_ns + up_ns + down_ns
        kept = {"late_samples": late_samples, "memory": min(2 * span_ns // (tick_ns or period_ns) + 16, _MOST_MEMORY)}
        return EstimatorSpec(
            kalman=kalman.model_copy(update=kept | {"timing_variance": timing_variance, "C": C}),
            uplink_delay_ns=up_ns,
            downlink_delay_ns=down_ns,
            limit=limit,
            largest=scenario.designed_law.max_input or math.inf,
        )

    innovation = None
    if scenario.encoder.innovation:
        innovation = InnovationSpec(
            estimator=estimator(0, 0, 0, 0.0),
            law=rule_of(scenario, solution, scenario.designed_law),
            tick_ns=tick_ns,
            restart_steps=max(round(restart_interval(scenario, solution) / scenario.run.period), 1),
        )
    timestamping = uplink_timestamping(scenario, bits)
    sequence_bits = timestamping.sequence_bits
    up, down = scenario.uplink.declared_delay(bits), scenario.downlink.declared_delay(scenario.input_bits)
    late_samples = min(2**sequence_bits // 2, _MOST_LATE_SAMPLES) + 2
    return Estimation(
        estimator=estimator(up.mean_ns, down.mean_ns, late_samples, 0.0 if sequence_bits else up.variance),
        timestamping=timestamping,
        innovation=innovation,
    )


def uplink_timestamping(scenario: Scenario, bits: int) -> Timestamping:
    """Return how the controller tells which sample an index of so many bits is from."""
    uplink = scenario.uplink
    # On-change sending numbers its packets, not its samples.
    sequence_bits = uplink.header.sequence_bits if scenario.encoder.send == "periodic" else 0
    delay_ns = uplink.declared_delay(bits).mean_ns
    return Timestamping(period_ns=nanoseconds(scenario.run.period), delay_ns=delay_ns, sequence_bits=sequence_bits)


def decoder_timestamping(scenario: Scenario, solution: Solution) -> Timestamping | None:
    """Return the dating for a decoder that needs one, and has no estimator's to share."""
    if scenario.estimator is not None or not solution.code.needs_sample:
        return None
    return uplink_timestamping(scenario, solution.code.bits)


def actuator_timestamping(scenario: Scenario) -> Timestamping | None:
    """The downlink's sequence number tells a plan's age only if plans are sent on a timer."""
    sequence_bits, period = scenario.downlink.header.sequence_bits, scenario.law.period
    if scenario.actuator.buffer == 1 or not sequence_bits or period is None:
        return None
    delay_ns = scenario.downlink.declared_delay(scenario.input_bits).mean_ns
    return Timestamping(period_ns=nanoseconds(period), delay_ns=delay_ns, sequence_bits=sequence_bits)
