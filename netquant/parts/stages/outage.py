"""Scheduled outages. A packet is lost if start <= its time < end for any window."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from netquant.core.types import Record, nanoseconds
from netquant.events.event_queue import EVENT_QUEUE
from netquant.events.packets import PACKET
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import ADDRESS, Handler, layout, pointer, record_at
from netquant.parts.stages.base import LOSE, PASS, Stage, StageSite
from netquant.readers.section import KeyProblem
from netquant.readers.values import Seconds

# `edges_ns` holds the start and the end of each window, in order of time. The first `passed` of them are in the past.
_SCHEDULE = layout(edges_ns=ADDRESS, count="i8", passed="i8")


def _as_windows(value: Any) -> Any:
    """Accept a single window that is written as [start, end], without the outer list."""
    return [value] if isinstance(value, list) and value and np.isscalar(value[0]) else value


class Outage(Stage):
    """Loses every packet in scheduled windows of time."""

    windows: Annotated[list[tuple[Seconds, Seconds]], BeforeValidator(_as_windows)]

    impairment = "outage"

    @model_validator(mode="after")
    def _check_windows(self) -> Self:
        if any(end < start for start, end in self.windows):
            raise KeyProblem("windows", "one ends before it starts; write each as [start, end]")
        return self

    @property
    def outage_windows(self) -> list[tuple[float, float]]:
        """Return the windows in order of time, with those that overlap merged."""
        merged: list[tuple[float, float]] = []
        for start, end in sorted(self.windows):
            if merged and start <= merged[-1][1]:
                merged[-1] = merged[-1][0], max(merged[-1][1], end)
            else:
                merged.append((start, end))
        return merged

    def repeats_after(self, interval: float, duration: float) -> float:
        starts = [start for start, _ in self.outage_windows]
        return float(np.diff(starts).max()) if len(starts) > 1 and starts[-1] >= duration else 0.0

    def build(self, arena: Arena, site: StageSite) -> Handler:
        edges_ns = np.array([nanoseconds(edge) for window in self.outage_windows for edge in window], np.int64)
        state = arena.record(_SCHEDULE, edges_ns=arena.keep(edges_ns), count=len(edges_ns))
        return arena.handler(_lose_in_window, state)


@method(_SCHEDULE, EVENT_QUEUE)
def _lose_in_window(state: Record, _event_queue: Record, address: int) -> int:
    """Lose the packet if an odd number of edges has passed, since a window is then open."""
    edges_ns, now_ns = pointer(state.edges_ns, np.int64), record_at(address, PACKET).time
    while state.passed < state.count and edges_ns[state.passed] <= now_ns:
        state.passed += 1
    return LOSE if state.passed & 1 else PASS
