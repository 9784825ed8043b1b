"""No quantizer: the state as big-endian doubles."""

from netquant.core.compiled import method
from netquant.core.packing import read_floats, write_floats
from netquant.core.records import STATELESS
from netquant.core.types import Record
from netquant.core.workshop import Workshop
from netquant.parts.quantizers.base import CODER, Code, Methods, Reach, StateQuantizer
from netquant.parts.quantizers.evidence import ABOUT, EVIDENCE, state_row


class ExactCode(Code):
    tag = "none"

    def methods(self, shop: Workshop, coder: Record) -> Methods:
        state = shop.record(STATELESS)
        return Methods(shop.handler(_encode, state), shop.handler(_decode, state), describe=(_describe, state))


class Exact(StateQuantizer):
    """64 bits for each state."""

    specs = (ExactCode,)
    provable = True
    is_exact = True
    bits_are_free = False

    def payload_bits(self, n: int, m: int) -> int:
        return 64 * n

    def code(self, reach: Reach) -> Code:
        return ExactCode(states=len(reach.extent), bits=64 * len(reach.extent))


@method(STATELESS, CODER)
def _encode(_state: Record, coder: Record, _argument: int) -> int:
    write_floats(coder.value, coder.n, coder.index)
    return 1


@method(STATELESS, CODER)
def _decode(_state: Record, coder: Record, _argument: int) -> int:
    return int(read_floats(coder.index, coder.n, coder.value))


@method(STATELESS, EVIDENCE)
def _describe(_state: Record, evidence: Record, _argument: int) -> int:
    for i in range(evidence.n):
        state_row(evidence, i, evidence.value[i], 0.0, ABOUT)
    return 0
