"""Compiles a method from Python to LLVM IR, with Numba. Only a process that has something to compile imports this."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numba
from numba.extending import typeof_impl

from netquant.core.types import Layout
from netquant.jit.code_cache import PUBLIC_NUMBA
from netquant.jit.intrinsics import mark_reads_of
from netquant.jit.machine_code import ENTRY
from netquant.jit.plain_python import Kernel
from netquant.jit.sizes import size_fields


def _private_options(**options: bool) -> dict[str, bool]:
    """Return those of these undocumented options that this Numba still has. They save time, and change no result."""
    if PUBLIC_NUMBA:
        return {}
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# No kernel owns an array, so none needs its references counted.
_OPTIONS = _private_options(_nrt=False, forceinline=True)
# Only compiled code calls a compiled kernel, so it needs no wrapper for Python or C.
_NO_WRAPPERS = _private_options(no_cpython_wrapper=True, no_cfunc_wrapper=True)
PRIVATE_NUMBA = bool(_OPTIONS)


@functools.cache
def _dispatcher(kernel: Kernel) -> Any:
    """Return the Numba function that stands for a kernel wherever compiled code names it."""
    return numba.njit(error_model="numpy", **_OPTIONS, **_NO_WRAPPERS)(kernel.function)


typeof_impl.register(Kernel, lambda kernel, _context: numba.typeof(_dispatcher(kernel)))


def compile_to_ir(function: Callable[..., int], layouts: Sequence[Layout]) -> str:
    """Return the LLVM IR of a method and its kernels. The method is named `ENTRY`, and has C's calling convention."""
    if PRIVATE_NUMBA:
        for field in size_fields():
            mark_reads_of(field)
    signature = numba.int64(*map(numba.from_dtype, layouts), numba.int64)
    compiled = numba.cfunc(signature, error_model="numpy", **_OPTIONS)(function)
    ir = re.sub(rf'@("?){re.escape(compiled.native_name)}\1', f"@{ENTRY}", compiled.inspect_llvm())
    if "@numba.dynamic.globals" in ir:
        raise AssertionError(f"{function.__name__} uses an object of this process, so it cannot be cached")
    # Numba forbids inlining a function into the wrapper that gives it C's convention, which costs a tenth of a step.
    return ir.replace(" noinline", " nounwind")
