"""A sweep as it is stored: sweep.json beside results.csv."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_DATA_FILE_BYTES
from netquant.readers.files import read_json
from netquant.scenario.loading import require_known_format
from netquant.sweeps.table import read_rows


@dataclass(frozen=True)
class SweepRecord:
    """`summary` is sweep.json."""

    folder: Path
    summary: dict[str, Any]

    def rows(self) -> Iterator[dict[str, Any]]:
        """The rows of results.csv, with None for an empty cell."""
        return read_rows(self.folder / "results.csv", self.summary["columns"])


def load_sweep(folder: Path) -> SweepRecord:
    path = folder / "sweep.json"
    summary = read_json(path, MAX_DATA_FILE_BYTES)
    require_known_format(summary, path)
    for key in {"name", "columns", "keys", "runs", "fingerprint"} - summary.keys():
        raise InputError(f"{path}: {key}: it is missing; run the sweep again with --overwrite")
    return SweepRecord(folder, summary)
