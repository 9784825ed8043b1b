"""The meter: it watches the true state and input, and keeps the trajectory and the figures of merit."""

import numpy as np

from netquant.core.compiled import kernel
from netquant.core.logs import METER_TALLY
from netquant.core.records import VECTOR, fill, layout, pointer
from netquant.core.specs import Spec
from netquant.core.types import NS, Array, Record
from netquant.core.vectors import magnitude
from netquant.core.workshop import Workshop
from netquant.loop.recording import ROWS, Recording, claim_row

METER = layout(
    tally=METER_TALLY,
    rows=ROWS,
    row_ns="i8",
    next_row="i8",
    next_stop_ns="i8",  # the plant must pause here for the meter
    period="f8",
    tolerance="f8",
    divergence="f8",
    quarter_step="i8",
    input_size="f8",
    change=VECTOR,
)


class MeterSpec(Spec):
    tolerance: float
    divergence: float
    quarter_step: int  # the first of the last quarter
    row_ns: int
    recording: Recording

    def configure(self, shop: Workshop, record: Record, width: int, period_ns: int) -> Array:
        """Returns the rows: x, then u."""
        fill(record, tolerance=self.tolerance, divergence=self.divergence, quarter_step=self.quarter_step)
        fill(record, row_ns=self.row_ns, period=period_ns / NS)
        record["tally"]["last_outside"] = -1
        return self.recording.configure(shop, record["rows"], width)


@kernel
def note_sample(meter: Record, plant: Record) -> bool:
    """False if the state has diverged."""
    tally, size = meter.tally, magnitude(plant.x, plant.n)
    if not size <= meter.divergence:
        tally.diverged = 1
        return False
    tally.peak_state = max(tally.peak_state, size)
    tally.cost += size * size * meter.period
    if size > meter.tolerance:
        tally.last_outside = tally.steps
    if tally.steps >= meter.quarter_step:
        tally.residual = max(tally.residual, size)
    return True


@kernel
def note_stop(meter: Record, plant: Record) -> None:
    """The plant is at `next_stop_ns`, under the input that is in force just after it."""
    address = claim_row(meter.rows, meter.next_row)
    if address:
        row = pointer(address, np.float64)
        for i in range(plant.n):
            row[i] = plant.x[i]
        for j in range(plant.m):
            row[plant.n + j] = plant.u[j]
    meter.next_row += 1
    meter.next_stop_ns += meter.row_ns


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


@kernel
def note_latency(meter: Record, latency_ns: int) -> None:
    tally = meter.tally
    tally.inputs += 1
    tally.loop_latency_sum += latency_ns
    tally.loop_latency_max = max(tally.loop_latency_max, latency_ns)
