"""A limit and a loop's margins as they are stored, in limit.json and margins.json."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from netquant.results.stored_summary import read_summary

# The keys of format 1. One that is added later must be optional.
_KEYS = (
    "name interrupted warnings key range until redesign method last_good first_bad interval seeds edges probes scenario"
)
_MARGINS_KEYS = "name interrupted warnings settle_within duration as_stated margins weakest left_out scenario"


@dataclass(frozen=True, eq=False)
class LimitRecord:
    """What `limit` found. `summary` is limit.json."""

    _stem: ClassVar[str] = "limit"  # of its file
    summary: dict[str, Any] = field(repr=False)
    folder: Path | None = None


def load_limit(folder: Path) -> LimitRecord:
    """Open the limit that is stored in this folder."""
    return LimitRecord(read_summary(folder / "limit.json", _KEYS.split(), "command"), folder)


@dataclass(frozen=True, eq=False)
class MarginsRecord:
    """What `margins` found. `summary` is margins.json."""

    _stem: ClassVar[str] = "margins"  # of its file
    summary: dict[str, Any] = field(repr=False)
    folder: Path | None = None


def load_margins(folder: Path) -> MarginsRecord:
    """Open the margins that are stored in this folder."""
    return MarginsRecord(read_summary(folder / "margins.json", _MARGINS_KEYS.split(), "command"), folder)
