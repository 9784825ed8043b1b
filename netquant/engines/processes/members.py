"""What the launcher knows of each node, and how it tells which one has failed."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cloudpickle

from netquant.engines.processes.node import LAUNCH_VARIABLE

_BUILD_SECONDS = 300.0  # a first run compiles


@dataclass
class Member:
    role: str
    source: str  # the role that sends to it
    leads: bool
    process: subprocess.Popen[bytes] | None = None  # None if it is started by hand
    identity: bytes | None = None
    inbox: str = ""
    ready: bool = False
    finished: bool = False
    passed: int = 0
    rejected: int = 0
    why: str = ""
    heard_at: float = 0.0
    moved_at: float = 0.0
    exited_at: float | None = None


def spawn(
    role: str, arguments: dict[str, Any], plugins: list[str], objects: Mapping[str, Any]
) -> subprocess.Popen[bytes]:
    """In its own group, so that Ctrl-C reaches only the launcher, which then stops it in order.

    Classes that it could not import reach it on its standard input, from a file that only these two can open.
    """
    carried = {path: objects[path] for path in plugins if path in objects}
    environment = os.environ | {
        LAUNCH_VARIABLE: json.dumps(arguments | {"plugins": [path for path in plugins if path not in carried]}),
        "PYTHONPATH": os.pathsep.join(path or "." for path in sys.path),
        "OPENBLAS_NUM_THREADS": "1",
    }
    with tempfile.TemporaryFile() as parcel:
        if carried:
            cloudpickle.dump(carried, parcel)
            parcel.seek(0)
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "netquant.engines.processes.node", role],
            env=environment,
            stdin=parcel,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )


def _death(member: Member, now: float) -> str | None:
    status = None if member.process is None else member.process.poll()
    if status is None:
        return None
    if member.exited_at is None:
        member.exited_at = now
    if now - member.exited_at < 0.3:  # its last words may still be on their way
        return None
    return f"was ended by signal {-status}" if status < 0 else f"exited with status {status}"


def _stall(member: Member, members: dict[str, Member], real: bool) -> str | None:
    """In a ring that stands still, one node holds a step that it has not passed on."""
    before = members[member.source]
    has_work = (real or member.passed <= before.passed) if member.leads else member.passed < before.passed
    if not has_work:
        return None
    if member.rejected:
        return f"is waiting at step {member.passed} for a valid message from the {before.role}: {member.why}"
    return (
        f"is stuck at step {member.passed}, or the {before.role}'s message did not reach it; "
        "if a plug-in is only slow, raise run.timeout"
    )


def find_fault(
    members: dict[str, Member], now: float, phase: str, wait: float, timeout: float, pause: float
) -> tuple[Member, str] | None:
    """`pause` is how long the real clock leaves the ring idle; 0 for the virtual one."""
    active = [member for member in members.values() if not member.finished]
    for member in active:
        if death := _death(member, now):
            return member, death
        if phase == "joining" and member.identity is None and now > wait:
            hint = "" if member.process else "; start `netquant node` first, or raise --wait"
            return member, f"did not start within {wait:g} s{hint}"
        if phase != "joining" and now - member.heard_at > timeout:
            return member, f"has been silent for {timeout:g} s: it is frozen, dead or cut off"
        if phase == "building" and not member.ready and now - member.moved_at > _BUILD_SECONDS:
            return member, f"was not ready within {_BUILD_SECONDS:g} s"
    for member in active if phase == "running" else ():
        # A little later than silence, so that a frozen node is blamed rather than its neighbour.
        if now - member.moved_at > timeout + pause + 0.6 and (stall := _stall(member, members, pause > 0)):
            return member, stall
    return None
