"""A scenario as a linear loop."""

from dataclasses import dataclass, replace

import numpy as np

from netquant.core.types import Array, nanoseconds
from netquant.parts.laws.base import LinearForm
from netquant.parts.plants.state_space import Model
from netquant.scenario.scenario import Scenario
from netquant.synthesis.rules import rule_of
from netquant.synthesis.solution import Solution


@dataclass(frozen=True)
class LinearLoop:
    plant: Model
    measurement: Array
    law: LinearForm
    by_turns: bool  # round robin
    period_ns: int
    tick_ns: int  # 0 computes on each packet
    first_tick_ns: int
    delay_ns: int
    uplink_loss: float = 0.0
    downlink_loss: float = 0.0
    timeout_ns: int | None = None  # the input drops to zero this long after the last one arrived


def linear_loop(scenario: Scenario, solution: Solution) -> LinearLoop | None:
    """As if nothing were quantized or saturated. None if it is not linear even then, or its timing varies."""
    delays, schedule = scenario.fixed_delays_ns(solution.code.bits), scenario.encoder.schedule
    if delays is None or not scenario.runs_the_designed_law or solution.dilation or schedule == "try-once-discard":
        return None
    law, C = rule_of(scenario, solution, scenario.law).linear_form(), scenario.measurement
    assert law is not None
    C = np.eye(len(scenario.A)) if C is None else C
    if schedule == "all" and not law.A.size:  # fewer numbers are then under way
        C, law = law.D @ C, law._replace(B=np.zeros((0, len(law.D))), D=np.eye(len(law.D)))
    (up, down), tick_ns, unit = delays, nanoseconds(scenario.law.period or 0.0), scenario.plant.step_ns or 1
    down += -(down if tick_ns else up + down) % unit  # a discrete plant takes an input at its next step
    period_ns = nanoseconds(scenario.run.period)
    return LinearLoop(scenario.plant, C, law, schedule != "all", period_ns, tick_ns, down % (tick_ns or 1), up + down)


def lossy_loop(scenario: Scenario, solution: Solution) -> LinearLoop | None:
    """The same, but the links may also lose packets independently, and the actuator may time out."""
    uplink, downlink, timeout = scenario.uplink, scenario.downlink, scenario.actuator.timeout
    if (scenario.loss_share or timeout) and scenario.encoder.send != "periodic":
        return None
    steady = replace(scenario, uplink=uplink.without_independent_loss(), downlink=downlink.without_independent_loss())
    steady = replace(steady, actuator=scenario.actuator.model_copy(update={"timeout": None}))
    loop, delays = linear_loop(steady, solution), steady.fixed_delays_ns(solution.code.bits)
    if loop is None or delays is None:
        return None
    loop = replace(loop, uplink_loss=uplink.loss_share, downlink_loss=downlink.loss_share)
    if not timeout:
        return loop
    # A discrete plant takes an input at its next step, and the zero too; the timeout runs from the arrival.
    timeout_ns = nanoseconds(timeout) - (loop.delay_ns - sum(delays))
    return replace(loop, timeout_ns=timeout_ns + -timeout_ns % (scenario.plant.step_ns or 1))
