"""Fields of the type SIZE, which are set when a part is built and never by a kernel.

Each such field has a number, its label. Each read of one is marked with that label in the LLVM IR, so that
`specialising.py` can put a constant in its place.
"""

import re
import zlib
from collections.abc import Iterable, Mapping

import numpy as np

from netquant.core.types import Layout

SIZE = np.dtype("i8", metadata={"size": True})

# A mark is empty inline assembly. It returns its first operand in the same register, and the label is its second.
MARK_CONSTRAINTS = "=r,0,i"
_MARK = re.compile(rf'(?:tail )?call i64 asm "", "{MARK_CONSTRAINTS}"\(i64 .*, i64 (\d+)\).*')

_labels: dict[tuple[tuple[str, ...], str], int] = {}


def declare_size(layout: Layout, field: str) -> None:
    """Give a field its label. That must be the same in every process, since compiled code is cached."""
    key = layout.names or (), field
    _labels[key] = zlib.crc32(repr(key).encode()) >> 1


def size_fields() -> set[str]:
    """Return the names of all SIZE fields that have been declared."""
    return {field for _, field in list(_labels)}  # The copy lets another thread declare one meanwhile.


def label_of(all_fields: Iterable[str], field: str) -> int | None:
    """Return the label of a field in the layout that has `all_fields`, or None if it is not a SIZE."""
    return _labels.get((tuple(all_fields), field))


def labels_in(ir: str) -> frozenset[int]:
    """Return the labels of the sizes that this IR reads."""
    return frozenset(map(int, _MARK.findall(ir)))


def with_constants(ir: str, sizes: Mapping[int, int]) -> str:
    """Return the IR with a constant in place of each read of these sizes, which are given by label."""

    def replace(mark: re.Match[str]) -> str:
        label = int(mark[1])
        return f"add i64 {sizes[label]}, 0" if label in sizes else mark[0]

    return _MARK.sub(replace, ir)
