"""Fields that hold a size: set when a part is built, and never by a kernel.

Each reading of one is marked in the compiled code, so that `specialising.py` can put a constant in its place.
"""

import functools
import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import lower_getattr, lower_setattr

from netquant.core.compiled import PRIVATE_NUMBA
from netquant.core.types import Layout

SIZE = np.dtype("i8", metadata={"size": True})

# An instruction that does nothing. The optimiser cannot see through it, as it can through llvm.annotation.
_WORD = ir.IntType(64)
_MARKER = ir.InlineAsm(ir.FunctionType(_WORD, [_WORD, _WORD]), "", "=r,0,i")
_MARK = re.compile(r'(?:tail )?call i64 asm "", "=r,0,i"\(i64 .*, i64 (\d+)\).*')
_labels: dict[tuple[tuple[str, ...], str], int] = {}


def declare(layout: Layout, field: str) -> None:
    """A label is the same in every process, since compiled code is cached."""
    key = layout.names or (), field
    _labels[key] = zlib.crc32(repr(key).encode()) >> 1
    if PRIVATE_NUMBA:
        _intercept(field)


def label_of(names: Iterable[str], field: str) -> int | None:
    """`names` are those of all fields of its record. None if it is no size."""
    return _labels.get((tuple(names), field))


@functools.cache
def _intercept(field: str) -> None:
    """Numba tells records' fields apart only by name, so all others with this one must pass unchanged."""

    def read(context: Any, builder: Any, kind: Any, record: Any) -> Any:
        value = context.get_getattr(kind, None)(context, builder, kind, record, field)
        if (label := label_of(kind.fields, field)) is None:
            return value
        builder.function.attributes.add("optsize")  # sizes are small, so a plain loop beats a vectorised one
        return builder.call(_MARKER, [value, _WORD(label)], attrs=("readnone", "nounwind"))

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.np.arrayobj import record_setattr

        if label_of(signature.args[0].fields, field) is not None:
            raise AssertionError(f"a kernel sets {field}, which is a SIZE")
        return record_setattr(context, builder, signature, arguments, field)

    lower_getattr(numba.types.Record, field)(read)
    lower_setattr(numba.types.Record, field)(write)


def labels_in(code: str) -> frozenset[int]:
    return frozenset(map(int, _MARK.findall(code)))


def with_constants(code: str, sizes: Mapping[int, int]) -> str:
    """LLVM's text, with the sizes that are known by their labels."""
    return _MARK.sub(lambda mark: f"add i64 {sizes[int(mark[1])]}, 0" if int(mark[1]) in sizes else mark[0], code)
