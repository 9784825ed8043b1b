"""Worst-case response times on CAN.

The analysis is that of Davis, Burns, Bril and Lukkien, "Controller Area Network (CAN) schedulability analysis: Refuted,
revisited and revised", which examines every instance of a message in the busy period. It differs in two ways. A time
counts from when the packet was really queued, and a packet of several frames can be overtaken until its last has begun.

As in the paper, C is a packet's transmission time, T its period, J its jitter, and B the longest frame of lower
priority, which can block it. All are in nanoseconds.
"""

import math
from collections.abc import Sequence

import numpy as np

from netquant.core.types import Array
from netquant.parts.media.base import Sender

_MAX_INSTANCES = 1000  # A busy period with more than these takes too long to examine, and gets no bound.


def _least_fixed_point(start: float, base: float, interferers: Array, margin: int, limit: float) -> float:
    """Return the least w >= start with w >= base + Σ ceil((w + J + margin) / T) C, or infinity if it is above `limit`.

    `interferers` has the rows C, T and J, and a column for each sender in the sum.
    """
    C, T, J = interferers
    w = start
    while w <= limit:
        demand = base + float(np.ceil((w + J + margin) / T) @ C)
        if demand <= w:
            return w
        w = demand
    return math.inf


def response_times(senders: Sequence[Sender], jitters_ns: Sequence[float], bit_ns: int) -> list[float]:
    """Return each sender's worst-case response time, or infinity if it has no bound. The senders are by priority."""
    packets_ns, periods_ns = [sender.packet_ns for sender in senders], [sender.period_ns for sender in senders]
    table = np.array([packets_ns, periods_ns, jitters_ns], float)
    C, T, J = table
    longest_frames = [max(frame.duration_ns for frame in sender.frames) for sender in senders]
    bounds = [math.inf] * len(senders)
    for i, sender in enumerate(senders):
        if math.isinf(J[i]) or (C / T)[: i + 1].sum() > 1:
            break
        B, last_frame = max(longest_frames[i + 1 :], default=0), sender.frames[-1].duration_ns
        limit = _MAX_INSTANCES * max(T[i], C[: i + 1].sum())
        busy_period = _least_fixed_point(C[i], B, table[:, : i + 1], 0, limit)
        if math.isinf(busy_period):
            continue
        worst = wait = 0.0
        for instance in range(math.ceil((busy_period + J[i]) / T[i])):
            # `wait` lasts from the start of the busy period until the last frame of this instance begins.
            base = B + (instance + 1) * C[i] - last_frame
            wait = _least_fixed_point(max(wait, base), base, table[:, :i], bit_ns, math.inf)
            worst = max(worst, wait + last_frame - max(instance * T[i] - J[i], 0))
        bounds[i] = float(worst)
    return bounds
