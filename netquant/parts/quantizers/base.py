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
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field

from netquant.core.size_limits import MAX_BITS, MAX_MAGNITUDE_BITS
from netquant.core.specs import Spec
from netquant.core.types import Array, Json, Record, byte_count
from netquant.jit.arena import Arena
from netquant.jit.kernels import Method, kernel
from netquant.jit.records import HANDLER, NO_HANDLER, PAYLOAD, STATELESS, VECTOR, Handler, fill, layout
from netquant.jit.sizes import SIZE
from netquant.numerics.bit_packing import as_bytes, compare
from netquant.numerics.homogeneity import Norm
from netquant.parts.kinds import Kind, Site
from netquant.parts.quantizers.measurement_model import describe_roughly
from netquant.parts.quantizers.tuned import SignalScale, TunedParameter
from netquant.readers.values import Whole

_DEFAULT_BITS_PER_STATE = 6
_MOST_BITS_PER_STATE = 41  # an angle has at most 2**40 cells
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


class Codebook(Spec):
    """Seeds on the round sphere, with none of its points farther than `delta` from one.

    Its methods work on a coder: one pushes the seed of the unit vector `value` onto `index`, and the other
    pops it.
    """

    tag_key = "scheme"

    delta: float

    @abstractmethod
    def count(self, n: int, size: int) -> int:
        """How many seeds there are, for an index of `size` bytes."""

    @abstractmethod
    def methods(self, arena: Arena, n: int, size: int) -> Methods: ...

    @property
    def angle_cells(self) -> int | None:
        """The cells in each polar angle, if they are the paper's. Otherwise a point goes to a seed near it."""
        return None

    def printed_delta(self, n: int) -> float | None:
        """The paper's own bound, if it has one for these seeds."""
        return None

    def seeds_in_order(self, n: int, bits: int) -> Array:
        """For a small codebook."""
        arena, size = Arena(), byte_count(bits)
        coder, decode = arena.record(CODER, n=n, size=size), self.methods(arena, n, size).decode
        seeds = np.empty((self.count(n, size), n))
        for index, seed in enumerate(seeds):
            fill(coder, index=as_bytes(index, size))
            arena.call(decode, coder, 0)
            seed[:] = coder["value"][:n]
        return seeds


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

    @property
    def sphere_codebook(self) -> Codebook | None:
        """The seeds on the homogeneous norm's unit sphere, if it sends a direction."""
        return None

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
    """A kind of quantizer. Code outside `parts` knows a kind only by these traits and methods."""

    bits: Annotated[Whole, Field(ge=1, le=MAX_BITS - MAX_MAGNITUDE_BITS)] | None = None

    # Each kind sends one of these three.
    sends_state: ClassVar[bool] = False  # The measured values, on which any law can act.
    sends_direction: ClassVar[bool] = False  # The state's projection onto the homogeneous norm's unit sphere.
    sends_signs: ClassVar[bool] = False  # Which way each input is to push, as a relay does.

    provable: ClassVar[bool] = True  # A certificate covers its error.
    is_exact: ClassVar[bool] = False  # It has no error.
    is_static: ClassVar[bool] = True  # An index means the same whatever came before it.
    bits_are_free: ClassVar[bool] = True  # A search may vary `bits`.
    length_key: ClassVar[str | None] = None  # The key that counts further bits, for the vector's length.
    keys_fitted_to_bits: ClassVar[tuple[str, ...]] = ()  # The design must choose these anew when `bits` changes.

    @classmethod
    def bit_keys(cls) -> list[str]:
        """Return the keys whose values add up to the payload's bits."""
        return ["bits"] if cls.length_key is None else ["bits", cls.length_key]

    @property
    def length_bits(self) -> int:
        """The bits that it spends on the vector's length, beyond `bits`."""
        return 0 if self.length_key is None else int(getattr(self, self.length_key))

    @property
    def has_boundary_layer(self) -> bool:
        """Whether a length follows the direction near the origin, so that the law stops switching there."""
        return self.sends_direction and self.length_bits > 0

    def without_length(self) -> Self:
        """Return the same quantizer with no bits for the length."""
        return self if self.length_key is None else self.model_copy(update={self.length_key: 0})

    def check(self) -> None:
        """Raises ValueError("key: problem; fix")."""

    def payload_bits(self, n: int, m: int) -> int | None:
        """None if the design is to choose them."""
        return None if self.bits is None else self.bits + self.length_bits

    @abstractmethod
    def code(self, fit: Any) -> Code:
        """Choose every number. `fit` is a `SignalRange` if it sends the state, and a `SphereFit` otherwise."""

    @classmethod
    def codebook(cls, n: int, bits: int) -> Codebook | None:
        """Return its directions in n dimensions, or None if it has none or the bits are too few."""
        return None

    @classmethod
    def least_bits(cls, n: int, accepts: Callable[[float], bool]) -> int | None:
        """The fewest bits whose delta is accepted. A smaller delta must never be refused."""

        def enough(bits: int) -> bool:
            book = cls.codebook(n, bits)
            return book is not None and accepts(book.delta)

        high = 1
        while not enough(high):
            if high >= min(_MOST_BITS_PER_STATE * n, MAX_BITS - MAX_MAGNITUDE_BITS):
                return None
            high *= 2
        low = high // 2 + 1
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if enough(middle) else (middle + 1, high)
        return high

    def refined(self, settings: Json, n: int) -> Json:
        """Return the keys that make the code with these `settings`, for n values, much finer over the same range."""
        return {"bits": settings["bits"] + _REFINING_BITS * n} if self.bits_are_free else {}

    def widened(self, settings: Json, n: int, doublings: int) -> Json:
        """Return the keys that double its range so many times and leave it no coarser; none if it has no such range."""
        return {}

    @classmethod
    def tuned_parameters(cls, n: int, off_centre: bool) -> dict[str, TunedParameter]:
        """Return what `tune` varies for n values, which settle away from zero if `off_centre`."""
        return {}

    @classmethod
    def tuned_keys(cls, values: Mapping[str, float], scale: SignalScale) -> Json:
        """Return the keys that these values of its tuned parameters stand for."""
        return {key: round(values[key]) for key in cls.bit_keys() if key in values}


class SphereFit(NamedTuple):
    """What a homogeneous design tells a quantizer that works on the unit sphere x'Px = 1."""

    norm: Norm
    unwhiten: Array  # P^(-1/2)
    unit_gain: Array  # K P^(-1/2)
    bits: int = 0  # For a direction.
    boundary_layer: float = 0.0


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

    sends_state: ClassVar[bool] = True
    provable: ClassVar[bool] = False

    def bits_or_default(self, n: int) -> int:
        return self.bits or _DEFAULT_BITS_PER_STATE * n
