"""How kernels are compiled and cached.

A `kernel` is a helper, compiled into whatever calls it. A `method` is compiled alone, when a run first
needs it, and is called by its address. So a run compiles only the kinds that it uses, and each only once
for all scenarios. Neither may allocate or raise. Give a kernel one layout for each argument: cached code
knows a kernel by a name that does not tell layouts apart.
"""

import ctypes
import functools
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs

from netquant.core.types import Layout, Record

Function = TypeVar("Function", bound=Callable[..., Any])

# Every method is `int64 method(state *, port *, int64 argument)`.
SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)

_KERNEL_SOURCES: tuple[str, ...] = ("core/*.py", "homogeneity.py", "events/*.py", "parts/**/*.py", "loop/*.py")
_KERNEL_SOURCES += ("engines/processes/compiled/*.py",)
_compiling = threading.Lock()  # Numba's cache folder is a global setting


def _private_options(**options: bool) -> dict[str, bool]:
    """Those that this Numba still has. They save time, and change no result."""
    if os.environ.get("NETQUANT_PUBLIC_NUMBA"):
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
def cache_folder() -> str | None:
    """A writable folder named after all kernel sources: Numba alone misses edits to a callee."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256(repr(sorted(_PRIVATE)).encode())
    for pattern in _KERNEL_SOURCES:
        for source in sorted(package.glob(pattern)):
            digest.update(source.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("netquant")
    folder = Path(root, digest.hexdigest()[:16])
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


def is_cached() -> bool:
    """Whether the loop of events, which every run needs, has been compiled before."""
    folder = cache_folder()
    return folder is not None and any(Path(folder).glob("*/agenda.*.nbc"))


def kernel(function: Function) -> Function:
    return cast(Function, numba.njit(error_model="numpy", **_PRIVATE, **_UNWRAPPED)(function))


def _compile_without_delay(function: Callable[..., int], signature: Any) -> Any:
    """As `numba.cfunc` does, which before it looks in its cache loads all that compiling would need."""
    from numba.core.ccallback import CFunc
    from numba.core.runtime import rtsys

    options = {"error_model": "numpy", **_PRIVATE}
    compiled: Any = CFunc(function, (signature.args, signature.return_type), locals={}, options=options)
    rtsys.initialize(compiled._targetdescr.target_context)
    compiled.enable_caching()
    compiled._cache.load_overload = compiled._cache._load_overload
    compiled.compile()
    return compiled


class Method:
    def __init__(self, function: Callable[[Record, Record, int], int], state: Layout, port: Layout) -> None:
        self._function, self._layouts = function, (state, port)

    def _compile(self, folder: str | None) -> Any:
        signature = numba.int64(*map(numba.from_dtype, self._layouts), numba.int64)
        with _compiling:
            previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
            try:
                if folder is not None and _PRIVATE:
                    with suppress(AttributeError, ImportError, TypeError):
                        return _compile_without_delay(self._function, signature)
                return numba.cfunc(signature, cache=folder is not None, error_model="numpy", **_PRIVATE)(self._function)
            finally:
                numba.config.CACHE_DIR = previous

    @functools.cached_property
    def compiled(self) -> Any:
        """A damaged cache file raises all kinds of error. It is made anew, or if that fails too, done without."""
        if (folder := cache_folder()) is not None:
            with suppress(Exception):
                return self._compile(folder)
            with suppress(Exception):
                module = self._function.__module__.rpartition(".")[2]
                for stale in Path(folder).glob(f"*/{module}.{self._function.__name__}-*"):
                    stale.unlink(missing_ok=True)
                return self._compile(folder)
        return self._compile(None)

    @functools.cached_property
    def address(self) -> int:
        return int(self.compiled.address)


def method(state: Layout, port: Layout) -> Callable[[Callable[[Record, Record, int], int]], Method]:
    """`state` is the layout of the part's own record, and `port` of the one that it shares with its caller."""
    return lambda function: Method(function, state, port)
