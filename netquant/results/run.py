"""The result of one run, and its files."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w

from netquant.core.errors import InputError
from netquant.core.limits import MAX_SCENARIO_BYTES
from netquant.core.types import Array, Json
from netquant.reading.files import read_json
from netquant.results.packet_log import read_packets, write_packets
from netquant.results.storage import atomic, write_json, write_text
from netquant.scenario.source import open_source, require_known_format


@dataclass(frozen=True, eq=False)
class RunRecord:
    summary: Json
    arrays: dict[str, Array]  # trajectory.npz
    packets: dict[str, Array]  # rows of the log, by link
    scenario: Json


def save_run(run: RunRecord, folder: Path) -> None:
    """summary.json goes last, so a folder that has one is complete."""
    with atomic(folder / "trajectory.npz") as file:
        np.savez(file, **run.arrays)  # type: ignore[arg-type]
    write_packets(folder / "packets.csv", run.packets)
    write_text(folder / "scenario.resolved.toml", tomli_w.dumps(run.scenario))
    write_json(folder / "summary.json", run.summary)


def load_run(folder: Path) -> RunRecord:
    summary = read_json(folder / "summary.json", MAX_SCENARIO_BYTES)
    require_known_format(summary, folder / "summary.json")
    path = folder / "trajectory.npz"
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        path = folder / "packets.csv"
        packets = read_packets(path)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: it is missing or was changed ({error}); run its scenario again") from None
    return RunRecord(summary, arrays, packets, open_source(folder / "scenario.resolved.toml").table)
