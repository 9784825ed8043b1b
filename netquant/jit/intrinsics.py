"""What kernels do that Numba has no words for, written in LLVM's instructions."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import lower_builtin, lower_getattr, lower_setattr, type_callable

from netquant.jit import records
from netquant.jit.sizes import MARK_CONSTRAINTS, label_of

_INTEGER, _WORD = numba.int64, ir.IntType(64)
# An instruction that does nothing. The optimiser cannot see through it, as it can through llvm.annotation.
_MARKER = ir.InlineAsm(ir.FunctionType(_WORD, [_WORD, _WORD]), "", MARK_CONSTRAINTS)


def _define(function: Callable[..., Any], signature_of: Callable[..., Any], generate: Callable[..., Any]) -> None:
    type_callable(function)(lambda _context: signature_of)
    lower_builtin(function, numba.types.VarArg(numba.types.Any))(generate)


def _from_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))


def _to_address(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.ptrtoint(arguments[0], _WORD)


def _call(answer_bits: int) -> Callable[..., Any]:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(answer_bits), [_WORD] * len(arguments[1:]))
        return builder.sext(builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:]), _WORD)

    return generate


def _big_endian(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.bswap(arguments[0]) if sys.byteorder == "little" else arguments[0]


_define(records.record_at, lambda _address, kind: kind.dtype(_INTEGER, kind), _from_address)
_define(records.pointer, lambda _address, kind: numba.types.CPointer(kind.dtype)(_INTEGER, kind), _from_address)
_define(records.address_of, lambda record: _INTEGER(record), _to_address)
_define(records.call_method, lambda _function, _state, _port, _argument: _INTEGER(*[_INTEGER] * 4), _call(64))
_define(records.call_int, lambda _function, _a, _b, _c, _d, _e: _INTEGER(*[_INTEGER] * 6), _call(32))
_define(records.call_long, lambda _function, _a, _b, _c, _d, _e: _INTEGER(*[_INTEGER] * 6), _call(64))
_define(records.big_endian, lambda _word: _INTEGER(_INTEGER), _big_endian)


@functools.cache
def mark_readings_of(field: str) -> None:
    """Of a size. Numba tells records' fields apart only by name, so all others with this one must pass unchanged."""

    def read(context: Any, builder: Any, kind: Any, record: Any) -> Any:
        value = context.get_getattr(kind, None)(context, builder, kind, record, field)
        if (label := label_of(kind.fields, field)) is None:
            return value
        builder.function.attributes.add("optsize")  # sizes are small, so a plain loop beats a vectorised one
        return builder.call(_MARKER, [value, _WORD(label)], attrs=("readnone", "nounwind"))

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.np.arrayobj import record_setattr

        if label_of(signature.args[0].fields, field) is not None:
            raise AssertionError(f"a kernel sets {field}, which is a SIZE")
        return record_setattr(context, builder, signature, arguments, field)

    lower_getattr(numba.types.Record, field)(read)
    lower_setattr(numba.types.Record, field)(write)
