"""No quantizer: the state as big-endian doubles."""

from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import STATELESS
from netquant.numerics.bit_packing import read_floats, write_floats
from netquant.parts.quantizers.base import CODER, Code, Methods, SignalRange, StateQuantizer
from netquant.parts.quantizers.measurement_model import ABOUT, MEASUREMENT_MODEL, state_row


class ExactCode(Code):
    tag = "none"

    def methods(self, arena: Arena, coder: Record) -> Methods:
        state = arena.record(STATELESS)
        return Methods(arena.handler(_encode, state), arena.handler(_decode, state), describe=(_describe, state))


class Exact(StateQuantizer):
    """64 bits for each state."""

    specs = (ExactCode,)
    provable = True
    is_exact = True
    bits_are_free = False

    def payload_bits(self, n: int, m: int) -> int:
        return 64 * n

    def code(self, reach: SignalRange) -> Code:
        return ExactCode(states=len(reach.extent), bits=64 * len(reach.extent))


@method(STATELESS, CODER)
def _encode(_state: Record, coder: Record, _argument: int) -> int:
    write_floats(coder.value, coder.n, coder.index)
    return 1


@method(STATELESS, CODER)
def _decode(_state: Record, coder: Record, _argument: int) -> int:
    return int(read_floats(coder.index, coder.n, coder.value))


@method(STATELESS, MEASUREMENT_MODEL)
def _describe(_state: Record, measurement: Record, _argument: int) -> int:
    for i in range(measurement.n):
        state_row(measurement, i, measurement.value[i], 0.0, ABOUT)
    return 0
