"""What a quantizer is.

A `Quantizer` is what the scenario asks for, and a `Code` is that with every number chosen. Each end of the
link builds its own coder from the code. The methods get the coder as their port, and the sample's number, which at
the receiver is only what it has worked out from the arrival time and the counted bits:

- `encode` turns `value` into `index`, which starts as zero. A kind that has a range also sets `clipped`;
- `decode` turns `index` into `value`, and may use the index up. It answers 0 if the index names nothing;
- `adapt`, if there is one, ends each packet at both ends.

For an estimator, `describe` says how good the decoded value is; see `measurement`.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field

from netquant.core.size_limits import MAX_BITS, MAX_MAGNITUDE_BITS
from netquant.core.specs import Spec
from netquant.core.types import Array, Json, Record, byte_count
from netquant.jit.arena import Arena
from netquant.jit.kernels import Method, kernel
from netquant.jit.records import HANDLER, NO_HANDLER, PAYLOAD, STATELESS, VECTOR, Handler, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.bit_packing import as_bytes, compare
from netquant.numerics.homogeneity import Norm
from netquant.parts.kinds import Kind, Site
from netquant.parts.quantizers.measurement_model import describe_roughly
from netquant.readers.values import Whole

_DEFAULT_BITS_PER_STATE = 6
_REFINING_BITS = 6  # for each value, which makes a cell 64 times smaller

CODER = layout(
    encode=HANDLER,
    decode=HANDLER,
    adapt=HANDLER,
    describe=HANDLER,
    describing="?",
    clipped="?",  # the value that was last encoded lay beyond the range
    n=SIZE,
    width=SIZE,  # of a decoded value
    size=SIZE,  # bytes in an index
    value=VECTOR,
    index=PAYLOAD,
)


class Methods(NamedTuple):
    encode: Handler
    decode: Handler
    adapt: Handler = NO_HANDLER
    describe: tuple[Method, Record] | None = None  # with its state; it is compiled only if it is needed


class Code(Spec):
    tag_key: ClassVar[str] = "scheme"
    repeatable: ClassVar[bool] = True  # the encoder may decode too, for the record, without changing the run

    states: int
    bits: int  # the whole payload

    @property
    def width(self) -> int:
        return self.states

    @property
    def needs_sample(self) -> bool:
        """Whether the meaning of an index depends on the number of its sample."""
        return False

    @property
    def abilities(self) -> list[str]:
        """What a controller must know beyond protocol version 1 to decode it."""
        return []

    @abstractmethod
    def methods(self, arena: Arena, coder: Record) -> Methods: ...

    def build(self, arena: Arena, describing: bool = False) -> Record:
        coder = arena.record(CODER, n=self.states, width=self.width, size=byte_count(self.bits), describing=describing)
        coder["encode"], coder["decode"], coder["adapt"], describe = self.methods(arena, coder)
        if describing:
            coder["describe"] = arena.handler(*describe or (describe_roughly, arena.record(STATELESS)))
        return coder

    def at(self, site: Site) -> Self:
        """For one run. A design does not know the seed."""
        return self

    def settings(self) -> Json:
        """The keys of the quantizer that bring this code back."""
        return {"bits": self.bits}

    def largest_value(self) -> Array | None:
        """How large each entry of a decoded state can be, if that is bounded."""
        return None

    def count_bytes(self, indices: int) -> Array:
        """The number of valid indices, for `against_count`."""
        size = byte_count(self.bits)
        return as_bytes(indices % 256**size, size)


@kernel
def against_count(coder: Record, count: Array) -> int:
    """The sign of index - count. A count of zero stands for one that fills all its bytes."""
    for i in range(coder.size):
        if count[i]:
            return compare(coder.index, coder.size, count)
    return -1


class Quantizer(Kind):
    """A kind derives from one of the three families, which a design treats differently."""

    bits: Annotated[Whole, Field(ge=1, le=MAX_BITS - MAX_MAGNITUDE_BITS)] | None = None

    provable: ClassVar[bool] = True  # a certificate covers its error
    is_exact: ClassVar[bool] = False
    is_static: ClassVar[bool] = True  # an index means the same whatever came before it
    bits_are_free: ClassVar[bool] = True  # a search may vary them

    def check(self) -> None:
        """Raises ValueError("key: problem; fix")."""

    def payload_bits(self, n: int, m: int) -> int | None:
        """None if the design is to choose them."""
        return self.bits

    def refined(self, settings: Json, n: int) -> Json:
        """Return the keys that make the code with these `settings`, for n values, much finer over the same range."""
        return {"bits": settings["bits"] + _REFINING_BITS * n} if self.bits_are_free else {}

    def widened(self, settings: Json, n: int, doublings: int) -> Json:
        """Return the keys that double its range so many times and leave it no coarser; none if it has no such range."""
        return {}


@dataclass(frozen=True)
class SignalRange:
    """What the ideal loop does, for a quantizer to fit its ranges to."""

    extent: Array  # how far each state goes
    finest: Array  # within what it must end
    slow_rate: float
    fast_rate: float
    period: float
    farthest: float  # how long x gets, from any direction at the length of x0
    tolerance: float
    units: Array | None = None  # the states' sizes against each other, if they differ; the lengths above are in them

    def of_value(self, i: int) -> Self:
        unit = 1.0 if self.units is None else self.units[i]
        alone = {"extent": self.extent[i : i + 1], "finest": self.finest[i : i + 1]}
        return replace(self, **alone, units=np.array([unit]))  # type: ignore[arg-type]


class StateQuantizer(Quantizer):
    """Sends an estimate of the state, for any law."""

    provable: ClassVar[bool] = False

    def bits_or_default(self, n: int) -> int:
        return self.bits or _DEFAULT_BITS_PER_STATE * n

    def for_value(self, i: int) -> Self:
        """With only this entry of each key that has one for each state."""
        return self.model_copy(update={key: own[i : i + 1] for key, own in self if isinstance(own, np.ndarray)})

    @abstractmethod
    def code(self, reach: SignalRange) -> Code: ...


class RelayQuantizer(Quantizer):
    """Sends which way each input is to push."""

    @abstractmethod
    def code(self, norm: Norm, switching: Array) -> Code:
        """`switching` is the gain on the round sphere."""
