"""What `tune` and `limit` find, and its files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_DATA_FILE_BYTES
from netquant.readers.files import is_file, read_json
from netquant.results import storage
from netquant.results.run_files import RunRecord, load_run, save_run
from netquant.scenario.loading import open_source, require_known_format
from netquant.scenario.scenario import Scenario

TUNED, NEAREST_MISS = "tuned.toml", "nearest-miss.toml"

# Those of format 1. A key that is added later must be optional.
_SHARED_KEYS = "name interrupted warnings "
_LIMIT_KEYS = _SHARED_KEYS + "key range until redesign method last_good first_bad interval seeds edges probes scenario"
_TUNING_KEYS = _SHARED_KEYS + (
    "found settle_within scheme uplink_rate downlink_rate settling_time median_settling_time share_settled "
    "peak_input fresh_runs duration nearest_miss obstacles model_error model_error_borne rate_floor kept frontier "
    "trials"
)


@dataclass(frozen=True, eq=False)
class LimitRecord:
    """`summary` is limit.json."""

    summary: dict[str, Any] = field(repr=False)
    folder: Path | None = None


@dataclass(frozen=True, eq=False)
class TuningRecord:
    """`summary` is tune.json. `scenario` is the winner or the nearest miss, as a mapping that `run` takes."""

    summary: dict[str, Any] = field(repr=False)
    scenario: dict[str, Any] | None = field(repr=False)
    folder: Path | None = None
    _run: RunRecord | None = field(default=None, repr=False)
    _written: dict[str, Any] | None = field(default=None, repr=False)  # `scenario` with names in place of classes


def _read(path: Path, keys: str) -> dict[str, Any]:
    summary = read_json(path, MAX_DATA_FILE_BYTES)
    require_known_format(summary, path)
    for key in (key for key in keys.split() if key not in summary):
        raise InputError(f"{path}: {key}: it is missing; run the command again with --overwrite")
    return summary


def load_limit(folder: Path) -> LimitRecord:
    return LimitRecord(_read(folder / "limit.json", _LIMIT_KEYS), folder)


def scenario_file(tuning: TuningRecord) -> str:
    return TUNED if tuning.summary["found"] else NEAREST_MISS


def save_tuning(tuning: TuningRecord, folder: Path) -> None:
    """tune.json goes last, so a folder that has one is complete."""
    if tuning.scenario is not None:
        storage.write_text(folder / scenario_file(tuning), tomli_w.dumps(tuning._written or tuning.scenario))
    if tuning._run is not None:
        storage.require_writable(folder / "run")
        save_run(tuning._run, folder / "run")
    storage.write_json(folder / "tune.json", tuning.summary)


def copy_modules(scenario: Scenario, folder: Path) -> None:
    """Plug-ins that lie beside the user's scenario must lie beside the tuned one too."""
    for path in {path for paths in scenario.plugin_paths().values() for path in paths}:
        module = scenario.origin.folder / f"{path.partition(':')[0]}.py"
        if is_file(module) and not (is_file(copy := folder / module.name) and copy.samefile(module)):
            with storage.atomic(folder / module.name) as file:
                file.write(module.read_bytes())


def load_tuning(folder: Path) -> TuningRecord:
    summary = _read(folder / "tune.json", _TUNING_KEYS)
    if not (summary["found"] or summary["nearest_miss"]):
        return TuningRecord(summary, None, folder)
    scenario = open_source(folder / (TUNED if summary["found"] else NEAREST_MISS)).table
    return TuningRecord(
        summary, scenario, folder, load_run(folder / "run") if is_file(folder / "run" / "summary.json") else None
    )
