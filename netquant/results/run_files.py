"""The result of one run, and its files."""

import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import tomli_w

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_DATA_FILE_BYTES
from netquant.core.types import Array, Json
from netquant.readers.files import read_json
from netquant.results.packet_log import read_packets, write_packets
from netquant.results.storage import atomic, loop_folders, require_writable, write_json, write_text
from netquant.scenario.loading import open_source, require_known_format


@dataclass(frozen=True, eq=False)
class RunRecord:
    """With [[loops]], the trajectories and packets are those of `sims`."""

    summary: Json
    arrays: dict[str, Array]  # trajectory.npz
    packets: dict[str, Array]  # rows of the log, by link
    scenario: Json
    frames: dict[str, Array] = field(default_factory=dict)  # media.npz, by medium
    loops: dict[str, "RunRecord"] = field(default_factory=dict)


def save_run(run: RunRecord, folder: Path) -> None:
    """summary.json goes last, so a folder that has one is complete."""
    for name, loop in run.loops.items():
        require_writable(folder / name)
        save_run(loop, folder / name)
    if not run.loops:
        with atomic(folder / "trajectory.npz") as file:
            np.savez(file, **run.arrays)  # type: ignore[arg-type]
        write_packets(folder / "packets.csv", run.packets)
    if run.frames:
        with atomic(folder / "media.npz") as file:
            np.savez(file, *run.frames.values())
    write_text(folder / "scenario.resolved.toml", tomli_w.dumps(run.scenario))
    write_json(folder / "summary.json", run.summary)


def load_run(folder: Path) -> RunRecord:
    summary = read_json(folder / "summary.json", MAX_DATA_FILE_BYTES)
    require_known_format(summary, folder / "summary.json")
    loops = {own.name: load_run(own) for own in loop_folders(folder, summary)}
    arrays, packets, frames = {}, {}, {}
    try:
        if not loops:
            arrays = _read_arrays(path := folder / "trajectory.npz")
            packets = read_packets(path := folder / "packets.csv")
        if summary.get("media"):
            frames = dict(zip(summary["media"], _read_arrays(path := folder / "media.npz").values(), strict=True))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: it is missing or was changed ({error}); run its scenario again") from None
    return RunRecord(summary, arrays, packets, open_source(folder / "scenario.resolved.toml").table, frames, loops)


def _read_arrays(path: Path) -> dict[str, Array]:
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)
