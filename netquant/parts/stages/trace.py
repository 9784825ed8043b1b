"""Replay of measured links: a delay for each packet, or mahimahi's chances to deliver. Both repeat."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, model_validator

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import NS, Array, Record, byte_count, nanoseconds
from netquant.events.event_queue import EVENT_QUEUE
from netquant.events.link_state import count_air_bits
from netquant.events.packets import PACKET
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, Handler, layout, pointer, record_at
from netquant.parts.stages.base import LOSE, PASS, Impairment, Stage, StageSite
from netquant.parts.stages.delay import EXIT, postpone
from netquant.readers.section import KeyProblem
from netquant.readers.trace_files import read_trace
from netquant.readers.values import TIME_UNITS, Count, Positive, Word, word

_OPPORTUNITY_BYTES = 1500
_USUAL = 90  # the percentile of the delays that a design allows for

_DELAYS = layout(series=ADDRESS, count="i8", cursor="i8", way_out=EXIT)
_OPPORTUNITIES = layout(series=ADDRESS, count="i8", cursor="i8", overhead_bits="i8", bytes_used="i8")


def _short_name(unit: Any) -> Any:
    factor = TIME_UNITS.get(word(unit)) if isinstance(unit, str) else None
    return next((name for name in ("s", "ms", "us", "ns") if TIME_UNITS[name] == factor), unit)


class Trace(Stage):
    """Replays a mahimahi trace, a column of delays, or the output of ping."""

    file: Annotated[str, BeforeValidator(str)]
    format: Annotated[Literal["mahimahi", "delays", "ping"], Word]
    unit: Annotated[Literal["s", "ms", "us", "ns"], BeforeValidator(_short_name)] | None = None
    column: Annotated[Any, PlainValidator(lambda value: value if type(value) is int else str(value))] = None
    decimal: Literal[".", ","] | None = None
    scale: Annotated[Positive, Field(le=1000)] = 1.0
    reorder: bool = True
    overhead_bits: Annotated[Count, Field(le=10**6)] = 0
    blank: Annotated[Literal["lost", "skip"], Word] | None = None
    _series: Array

    @model_validator(mode="after")
    def _read(self, info: ValidationInfo) -> Self:
        origin = info.context
        assert origin is not None
        unfit: tuple[str, ...] = ("unit", "scale", "reorder") if self.counts_air_bits else ("overhead_bits",)
        unfit += ("unit", "column", "decimal") * (self.format == "ping") + ("blank",) * (self.format != "delays")
        origin.warnings += [f"A {self.format} trace does not use `{key}`." for key in self.given(*unfit)]
        try:
            options = self.format, self.unit, self.column, self.decimal, self.blank
            path, (series, warnings) = origin.read(self.file, read_trace, *options)
        except InputError as error:
            raise KeyProblem("file", str(error)) from None
        self.file, self._series = str(path), series
        origin.warnings += warnings
        return self

    @property
    def series(self) -> Array:
        """Nanoseconds, with -1 for a lost packet."""
        return np.asarray(self._series, np.int64)

    @property
    def counts_air_bits(self) -> bool:
        return self.format == "mahimahi"

    @property
    def loss_share(self) -> float:
        return float((self.series < 0).mean())

    @property
    def least_delay_ns(self) -> int:
        delays = self.series[self.series >= 0]
        return (
            0
            if self.counts_air_bits or not len(delays)
            else int(min(delays.min() * self.scale, nanoseconds(MAX_SECONDS)))
        )

    def file_contents(self) -> bytes:
        return self.series.tobytes()

    @property
    def has_endless_queue(self) -> bool:
        return self.counts_air_bits

    def busy_time(self, bits: int) -> float:
        if not self.counts_air_bits:
            return 0.0
        return float(
            byte_count(bits + self.overhead_bits) / _OPPORTUNITY_BYTES * self.series[-1] / len(self.series) / NS
        )

    def delay_moments(self, bits: int) -> tuple[float, float]:
        """By percentiles, so that a rare outage does not count."""
        waits = np.diff(self.series, prepend=0) if self.counts_air_bits else self.scale * self.series[self.series >= 0]
        middle, high = np.percentile(waits, [50, _USUAL]) / NS if len(waits) else (0.0, 0.0)
        return self.busy_time(bits) + float(middle), float(high - middle)

    def repeats_after(self, interval: float, duration: float) -> float:
        if self.counts_air_bits:
            return float(self.series[-1] / NS)
        return len(self.series) * interval if np.ptp(self.series) else 0.0

    def delay_error(self, bits: int) -> float:
        if self.counts_air_bits:  # a packet waits for at most the longest gap between opportunities
            return float(np.diff(self.series, prepend=0).max()) / NS
        delays = self.scale * self.series[self.series >= 0] / NS
        return float(np.abs(delays - self.delay_moments(bits)[0]).max(initial=0.0))

    def without(self, impairment: Impairment, bits: int) -> Stage | None:
        if self.counts_air_bits:
            return None if impairment in ("delay", "overload") else self
        series = {"loss": self.series[self.series >= 0], "delay": np.minimum(self.series, 0)}.get(
            impairment, self.series
        )
        if np.array_equal(series, self.series):
            return self
        spared = self.model_copy()
        spared._series = series
        return spared if series.any() else None

    def build(self, arena: Arena, site: StageSite) -> Handler:
        series = self.series
        if self.counts_air_bits:
            state = arena.record(
                _OPPORTUNITIES, series=arena.keep(series), count=len(series), overhead_bits=self.overhead_bits
            )
            return arena.handler(_replay_opportunities, state)
        scaled = np.minimum(np.round(series * self.scale), nanoseconds(MAX_SECONDS)).astype(np.int64)
        delays = arena.keep(np.where(series < 0, -1, scaled))
        state = arena.record(_DELAYS, series=delays, count=len(series), way_out=(self.reorder, 0))
        return arena.handler(_replay_delay, state)


@method(_DELAYS, EVENT_QUEUE)
def _replay_delay(state: Record, _event_queue: Record, address: int) -> int:
    delay_ns = pointer(state.series, np.int64)[state.cursor % state.count]
    state.cursor += 1
    if delay_ns < 0:
        return LOSE
    postpone(state.way_out, record_at(address, PACKET), delay_ns)
    return PASS


@kernel
def _opportunity_ns(state: Record) -> int:
    times = pointer(state.series, np.int64)
    return int(state.cursor // state.count * times[state.count - 1] + times[state.cursor % state.count])


@method(_OPPORTUNITIES, EVENT_QUEUE)
def _replay_opportunities(state: Record, _event_queue: Record, address: int) -> int:
    """Packets share an opportunity, and one that arrives at t misses the one at t."""
    packet, period_ns = record_at(address, PACKET), pointer(state.series, np.int64)[state.count - 1]
    while _opportunity_ns(state) <= packet.time:
        state.cursor = max(state.cursor + 1, packet.time // period_ns * state.count)
        state.bytes_used = 0
    size = (packet.bits + state.overhead_bits + 7) >> 3
    state.bytes_used += size
    while state.bytes_used > _OPPORTUNITY_BYTES:
        state.cursor += 1
        state.bytes_used -= _OPPORTUNITY_BYTES
    packet.time = _opportunity_ns(state)
    count_air_bits(packet, 8 * size)
    return PASS
