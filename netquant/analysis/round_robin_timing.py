"""Whether round robin's receiver can take a packet for another sample's, and so one measured value for another."""

import math

from netquant.core.types import NS, nanoseconds
from netquant.core.wording import time_text
from netquant.scenario.scenario import Scenario
from netquant.synthesis.solution import Solution
from netquant.synthesis.timestamping import uplink_timestamping

# A receiver rejects good packets after a gap of half the numbers' range, so fewer bits would turn a short burst of
# losses into a long one.
_FEWEST_SUGGESTED_BITS = 4
_MOST_SEQUENCE_BITS = 32  # A header's sequence number has no more.
_BITS_FOR_UNKNOWN_DELAY = 8  # These tell packets apart whose delays differ by up to 127 periods.


def _delay_error(scenario: Scenario, bits: int) -> float:
    """Return how far the uplink's delay can be from the declared one. It is infinite if that is unknown."""
    if scenario.uplink.traffic(bits, 1 / scenario.run.period).overloaded:
        return math.inf
    return scenario.uplink.delay_error(bits)


def sequence_bits_needed(scenario: Scenario, solution: Solution) -> int | None:
    """Return the uplink's sequence bits with which round robin names its packets rightly, or None if it does now."""
    code = solution.code
    if not code.needs_sample:
        return None
    timestamping, error = uplink_timestamping(scenario, code.bits), _delay_error(scenario, code.bits)
    if 2**timestamping.sequence_bits % code.states == 0:  # The number then names the value, whatever the delay.
        return None
    if math.isinf(error):
        return _BITS_FOR_UNKNOWN_DELAY if timestamping.sequence_bits < _BITS_FOR_UNKNOWN_DELAY else None
    if error * NS <= timestamping.tolerance_ns + 1:  # Times are rounded to nanoseconds.
        return None
    # Two packets can differ by twice the error, and the later is seen to be late only within half the range.
    span = 4 * nanoseconds(error) // timestamping.period_ns + 1
    return min(max(span.bit_length(), _FEWEST_SUGGESTED_BITS), _MOST_SEQUENCE_BITS)


def misnaming_warnings(scenario: Scenario, solution: Solution) -> list[str]:
    """Return a warning with its fix if round robin can misname packets on this uplink."""
    needed = sequence_bits_needed(scenario, solution)
    if needed is None:
        return []
    timestamping, error = uplink_timestamping(scenario, solution.code.bits), _delay_error(scenario, solution.code.bits)
    if math.isinf(error):
        delay = "a plug-in, a full queue or a busy radio can add a delay that the uplink does not declare"
    else:
        delay = (
            f"the uplink's delay can be {time_text(error)} from its declared {time_text(timestamping.delay_ns / NS)}"
        )
    clues = "arrival time and sequence number" if timestamping.sequence_bits else "arrival time"
    return [
        f"Round robin can take one measured value for another: the controller tells them apart by their {clues}, "
        f"which allows for {time_text(timestamping.tolerance_ns / NS)} either way, but {delay}. "
        f"Use `--set header.uplink.sequence_bits={needed}`."
    ]
