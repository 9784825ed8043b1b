"""For long work: copies of the methods in which the sizes are constants, so that their loops unroll.

A copy is made from the code that Numba compiled, by LLVM alone, and is cached beside it. Its results are the same bit
for bit. So wherever none can be had, or a size differs between the parts of a run, the general code simply stays.
"""

import functools
import hashlib
import pickle
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding

from netquant.core.compiled import PRIVATE_NUMBA, Method, cache_folder
from netquant.core.records import HANDLER
from netquant.core.sizes import label_of, labels_in, with_constants
from netquant.core.types import Array, Layout

LONG_WORK = 500_000  # steps with the same sizes, in all the runs of a process

Sizes = frozenset[tuple[int, int]]  # labels with their values
_DIGEST_BYTES = 32
_steps_so_far = Counter[Sizes]()


class _Map(NamedTuple):
    """Which words of a layout matter here."""

    labels: dict[int, int]
    functions: list[int]


def _fields(layout: Layout, start: int = 0) -> Iterator[tuple[Layout, str, int]]:
    for name, (kind, offset, *_) in (layout.fields or {}).items():
        yield layout, name, (start + offset) // 8
        for place in range(kind.itemsize // kind.base.itemsize if kind.base.names else 0):
            yield from _fields(kind.base, start + offset + place * kind.base.itemsize)


@functools.cache
def _map(layout: Layout) -> _Map:
    fields = list(_fields(layout))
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
    if not PRIVATE_NUMBA or _steps_so_far[sizes] < LONG_WORK:
        return
    for own, words in records:
        for word in own.functions:
            if (method := methods.get(words[word])) is not None:
                words[word] = _address(method, sizes)


@functools.lru_cache(4096)
def _address(method: Method, sizes: Sizes) -> int:
    with suppress(Exception):  # Numba does not document what is used here
        used = _code(method)[1]
        return _copy(method, frozenset(size for size in sizes if size[0] in used))[0]
    return method.address


@functools.cache
def _code(method: Method) -> tuple[str, frozenset[int]]:
    """With the labels of the sizes that it reads."""
    code = str(method.compiled._library._get_module_for_linking())
    # Numba keeps a function apart from the one that gives it C's calling convention, which costs a tenth of a step.
    code = code.replace(" noinline", " nounwind")
    # What was decided about loops of unknown length would keep them from being unrolled.
    return re.sub(r", !llvm\.loop !\d+| optsize", "", code), labels_in(code)


@functools.cache
def _copy(method: Method, sizes: Sizes) -> tuple[int, Any]:
    """Its address, and what keeps it there."""
    from numba.core.compiler_lock import global_compiler_lock

    codegen, code = method.compiled._library.codegen, with_constants(_code(method)[0], dict(sizes))
    tag = hashlib.sha256(repr((code, codegen.magic_tuple(), binding.llvm_version_info)).encode()).hexdigest()[:24]
    name, folder = method.compiled.native_name.replace("_ZN", f"s{tag}_ZN"), cache_folder()
    path = None if folder is None else Path(folder, f"{tag}.sized")
    with global_compiler_lock:
        if (stored := _read(path)) is not None:
            library = codegen.unserialize_library(stored)
        else:
            library = _compile(codegen, re.sub(r'(@"?(?:cfunc\.)?)_ZN(?!08NumbaEnv)', rf"\1s{tag}_ZN", code), name)
            _write(path, library.serialize_using_object_code())
        return library.get_pointer_to_function(name) or method.address, library


def _compile(codegen: Any, code: str, name: str) -> Any:
    module = binding.parse_assembly(code)
    module.get_function(name).linkage = "external"
    library = codegen.create_library(name)
    library.enable_object_caching()
    library.add_llvm_module(module)
    library.finalize()
    return library


def _read(path: Path | None) -> Any:
    """Damaged machine code would crash the process, so a file starts with its digest."""
    with suppress(OSError):
        content = b"" if path is None else path.read_bytes()
        if content[:_DIGEST_BYTES] == hashlib.sha256(content[_DIGEST_BYTES:]).digest():
            return pickle.loads(content[_DIGEST_BYTES:])
    return None


def _write(path: Path | None, stored: Any) -> None:
    if path is not None:
        with suppress(OSError):
            path.write_bytes(hashlib.sha256(content := pickle.dumps(stored)).digest() + content)
