"""A schedule sends one measured value at each sample, through that value's own coder. The receiver holds the others.

Round robin takes the values in turn, so the receiver must work out the sample's number to know which one it has.
Try-once-discard takes the one that has moved most since it was last sent, and adds its number to the index as a
last digit.
"""

from typing import Annotated

import numpy as np

from netquant.core.size_limits import MAX_STATES
from netquant.core.specs import Matrix
from netquant.core.types import Array, Json, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import VECTOR, call, copy, layout, locate, record_at
from netquant.numerics.bit_packing import clear, pop_digit, push_digit
from netquant.parts.kinds import reader
from netquant.parts.quantizers import read_code
from netquant.parts.quantizers.base import CODER, Code, Quantizer, SignalRange, bind
from netquant.parts.quantizers.measurement_model import MEASUREMENT_MODEL

_SCHEDULE = layout(
    round_robin="?",
    radix="i8",  # The radix of the digit that names the value, which is 1 if there is no such digit.
    chosen="i8",
    coders=("i8", (MAX_STATES,)),
    weights=VECTOR,
    sent=VECTOR,  # Each value as it was measured when it was last sent.
    held=VECTOR,  # Each value as it was last decoded.
)


def number_bits(schedule: str, values: int) -> int:
    """Return the bits with which a schedule names one of so many values."""
    return (values - 1).bit_length() if schedule == "try-once-discard" else 0


class ScheduledCode(Code):
    """A schedule, with a code for each value."""

    tag = "schedule"

    schedule: str
    codes: list[Annotated[Code, reader(read_code)]]
    weights: Matrix  # Try-once-discard multiplies how far each value has moved by these.

    @property
    def needs_sample(self) -> bool:
        return self.schedule == "round-robin" and self.states > 1

    @property
    def abilities(self) -> list[str]:
        return ["schedule"]

    def settings(self) -> Json:
        tables = [code.settings() for code in self.codes]
        vector_keys = [key for key, value in tables[0].items() if isinstance(value, np.ndarray)]
        return tables[0] | {key: np.concatenate([table[key] for table in tables]) for key in vector_keys}

    def largest_value(self) -> Array | None:
        sizes = [code.largest_value() for code in self.codes]
        return None if sizes[0] is None else np.array(sizes).ravel()

    def attach(self, arena: Arena, coder: Record) -> None:
        schedule = arena.record(
            _SCHEDULE,
            round_robin=self.schedule == "round-robin",
            radix=2 ** number_bits(self.schedule, self.states),
            coders=[locate(code.build(arena, bool(coder["describing"]))) for code in self.codes],
            weights=self.weights,
        )
        bind(arena, coder, schedule, _encode, _decode, _describe)
        coder["adapt"] = arena.handler(_adapt, schedule)


# A field of this type holds any code, or reads one from the wire.
AnyCode = Annotated[Code, reader(lambda table: read_code(table, ScheduledCode))]


def scheduled_code(schedule: str, quantizer: Quantizer, signal: SignalRange, weights: Array) -> ScheduledCode:
    """Fit the quantizer to each value alone, and return those codes under the schedule."""
    n = len(weights)

    def code_for_value(i: int, shared_keys: Json) -> Code:
        keys = {key: value[[i]] for key, value in quantizer if isinstance(value, np.ndarray)}
        alone = signal._replace(extent=signal.extent[[i]], finest=signal.finest[[i]], units=signal.units[[i]])
        return quantizer.model_copy(update=keys | shared_keys).code(alone)

    # A key that is one number in a scenario must be the same for every value, so each takes the least of its defaults.
    tables = [code_for_value(i, {}).settings() for i in range(n)]
    shared = {key: min(table[key] for table in tables) for key in tables[0] if isinstance(tables[0][key], float)}
    codes = [code_for_value(i, shared) for i in range(n)]
    bits = codes[0].bits + number_bits(schedule, n)
    return ScheduledCode(states=n, bits=bits, schedule=schedule, codes=codes, weights=weights)


@kernel
def _most_moved(schedule: Record, coder: Record) -> int:
    chosen, farthest = 0, -1.0
    for i in range(coder.n):
        moved = abs(coder.value[i] - schedule.sent[i]) * schedule.weights[i]
        if moved > farthest:
            chosen, farthest = i, moved
    return chosen


@method(_SCHEDULE, CODER)
def _encode(schedule: Record, coder: Record, sample: int) -> int:
    chosen = sample % coder.n if schedule.round_robin else _most_moved(schedule, coder)
    schedule.chosen = chosen
    inner = record_at(schedule.coders[chosen], CODER)
    inner.value[0] = schedule.sent[chosen] = coder.value[chosen]
    clear(inner.index, inner.size)
    call(inner.encode, inner, sample)
    coder.range_used = inner.range_used
    for i in range(inner.size):
        coder.index[coder.size - inner.size + i] = inner.index[i]
    push_digit(coder.index, coder.size, schedule.radix, chosen % schedule.radix)
    # A long run decodes only some samples for its record, so the held values are kept up to date here.
    call(inner.decode, inner, sample)
    schedule.held[chosen] = inner.value[0]
    return 1


@method(_SCHEDULE, CODER)
def _decode(schedule: Record, coder: Record, sample: int) -> int:
    chosen = sample % coder.n if schedule.round_robin else pop_digit(coder.index, coder.size, schedule.radix)
    if chosen >= coder.n:
        return 0
    inner = record_at(schedule.coders[chosen], CODER)
    for i in range(inner.size):
        inner.index[i] = coder.index[coder.size - inner.size + i]
    if not call(inner.decode, inner, sample):
        return 0
    schedule.chosen = chosen
    schedule.held[chosen] = inner.value[0]
    copy(schedule.held, coder.n, coder.value)
    return 1


@method(_SCHEDULE, CODER)
def _adapt(schedule: Record, _coder: Record, _argument: int) -> int:
    inner = record_at(schedule.coders[schedule.chosen], CODER)
    if inner.adapt.function:
        call(inner.adapt, inner, 0)
    return 0


@method(_SCHEDULE, MEASUREMENT_MODEL)
def _describe(schedule: Record, measurement: Record, _argument: int) -> int:
    """Describe only the value that was just sent. Its coder sees it as a state with one entry."""
    n, chosen = measurement.n, schedule.chosen
    measurement.n = 1
    measurement.value[0] = measurement.value[chosen]
    measurement.prior[0] = measurement.prior[chosen]
    measurement.spread[0] = measurement.spread[chosen]
    call(record_at(schedule.coders[chosen], CODER).describe, measurement, 0)
    measurement.n = n
    weight = measurement.weights[0, 0]
    for j in range(n):
        measurement.weights[0, j] = weight if j == chosen else 0.0
    return 0
