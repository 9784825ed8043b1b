"""All that the parts of a run hold at one time, so that they can go back to it with other random streams."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from netquant.core.types import Array, Layout
from netquant.jit.records import STREAM, fields_in


@functools.cache
def _stream_words(layout: Layout) -> list[int]:
    return [word for owner, name, word in fields_in(layout) if owner[name] == np.dtype(STREAM)]


class Snapshot:
    def __init__(self, arrays: Sequence[Array]) -> None:
        memories = (array.reshape(-1).view(np.uint8).data for array in arrays if array.flags.writeable)
        self._contents = [(memory, bytes(memory)) for memory in memories]
        self._streams = [
            (words, word, int(words[word]))
            for array in arrays
            for word in _stream_words(array.dtype)
            for words in array.view(np.uint64).reshape(array.size, -1)
        ]

    def restore(self, seeds: Mapping[int, int]) -> None:
        """`seeds` has the new seed of every stream, under the one that it had."""
        for memory, content in self._contents:
            memory[:] = content
        for words, word, seed in self._streams:
            words[word] = seeds[seed]
