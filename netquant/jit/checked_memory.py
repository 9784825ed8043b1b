"""Records and arrays as a kernel sees them when it runs as plain Python, with every index checked.

Each block of memory that an arena hands out is registered here, so that an address can be traced to the block in
which it lies. Values are read as types that compute as the compiled ones do: a float as `np.float64`, which divides
by zero without raising; an unsigned word as `np.uint64`, which wraps round; and the rest as `int` or `bool`.
"""

import bisect
import ctypes
import threading
import weakref
from operator import itemgetter
from typing import Any

import numpy as np

from netquant.core.types import Array, Layout

_blocks: list[tuple[int, int, weakref.ref[Array]]] = []  # Each has a start and an end. They are sorted by start.
_blocks_lock = threading.Lock()
_START = itemgetter(0)
_ANY_BYTES = ctypes.c_char * 2**40  # One type serves for all lengths, because ctypes is slow to make one.
_KEPT_TYPES = (np.float64, np.uint64)


def register_block(array: Array) -> None:
    """Let kernels reach this contiguous array by its address, for as long as it lives."""
    start = array.ctypes.data
    with _blocks_lock:
        bisect.insort(_blocks, (start, start + array.nbytes, weakref.ref(array)), key=_START)


def bytes_left_at(address: int) -> int:
    """Return the number of bytes from an address to the end of its block, or 0 if it lies in none."""
    with _blocks_lock:
        for place in reversed(range(bisect.bisect(_blocks, address, key=_START))):
            _, end, array = _blocks[place]
            if array() is None:
                del _blocks[place]
            elif address < end:
                return int(end - address)
    return 0


def view_at(address: int, dtype: Layout, count: int) -> Array:
    """Return the memory at an address as an array of `count` items, without any check."""
    return np.ndarray(count, dtype, memoryview(_ANY_BYTES.from_address(int(address))))


def _read(value: Any) -> Any:
    """Convert an item of an array or a field of a record to the type that a kernel computes with."""
    return value if isinstance(value, _KEPT_TYPES) else value.item()


def _write(target: Any, key: Any, value: Any) -> None:
    """Store a value. An integer that does not fit loses its high bits, as it does in compiled code."""
    try:
        target[key] = value
    except OverflowError:
        target[key] = np.uint64(int(value) % 2**64).astype(target[key].dtype)


class CheckedArray:
    """An array that refuses negative indices too, since machine code that is given a pointer does not wrap them."""

    def __init__(self, items: Array) -> None:
        self._items = items

    def _check(self, index: Any) -> None:
        indices = index if isinstance(index, tuple) else (index,)
        for place, size in zip(indices, self._items.shape, strict=False):
            if not 0 <= place < size:
                raise IndexError(f"index {index} is outside an array of shape {self._items.shape}")

    def __getitem__(self, index: Any) -> Any:
        self._check(index)
        item = self._items[index]
        if isinstance(item, np.ndarray):
            return CheckedArray(item)
        if isinstance(item, np.void):
            return CheckedRecord(self._items[index, ...].ctypes.data, item.dtype)
        return _read(item)

    def __setitem__(self, index: Any, value: Any) -> None:
        self._check(index)
        _write(self._items, index, value)

    def __repr__(self) -> str:
        return repr(self._items)


class CheckedRecord:
    """The record at an address, with its fields as attributes.

    A record may be cut short by the end of its block, as a packet is. Only the part that is there can be reached.
    """

    def __init__(self, address: int, layout: Layout) -> None:
        item = view_at(address, layout, 1)[0]
        vars(self).update(_address=address, _fields=layout.fields, _item=item, _bytes=bytes_left_at(address))

    def _find(self, name: str) -> tuple[Layout, int]:
        """Return the type and the offset of a field, if at least its first item is there."""
        if name not in self._fields:
            raise AttributeError(f"the record has no field {name}")
        dtype, offset = self._fields[name]
        if offset + dtype.alignment > self._bytes:  # The alignment of a number is its size.
            raise IndexError(f"the field {name} of the record at {self._address:#x} is outside every arena's memory")
        return dtype, offset

    def __getattr__(self, name: str) -> Any:
        dtype, offset = self._find(name)
        if dtype.names:
            vars(self)[name] = CheckedRecord(self._address + offset, dtype)
        elif dtype.shape:
            items = self._item[name]
            vars(self)[name] = CheckedArray(items[: (self._bytes - offset) // items.strides[0]])
        else:
            return _read(self._item[name])
        return vars(self)[name]

    def __setattr__(self, name: str, value: Any) -> None:
        self._find(name)
        _write(self._item, name, value)

    def __repr__(self) -> str:
        return f"<record at {self._address:#x} with {', '.join(self._fields)}>"
