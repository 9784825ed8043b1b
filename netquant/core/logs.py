"""The records that the parts of the loop keep for the results."""

from typing import TypedDict

import numpy as np

from netquant.core.types import Array, Record

FATES = ("delivered", "bad-checksum", "stale", "lost", "queue-full", "in-flight")
DELIVERED, BAD_CHECKSUM, STALE, LOST, QUEUE_FULL, IN_FLIGHT = range(len(FATES))

# Times are nanoseconds. `arrived` is -1 if it did not; `index` is -1 if it is wider than 56 bits.
PACKET_ROW = np.dtype(
    [
        ("step", "<i8"),
        ("sent", "<i8"),
        ("arrived", "<i8"),
        ("index", "<i8"),
        ("fate", "u1"),
        ("late", "?"),
        ("corrupt", "?"),
        ("copy", "?"),
        ("spare", "<u4"),  # NumPy copies rows with unnamed padding field by field, which is slow
    ],
    align=True,
)

_LINK_COUNTS = (
    "sent delivered lost in_flight queue_drops late corrupt rejected duplicates "
    "corrupt_accepted on_air_bits latency_max age_max newest_sample first_accepted last_accepted"
)
LINK_TALLY = np.dtype(
    [(name, "<i8") for name in _LINK_COUNTS.split()] + [("latency_sum", "<f8"), ("age_integral", "<f8")], align=True
)

_METER_COUNTS = (
    "steps last_outside diverged inputs invalid_inputs loop_latency_max timeouts first_input input_sampled age_max "
    "earlier_outside"
)
_METER_SUMS = (
    "residual sampled_residual peak_state peak_input input_swing variation cost loop_latency_sum "
    "overshoot integrated_error quarter_peak"
)
METRICS_TALLY = np.dtype(
    [(name, "<i8") for name in _METER_COUNTS.split()] + [(name, "<f8") for name in _METER_SUMS.split()], align=True
)


_SENDER_COUNTS = (
    "sent delivered lost in_flight queue_drops collisions retries most_queued latency_max latency_p99 waiting_since"
)
SENDER_TALLY = np.dtype([(name, "<i8") for name in _SENDER_COUNTS.split()] + [("latency_sum", "<f8")])
# The time in which anything was on the air, and when the last of it ends.
AIR_TALLY = np.dtype([("busy", "<i8"), ("busy_until", "<i8")])
# `sender` counts from 0, in the order of a medium's senders.
FRAME_ROW = np.dtype([("start", "<i8"), ("end", "<i8"), ("sender", "<i4"), ("collided", "<i4")])


class Drained(TypedDict, total=False):
    """What a node, a link or a medium hands to the results."""

    trajectory: Array
    meter: Array
    quantized: Array
    clipped: int
    ignored: int
    packets: Array
    tally: Array
    senders: Array
    frames: Array


def take_rows(rows: Array, owner: Record, keep: int) -> Array:
    """The rows recorded since the last call, uncopied. Those past the first `keep` are soon overwritten."""
    fresh = rows[owner["taken"] : owner["recorded"]]
    owner["taken"] = owner["recorded"] = min(owner["recorded"], keep)
    return fresh
