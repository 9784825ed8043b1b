"""Keeps the nodes of a lockstep run on one core, on systems that allow it.

Only one node works at a time, so a second core adds nothing, and waking an idle core takes longer than a whole step.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_PROCESSOR_FIELD = 36  # of /proc/PID/stat, counted from after the command's name


def share_a_core(pids: Iterable[int]) -> None:
    """Move all threads of these processes to the core that this one is on, so that runs side by side spread out."""
    if hasattr(os, "sched_setaffinity"):
        with suppress(OSError):
            core = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[_PROCESSOR_FIELD])
            for pid in pids:
                for thread in Path(f"/proc/{pid}/task").iterdir():
                    os.sched_setaffinity(int(thread.name), {core})
