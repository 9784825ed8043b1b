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
from netquant.jit.plain_python import PLAIN_PYTHON

Code = TypeVar("Code")

# This asks to do without all that Numba does not document.
PUBLIC_NUMBA = bool(os.environ.get("NETQUANT_PUBLIC_NUMBA"))

# An edit to one of these files may change any machine code, so it starts a new folder.
_COMPILER_SOURCES = ("compiler.py", "intrinsics.py", "machine_code.py", "sizes.py", "specialising.py")
_DIGEST_BYTES = hashlib.sha256().digest_size
_LOCK_TIMEOUT_SECONDS = 20  # Another process that is compiling the same method may be frozen.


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
    """Return False if the event loop, which every run needs, has yet to be compiled."""
    if PLAIN_PYTHON:
        return True
    folder = cache_folder()
    return folder is not None and any(folder.glob("*.run_until-*.code"))


def _read(path: Path) -> Any:
    """Return the code in a file, or None if the file is missing or damaged.

    Damaged machine code would crash the process, so a file starts with the digest of the rest.
    """
    with suppress(OSError):
        content = path.read_bytes()
        if content[:_DIGEST_BYTES] == hashlib.sha256(content[_DIGEST_BYTES:]).digest():
            return pickle.loads(content[_DIGEST_BYTES:])
    return None


def _make_once(path: Path, make: Callable[[], Code]) -> Code:
    """Make and store code under a lock, because nodes and workers all want the same code at the same moment."""
    import filelock

    with ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # The wait was too long, or the file system has no locks.
            stack.enter_context(filelock.FileLock(path.with_suffix(".lock"), _LOCK_TIMEOUT_SECONDS))
        code: Code | None = _read(path)
        if code is None:
            code = make()
            content = pickle.dumps(code)
            with suppress(OSError):
                path.write_bytes(hashlib.sha256(content).digest() + content)
        return code


def fetch(name: str, make: Callable[[], Code]) -> Code:
    """Return the code that is cached under this name. If there is none, call `make` and cache its result."""
    folder = cache_folder()
    if folder is None:
        return make()
    path = folder / f"{name}.code"
    return _read(path) or _make_once(path, make)
