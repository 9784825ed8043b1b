"""The reference r = value * w[0] that the outputs are to follow: a step, a square wave or a sine.

w is a pair of signals. For a sine it is (sin, cos), and otherwise w[1] is zero. Both are zero before the start.
"""

import math
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import model_validator

from netquant.core.specs import Matrix, Spec
from netquant.core.types import NS, Array, Record, nanoseconds
from netquant.jit.kernels import kernel
from netquant.jit.records import fill, layout
from netquant.readers.section import KeyProblem, Section
from netquant.readers.values import Interval, Numbers, Positive, Seconds, Word

Waveform = Literal["step", "square", "sine"]
_STEP, _SQUARE, _SINE = range(3)  # in the order of `Waveform`

REFERENCE = layout(waveform="i8", start_ns="i8", half_ns="i8", omega="f8")


class Reference(Spec):
    """A reference, with an entry of `value` for each output."""

    waveform: Waveform
    value: Matrix
    start_ns: int
    omega: float  # in rad/s

    @property
    def half_ns(self) -> int:
        """The length of half a cycle."""
        return max(nanoseconds(math.pi / self.omega), 1)

    def configure(self, record: Record) -> None:
        """Fill a REFERENCE record."""
        waveform = get_args(Waveform).index(self.waveform)
        fill(record, waveform=waveform, start_ns=self.start_ns, half_ns=self.half_ns, omega=self.omega)

    def signals(self, times: Array | float) -> Array:
        """Return w, with a row for each time in seconds. The kernel `signals` does the same during a run."""
        since_ns = np.round(np.multiply(times, NS)) - self.start_ns
        if self.waveform == "sine":
            w = np.sin(self.omega * since_ns / NS), np.cos(self.omega * since_ns / NS)
        elif self.waveform == "square":
            w = 1.0 - 2.0 * (since_ns // self.half_ns % 2), np.zeros_like(since_ns)
        else:
            w = np.ones_like(since_ns), np.zeros_like(since_ns)
        has_started = since_ns >= 0
        return np.asarray(np.stack(w, axis=-1) * has_started[..., None])

    def at(self, time: float) -> Array:
        """Return r at a time in seconds."""
        return np.asarray(self.value * self.signals(time)[0])


class ReferenceTable(Section):
    """The table [reference]."""

    kind: Annotated[Waveform, Word] = "step"
    value: Numbers
    start: Seconds = 0.0
    period: Interval | None = None
    omega: Positive | None = None

    @model_validator(mode="after")
    def _check_frequency(self) -> Self:
        if self.period is not None and self.omega is not None:
            raise KeyProblem("omega", "the frequency is given twice; keep this, or period")
        if self.omega is not None and not 1e-8 <= self.omega <= 1e9:
            raise KeyProblem("omega", "it must be from 1e-8 to 1e9 rad/s")
        return self

    def spec(self) -> Reference:
        """Return the reference. Its frequency is 1 rad/s unless `omega` or `period` gives another."""
        omega = (self.omega or 1.0) if self.period is None else 2 * math.pi / self.period
        return Reference(waveform=self.kind, value=self.value, start_ns=nanoseconds(self.start), omega=omega)


@kernel
def signals(reference: Record, time_ns: int) -> tuple[float, float]:
    """Return w at this time."""
    since_ns = time_ns - reference.start_ns
    if since_ns < 0:
        return 0.0, 0.0
    if reference.waveform == _SINE:
        return math.sin(reference.omega * since_ns / NS), math.cos(reference.omega * since_ns / NS)
    if reference.waveform == _SQUARE and since_ns // reference.half_ns % 2:
        return -1.0, 0.0
    return 1.0, 0.0
