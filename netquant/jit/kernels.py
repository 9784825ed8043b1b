"""Functions that run as machine code.

A `kernel` is a helper, compiled into whatever calls it. A `method` is compiled alone, when a run first
needs it, and is called by its address. So a run compiles only the kinds that it uses, and each only once
for all scenarios. Neither may allocate or raise.
"""

import ctypes
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

from netquant.core.types import Layout, Record
from netquant.jit import code_cache
from netquant.jit.machine_code import ObjectCode, assemble, load

Function = TypeVar("Function", bound=Callable[..., Any])

# Every method is `int64 method(state *, port *, int64 argument)`.
SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


class OnlyInKernels(TypeError):
    """Python has called a function that exists only in compiled code. `intrinsics.py` says what it does there."""


class Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def kernel(function: Function) -> Function:
    return cast(Function, Kernel(function))


class Compiled(NamedTuple):
    text: str  # LLVM's, from which copies are made
    code: ObjectCode


class Method:
    def __init__(self, function: Callable[[Record, Record, int], int], state: Layout, port: Layout) -> None:
        self._function, self._layouts = function, (state, port)

    @functools.cached_property
    def name(self) -> str:
        """It changes with the layouts and the function's file: the cache itself watches only the package."""
        digest = hashlib.sha256(Path(self._function.__code__.co_filename).read_bytes())
        digest.update(repr((self._function.__qualname__, [own.descr for own in self._layouts])).encode())
        return f"{self._function.__module__}.{self._function.__name__}-{digest.hexdigest()[:8]}"

    def _compile(self) -> Compiled:
        from netquant.jit.compiler import translate  # Numba takes longer to load than most runs take

        text = translate(self._function, self._layouts)
        return Compiled(text, assemble(text, self.name, thorough=False))

    @functools.cached_property
    def compiled(self) -> Compiled:
        return code_cache.fetch(self.name, self._compile)

    @functools.cached_property
    def address(self) -> int:
        return load([self.compiled.code])[0]


def method(state: Layout, port: Layout) -> Callable[[Callable[[Record, Record, int], int]], Method]:
    """`state` is the layout of the part's own record, and `port` of the one that it shares with its caller."""
    return lambda function: Method(function, state, port)
