"""Teaches Numba, in LLVM's instructions, the functions of `addresses.py` and the marks of `sizes.py`."""

import functools
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import lower_builtin, lower_getattr, lower_setattr, type_callable

from netquant.jit import addresses
from netquant.jit.sizes import MARK_CONSTRAINTS, label_of

_INT = numba.int64
_WORD = ir.IntType(64)
# This instruction does nothing. The optimiser cannot see through it, as it can through llvm.annotation.
_MARK = ir.InlineAsm(ir.FunctionType(_WORD, [_WORD, _WORD]), "", MARK_CONSTRAINTS)


def _define(function: Callable[..., Any], signature_of: Callable[..., Any], generate: Callable[..., Any]) -> None:
    """Give Numba a function's signature, from the types of its arguments, and the generator of its instructions."""
    type_callable(function)(lambda _context: signature_of)
    lower_builtin(function, numba.types.VarArg(numba.types.Any))(generate)


def _from_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))


def _to_address(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.ptrtoint(arguments[0], _WORD)


def _indirect_call(result_bits: int) -> Callable[..., Any]:
    """Return a generator that calls the address in the first argument with the other arguments."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address, *words = arguments
        prototype = ir.FunctionType(ir.IntType(result_bits), [_WORD] * len(words))
        return builder.sext(builder.call(builder.inttoptr(address, prototype.as_pointer()), words), _WORD)

    return generate


_define(addresses.record_at, lambda _address, layout: layout.dtype(_INT, layout), _from_address)
_define(addresses.pointer, lambda _address, item: numba.types.CPointer(item.dtype)(_INT, item), _from_address)
_define(addresses.address_of, lambda record: _INT(record), _to_address)
_define(addresses.call_method, lambda _function, _state, _port, _argument: _INT(*[_INT] * 4), _indirect_call(64))
_define(addresses.call_int, lambda _function, _a, _b, _c, _d, _e: _INT(*[_INT] * 6), _indirect_call(32))
_define(addresses.call_long, lambda _function, _a, _b, _c, _d, _e: _INT(*[_INT] * 6), _indirect_call(64))


@functools.cache
def mark_reads_of(field: str) -> None:
    """Make Numba mark each read of a SIZE field with this name, and refuse each write.

    Numba tells the fields of records apart only by name, so other fields with this name must pass unchanged.
    """

    def read(context: Any, builder: Any, record_type: Any, record: Any) -> Any:
        value = context.get_getattr(record_type, None)(context, builder, record_type, record, field)
        label = label_of(record_type.fields, field)
        if label is None:
            return value
        builder.function.attributes.add("optsize")  # Sizes are small, so a plain loop beats a vectorised one.
        return builder.call(_MARK, [value, _WORD(label)], attrs=("readnone", "nounwind"))

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from numba.np.arrayobj import record_setattr

        if label_of(signature.args[0].fields, field) is not None:
            raise AssertionError(f"a kernel sets {field}, which is a SIZE")
        return record_setattr(context, builder, signature, arguments, field)

    lower_getattr(numba.types.Record, field)(read)
    lower_setattr(numba.types.Record, field)(write)
