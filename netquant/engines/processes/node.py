"""One role as a process. The launcher runs this module, and `netquant node` calls `serve`."""

import gc
import json
import os
import pickle
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import zmq

from netquant.core.errors import InputError, RunError
from netquant.core.garbage import collect_rarely
from netquant.core.limits import MAX_CONTROL_MESSAGE_BYTES, MAX_RING_FRAME_BYTES
from netquant.engines.processes.lifeline import BEAT_SECONDS, Lifeline
from netquant.engines.processes.ring import WAKE_MS, Ring, Stopped
from netquant.engines.processes.settings import LAUNCHER, Security
from netquant.engines.processes.sockets import Socket, Sockets
from netquant.engines.processes.wire import ABILITIES, PROGRAM
from netquant.events.edges import edge_from, edge_into

LAUNCH_VARIABLE = "NETQUANT_NODE"


def _play(
    name: str, setup: dict[str, Any], classes: dict[str, type], ring: Ring, outbox: Socket, line: Lifeline
) -> None:
    # Numba loads only now, so that the node has said hello without delay.
    from netquant.engines.processes.clocks import CLOCKS
    from netquant.engines.processes.station import Station

    station = Station(name, setup, classes, ring)
    gc.freeze()  # a collection over Numba's objects would miss many deadlines
    patience = time.monotonic() + setup["timeout"]
    while not outbox.poll(WAKE_MS, zmq.POLLOUT) and not line.stop.is_set():
        if time.monotonic() > patience:
            target = edge_from(name).target
            raise RunError(f"it cannot reach the {target} at {setup['outbox']}; check --bind and the keys")
    line.post("ready")
    while not line.started.wait(WAKE_MS / 1000):
        if line.stop.is_set():
            return
    ring.origin_ns, due = line.origin_ns, 0.0

    def report(final: bool) -> None:
        line.post("status", report=station.report(final) | clock.timing() | ring.measurements(final))

    def pulse() -> None:
        nonlocal due
        if time.monotonic() > due:
            due = time.monotonic() + BEAT_SECONDS
            report(final=False)

    clock = CLOCKS[setup["clock"]](station, ring, pulse)
    try:
        clock.run()
    except Stopped:
        pass
    finally:
        report(final=True)


def serve(
    role: str,
    join: str,
    bind: str,
    security: Security,
    plugins: Sequence[str],
    wait: float,
    advertise: str | None = None,
    token: str | None = None,
    parcel: bytes = b"",
) -> None:
    """Play one role in one run. Raises RunError if the run fails. `parcel` has classes from the parent process."""
    with Sockets(role, security) as sockets:
        inbox = sockets.bind(zmq.PULL, bind, [edge_into(role).source], MAX_RING_FRAME_BYTES)
        line = Lifeline(sockets.connect(zmq.DEALER, join, LAUNCHER, MAX_CONTROL_MESSAGE_BYTES))
        address = advertise or inbox.getsockopt_string(zmq.LAST_ENDPOINT)
        setup = line.join(
            wait, role=role, inbox=address, pid=os.getpid(), token=token, program=PROGRAM, abilities=ABILITIES
        )
        try:
            from netquant.core.plugins import load_class

            classes = {path: load_class(path, [Path.cwd()]) for path in plugins}
            classes |= pickle.loads(parcel) if parcel else {}
            outbox = sockets.connect(zmq.PUSH, setup["outbox"], edge_from(role).target, MAX_RING_FRAME_BYTES)
            ring = Ring(inbox, outbox, setup, security.keys is not None, line.stop)
            line.status = lambda: {"passed": ring.passed, "rejected": ring.rejected, "why": ring.last_rejection}
            _play(role, setup, classes, ring, outbox, line)
            line.post("done")
        except BaseException as error:
            expected = isinstance(error, InputError | RunError | KeyboardInterrupt)
            line.post("error", reason=(str(error) or "it was interrupted") if expected else traceback.format_exc())
            raise
        finally:
            line.close()
    if line.trouble is not None:
        raise RunError(line.trouble)


def _main() -> int:
    collect_rarely()
    given = json.loads(os.environ.pop(LAUNCH_VARIABLE))
    keys, parcel = given.pop("keys"), sys.stdin.buffer.read()
    try:
        serve(sys.argv[1], security=Security(keys and Path(keys), given.pop("insecure")), parcel=parcel, **given)
    except (InputError, RunError):  # the launcher tells the user
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(_main())
