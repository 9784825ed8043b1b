"""A node's reports, from bytes back into the recorder."""

from typing import Any

import numpy as np

from netquant.core.logs import LINK_TALLY, METER_TALLY, PACKET_ROW, Drained
from netquant.core.types import Json
from netquant.engines.processes.wire import PeerError
from netquant.events.edges import roles
from netquant.loop.world import LoopSpec
from netquant.results.recorder import Recorder


def _node(report: Json, role: str, loop: LoopSpec) -> Drained:
    if role == "plant":
        rows = np.frombuffer(report["trajectory"]).reshape(-1, loop.plant.plant.states + loop.plant.plant.inputs)
        return {"trajectory": rows, "meter": np.frombuffer(report["meter"], METER_TALLY).reshape(())}
    if role == "encoder":
        return {"quantized": np.frombuffer(report["quantized"]).reshape(-1, 1 + loop.encoder.quantizer.width)}
    return {"ignored": int(report.get("ignored", 0))}


def _link(report: Json) -> Drained:
    tally = np.frombuffer(report["tally"], LINK_TALLY).reshape(())
    return {"tally": tally, "packets": np.frombuffer(report["packets"], PACKET_ROW)}


def record(role: str, report: Any, recorder: Recorder) -> None:
    loop = recorder.loop
    try:
        drained = {edge.name: _link(report["links"][edge.name]) for edge in loop.edges if edge.host == role}
        drained[role] = _node(report, role, loop)
        measured: Json = {}
        for key, kind in (("sent", int), ("received", int), ("transit", float)):
            if key in report:
                measured[key] = {str(name): kind(value) for name, value in report[key].items()}
        if role == roles(loop.edges)[0]:
            recorder.loop_seconds = float(report["loop_seconds"])
            measured |= {"missed": int(report["missed"])} if "missed" in report else {}
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise PeerError("a report is malformed") from None
    recorder.add(drained)
    recorder.sockets[role] = measured
