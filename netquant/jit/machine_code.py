"""From LLVM's text to machine code, and from that to an address. Numba is not needed for either."""

import functools
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import llvmlite

ENTRY = "netquant_entry"  # the function of a text that is called from outside

_using_llvm = threading.RLock()
_addresses: dict[str, int] = {}


class ObjectCode(NamedTuple):
    symbol: str
    content: bytes  # an object file
    needs: tuple[str, ...]  # symbols from outside


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.initialize_native_asmparser()
    return binding


@functools.cache
def target() -> tuple[str, str, str, str]:
    """All that machine code depends on: the compiler's version, the system, the processor and its features."""
    with _using_llvm:
        llvm, features = _llvm(), ""
        with suppress(RuntimeError):  # some systems do not tell
            features = llvm.get_host_cpu_features().flatten()
        return llvmlite.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _new_machine() -> Any:
    _, triple, processor, features = target()
    kind = _llvm().Target.from_triple(triple)
    # These are the relocations that LLVM's loader can do.
    relocation = "static" if kind.name.startswith("x86") else "pic" if kind.name.startswith("ppc") else "default"
    return kind.create_target_machine(processor, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def assemble(text: str, symbol: str, thorough: bool) -> ObjectCode:
    """All but the entry becomes private, so that no two pieces of code clash. `thorough` optimises it anew."""
    with _using_llvm:
        llvm, machine = _llvm(), _new_machine()
        module = llvm.parse_assembly(text, llvm.create_context())
        for value in (*module.functions, *module.global_variables):
            if value.name == ENTRY:
                value.name, value.linkage = symbol, "external"
            elif not value.is_declaration and not value.name.startswith("llvm."):
                value.linkage = "internal"
        options = llvm.create_pipeline_tuning_options(speed_level=3 if thorough else 1)
        options.loop_unrolling = thorough
        # The loops are short, and a wide load must wait for the narrow stores before it.
        options.loop_vectorization = options.slp_vectorization = False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        outside = (value.name for value in (*module.functions, *module.global_variables) if value.is_declaration)
        needs = tuple(name for name in outside if not name.startswith("llvm."))
        return ObjectCode(symbol, machine.emit_object(module), needs)


@functools.cache
def _loader() -> Any:
    return _llvm().create_mcjit_compiler(_llvm().parse_assembly(""), _new_machine())


def _provide(needs: set[str]) -> None:
    """LLVM ends the process if a symbol is missing. On Linux the C library has all that optimised code needs."""
    implied = {"sin", "cos", "exp", "log", "pow"}  # LLVM's own instructions turn into calls of these
    if sys.platform != "linux" or not all(map(_llvm().address_of_symbol, needs | implied)):
        from netquant.jit.compiler import start_runtime

        start_runtime()


def load(codes: Sequence[ObjectCode]) -> list[int]:
    """Their addresses, which last as long as the process."""
    with _using_llvm:
        loader, new = _loader(), {code.symbol: code for code in codes if code.symbol not in _addresses}
        _provide({name for code in new.values() for name in code.needs})
        for code in new.values():
            loader.add_object_file(_llvm().ObjectFileRef.from_data(code.content))
        loader.finalize_object()
        _addresses.update({symbol: loader.get_function_address(symbol) for symbol in new})
        return [_addresses[code.symbol] for code in codes]
