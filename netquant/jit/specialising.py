"""For long work: copies of the methods in which the sizes are constants, so that their loops unroll.

A copy is made from the text that Numba compiled, by LLVM alone, and is cached beside it. Its results are the same bit
for bit. A size that differs between the parts of a run stays a variable.
"""

import functools
import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from netquant.core.types import Array, Layout
from netquant.jit import code_cache
from netquant.jit.kernels import Method
from netquant.jit.machine_code import ObjectCode, assemble, load
from netquant.jit.records import HANDLER, fields_in
from netquant.jit.sizes import label_of, labels_in, with_constants

LONG_WORK = 500_000  # steps with the same sizes, in all the runs of a process

Sizes = frozenset[tuple[int, int]]  # labels with their values
_steps_so_far = Counter[Sizes]()


class _Map(NamedTuple):
    """Which words of a layout matter here."""

    labels: dict[int, int]
    functions: list[int]


@functools.cache
def _map(layout: Layout) -> _Map:
    fields = list(fields_in(layout))
    return _Map(
        {word: label for owner, name, word in fields if (label := label_of(owner.names or (), name)) is not None},
        [word for owner, name, word in fields if name == "function" and owner == HANDLER],
    )


def specialise(arrays: Sequence[Array], methods: Mapping[int, Method], steps: int) -> None:
    """Point the handlers in these arrays, which are all that a run has, at copies. `methods` is by address."""
    records = [
        (own, words.data)
        for array in arrays
        if any(own := _map(array.dtype))
        for words in array.view(np.int64).reshape(array.size, array.itemsize // 8)
    ]
    found = {(label, words[word]) for own, words in records for word, label in own.labels.items()}
    values = Counter(label for label, _ in found)
    sizes = frozenset((label, value) for label, value in found if values[label] == 1)
    _steps_so_far[sizes] += steps
    if _steps_so_far[sizes] < LONG_WORK:
        return
    calls = [(words, word) for own, words in records for word in own.functions if words[word] in methods]
    copies = load([_copy(methods[words[word]], sizes) for words, word in calls])
    for (words, word), address in zip(calls, copies, strict=True):
        words[word] = address


@functools.cache
def _labels_read_by(method: Method) -> frozenset[int]:
    return labels_in(method.compiled.text)


@functools.lru_cache(4096)
def _copy(method: Method, sizes: Sizes) -> ObjectCode:
    constants = {label: value for label, value in sorted(sizes) if label in _labels_read_by(method)}
    name = f"{method.name}.sized{hashlib.sha256(repr(constants).encode()).hexdigest()[:16]}"

    def make() -> ObjectCode:
        # What was decided about loops of unknown length would keep them from being unrolled.
        text = re.sub(r", !llvm\.loop !\d+| optsize", "", with_constants(method.compiled.text, constants))
        return assemble(text, name, thorough=True)

    return code_cache.fetch(name, make)
