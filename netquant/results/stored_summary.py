"""The JSON file that describes a stored sweep, tuning or limit."""

from collections.abc import Iterable
from pathlib import Path

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_DATA_FILE_BYTES
from netquant.core.types import Json
from netquant.readers.files import read_json
from netquant.scenario.loading import require_known_format


def read_summary(path: Path, keys: Iterable[str], maker: str) -> Json:
    """Return the file's content, which must be of a known format and have these keys. `maker` is what wrote it."""
    summary = read_json(path, MAX_DATA_FILE_BYTES)
    require_known_format(summary, path)
    for key in keys:
        if key not in summary:
            raise InputError(f"{path}: {key}: it is missing; run the {maker} again with --overwrite")
    return summary
