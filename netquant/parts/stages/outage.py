"""Scheduled outages."""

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

_STATE = layout(edges=ADDRESS, count="i8", passed="i8")


def _as_windows(value: Any) -> Any:
    return [value] if isinstance(value, list) and value and np.isscalar(value[0]) else value


class Outage(Stage):
    """Loses every packet in scheduled windows of time."""

    windows: Annotated[list[tuple[Seconds, Seconds]], BeforeValidator(_as_windows)]

    impairment = "outage"

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if any(end < start for start, end in self.windows):
            raise KeyProblem("windows", "one ends before it starts; write each as [start, end]")
        return self

    def _edges(self) -> list[float]:
        """The sorted starts and ends, with overlapping windows joined."""
        edges: list[float] = []
        for start, end in sorted(self.windows):
            if edges and start <= edges[-1]:
                edges[-1] = max(edges[-1], end)
            else:
                edges += [start, end]
        return edges

    def repeats_after(self, interval: float, duration: float) -> float:
        starts = self._edges()[::2]
        return float(np.diff(starts).max()) if len(starts) > 1 and starts[-1] >= duration else 0.0

    @property
    def outage_windows(self) -> list[tuple[float, float]]:
        edges = self._edges()
        return list(zip(edges[::2], edges[1::2], strict=True))

    def build(self, arena: Arena, site: StageSite) -> Handler:
        edges = np.array([nanoseconds(edge) for edge in self._edges()], np.int64)
        return arena.handler(_apply, arena.record(_STATE, edges=arena.keep(edges), count=len(edges)))


@method(_STATE, EVENT_QUEUE)
def _apply(state: Record, _event_queue: Record, address: int) -> int:
    edges, time_ns = pointer(state.edges, np.int64), record_at(address, PACKET).time
    while state.passed < state.count and edges[state.passed] <= time_ns:
        state.passed += 1
    return LOSE if state.passed & 1 else PASS
