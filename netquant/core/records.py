"""Records of fixed size, which hold all that a kernel works on, and the ways to reach one by its address."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from netquant.core.compiled import kernel
from netquant.core.limits import MAX_BITS, MAX_STATES
from netquant.core.sizes import SIZE, declare
from netquant.core.types import Array, Layout, Record

VECTOR = ("f8", (MAX_STATES,))
MATRIX = ("f8", (MAX_STATES, MAX_STATES))
PAYLOAD = ("u1", (MAX_BITS // 8,))
ADDRESS = "i8"

_ARRAYS = (np.ndarray, list)
_WORD = ir.IntType(64)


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
    """The address of a record from `Workshop.record`, or of one of its fields."""
    return int(record.base.ctypes.data + (0 if field is None else record.dtype.fields[field][1]))


def fields_in(layout: Layout, start: int = 0) -> Iterator[tuple[Layout, str, int]]:
    """Nested ones too: each field's own layout, its name, and the word at which it starts."""
    for name, (kind, offset, *_) in (layout.fields or {}).items():
        yield layout, name, (start + offset) // 8
        for place in range(kind.itemsize // kind.base.itemsize if kind.base.names else 0):
            yield from fields_in(kind.base, start + offset + place * kind.base.itemsize)


def _from_address(result: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return generate


def _record_at(_context: Any, _address: Any, kind: Any) -> Any:
    return kind.dtype(numba.int64, kind), _from_address(kind.dtype)


def _pointer(_context: Any, _address: Any, kind: Any) -> Any:
    result = numba.types.CPointer(kind.dtype)
    return result(numba.int64, kind), _from_address(result)


def _address_of(_context: Any, record: Any) -> Any:
    return numba.int64(record), lambda _target, builder, _signature, arguments: builder.ptrtoint(arguments[0], _WORD)


def _call_address(_context: Any, _function: Any, _state: Any, _port: Any, _argument: Any) -> Any:
    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        function = builder.inttoptr(arguments[0], ir.FunctionType(_WORD, [_WORD] * 3).as_pointer())
        return builder.call(function, arguments[1:])

    return numba.int64(*[numba.int64] * 4), generate


record_at = intrinsic(_record_at)  # record_at(address, LAYOUT)
pointer = intrinsic(_pointer)  # pointer(address, np.float64)[i]
address_of = intrinsic(_address_of)  # address_of(record)
_call = intrinsic(_call_address)


@kernel
def call(handler: Record, port: Record, argument: int) -> int:
    answer: int = _call(handler.function, handler.state, address_of(port), argument)
    return answer


@kernel
def assign(handler: Record, other: Record) -> None:
    handler.function, handler.state = other.function, other.state


@kernel
def copy(source: Array, size: int, target: Array) -> None:
    for i in range(size):
        target[i] = source[i]
