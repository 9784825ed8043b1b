"""What the launcher knows of each node, and how it starts one."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from netquant.engines.processes.node import LAUNCH_VARIABLE
from netquant.engines.processes.retransmission import Courier
from netquant.events.edges import MEDIUM, ROLES


@dataclass
class Member:
    role: str
    loop: str = ""  # its name, if the scenario has [[loops]]
    plugins: list[str] = field(default_factory=list)
    abilities: list[Any] = field(default_factory=list)
    courier: Courier = field(default_factory=Courier)
    process: subprocess.Popen[bytes] | None = None  # None if it is started by hand
    identity: bytes | None = None
    inbox: str = ""
    ready: bool = False
    finished: bool = False
    passed: int = 0
    rejected: int = 0
    why: str = ""
    awaits: tuple[str, int] | None = None  # the medium's: a member's name, and a step
    broken: dict[str, int] = field(default_factory=dict)  # by peer: `passed` when that connection last broke
    heard_at: float = 0.0
    moved_at: float = 0.0
    exited_at: float | None = None

    @property
    def name(self) -> str:
        return name_of(self.loop, self.role)

    @property
    def title(self) -> str:
        return f"{self.role} of {self.loop}" if self.loop else self.role

    @property
    def leads(self) -> bool:
        return self.role == ROLES[0]

    @property
    def ends_itself(self) -> bool:
        """The others wait to be stopped."""
        return self.role in (ROLES[0], MEDIUM)

    def note(self, status: dict[str, Any]) -> None:
        if status["passed"] != self.passed:
            self.passed, self.moved_at = status["passed"], self.heard_at
        if self.role == MEDIUM:
            self.awaits = status.get("awaits")
        if isinstance(broken := status.get("broken"), list):
            self.broken |= dict.fromkeys(map(str, broken), self.passed)


def name_of(loop: str, role: str) -> str:
    return f"{loop}.{role}" if loop else role


def spawn(
    name: str, arguments: dict[str, Any], plugins: list[str], objects: Mapping[str, Any]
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
            [sys.executable, "-P", "-m", "netquant.engines.processes.node", name],
            env=environment,
            stdin=parcel,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
