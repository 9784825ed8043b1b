"""Starts a node's process. It loads its libraries at once, and waits for its orders on its standard input.

This module imports little, so that a command can start nodes before it loads the same libraries itself.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from netquant.events.edges import ROLES

Process = subprocess.Popen[bytes]
_started_early: dict[str, Process] = {}


def _start(name: str) -> Process:
    """In its own group, so that Ctrl-C reaches only the launcher, which then stops it in order."""
    paths = os.pathsep.join(path or "." for path in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "netquant.engines.processes.node", name],
        env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _hand_over(process: Process, orders: bytes) -> None:
    assert process.stdin is not None
    with suppress(OSError), process.stdin:  # the launcher finds out if it has died
        process.stdin.write(orders)


def start_node(name: str, orders: Mapping[str, Any]) -> Process:
    process = _started_early.pop(name, None) or _start(name)
    orders = {**orders, "path": sys.path}  # the folders of plug-ins may have been added since it started
    # A frozen node must not hold the launcher up.
    threading.Thread(target=_hand_over, args=(process, pickle.dumps(orders)), daemon=True).start()
    return process


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def nodes_started_early() -> Iterator[None]:
    """A guess that a single loop is about to run, made only on cores that would be idle."""
    try:
        with suppress(OSError):  # the launcher will try again, and report it
            for role in ROLES[: _cores() - 1]:
                _started_early[role] = _start(role)
        yield
    finally:
        end_early_nodes()


def end_early_nodes(but: Collection[str] = ()) -> None:
    """Those that have had no orders."""
    for name in _started_early.keys() - but:
        with _started_early.pop(name) as process:
            process.kill()
