"""What a run's packet log says about the gaps in its feedback: outages, bursts of loss, and silences."""

from typing import NamedTuple

import numpy as np

from netquant.core.logs import LOST
from netquant.core.types import NS, Array
from netquant.scenario.channel import Channel


class Burst(NamedTuple):
    """A run of packets that were all lost. Times are in seconds."""

    packets: int
    start: float
    length: float
    what: str  # the packets, in the plural


class Outages(NamedTuple):
    """The outage windows of one link in which packets were lost."""

    windows: list[tuple[float, float]]
    hit: Array  # for each row of the link's log, whether such a window took it


def outages(channel: Channel, bits: int, rows: Array) -> Outages:
    """Return the windows that took packets. The log has no stage, so a packet is placed by the declared delays."""
    windows, hit, delay = [], np.zeros(len(rows), bool), 0.0
    for stage in channel.stages:
        for start, end in stage.outage_windows:
            reached = rows["sent"] / NS + delay
            inside = (rows["fate"] == LOST) & (start <= reached) & (reached < end)
            if inside.any():
                windows.append((start, end))
                hit |= inside
        delay += stage.delay_moments(channel.packet_bits(bits))[0]
    return Outages(windows, hit)


def longest_burst(sent_ns: Array, lost: Array, period: float, what: str) -> Burst:
    """Return the longest run of True in `lost`, for packets that are `period` seconds apart."""
    edges = np.flatnonzero(np.diff(np.concatenate([[0], lost.astype(int), [0]])))
    if not len(edges):
        return Burst(0, 0.0, 0.0, what)
    counts = edges[1::2] - edges[::2]
    longest = int(counts.argmax())
    return Burst(int(counts[longest]), int(sent_ns[edges[2 * longest]]) / NS, int(counts[longest]) * period, what)


def longest_silence_after(rows: Array, lost: Array, end: float) -> tuple[float, float]:
    """Return when the lost packet was sent that the longest silence followed, and that silence, in seconds."""
    times = rows["sent"] / NS
    silences = np.where(lost, np.diff(times, append=end), 0.0)
    return float(times[silences.argmax()]), float(silences.max())


def longest_silence(rows: Array, end: float) -> float:
    """Return the longest time in seconds in which nothing was sent, in a run that ended at `end`."""
    return float(np.diff(rows["sent"] / NS, append=end).max(initial=0.0))
