"""The metrics watch the true state and input. They record the trajectory, and tally what the results are made from.

The peak of |x| may fall between samples. So x is also checked at each change of input and on a grid, but only in a
period in which a bound on |x| shows that a tally could change. results/settling.py judges settling from the tallies.
"""

from typing import Literal

import numpy as np
from pydantic import Field

from netquant.core.logs import METRICS_TALLY
from netquant.core.specs import Spec
from netquant.core.types import NS, Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel
from netquant.jit.records import HANDLER, call, copy, fill, layout, pointer
from netquant.numerics.vectors import magnitude
from netquant.sim.recording import ROWS, Recording, claim_row

METRICS = layout(
    tally=METRICS_TALLY,
    rows=ROWS,
    tracking=HANDLER,  # if there is one, it tallies its own error in place of |x|
    row_ns="i8",
    next_row="i8",
    next_row_ns="i8",
    grid_ns="i8",
    state_gain="f8",  # this and the next two are a, b and c of `MetricsSpec.spread`
    input_gain="f8",
    disturbance_bound="f8",
    unforced_bound="f8",  # the bound on |x| in this period if u = 0
    threshold="f8",  # a larger |x| would change a tally
    watching="?",  # x is checked between samples for the rest of this period
    period="f8",
    tolerance="f8",
    divergence="f8",
    quarter_step="i8",
    residual_step="i8",
    span_step="i8",
    input_norm="f8",  # the present |u|
)

Waveform = Literal["sine", "offset sine", "other"]


class Recurrence(Spec):
    """A recurrence is something periodic in a loop. The size of the error that it causes repeats after `span_ns`."""

    span_ns: int
    waveform: Waveform
    name: str  # describes one span, as in "half a cycle of the disturbance"


class MetricsSpec(Spec):
    """This spec holds the tallies' thresholds and windows, and says which rows of the trajectory to record."""

    tolerance: float  # on the error, for settling
    divergence: float  # a larger |x| ends the run
    quarter_step: int  # the first step of the run's last quarter
    row_ns: int  # the time between rows of the trajectory
    look_ns: int  # the spacing of the grid between samples; 0 if x moves straight enough to need none
    spread: tuple[float, float, float]  # (a, b, c): within a period, |x| ≤ a |x at its start| + b max |u| + c
    recording: Recording
    # The rest is for results/settling.py. With tracking metrics, the steps count from the start of their window.
    recurrences: list[Recurrence] = Field(default_factory=list)
    residual_step: int | None = None  # the residual counts from here on, if that is before the last quarter
    span_step: int = 0  # the first step of the last span; `earlier_outside` is `last_outside` as it stood then

    def configure(self, arena: Arena, record: Record, width: int, period_ns: int) -> Array:
        """Fill a METRICS record, and return the array that the trajectory's rows are written to."""
        a, b, c = self.spread
        residual_step = self.quarter_step if self.residual_step is None else self.residual_step
        fill(record, tolerance=self.tolerance, divergence=self.divergence, period=period_ns / NS)
        fill(record, quarter_step=self.quarter_step, residual_step=residual_step, span_step=self.span_step)
        fill(record, row_ns=self.row_ns, grid_ns=self.look_ns, state_gain=a, input_gain=b, disturbance_bound=c)
        fill(record["tally"], last_outside=-1, earlier_outside=-1)
        return self.recording.configure(arena, record["rows"], width)


@kernel
def tally_error(metrics: Record, error: float, step: int, in_last_quarter: bool, at_sample: bool) -> bool:
    """Tally the size of the error at some instant of this step. Return whether it counts towards the residual."""
    tally = metrics.tally
    if error > metrics.tolerance:
        tally.last_outside = max(tally.last_outside, step)
        if step < metrics.span_step:
            tally.earlier_outside = max(tally.earlier_outside, step)
    if in_last_quarter:
        tally.quarter_peak = max(tally.quarter_peak, error)
    elif step < metrics.residual_step:
        return False
    tally.residual = max(tally.residual, error)
    if at_sample:
        tally.sampled_residual = max(tally.sampled_residual, error)
    return True


