"""Fields that hold a size: set when a part is built, and never by a kernel.

Each reading of one is marked in the compiled code, so that `specialising.py` can put a constant in its place.
"""

import re
import zlib
from collections.abc import Iterable, Mapping

import numpy as np

from netquant.core.types import Layout

SIZE = np.dtype("i8", metadata={"size": True})

MARK_CONSTRAINTS = "=r,0,i"
_MARK = re.compile(rf'(?:tail )?call i64 asm "", "{MARK_CONSTRAINTS}"\(i64 .*, i64 (\d+)\).*')
_labels: dict[tuple[tuple[str, ...], str], int] = {}


def declare(layout: Layout, field: str) -> None:
    """A label is the same in every process, since compiled code is cached."""
    key = layout.names or (), field
    _labels[key] = zlib.crc32(repr(key).encode()) >> 1


def size_fields() -> set[str]:
    return {field for _, field in list(_labels)}


def label_of(names: Iterable[str], field: str) -> int | None:
    """`names` are those of all fields of its record. None if it is no size."""
    return _labels.get((tuple(names), field))


def labels_in(code: str) -> frozenset[int]:
    return frozenset(map(int, _MARK.findall(code)))


def with_constants(code: str, sizes: Mapping[int, int]) -> str:
    """LLVM's text, with the sizes that are known by their labels."""
    return _MARK.sub(lambda mark: f"add i64 {sizes[int(mark[1])]}, 0" if int(mark[1]) in sizes else mark[0], code)
