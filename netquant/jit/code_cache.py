"""Keeps compiled code between processes. Where it cannot, each process compiles for itself."""

import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

import platformdirs

from netquant.jit.machine_code import target

Made = TypeVar("Made")

PUBLIC_NUMBA = bool(os.environ.get("NETQUANT_PUBLIC_NUMBA"))

_COMPILER_SOURCES = ("compiler.py", "intrinsics.py", "machine_code.py", "sizes.py", "specialising.py")
_DIGEST_BYTES = 32
_PATIENCE_SECONDS = 20  # with another process that is compiling the same; it may be frozen


@functools.cache
def cache_folder() -> Path | None:
    """Return a writable folder named after the processor and the compiler, or None if there is none."""
    digest = hashlib.sha256(repr((target(), PUBLIC_NUMBA, sys.version_info[:2])).encode())
    for name in _COMPILER_SOURCES:
        digest.update(Path(__file__).with_name(name).read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("netquant")
    folder = Path(root, digest.hexdigest()[:16]).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def is_cached() -> bool:
    """Whether the loop of events, which every run needs, has been compiled before."""
    folder = cache_folder()
    return folder is not None and any(folder.glob("*.run_until-*.code"))


def _read(path: Path) -> Any:
    """Damaged machine code would crash the process, so a file starts with its digest."""
    with suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST_BYTES] == hashlib.sha256(content[_DIGEST_BYTES:]).digest():
            return pickle.loads(content[_DIGEST_BYTES:])
    return None


def _make_once(path: Path, make: Callable[[], Made]) -> Made:
    """Nodes and workers all want the same code at the same moment."""
    import filelock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # the wait was too long, or the file system has no locks
            stack.enter_context(filelock.FileLock(path.with_suffix(".lock"), _PATIENCE_SECONDS))
        made: Made | None = _read(path)
        if made is None:
            content = pickle.dumps(made := make())
            with suppress(OSError):
                path.write_bytes(hashlib.sha256(content).digest() + content)
        return made


def fetch(name: str, make: Callable[[], Made]) -> Made:
    """What `make` returns, or returned under this name before."""
    if (folder := cache_folder()) is None:
        return make()
    found: Made | None = _read(path := folder / f"{name}.code")
    return _make_once(path, make) if found is None else found
