"""Runs kernels as plain Python, for debuggers and coverage tools. `NUMBA_DISABLE_JIT=1` asks for this.

A kernel's own bytecode runs, but with `math` and `float` replaced by versions that follow IEEE 754 as machine code
does: log(0) is -inf and 1 / 0.0 is inf, where Python would raise.
"""

import dis
import functools
import math
import os
from collections.abc import Callable
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np

from netquant.core.types import Layout
from netquant.jit.addresses import EntryPoint, record_at

PLAIN_PYTHON = os.environ.get("NUMBA_DISABLE_JIT", "") not in ("", "0")


class Kernel:
    """A function that is compiled into the methods that call it. If Python calls it, it runs as plain Python."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return _with_machine_arithmetic(self.function)(*arguments)


def _without_exceptions(name: str) -> Callable[..., Any]:
    """Wrap a function of `math`. NumPy's is only the fallback, because it may round otherwise than the C library."""
    function = getattr(math, name)

    def compute(*arguments: float) -> Any:
        try:
            result = function(*arguments)
        except (ValueError, OverflowError):
            return getattr(np, name)(*arguments)
        return np.float64(result) if isinstance(result, float) else result

    return compute


_MATH = SimpleNamespace(**vars(math))
vars(_MATH).update({name: _without_exceptions(name) for name, value in vars(math).items() if callable(value)})
_MATH.hypot = np.hypot  # Python has an algorithm of its own for this one, and NumPy calls the C library.


@functools.cache
def _with_machine_arithmetic(function: Any) -> Callable[..., Any]:
    """Return a copy of a function that sees the replacements, and calls such copies of other kernels directly."""
    names = function.__globals__ | {"math": _MATH, "float": np.float64}
    for name in {step.argval for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL"}:
        if isinstance(names.get(name), Kernel):
            names[name] = _with_machine_arithmetic(names[name].function)
    return FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)


def python_entry_point(function: Callable[..., int], state: Layout, port: Layout) -> EntryPoint:
    """Return a function that runs a method as plain Python, given the addresses of its two records."""
    body = _with_machine_arithmetic(function)

    def enter(state_address: int, port_address: int, argument: int) -> int:
        with np.errstate(all="ignore"):
            return int(body(record_at(state_address, state), record_at(port_address, port), argument))

    return enter
