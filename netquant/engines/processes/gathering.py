"""A node's reports, from bytes back into the recorder."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from netquant.core.logs import AIR_TALLY, FRAME_ROW, LINK_TALLY, METRICS_TALLY, PACKET_ROW, SENDER_TALLY, Drained
from netquant.core.types import Json
from netquant.engines.processes.wire import PeerError
from netquant.events.edges import EDGES, ROLES
from netquant.results.recorder import Recorder
from netquant.sim.simulation import LoopSpec


def _node(report: Json, role: str, loop: LoopSpec) -> Drained:
    if role == "plant":
        rows = np.frombuffer(report["trajectory"]).reshape(-1, loop.plant.plant.states + loop.plant.plant.inputs)
        return {"trajectory": rows, "meter": np.frombuffer(report["meter"], METRICS_TALLY).reshape(())}
    if role == "encoder":
        rows = np.frombuffer(report["quantized"]).reshape(-1, 1 + loop.encoder.quantizer.width)
        return {"quantized": rows, "clipped": int(report.get("clipped", 0))}
    return {"ignored": int(report.get("ignored", 0))}


def _link(report: Json) -> Drained:
    tally = np.frombuffer(report["tally"], LINK_TALLY).reshape(())
    return {"tally": tally, "packets": np.frombuffer(report["packets"], PACKET_ROW)}


def _medium(report: Json) -> Drained:
    senders, frames = np.frombuffer(report["senders"], SENDER_TALLY), np.frombuffer(report["frames"], FRAME_ROW)
    return {"tally": np.frombuffer(report["tally"], AIR_TALLY).reshape(()), "senders": senders, "frames": frames}


@contextmanager
def _trusting() -> Iterator[None]:
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise PeerError("a report is malformed") from None


def record(role: str, report: Any, recorder: Recorder) -> None:
    loop = recorder.loop
    with _trusting():
        hosted = [edge.name for edge in EDGES if edge.host == role and not loop.media]
        drained = {name: _link(report["links"][name]) for name in hosted} | {role: _node(report, role, loop)}
        measured: Json = {}
        for key, kind in (("sent", int), ("received", int), ("transit", float)):
            if key in report:
                measured[key] = {str(name): kind(value) for name, value in report[key].items()}
        if role == ROLES[0]:
            recorder.loop_seconds = float(report["loop_seconds"])
            measured |= {"missed": int(report["missed"])} if "missed" in report else {}
    recorder.add(drained)
    recorder.sockets[role] = measured


def record_media(report: Any, recorders: Iterable[Recorder]) -> None:
    with _trusting():
        media = {name: _medium(own) for name, own in report["media"].items()}
        for recorder, links in zip(recorders, report["loops"], strict=True):
            recorder.add({name: _link(own) for name, own in links.items()})
            recorder.media = media
