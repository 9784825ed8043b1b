"""The two decorators for functions that run as machine code.

A `kernel` is a helper, compiled into whatever calls it. A `method` is compiled alone, when a run first needs it, and
is called by its address. So a run compiles only the kinds that it uses, and each only once for all scenarios.
Neither may allocate or raise.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from netquant.core.types import Layout, Record
from netquant.jit import code_cache
from netquant.jit.addresses import register_python_method
from netquant.jit.machine_code import ObjectCode, assemble, load
from netquant.jit.plain_python import PLAIN_PYTHON, Kernel, python_entry_point

Function = TypeVar("Function", bound=Callable[..., Any])
MethodBody = Callable[[Record, Record, int], int]


class Compiled(NamedTuple):
    """A compiled method. Its LLVM IR is kept so that `specialising.py` can make copies without Numba."""

    ir: str
    code: ObjectCode


class Method:
    """A function of (state, port, integer) that returns an integer, with the layouts of those two records."""

    def __init__(self, function: MethodBody, state: Layout, port: Layout) -> None:
        self._function = function
        self._layouts = (state, port)

    @functools.cached_property
    def name(self) -> str:
        """The name in the cache. It changes whenever the machine code would, so an edit recompiles only its users."""
        layouts = [layout.descr for layout in self._layouts]
        digest = hashlib.sha256(repr((layouts, *_dependencies(self._function, set()))).encode())
        return f"{self._function.__module__}.{self._function.__name__}-{digest.hexdigest()[:8]}"

    @functools.cached_property
    def compiled(self) -> Compiled:
        """The method's code, from the cache if it is there."""
        return code_cache.fetch(self.name, self._compile)

    @functools.cached_property
    def address(self) -> int:
        """The address at which the method is called. The first use compiles or loads it."""
        if PLAIN_PYTHON:
            return register_python_method(python_entry_point(self._function, *self._layouts))
        return load([self.compiled.code])[0]

    def _compile(self) -> Compiled:
        from netquant.jit.compiler import compile_to_ir  # Numba takes longer to import than most runs take.

        ir = compile_to_ir(self._function, self._layouts)
        return Compiled(ir, assemble(ir, self.name, optimise=False))


def kernel(function: Function) -> Function:
    """Mark a function as a helper that methods and other kernels can call."""
    return cast(Function, Kernel(function))


def method(state: Layout, port: Layout) -> Callable[[MethodBody], Method]:
    """Make a function a method. `state` is the layout of the part's record, and `port` of the one its caller shares."""
    return lambda function: Method(function, state, port)


def _dependencies(function: Callable[..., Any], seen: set[Any]) -> Iterator[Any]:
    """Yield all that a function's machine code depends on: its bytecode, and the kernels and constants it names."""
    if function in seen:
        return
    seen.add(function)
    code = function.__code__
    yield code.co_code, code.co_names, [constant for constant in code.co_consts if constant != function.__doc__]
    values = [function.__globals__.get(name) for name in code.co_names]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    modules = [value for value in values if isinstance(value, ModuleType) and value not in (np, math)]
    values += [getattr(module, name, None) for module in modules for name in code.co_names]
    for value in values:
        if isinstance(value, Kernel):
            yield from _dependencies(value.function, seen)
        elif isinstance(value, np.dtype):
            yield value.descr
        elif isinstance(value, np.ndarray):
            yield value.tolist()
        elif isinstance(value, int | float | tuple | np.generic):
            yield value
