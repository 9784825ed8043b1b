"""Saves all that the parts of a run hold, so that the run can start again with other random streams."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from netquant.core.types import Array, Layout
from netquant.jit.records import STREAM, fields_in, words_of


@functools.cache
def _stream_words(layout: Layout) -> list[int]:
    """Return the words of a layout that hold the state of a random stream."""
    return [word for owner, name, word in fields_in(layout) if owner[name] == np.dtype(STREAM)]


class Snapshot:
    """A copy of the contents of an arena's arrays, taken before the run starts."""

    def __init__(self, arrays: Sequence[Array]) -> None:
        memories = (array.reshape(-1).view(np.uint8).data for array in arrays if array.flags.writeable)
        self._contents = [(memory, bytes(memory)) for memory in memories]
        self._streams = [
            (record, word, record[word])
            for array in arrays
            for word in _stream_words(array.dtype)
            for record in words_of(array)
        ]

    def restore(self, seeds: Mapping[int, int]) -> None:
        """Put the contents back, and reseed every stream. `seeds` maps each stream's old seed to its new one."""
        for memory, content in self._contents:
            memory[:] = content
        for record, word, old_seed in self._streams:
            record[word] = seeds[old_seed]
