"""Worst-case response times on CAN, after Davis, Burns, Bril and Lukkien, "Controller Area Network (CAN)
schedulability analysis: Refuted, revisited and revised": every instance in the busy period is looked at.

Here a time counts from when the packet was really queued, and a packet of several frames can be overtaken until
its last has begun.
"""

import math
from collections.abc import Sequence

import numpy as np

from netquant.core.types import Array
from netquant.parts.media.base import Sender

_MOST_INSTANCES = 1000  # in a busy period; beyond that no bound is given


def _settled(start: float, own: float, others: Array, lead: int, most: float) -> float:
    """The least time that holds `own`, and all that the others can queue until `lead` after it."""
    costs, periods, jitters = others
    while start <= most and (needed := own + float(np.ceil((start + jitters + lead) / periods) @ costs)) > start:
        start = needed
    return start if start <= most else math.inf


def response_times(senders: Sequence[Sender], jitters_ns: Sequence[float], bit_ns: int) -> list[float]:
    """In nanoseconds, and infinite where there is no bound."""
    table = np.array([[own.packet_ns for own in senders], [own.period_ns for own in senders], jitters_ns], float)
    longest = [max(frame.ns for frame in own.frames) for own in senders]
    bounds = [math.inf] * len(senders)
    for place, sender in enumerate(senders):
        level, (cost, period, jitter) = table[:, : place + 1], table[:, place]
        if math.isinf(jitter) or (level[0] / level[1]).sum() > 1:
            break
        blocking, last = max(longest[place + 1 :], default=0), sender.frames[-1].ns
        most = _MOST_INSTANCES * max(period, level[0].sum())
        if math.isinf(busy := _settled(cost, blocking, level, 0, most)):
            continue
        worst = wait = 0.0
        for instance in range(math.ceil((busy + jitter) / period)):
            own = blocking + (instance + 1) * cost - last
            wait = _settled(max(wait, own), own, level[:, :-1], bit_ns, math.inf)
            worst = max(worst, wait + last - max(instance * period - jitter, 0))
        bounds[place] = float(worst)
    return bounds
