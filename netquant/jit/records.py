"""Records of fixed size, which hold all that a kernel works on, and the ways to reach one by its address."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from netquant.core.size_limits import MAX_BITS, MAX_STATES
from netquant.core.types import Array, Layout, Record
from netquant.jit.kernels import OnlyInKernels, kernel
from netquant.jit.sizes import SIZE, declare

VECTOR = ("f8", (MAX_STATES,))
MATRIX = ("f8", (MAX_STATES, MAX_STATES))
PAYLOAD = ("u1", (MAX_BITS // 8,))
ADDRESS = "i8"
STREAM = ("u8", (1,))  # the state of a random stream

_ARRAYS = (np.ndarray, list)


def layout(**fields: Any) -> Layout:
    made = np.dtype(list(fields.items()), align=True)
    for name, kind in fields.items():
        if kind is SIZE:
            declare(made, name)
    return made


HANDLER = layout(function=ADDRESS, state=ADDRESS)
STATELESS = layout(unused="i8")


class Handler(NamedTuple):
    """A method with its state. It fits a field of the layout HANDLER."""

    function: int
    state: int


NO_HANDLER = Handler(0, 0)


def fill(record: Record, **values: Any) -> None:
    """Set fields; a misspelt one raises. An array goes into the leading corner of its fixed-size field."""
    for name, value in values.items():
        if isinstance(value, _ARRAYS):
            array = np.asarray(value)
            record[name][tuple(map(slice, array.shape))] = array
        else:
            record[name] = value


def locate(record: Record, field: str | None = None) -> int:
    """The address of a record from `Arena.record`, or of one of its fields."""
    return int(record.base.ctypes.data + (0 if field is None else record.dtype.fields[field][1]))


def fields_in(layout: Layout, start: int = 0) -> Iterator[tuple[Layout, str, int]]:
    """Nested ones too: each field's own layout, its name, and the word at which it starts."""
    for name, (kind, offset, *_) in (layout.fields or {}).items():
        yield layout, name, (start + offset) // 8
        for place in range(kind.itemsize // kind.base.itemsize if kind.base.names else 0):
            yield from fields_in(kind.base, start + offset + place * kind.base.itemsize)


def record_at(address: int, layout: Layout) -> Record:
    raise OnlyInKernels


def pointer(address: int, kind: type[np.generic]) -> Any:
    """To be indexed."""
    raise OnlyInKernels


def address_of(record: Record) -> int:
    raise OnlyInKernels


def big_endian(word: Any) -> int:
    raise OnlyInKernels


def call_method(function: int, state: int, port: int, argument: int) -> int:
    raise OnlyInKernels


def call_int(function: int, a: int, b: int, c: int, d: int, e: int) -> int:
    """A C function that returns an int. One that takes fewer arguments ignores the rest."""
    raise OnlyInKernels


def call_long(function: int, a: int, b: int, c: int, d: int, e: int) -> int:
    raise OnlyInKernels


@kernel
def call(handler: Record, port: Record, argument: int) -> int:
    return call_method(handler.function, handler.state, address_of(port), argument)


@kernel
def assign(handler: Record, other: Record) -> None:
    handler.function, handler.state = other.function, other.state


@kernel
def copy(source: Array, size: int, target: Array) -> None:
    for i in range(size):
        target[i] = source[i]
