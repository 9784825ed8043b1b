"""The kind "none", which sends the state unquantized, as big-endian doubles."""

from netquant.core.types import Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import STATELESS
from netquant.numerics.bit_packing import read_floats, write_floats
from netquant.parts.quantizers.base import CODER, Code, Quantizer, SignalRange, bind
from netquant.parts.quantizers.measurement_model import ABOUT, MEASUREMENT_MODEL, set_state_row


class ExactCode(Code):
    """A code whose index is the values themselves."""

    tag = "none"

    def attach(self, arena: Arena, coder: Record) -> None:
        bind(arena, coder, arena.record(STATELESS), _encode, _decode, _describe)


class Exact(Quantizer):
    """64 bits for each state."""

    specs = (ExactCode,)
    sends_state = True
    provable = True
    is_exact = True
    bits_can_vary = False

    def payload_bits(self, n: int, m: int) -> int:
        return 64 * n

    def code(self, signal: SignalRange) -> Code:
        n = len(signal.extent)
        return ExactCode(states=n, bits=64 * n)


@method(STATELESS, CODER)
def _encode(_state: Record, coder: Record, _sample: int) -> int:
    write_floats(coder.value, coder.n, coder.index)
    return 1


@method(STATELESS, CODER)
def _decode(_state: Record, coder: Record, _sample: int) -> int:
    return int(read_floats(coder.index, coder.n, coder.value))


@method(STATELESS, MEASUREMENT_MODEL)
def _describe(_state: Record, measurement: Record, _argument: int) -> int:
    for i in range(measurement.n):
        set_state_row(measurement, i, measurement.value[i], 0.0, ABOUT)
    return 0
