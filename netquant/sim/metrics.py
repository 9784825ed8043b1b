"""The meter: it watches the true state and input, and keeps the trajectory and the figures of merit.

Between samples it looks at each change of input and on a grid, but only in a period in which the state could
reach far enough to change a figure.
"""

from typing import Literal

import numpy as np
from pydantic import Field

from netquant.core.logs import METRICS_TALLY
from netquant.core.specs import Spec
from netquant.core.types import NS, Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import HANDLER, VECTOR, call, fill, layout, pointer
from netquant.numerics.vectors import magnitude
from netquant.sim.recording import ROWS, Recording, claim_row

METRICS = layout(
    tally=METRICS_TALLY,
    rows=ROWS,
    tracking=HANDLER,  # if there is one, it judges the run in place of |x|
    row_ns="i8",
    next_row="i8",
    next_row_ns="i8",
    look_ns="i8",
    spread=("f8", (3,)),
    free_reach="f8",  # how far x may get in this period without input
    notable="f8",  # a larger |x| would change a figure
    curious="?",
    period="f8",
    tolerance="f8",
    divergence="f8",
    quarter_step="i8",
    residual_step="i8",
    span_step="i8",
    input_size="f8",
    change=VECTOR,
)


Waveform = Literal["sine", "offset sine", "other"]


class Recurrence(Spec):
    """Something that repeats in a loop. The size of the error that it causes repeats after `span_ns`."""

    span_ns: int
    waveform: Waveform
    name: str  # of one span, as in "half a cycle of the disturbance"


class MetricsSpec(Spec):
    tolerance: float
    divergence: float
    quarter_step: int  # the first of the last quarter
    row_ns: int
    look_ns: int  # 0 if the state moves straight enough to need no grid
    spread: tuple[float, float, float]  # within a period, |x| <= a |x at its start| + b max |u| + c
    recording: Recording
    # What results/settling.py needs. With a gauge, the steps count from the start of its window.
    recurrences: list[Recurrence] = Field(default_factory=list)
    residual_step: int | None = None  # the residual counts from here on, if that is before the last quarter
    span_step: int = 0  # the first of the last span; `earlier_outside` is `last_outside` as it stood then

    def configure(self, arena: Arena, record: Record, width: int, period_ns: int) -> Array:
        """Returns the rows: x, then u."""
        fill(record, tolerance=self.tolerance, divergence=self.divergence, quarter_step=self.quarter_step)
        fill(record, row_ns=self.row_ns, look_ns=self.look_ns, spread=list(self.spread), period=period_ns / NS)
        residual_step = self.quarter_step if self.residual_step is None else self.residual_step
        fill(record, residual_step=residual_step, span_step=self.span_step)
        fill(record["tally"], last_outside=-1, earlier_outside=-1)
        return self.recording.configure(arena, record["rows"], width)


@kernel
def _judge(metrics: Record, size: float) -> None:
    tally = metrics.tally
    tally.peak_state = max(tally.peak_state, size)
    if size > metrics.tolerance:
        tally.last_outside = tally.steps
        if tally.steps < metrics.span_step:
            tally.earlier_outside = tally.steps
    if tally.steps >= min(metrics.residual_step, metrics.quarter_step):
        tally.residual = max(tally.residual, size)
    if tally.steps >= metrics.quarter_step:
        tally.quarter_peak = max(tally.quarter_peak, size)


@kernel
def note_sample(metrics: Record, plant: Record) -> bool:
    """False if the state has diverged."""
    tally, size = metrics.tally, magnitude(plant.x, plant.n)
    if not size <= metrics.divergence:
        tally.diverged = 1
        return False
    tally.cost += size * size * metrics.period
    if metrics.tracking.function:
        tally.peak_state, metrics.curious = max(tally.peak_state, size), True
        call(metrics.tracking, metrics, 1)
        return True
    _judge(metrics, size)
    metrics.notable = tally.peak_state if size > metrics.tolerance else min(tally.peak_state, metrics.tolerance)
    if tally.steps >= min(metrics.residual_step, metrics.quarter_step):
        tally.sampled_residual = max(tally.sampled_residual, size)
        metrics.notable = min(
            metrics.notable, tally.quarter_peak if tally.steps >= metrics.quarter_step else tally.residual
        )
    metrics.free_reach, metrics.curious = metrics.spread[0] * size + metrics.spread[2], False
    return True


@kernel
def next_pause_ns(metrics: Record, now_ns: int) -> int:
    """Where the plant must next pause for the meter. Call it before each flow."""
    metrics.curious |= not metrics.free_reach + metrics.spread[1] * metrics.input_size <= metrics.notable
    if metrics.curious and metrics.look_ns:
        return int(min(metrics.next_row_ns, (now_ns // metrics.look_ns + 1) * metrics.look_ns))
    return int(metrics.next_row_ns)


@kernel
def note_between_samples(metrics: Record, plant: Record) -> None:
    size = min(magnitude(plant.x, plant.n), metrics.divergence)
    if not metrics.tracking.function:
        _judge(metrics, size)
    elif size < metrics.divergence:
        metrics.tally.peak_state = max(metrics.tally.peak_state, size)
        call(metrics.tracking, metrics, 0)


@kernel
def note_row(metrics: Record, plant: Record) -> None:
    """The plant is at `next_row_ns`, under the input that is in force just after it."""
    address = claim_row(metrics.rows, metrics.next_row)
    if address:
        row = pointer(address, np.float64)
        for i in range(plant.n):
            row[i] = plant.x[i]
        for j in range(plant.m):
            row[plant.n + j] = plant.u[j]
    metrics.next_row += 1
    metrics.next_row_ns += metrics.row_ns


@kernel
def note_flow(metrics: Record, span_ns: int) -> None:
    metrics.tally.cost += metrics.input_size * metrics.input_size * (span_ns * 1e-9)


@kernel
def change_of_input(metrics: Record, plant: Record, wanted: Array) -> float:
    for j in range(plant.m):
        metrics.change[j] = wanted[j] - plant.u[j]
    return magnitude(metrics.change, plant.m)


@kernel
def note_switch(metrics: Record, plant: Record, change: float) -> None:
    tally = metrics.tally
    metrics.input_size = magnitude(plant.u, plant.m)
    tally.peak_input = max(tally.peak_input, metrics.input_size)
    if tally.steps >= metrics.quarter_step:
        tally.variation += change
        tally.input_swing = max(tally.input_swing, change / 2)


@kernel
def note_input(metrics: Record, now_ns: int, sampled_ns: int) -> None:
    """An input from that sample replaces the one in force, which counts as from time zero at first."""
    tally = metrics.tally
    if tally.inputs == 0:
        tally.first_input = now_ns
    tally.inputs += 1
    tally.loop_latency_sum += now_ns - sampled_ns
    tally.loop_latency_max = max(tally.loop_latency_max, now_ns - sampled_ns)
    tally.age_max, tally.input_sampled = max(tally.age_max, now_ns - tally.input_sampled), sampled_ns
