"""What each receiver is told about its link, so that it can work out when a packet was sent."""

from netquant.core.types import nanoseconds
from netquant.scenario.scenario import Scenario
from netquant.sim.timestamping import Timestamping
from netquant.synthesis.solution import Solution


def uplink_timestamping(scenario: Scenario, bits: int) -> Timestamping:
    """Return how the controller tells which sample an index of so many bits is from."""
    uplink = scenario.uplink
    # A trigger numbers its packets, not its samples.
    sequence_bits = uplink.header.sequence_bits if scenario.trigger.is_periodic else 0
    delay_ns = uplink.declared_delay(bits).mean_ns
    return Timestamping(period_ns=nanoseconds(scenario.run.period), delay_ns=delay_ns, sequence_bits=sequence_bits)


def decoder_timestamping(scenario: Scenario, solution: Solution) -> Timestamping | None:
    """Return the timestamping for a decoder that needs one and has no estimator's to share, or else None."""
    if scenario.estimator is not None or not solution.code.needs_sample:
        return None
    return uplink_timestamping(scenario, solution.code.bits)


def actuator_timestamping(scenario: Scenario) -> Timestamping | None:
    """Return how the actuator tells the age of a buffer of inputs, or None if it cannot or need not.

    The downlink's sequence number tells that age only if the buffers are sent on a timer.
    """
    sequence_bits, period = scenario.downlink.header.sequence_bits, scenario.law.period
    if scenario.actuator.buffer == 1 or not sequence_bits or period is None:
        return None
    delay_ns = scenario.downlink.declared_delay(scenario.input_bits).mean_ns
    return Timestamping(period_ns=nanoseconds(period), delay_ns=delay_ns, sequence_bits=sequence_bits)
