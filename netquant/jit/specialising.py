"""Makes copies of the methods in which the sizes are constants, so that their loops unroll in long work.

LLVM alone makes a copy, from the IR that Numba compiled, and the copy is cached beside the original. Its results are
the same bit for bit. A size that differs between the parts of a run stays a variable.
"""

import functools
import hashlib
import re
from collections import Counter
from collections.abc import Mapping, Sequence

from netquant.core.types import Array, Layout
from netquant.jit import code_cache
from netquant.jit.kernels import Method
from netquant.jit.machine_code import ObjectCode, assemble, load
from netquant.jit.records import HANDLER, fields_in, words_of
from netquant.jit.sizes import label_of, labels_in, with_constants

# Making the copies takes a second or two, which pays after so many steps with the same sizes in one process.
LONG_WORK = 500_000
_COPIES_IN_MEMORY = 4096  # The runs of a sweep ask for the same copies again and again.

Sizes = frozenset[tuple[int, int]]  # Each pair is a label and a value.
_steps_so_far = Counter[Sizes]()


def specialise(arrays: Sequence[Array], methods: Mapping[int, Method], steps: int) -> None:
    """Count `steps` more steps, and if the work is long, point the handlers in `arrays` at specialised copies.

    The arrays must be all that the run has. `methods` holds the run's methods by address.
    """
    sizes = _shared_sizes(arrays)
    _steps_so_far[sizes] += steps
    if _steps_so_far[sizes] < LONG_WORK:
        return
    handlers = [
        (record, word)
        for array in arrays
        for word in _function_words(array.dtype)
        for record in words_of(array)
        if record[word] in methods
    ]
    copies = load([_specialised_copy(methods[record[word]], sizes) for record, word in handlers])
    for (record, word), address in zip(handlers, copies, strict=True):
        record[word] = address


def _shared_sizes(arrays: Sequence[Array]) -> Sizes:
    """Return the sizes that have the same value in every record that holds them."""
    found = {
        (label, record[word])
        for array in arrays
        for word, label in _size_words(array.dtype)
        for record in words_of(array)
    }
    value_counts = Counter(label for label, _ in found)
    return frozenset((label, value) for label, value in found if value_counts[label] == 1)


@functools.cache
def _size_words(layout: Layout) -> list[tuple[int, int]]:
    """Return the word and the label of each SIZE field in a layout."""
    labels = [(word, label_of(owner.names or (), name)) for owner, name, word in fields_in(layout)]
    return [(word, label) for word, label in labels if label is not None]


@functools.cache
def _function_words(layout: Layout) -> list[int]:
    """Return the words of a layout that hold the address of a method."""
    return [word for owner, name, word in fields_in(layout) if name == "function" and owner == HANDLER]


@functools.lru_cache(_COPIES_IN_MEMORY)
def _specialised_copy(method: Method, sizes: Sizes) -> ObjectCode:
    """Return a method's code for these sizes. Only the sizes that it reads go into its name in the cache."""
    labels = labels_in(method.compiled.ir)
    constants = {label: value for label, value in sorted(sizes) if label in labels}
    name = f"{method.name}.sized{hashlib.sha256(repr(constants).encode()).hexdigest()[:16]}"

    def make() -> ObjectCode:
        # What LLVM decided about loops of unknown length would keep them from being unrolled.
        ir = re.sub(r", !llvm\.loop !\d+| optsize", "", with_constants(method.compiled.ir, constants))
        return assemble(ir, name, optimise=True)

    return code_cache.fetch(name, make)