@kernel
def note_sample(metrics: Record, plant: Record) -> bool:
    """Tally the state at a sample, and set the bounds for the period that follows. Return False if it has diverged."""
    tally, norm = metrics.tally, magnitude(plant.x, plant.n)
    if not norm <= metrics.divergence:  # This also catches NaN.
        tally.diverged = 1
        return False
    tally.cost += norm * norm * metrics.period
    tally.peak_state = max(tally.peak_state, norm)
    if metrics.tracking.function:
        metrics.watching = True  # The bound on |x| says nothing about a tracking error.
        call(metrics.tracking, metrics, 1)
        return True
    threshold = tally.peak_state if norm > metrics.tolerance else min(tally.peak_state, metrics.tolerance)
    in_last_quarter = tally.steps >= metrics.quarter_step
    if tally_error(metrics, norm, tally.steps, in_last_quarter, True):
        threshold = min(threshold, tally.quarter_peak if in_last_quarter else tally.residual)
    metrics.threshold, metrics.watching = threshold, False
    metrics.unforced_bound = metrics.state_gain * norm + metrics.disturbance_bound
    return True


@kernel
def note_between(metrics: Record, plant: Record) -> None:
    """Tally the state at an instant between two samples. Only a sample can end the run as diverged."""
    tally, norm = metrics.tally, min(magnitude(plant.x, plant.n), metrics.divergence)
    if not metrics.tracking.function:
        tally.peak_state = max(tally.peak_state, norm)
        tally_error(metrics, norm, tally.steps, tally.steps >= metrics.quarter_step, False)
    elif norm < metrics.divergence:
        tally.peak_state = max(tally.peak_state, norm)
        call(metrics.tracking, metrics, 0)


@kernel
def start_flow(metrics: Record, plant: Record, inputs: Array, count: int, end_ns: int) -> int:
    """Return how far the plant may flow towards `end_ns` before the metrics need its state, and tally the input's cost.

    A row that is due now is recorded here, so that it has the input that is in force just after its time. It holds x
    and the first `count` numbers in `inputs`.
    """
    if plant.now == metrics.next_row_ns:
        _record_row(metrics, plant, inputs, count)
    metrics.watching |= not metrics.unforced_bound + metrics.input_gain * metrics.input_norm <= metrics.threshold
    end_ns = min(end_ns, metrics.next_row_ns)
    if metrics.watching and metrics.grid_ns:
        end_ns = min(end_ns, (plant.now // metrics.grid_ns + 1) * metrics.grid_ns)
    plant.watched = metrics.watching or end_ns == metrics.next_row_ns
    metrics.tally.cost += metrics.input_norm * metrics.input_norm * ((end_ns - plant.now) * 1e-9)
    return end_ns


@kernel
def _record_row(metrics: Record, plant: Record, inputs: Array, count: int) -> None:
    address = claim_row(metrics.rows, metrics.next_row)
    if address:
        copy(plant.x, plant.n, pointer(address, np.float64))
        copy(inputs, count, pointer(address + 8 * plant.n, np.float64))
    metrics.next_row += 1
    metrics.next_row_ns += metrics.row_ns


@kernel
def note_ramp(metrics: Record, u: Array, rate: Array, m: int, span_ns: int) -> None:
    """Add to the input's cost what `start_flow` leaves out if the input is u + rate t over this span."""
    span = span_ns * 1e-9
    for j in range(m):
        metrics.tally.cost += rate[j] * span * span * (u[j] + rate[j] * span / 3)


@kernel
def note_switch(metrics: Record, u: Array, m: int, jump: float) -> None:
    """Tally the actuator's new output, which differs from the one before by `jump` in norm."""
    tally = metrics.tally
    metrics.input_norm = magnitude(u, m)
    tally.peak_input = max(tally.peak_input, metrics.input_norm)
    if tally.steps >= metrics.quarter_step:
        tally.variation += jump
        tally.input_swing = max(tally.input_swing, jump / 2)


@kernel
def note_arrival(tally: Record, now_ns: int, sampled_ns: int) -> None:
    """Tally the latency of an input that comes from the sample at `sampled_ns`, and the age of the one it replaces.

    The input that is in force before the first arrival counts as from time zero.
    """
    if tally.inputs == 0:
        tally.first_input = now_ns
    tally.inputs += 1
    tally.loop_latency_sum += now_ns - sampled_ns
    tally.loop_latency_max = max(tally.loop_latency_max, now_ns - sampled_ns)
    tally.age_max = max(tally.age_max, now_ns - tally.input_sampled)
    tally.input_sampled = sampled_ns
