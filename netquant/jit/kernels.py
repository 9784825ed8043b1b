"""Functions that run as machine code.

A `kernel` is a helper, compiled into whatever calls it. A `method` is compiled alone, when a run first
needs it, and is called by its address. So a run compiles only the kinds that it uses, and each only once
for all scenarios. Neither may allocate or raise.
"""

import ctypes
import functools
import hashlib
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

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


def _ingredients(function: Callable[..., Any], seen: set[Any]) -> Iterator[Any]:
    """Yield all that its machine code depends on: its bytecode, and the kernels and constants that it names."""
    if function in seen:
        return
    seen.add(function)
    code = function.__code__
    yield code.co_code, code.co_names, [constant for constant in code.co_consts if constant != function.__doc__]
    values = [function.__globals__.get(name) for name in code.co_names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    modules = [value for value in values if isinstance(value, ModuleType) and value not in (np, math)]
    for value in values + [getattr(module, name, None) for module in modules for name in code.co_names]:
        if isinstance(value, Kernel):
            yield from _ingredients(value.function, seen)
        elif isinstance(value, np.dtype):
            yield value.descr
        elif isinstance(value, np.ndarray):
            yield value.tolist()
        elif isinstance(value, int | float | tuple | np.generic):
            yield value


class Compiled(NamedTuple):
    text: str  # LLVM's, from which copies are made
    code: ObjectCode


class Method:
    def __init__(self, function: Callable[[Record, Record, int], int], state: Layout, port: Layout) -> None:
        self._function, self._layouts = function, (state, port)

    @functools.cached_property
    def name(self) -> str:
        """The name in the cache. It changes whenever the machine code would, so an edit recompiles only its users."""
        layouts = [layout.descr for layout in self._layouts]
        digest = hashlib.sha256(repr((layouts, *_ingredients(self._function, set()))).encode())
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
