"""The family that sends a direction: project onto the sphere, and name a seed of a codebook.

With a boundary layer, inside V < epsilon the length of d(-ln epsilon) x follows as the last digit of the
index, on a logarithmic scale from 1 downwards.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from netquant.core.size_limits import MAX_MAGNITUDE_BITS
from netquant.core.specs import Matrix
from netquant.core.types import Array, Json, Record, byte_count
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, HANDLER, MATRIX, PAYLOAD, call, copy, layout, pointer
from netquant.numerics.bit_packing import pop_digit, push_digit, read_integer
from netquant.numerics.homogeneity import NORM, Norm, project, project_within, pull_back
from netquant.numerics.vectors import magnitude, multiply
from netquant.parts.quantizers.base import CODER, Code, Codebook, Methods, Quantizer, SphereFit, against_count
from netquant.parts.quantizers.measurement_model import ABOUT, MEASUREMENT_MODEL, expected_norm, rows_around
from netquant.parts.quantizers.tuned import TunedParameter, bit_count
from netquant.readers.values import Whole

_MOST_TABULATED_BITS = 12
_COARSEST_TUNED_DELTA, _USUAL_TUNED_DELTA = 0.9, 0.3
_UNSENT_LENGTH = 0.3  # in ln V: how much larger than expected V is taken to be, and how uncertain that is

_STATE = layout(
    encode_seed=HANDLER,
    decode_seed=HANDLER,
    layer="f8",
    delta="f8",
    widest="f8",  # the V that an estimator expected at first
    lengths=ADDRESS,
    length_count="i8",
    has_origin="?",  # the index `count` is spare, and names the origin
    table=ADDRESS,  # for each index, 1 and its value once it has been decoded; 0 if there are too many
    count=PAYLOAD,
    norm=NORM,
    unwhiten=MATRIX,
)


def layer_lengths(magnitude_bits: int) -> Array:
    """More bits make the scale both finer and deeper."""
    ratio = 2.0 ** -(2.0 ** (1 - magnitude_bits / 2))
    return np.asarray(ratio ** np.arange(2**magnitude_bits))


class DirectionCode(Code):
    book: Codebook
    magnitude_bits: int
    boundary_layer: float
    norm: Norm
    unwhiten: Matrix  # P^(-1/2)

    def to_wire(self) -> Json:
        table = super().to_wire()
        return dict(table.pop("book")) | table

    @property
    def sphere_codebook(self) -> Codebook:
        return self.book

    def settings(self) -> Json:
        return {"bits": self.bits - self.magnitude_bits, "magnitude_bits": self.magnitude_bits}

    def methods(self, arena: Arena, coder: Record) -> Methods:
        n, size, lengths = self.states, byte_count(self.bits), layer_lengths(self.magnitude_bits)
        indices, seeds = self.book.count(n, size) * len(lengths), self.book.methods(arena, n, size)
        state = arena.record(
            _STATE,
            encode_seed=seeds.encode,
            decode_seed=seeds.decode,
            layer=self.boundary_layer,
            delta=self.book.delta,
            lengths=arena.keep(lengths),
            length_count=len(lengths),
            has_origin=indices < 2**self.bits,
            table=arena.keep(np.zeros((indices, 1 + n))) if self.bits <= _MOST_TABULATED_BITS else 0,
            count=self.count_bytes(indices),
            unwhiten=self.unwhiten,
        )
        self.norm.configure(state["norm"])
        return Methods(arena.handler(_encode, state), arena.handler(_decode, state), describe=(_describe, state))


class DirectionQuantizer(Quantizer):
    magnitude_bits: Annotated[Whole, Field(ge=0, le=MAX_MAGNITUDE_BITS)] = 0

    sends_direction = True
    length_key = "magnitude_bits"

    def code(self, fit: SphereFit) -> Code:
        n = len(fit.unwhiten)
        book = self.codebook(n, fit.bits)
        assert book is not None
        return DirectionCode(
            states=n,
            bits=fit.bits + self.magnitude_bits,
            book=book,
            magnitude_bits=self.magnitude_bits,
            boundary_layer=fit.boundary_layer,
            norm=fit.norm,
            unwhiten=fit.unwhiten,
        )

    @classmethod
    def tuned_parameters(cls, n: int, off_centre: bool) -> dict[str, TunedParameter]:
        parameters = {}
        if n > 1:
            least = cls.least_bits(n, lambda delta: delta <= _COARSEST_TUNED_DELTA) or 1
            usual = cls.least_bits(n, lambda delta: delta <= _USUAL_TUNED_DELTA) or 1
            parameters["bits"] = bit_count(usual, max(0.4 * n, 1.0), least, 12 * n)
        return parameters | {"magnitude_bits": bit_count(4, 0.8, 1, MAX_MAGNITUDE_BITS)}


@kernel
def _length_digit(state: Record, homogeneous_norm: float) -> int:
    """Inside the layer this also turns `norm.unit` to the direction that is to be sent."""
    if homogeneous_norm >= state.layer:
        return 0
    steps_down = math.log(project_within(state.norm, state.layer)) / math.log(pointer(state.lengths, np.float64)[1])
    return int(min(steps_down + 0.5, state.length_count - 1))


@method(_STATE, CODER)
def _encode(state: Record, coder: Record, _argument: int) -> int:
    homogeneous_norm, length = project(state.norm, coder.value), state.length_count - 1
    if homogeneous_norm > 0.0 and abs(state.norm.unit[0]) < 2.0:
        length = _length_digit(state, homogeneous_norm)
        copy(state.norm.unit, coder.n, coder.value)
        call(state.encode_seed, coder, 0)
    elif state.has_origin:  # the origin, or beyond floating point; without an index, the shortest first seed
        copy(state.count, coder.size, coder.index)
        return 1
    if state.length_count > 1:
        push_digit(coder.index, coder.size, state.length_count, length)
    return 1


@method(_STATE, CODER)
def _decode(state: Record, coder: Record, _argument: int) -> int:
    n, place = coder.n, against_count(coder, state.count)
    if place >= 0:
        for i in range(n):
            coder.value[i] = 0.0
        return int(place == 0 and state.has_origin)
    row = pointer(state.table + 8 * (1 + n) * read_integer(coder.index, 0, min(coder.size, 2)), np.float64)
    if state.table and row[0]:
        for i in range(n):
            coder.value[i] = row[1 + i]
        return 1
    length = pointer(state.lengths, np.float64)[pop_digit(coder.index, coder.size, state.length_count)]
    call(state.decode_seed, coder, 0)
    multiply(state.unwhiten, coder.value, n, n, state.norm.unit)
    for i in range(n):
        coder.value[i] = state.norm.unit[i] * length
    if state.table:
        row[0] = 1.0
        for i in range(n):
            row[1 + i] = coder.value[i]
    return 1


@method(_STATE, MEASUREMENT_MODEL)
def _describe(state: Record, measurement: Record, _argument: int) -> int:
    """x lies near the seed's orbit under the dilation. How far along it is known only inside the layer.

    Elsewhere the guess leans outwards: from directions alone an estimate tends to shrink, and its input with it.
    """
    n, norm, radius = measurement.n, state.norm, max(expected_norm(measurement, state.norm), state.layer)
    if state.widest == 0.0:
        state.widest = radius
    radius = min(radius, state.widest)
    multiply(norm.basis, measurement.value, n, n, norm.z)
    multiply(norm.whiten, norm.z, n, n, norm.unit)
    size, lengths = magnitude(norm.unit, n), pointer(state.lengths, np.float64)
    inside = state.length_count > 1 and size < math.sqrt(lengths[1])
    for i in range(n):
        norm.z[i] *= 1.0 if inside else norm.weight[i]
    multiply(norm.whiten, norm.z, n, n, norm.tangent)
    speed = magnitude(norm.tangent, n)
    for i in range(n):
        norm.tangent[i] = norm.tangent[i] / speed if speed > 0.0 else 1.0 * (i == 0)
    rows_around(measurement, norm.tangent)
    multiply(measurement.weights, norm.unit, n, n, measurement.level)
    along = (speed * _UNSENT_LENGTH) ** 2
    if not inside:
        measurement.level[n - 1] += speed * _UNSENT_LENGTH
    if inside:
        radius, along = state.layer, (size * math.log(lengths[1])) ** 2 / 12.0 + lengths[state.length_count - 1] ** 2
    for i in range(n):
        measurement.variance[i] = along if i == n - 1 else (size * state.delta) ** 2 / (n - 1)
        measurement.side[i] = ABOUT
        pull_back(norm, radius, measurement.weights[i])
    return 0
