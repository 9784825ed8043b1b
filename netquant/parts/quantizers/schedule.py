"""One measured value a sample, through a quantizer of its own. The receiver holds the others.

Round robin takes them in turn, so the sample's number says which it is, and the receiver must work that out.
Try-once-discard takes the one that has moved most since it was last sent, and its number follows the index as a
last digit.
"""

from typing import Annotated, Self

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
from netquant.parts.quantizers.base import CODER, Code, Methods, Quantizer, SignalRange
from netquant.parts.quantizers.measurement_model import MEASUREMENT_MODEL

_STATE = layout(
    by_turns="?",
    radix="i8",
    chosen="i8",
    coders=("i8", (MAX_STATES,)),
    weights=VECTOR,
    sent=VECTOR,  # as they were measured
    held=VECTOR,  # as they were decoded
)


def number_bits(schedule: str, values: int) -> int:
    return (values - 1).bit_length() if schedule == "try-once-discard" else 0


def _for_value(quantizer: Quantizer, i: int) -> Quantizer:
    """Return the quantizer with only entry i of each key that has one for each value."""
    entries = {key: value[i : i + 1] for key, value in quantizer if isinstance(value, np.ndarray)}
    return quantizer.model_copy(update=entries)


class ScheduledCode(Code):
    tag = "schedule"

    schedule: str
    codes: list[Annotated[Code, reader(read_code)]]
    weights: Matrix  # on how far each value has moved

    @classmethod
    def of(cls, schedule: str, quantizer: Quantizer, reach: SignalRange, weights: Array) -> Self:
        def each(own: Quantizer) -> list[Code]:
            return [_for_value(own, i).code(reach.of_value(i)) for i in range(len(weights))]

        # A key that is one number in a scenario must be the same for every value.
        tables = [code.settings() for code in each(quantizer)]
        shared = {key: min(table[key] for table in tables) for key, own in tables[0].items() if isinstance(own, float)}
        codes = each(quantizer.model_copy(update=shared))
        bits = codes[0].bits + number_bits(schedule, len(codes))
        return cls(states=len(codes), bits=bits, schedule=schedule, codes=codes, weights=weights)

    @property
    def needs_sample(self) -> bool:
        return self.schedule == "round-robin" and self.states > 1

    @property
    def abilities(self) -> list[str]:
        return ["schedule"]

    def settings(self) -> Json:
        tables = [code.settings() for code in self.codes]
        vectors = [key for key, value in tables[0].items() if isinstance(value, np.ndarray)]
        return tables[0] | {key: np.concatenate([table[key] for table in tables]) for key in vectors}

    def largest_value(self) -> Array | None:
        sizes = [size for code in self.codes if (size := code.largest_value()) is not None]
        return np.concatenate(sizes) if sizes else None

    def methods(self, arena: Arena, coder: Record) -> Methods:
        coders = [locate(code.build(arena, bool(coder["describing"]))) for code in self.codes]
        state = arena.record(_STATE, coders=coders, weights=self.weights, by_turns=self.schedule == "round-robin")
        state["radix"] = 2 ** number_bits(self.schedule, self.states)
        encode, decode, adapt = (arena.handler(one, state) for one in (_encode, _decode, _adapt))
        return Methods(encode, decode, adapt, (_describe, state))


@kernel
def _most_moved(state: Record, coder: Record) -> int:
    chosen, most = 0, -1.0
    for i in range(coder.n):
        moved = abs(coder.value[i] - state.sent[i]) * state.weights[i]
        if moved > most:
            chosen, most = i, moved
    return chosen


@method(_STATE, CODER)
def _encode(state: Record, coder: Record, sample: int) -> int:
    state.chosen = chosen = sample % coder.n if state.by_turns else _most_moved(state, coder)
    inner = record_at(state.coders[chosen], CODER)
    inner.value[0] = state.sent[chosen] = coder.value[chosen]
    clear(inner.index, inner.size)
    call(inner.encode, inner, sample)
    coder.clipped = inner.clipped
    for i in range(inner.size):
        coder.index[coder.size - inner.size + i] = inner.index[i]
    push_digit(coder.index, coder.size, state.radix, chosen % state.radix)
    call(inner.decode, inner, sample)  # for the record, which skips samples in a long run
    state.held[chosen] = inner.value[0]
    return 1


@method(_STATE, CODER)
def _decode(state: Record, coder: Record, sample: int) -> int:
    chosen = sample % coder.n if state.by_turns else pop_digit(coder.index, coder.size, state.radix)
    if chosen >= coder.n:
        return 0
    inner = record_at(state.coders[chosen], CODER)
    for i in range(inner.size):
        inner.index[i] = coder.index[coder.size - inner.size + i]
    if not call(inner.decode, inner, sample):
        return 0
    state.chosen, state.held[chosen] = chosen, inner.value[0]
    copy(state.held, coder.n, coder.value)
    return 1


@method(_STATE, CODER)
def _adapt(state: Record, _coder: Record, _argument: int) -> int:
    inner = record_at(state.coders[state.chosen], CODER)
    return call(inner.adapt, inner, 0) if inner.adapt.function else 0


@method(_STATE, MEASUREMENT_MODEL)
def _describe(state: Record, measurement: Record, _argument: int) -> int:
    """Only the value that was just sent is news."""
    n, chosen = measurement.n, state.chosen
    measurement.value[0], measurement.prior[0] = measurement.value[chosen], measurement.prior[chosen]
    measurement.spread[0], measurement.n = measurement.spread[chosen], 1
    call(record_at(state.coders[chosen], CODER).describe, measurement, 0)
    weight, measurement.n = measurement.weights[0, 0], n
    for j in range(n):
        measurement.weights[0, j] = weight * (j == chosen)
    return 0


AnyCode = Annotated[
    Code,
    reader(lambda table: ScheduledCode.from_wire(table) if table["scheme"] == ScheduledCode.tag else read_code(table)),
]
