"""Turns LLVM IR into machine code, and loads that at an address. On Linux, neither step needs Numba."""

import functools
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import llvmlite

ENTRY = "netquant_entry"  # This names the one function in a piece of IR that is called from outside.

# LLVM's own instructions turn into calls of these, which the IR does not declare.
_IMPLIED_SYMBOLS = {"sin", "cos", "exp", "log", "pow"}
# These are the relocations that LLVM's loader can do, by the first letters of the architecture's name.
_RELOCATIONS = {"x86": "static", "ppc": "pic"}

_llvm_lock = threading.RLock()
_addresses: dict[str, int] = {}


class ObjectCode(NamedTuple):
    """An object file, with the one symbol that it defines and the symbols that it needs from outside."""

    symbol: str
    content: bytes
    needs: tuple[str, ...]


@functools.cache
def _llvm() -> Any:
    """Import and start LLVM when it is first needed."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.initialize_native_asmparser()
    return binding


@functools.cache
def target() -> tuple[str, str, str, str]:
    """Return all that machine code depends on: the compiler's version, the system, the processor and its features."""
    with _llvm_lock:
        llvm, features = _llvm(), ""
        with suppress(RuntimeError):  # Some systems do not tell.
            features = llvm.get_host_cpu_features().flatten()
        return llvmlite.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _new_target_machine() -> Any:
    _, triple, processor, features = target()
    architecture = _llvm().Target.from_triple(triple)
    relocation = _RELOCATIONS.get(architecture.name[:3], "default")
    return architecture.create_target_machine(
        processor, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def assemble(ir: str, symbol: str, optimise: bool) -> ObjectCode:
    """Turn IR into an object file in which `ENTRY` is named `symbol`.

    All else becomes private, so that no two files clash. Numba has optimised its IR already, so `optimise` is for
    IR that has been edited since.
    """
    with _llvm_lock:
        llvm, machine = _llvm(), _new_target_machine()
        module = llvm.parse_assembly(ir, llvm.create_context())
        for value in (*module.functions, *module.global_variables):
            if value.name == ENTRY:
                value.name, value.linkage = symbol, "external"
            elif not value.is_declaration and not value.name.startswith("llvm."):
                value.linkage = "internal"
        options = llvm.create_pipeline_tuning_options(speed_level=3 if optimise else 1)
        options.loop_unrolling = optimise
        # The loops are short, and a wide load must wait for the narrow stores before it.
        options.loop_vectorization = options.slp_vectorization = False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        declared = (value.name for value in (*module.functions, *module.global_variables) if value.is_declaration)
        needs = tuple(name for name in declared if not name.startswith("llvm."))
        return ObjectCode(symbol, machine.emit_object(module), needs)


@functools.cache
def _loader() -> Any:
    return _llvm().create_mcjit_compiler(_llvm().parse_assembly(""), _new_target_machine())


@functools.cache
def _load_numba_symbols() -> None:
    """Make Numba tell LLVM where its C functions are, which it does when it first compiles something."""
    import numba

    numba.cfunc(numba.int64())(lambda: 0)


def load(codes: Sequence[ObjectCode]) -> list[int]:
    """Load object files, and return the addresses of their symbols, which last as long as the process."""
    with _llvm_lock:
        new = {code.symbol: code for code in codes if code.symbol not in _addresses}
        if not new:
            return [_addresses[code.symbol] for code in codes]
        loader = _loader()
        # LLVM ends the process if a symbol is missing. On Linux the C library has all that optimised code needs.
        needs = _IMPLIED_SYMBOLS.union(*(code.needs for code in new.values()))
        if sys.platform != "linux" or not all(map(_llvm().address_of_symbol, needs)):
            _load_numba_symbols()
        for code in new.values():
            loader.add_object_file(_llvm().ObjectFileRef.from_data(code.content))
        loader.finalize_object()
        _addresses.update({symbol: loader.get_function_address(symbol) for symbol in new})
        return [_addresses[code.symbol] for code in codes]
