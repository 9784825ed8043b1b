"""One bit for each input: bit i, counted from the most significant, is 1 where (K pi)[i] < 0."""

from netquant.core.specs import Matrix
from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import MATRIX, copy, layout
from netquant.numerics.bit_packing import pop_digit, push_digit
from netquant.numerics.homogeneity import NORM, Norm, project, pull_back
from netquant.numerics.vectors import magnitude, multiply
from netquant.parts.quantizers.base import CODER, Code, Methods, Quantizer, SphereFit
from netquant.parts.quantizers.measurement_model import MEASUREMENT_MODEL, expected_norm

_BLUR = 0.4  # of the sphere's radius: wide, since the plane is a guess and successive signs repeat its error

_STATE = layout(relays="i8", norm=NORM, switching=MATRIX)


class SignCode(Code):
    tag = "sign"

    norm: Norm
    switching: Matrix

    @property
    def width(self) -> int:
        return self.bits

    def methods(self, arena: Arena, coder: Record) -> Methods:
        state = arena.record(_STATE, relays=self.bits, switching=self.switching)
        self.norm.configure(state["norm"])
        return Methods(arena.handler(_encode, state), arena.handler(_decode, state), describe=(_describe, state))


class Sign(Quantizer):
    """One bit for each input."""

    specs = (SignCode,)
    sends_signs = True
    bits_are_free = False

    def payload_bits(self, n: int, m: int) -> int:
        return m

    def code(self, fit: SphereFit) -> Code:
        m, n = fit.unit_gain.shape
        return SignCode(states=n, bits=m, norm=fit.norm, switching=fit.unit_gain)


@method(_STATE, CODER)
def _encode(state: Record, coder: Record, _argument: int) -> int:
    project(state.norm, coder.value)
    multiply(state.switching, state.norm.unit, coder.width, coder.n, coder.value)
    for i in range(coder.width):
        push_digit(coder.index, coder.size, 2, int(coder.value[i] < 0.0))
    return 1


@method(_STATE, CODER)
def _decode(_state: Record, coder: Record, _argument: int) -> int:
    for i in range(coder.width - 1, -1, -1):
        coder.value[i] = 1.0 - 2.0 * pop_digit(coder.index, coder.size, 2)
    return 1


@method(_STATE, MEASUREMENT_MODEL)
def _describe(state: Record, measurement: Record, _argument: int) -> int:
    """Each sign tells on which side of a surface x lies. It is taken as the plane that fits at the expected V."""
    radius, measurement.count = expected_norm(measurement, state.norm), min(state.relays, measurement.n)
    for i in range(measurement.count):
        copy(state.switching[i], measurement.n, measurement.weights[i])
        measurement.variance[i] = (_BLUR * magnitude(state.switching[i], measurement.n)) ** 2
        measurement.level[i], measurement.side[i] = 0.0, measurement.value[i]
        pull_back(state.norm, radius, measurement.weights[i])
    return 0
