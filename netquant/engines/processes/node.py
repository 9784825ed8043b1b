"""One role as a process. The launcher runs this module, and `netquant node` calls `serve`."""

import gc
import json
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

import zmq

from netquant.core.errors import InputError, RunError
from netquant.core.garbage_collection import collect_rarely
from netquant.core.progress import exit_with_parent
from netquant.core.size_limits import MAX_CONTROL_MESSAGE_BYTES, MAX_RING_FRAME_BYTES
from netquant.core.types import Json
from netquant.engines.processes.heartbeat import BEAT_SECONDS, Lifeline
from netquant.engines.processes.ring import WAKE_MS, Stopped
from netquant.engines.processes.settings import LAUNCHER, Security
from netquant.engines.processes.sockets import Socket, Sockets
from netquant.engines.processes.wire import ABILITIES, PROGRAM
from netquant.events.edges import MEDIUM, ROLES, edge_from, edge_into

LAUNCH_VARIABLE = "NETQUANT_NODE"
_SERVED = ("plant", "controller")  # by the medium


class _Player(Protocol):
    def status(self) -> Json: ...
    def report(self, final: bool) -> Json: ...
    def run(self, pulse: Callable[[], None]) -> None: ...


def _take_part(
    role: str, setup: Json, classes: dict[str, type], sockets: Sockets, inbox: Socket, line: Lifeline
) -> _Player:
    """Connect to those that it sends to, and build its part."""
    if role == MEDIUM:
        peers = [(loop[own]["name"], loop[own]["inbox"], own) for loop in setup["spec"]["loops"] for own in _SERVED]
    else:
        target = setup.get("target", edge_from(role).target)
        peers = [(target, setup["outbox"], LAUNCHER if target == MEDIUM else edge_from(role).target)]
    outboxes = {name: sockets.connect(zmq.PUSH, address, key, MAX_RING_FRAME_BYTES) for name, address, key in peers}
    curve = sockets.security.keys is not None
    player: _Player
    # The loop's parts load only now, so that the node has said hello without delay.
    if role == MEDIUM:
        from netquant.engines.processes.medium_process import Hub

        player = Hub(setup, classes, inbox, outboxes, line)
    else:
        from netquant.engines.processes.node_runtime import Station

        player = Station(role, setup, classes, inbox, outboxes[target], curve, line)
    patience = time.monotonic() + setup["timeout"]
    for name, address, _ in peers:
        while not outboxes[name].poll(WAKE_MS, zmq.POLLOUT) and not line.stop.is_set():
            if time.monotonic() > patience:
                raise RunError(f"it cannot reach the {name} at {address}; check --bind and the keys")
        sockets.watch(outboxes[name], name)
    line.status, line.news = player.status, lambda: {"broken": sockets.broken()}
    return player


def _play(player: _Player, line: Lifeline) -> None:
    gc.freeze()  # a collection over all that was imported would miss many deadlines
    line.post("ready")
    while not line.started.wait(WAKE_MS / 1000):
        if line.stop.is_set():
            return
    due = 0.0

    def pulse() -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + BEAT_SECONDS
            line.post("status", report=player.report(final=False))

    try:
        player.run(pulse)
    except Stopped:
        pass
    finally:
        line.post("status", report=player.report(final=True))


def serve(
    name: str,
    join: str,
    bind: str,
    security: Security,
    plugins: Sequence[str],
    wait: float,
    advertise: str | None = None,
    token: str | None = None,
    parcel: bytes = b"",
) -> None:
    """Play ROLE or LOOP.ROLE in one run. Raises RunError if the run fails. `parcel` has classes from the parent."""
    role = name.rpartition(".")[2]
    # The medium's process belongs to the launcher, and uses its key.
    senders = ["encoder", "controller"] if role == MEDIUM else [edge_into(role).source, LAUNCHER]
    with Sockets(LAUNCHER if role == MEDIUM else role, security) as sockets:
        inbox = sockets.bind(zmq.PULL, bind, senders, MAX_RING_FRAME_BYTES)
        line = Lifeline(sockets.connect(zmq.DEALER, join, LAUNCHER, MAX_CONTROL_MESSAGE_BYTES))
        address = advertise or inbox.getsockopt_string(zmq.LAST_ENDPOINT)
        setup = line.join(
            wait, role=name, inbox=address, pid=os.getpid(), token=token, program=PROGRAM, abilities=ABILITIES
        )
        try:
            from netquant.core.plugins import load_class

            classes = {path: load_class(path, [Path.cwd()]) for path in plugins}
            classes |= pickle.loads(parcel) if parcel else {}
            _play(_take_part(role, setup, classes, sockets, inbox, line), line)
            line.post("done")
        except BaseException as error:
            expected = isinstance(error, InputError | RunError | KeyboardInterrupt)
            line.post("error", reason=(str(error) or "it was interrupted") if expected else traceback.format_exc())
            raise
        finally:
            line.close()
    if line.trouble is not None:
        raise RunError(line.trouble)


def _load_early(name: str, clock: str) -> None:
    """While the launcher is still busy. On a first run, what all nodes share is then compiled only once."""
    from netquant.engines.processes import node_runtime

    if name.rpartition(".")[2] == ROLES[0]:
        node_runtime.load_kernels(clock)


def _main() -> int:
    collect_rarely()
    given = json.loads(os.environ.pop(LAUNCH_VARIABLE))
    keys, parcel = given.pop("keys"), sys.stdin.buffer.read()
    exit_with_parent(given.pop("parent"))
    threading.Thread(target=_load_early, args=(sys.argv[1], given.pop("clock")), daemon=True).start()
    try:
        serve(sys.argv[1], security=Security(keys and Path(keys), given.pop("insecure")), parcel=parcel, **given)
    except (InputError, RunError):  # the launcher tells the user
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main())
