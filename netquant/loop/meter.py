"""The meter: it watches the true state and input, and keeps the trajectory and the figures of merit.

Between samples it looks at each change of input and on a grid, but only in a period in which the state could
reach far enough to change a figure.
"""

from typing import Literal

import numpy as np
from pydantic import Field

from netquant.core.compiled import kernel
from netquant.core.logs import METER_TALLY
from netquant.core.records import HANDLER, VECTOR, call, fill, layout, pointer
from netquant.core.specs import Spec
from netquant.core.types import NS, Array, Record
from netquant.core.vectors import magnitude
from netquant.core.workshop import Workshop
from netquant.loop.recording import ROWS, Recording, claim_row

METER = layout(
    tally=METER_TALLY,
    rows=ROWS,
    gauge=HANDLER,  # if there is one, it judges the run in place of |x|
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


class MeterSpec(Spec):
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

    def configure(self, shop: Workshop, record: Record, width: int, period_ns: int) -> Array:
        """Returns the rows: x, then u."""
        fill(record, tolerance=self.tolerance, divergence=self.divergence, quarter_step=self.quarter_step)
        fill(record, row_ns=self.row_ns, look_ns=self.look_ns, spread=list(self.spread), period=period_ns / NS)
        residual_step = self.quarter_step if self.residual_step is None else self.residual_step
        fill(record, residual_step=residual_step, span_step=self.span_step)
        fill(record["tally"], last_outside=-1, earlier_outside=-1)
        return self.recording.configure(shop, record["rows"], width)


@kernel
def _judge(meter: Record, size: float) -> None:
    tally = meter.tally
    tally.peak_state = max(tally.peak_state, size)
    if size > meter.tolerance:
        tally.last_outside = tally.steps
        if tally.steps < meter.span_step:
            tally.earlier_outside = tally.steps
    if tally.steps >= min(meter.residual_step, meter.quarter_step):
        tally.residual = max(tally.residual, size)
    if tally.steps >= meter.quarter_step:
        tally.quarter_peak = max(tally.quarter_peak, size)


@kernel
def note_sample(meter: Record, plant: Record) -> bool:
    """False if the state has diverged."""
    tally, size = meter.tally, magnitude(plant.x, plant.n)
    if not size <= meter.divergence:
        tally.diverged = 1
        return False
    tally.cost += size * size * meter.period
    if meter.gauge.function:
        tally.peak_state, meter.curious = max(tally.peak_state, size), True
        call(meter.gauge, meter, 1)
        return True
    _judge(meter, size)
    meter.notable = tally.peak_state if size > meter.tolerance else min(tally.peak_state, meter.tolerance)
    if tally.steps >= min(meter.residual_step, meter.quarter_step):
        tally.sampled_residual = max(tally.sampled_residual, size)
        meter.notable = min(meter.notable, tally.quarter_peak if tally.steps >= meter.quarter_step else tally.residual)
    meter.free_reach, meter.curious = meter.spread[0] * size + meter.spread[2], False
    return True


@kernel
def next_pause_ns(meter: Record, now_ns: int) -> int:
    """Where the plant must next pause for the meter. Call it before each flow."""
    meter.curious |= not meter.free_reach + meter.spread[1] * meter.input_size <= meter.notable
    if meter.curious and meter.look_ns:
        return int(min(meter.next_row_ns, (now_ns // meter.look_ns + 1) * meter.look_ns))
    return int(meter.next_row_ns)


@kernel
def note_between_samples(meter: Record, plant: Record) -> None:
    size = min(magnitude(plant.x, plant.n), meter.divergence)
    if not meter.gauge.function:
        _judge(meter, size)
    elif size < meter.divergence:
        meter.tally.peak_state = max(meter.tally.peak_state, size)
        call(meter.gauge, meter, 0)


@kernel
def note_row(meter: Record, plant: Record) -> None:
    """The plant is at `next_row_ns`, under the input that is in force just after it."""
    address = claim_row(meter.rows, meter.next_row)
    if address:
        row = pointer(address, np.float64)
        for i in range(plant.n):
            row[i] = plant.x[i]
        for j in range(plant.m):
            row[plant.n + j] = plant.u[j]
    meter.next_row += 1
    meter.next_row_ns += meter.row_ns


@kernel
def note_flow(meter: Record, span_ns: int) -> None:
    meter.tally.cost += meter.input_size * meter.input_size * (span_ns * 1e-9)


@kernel
def change_of_input(meter: Record, plant: Record, wanted: Array) -> float:
    for j in range(plant.m):
        meter.change[j] = wanted[j] - plant.u[j]
    return magnitude(meter.change, plant.m)


@kernel
def note_switch(meter: Record, plant: Record, change: float) -> None:
    tally = meter.tally
    meter.input_size = magnitude(plant.u, plant.m)
    tally.peak_input = max(tally.peak_input, meter.input_size)
    if tally.steps >= meter.quarter_step:
        tally.variation += change
        tally.input_swing = max(tally.input_swing, change / 2)


@kernel
def note_input(meter: Record, now_ns: int, sampled_ns: int) -> None:
    """An input from that sample replaces the one in force, which counts as from time zero at first."""
    tally = meter.tally
    if tally.inputs == 0:
        tally.first_input = now_ns
    tally.inputs += 1
    tally.loop_latency_sum += now_ns - sampled_ns
    tally.loop_latency_max = max(tally.loop_latency_max, now_ns - sampled_ns)
    tally.age_max, tally.input_sampled = max(tally.age_max, now_ns - tally.input_sampled), sampled_ns
