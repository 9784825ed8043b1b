"""A limit as it is stored, in limit.json."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from netquant.results.stored_summary import read_summary

# The keys of format 1. One that is added later must be optional.
_KEYS = (
    "name interrupted warnings key range until redesign method last_good first_bad interval seeds edges probes scenario"
)


@dataclass(frozen=True, eq=False)
class LimitRecord:
    """What `limit` found. `summary` is limit.json."""

    summary: dict[str, Any] = field(repr=False)
    folder: Path | None = None


def load_limit(folder: Path) -> LimitRecord:
    """Open the limit that is stored in this folder."""
    return LimitRecord(read_summary(folder / "limit.json", _KEYS.split(), "command"), folder)
