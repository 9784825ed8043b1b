"""From a method's Python to LLVM's text, by Numba. Only a process that has something to compile imports this."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import numba
from numba.extending import typeof_impl

from netquant.core.types import Layout
from netquant.jit.code_cache import PUBLIC_NUMBA
from netquant.jit.intrinsics import mark_readings_of
from netquant.jit.kernels import Kernel
from netquant.jit.machine_code import ENTRY
from netquant.jit.sizes import size_fields


def _private_options(**options: bool) -> dict[str, bool]:
    """Those that this Numba still has. They save time, and change no result."""
    if PUBLIC_NUMBA:
        return {}
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# No kernel owns an array, so none needs its references counted.
_PRIVATE = _private_options(_nrt=False, forceinline=True)
_UNWRAPPED = _private_options(no_cpython_wrapper=True, no_cfunc_wrapper=True)
PRIVATE_NUMBA = bool(_PRIVATE)


@functools.cache
def _dispatcher(kernel: Kernel) -> Any:
    return numba.njit(error_model="numpy", **_PRIVATE, **_UNWRAPPED)(kernel.function)


typeof_impl.register(Kernel, lambda kernel, _context: numba.typeof(_dispatcher(kernel)))


def translate(function: Callable[..., int], layouts: Sequence[Layout]) -> str:
    for field in size_fields() if PRIVATE_NUMBA else ():
        mark_readings_of(field)
    signature = numba.int64(*map(numba.from_dtype, layouts), numba.int64)
    compiled = numba.cfunc(signature, error_model="numpy", **_PRIVATE)(function)
    text = re.sub(rf'@("?){re.escape(compiled.native_name)}\1', f"@{ENTRY}", compiled.inspect_llvm())
    if "@numba.dynamic.globals" in text:
        raise AssertionError(f"{function.__name__} uses an object of this process, so it cannot be cached")
    # Numba keeps a function apart from the one that gives it C's calling convention, which costs a tenth of a step.
    return text.replace(" noinline", " nounwind")


@functools.cache
def start_runtime() -> None:
    """Numba tells LLVM where its own C functions are when it first compiles something."""
    numba.cfunc(numba.int64())(lambda: 0)
