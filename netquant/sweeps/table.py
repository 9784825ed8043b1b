"""results.csv: one line for each run, appended as it finishes, and put in order at the end."""

import csv
import io
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from netquant.core.errors import InputError, RunError
from netquant.readers.files import open_text
from netquant.results.storage import atomic, write_text

FIGURES = (  # noqa: SIM905
    "settling_time residual payload_rate peak_input input_variation cost steps bits payload_bits header_bits "
    "on_air_rate uplink_loss downlink_loss loop_latency age rho settling_bound rate_floor"
).split()
# An older sweep lacks these.
_LATER_COLUMNS = ("duration", "guaranteed", "residual_bound", "time_bound", "max_age", "downlink_payload_rate")
_OF_SHARING = ("loops", "loops_settled", "medium_load")
_OF_TRAFFIC = ("packet_rate", "load")
NUMERIC_COLUMNS = {*FIGURES, *_LATER_COLUMNS, *_OF_SHARING, *_OF_TRAFFIC, "recovery_time", "seed", "initial_state"}
NUMERIC_COLUMNS -= {"guaranteed"}
_FORMULA_STARTS = ("=", "+", "-", "@", "'")
_to_json = json.JSONEncoder(ensure_ascii=False, default=str).encode


def columns(keys: list[str], variants: bool, sampled: bool, shared: bool, timed: bool) -> list[str]:
    """Return the columns of a sweep over these keys. Some runs may have several loops, or timed disturbances."""
    names = ["run", "name", "variant"] if variants else ["run", "name"]
    names += [*keys, "seed", "initial_state", "x0"] if sampled else [*keys, "seed"]
    names += ["outcome", *FIGURES, "certified", "reason", *_LATER_COLUMNS, *(_OF_SHARING if shared else ())]
    return list(dict.fromkeys([*names, *(["recovery_time"] if timed else []), *_OF_TRAFFIC]))


def _cell(value: Any) -> str:
    """Return a cell's text. A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    if value is None:
        return ""
    if type(value) is int or (type(value) is float and math.isfinite(value)):  # far quicker than JSON
        return repr(value)
    if not isinstance(value, str):
        return _to_json(value)
    text = re.sub(r"\s*[\x00-\x1f]+\s*", " ", value).strip()
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _line(cells: list[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(map(_cell, cells))
    return text.getvalue().encode("utf-8", errors="replace")


class RowFile:
    """results.csv while a sweep is under way. It knows which runs are done, so that a sweep can resume."""

    def __init__(self, path: Path, names: list[str], runs: int) -> None:
        """Take over the whole lines that the file already has, except those of runs that failed."""
        self._path, self._names = path, names
        self._offsets = np.zeros(runs, np.int64)  # 0 until the run is done
        if not path.exists():
            write_text(path, _line(names).decode())
        self._file = path.open("r+b")
        try:
            self._take_over()
        except InputError:
            self._file.close()
            raise

    def _take_over(self) -> None:
        changed = InputError(f"{self._path}: another program changed it, so the sweep cannot resume; add --overwrite")
        if self._file.readline().rstrip(b"\r\n") != _line(self._names).rstrip():
            raise changed
        end = self._file.tell()
        while (line := self._file.readline()).endswith(b"\n"):
            number = line.partition(b",")[0]
            if not number.isdigit() or int(number) >= len(self._offsets):
                raise changed
            cells = next(csv.reader([line.decode(errors="replace")])) if b"failed" in line else []
            # The cause may be gone, such as a worker that died or a plug-in that it lacked.
            to_retry = cells[self._names.index("outcome") :][:1] == ["failed"]
            self._offsets[int(number)] = 0 if to_retry else end
            end += len(line)
        self._file.seek(end)
        self._file.truncate()

    @property
    def finished(self) -> int:
        """The number of runs that have a row."""
        return int(np.count_nonzero(self._offsets))

    def missing(self, first: int, count: int) -> list[int]:
        """Return those of so many runs, from `first` on, that have no row."""
        return [first + int(place) for place in np.flatnonzero(self._offsets[first : first + count] == 0)]

    def append(self, row: dict[str, Any]) -> None:
        """Write a run's row at once, so that a kill does not lose it."""
        offset = self._file.tell()
        try:
            self._file.write(_line([row.get(name) for name in self._names]))
            self._file.flush()
        except OSError as error:
            raise RunError(f"{self._path}: cannot write it: {error.strerror}") from None
        self._offsets[row["run"]] = offset

    def close(self) -> None:
        """Write the file anew, in the order of the runs."""
        with atomic(self._path) as ordered, self._file:
            ordered.write(_line(self._names))
            for offset in self._offsets[self._offsets > 0]:
                self._file.seek(offset)
                ordered.write(self._file.readline())


def _value(text: str, decimal_comma: bool) -> Any:
    if not (text := text.strip()):
        return None
    if text.startswith("'"):
        return text[1:]
    if decimal_comma and re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", text):
        return float(text.replace(",", "."))
    try:
        return json.loads(text.lower() if text in ("TRUE", "FALSE") else text)
    except ValueError:
        return text


def read_rows(path: Path, names: list[str]) -> Iterator[dict[str, Any]]:
    """Yield these columns of each row, also after a spreadsheet has saved the file."""
    with open_text(path) as file:
        header = next((line for line in file if "outcome" in line.lower()), "")
        delimiter = max(",;\t|", key=header.count)
        found = [cell.strip().lstrip("'").lower() for cell in next(csv.reader([header], delimiter=delimiter), [])]
        if absent := [name for name in names if name.lower() not in found]:
            raise InputError(f"{path}: the column {absent[0]} is missing; run the sweep again with --overwrite")
        places = {name: found.index(name.lower()) for name in names}
        for cells in csv.reader(file, delimiter=delimiter, skipinitialspace=True):
            if len(cells) <= max(places.values()) or not cells[places["outcome"]].strip():
                continue  # blank, or cut short by a kill
            row = {name: _value(cells[place], delimiter != ",") for name, place in places.items()}
            row |= {name: cells[places[name]].strip().removeprefix("'") for name in ("name", "variant") if name in row}
            for name in FIGURES:
                if not isinstance(row.get(name), int | float | None):
                    raise InputError(f'{path}: run {row["run"]}: {name} is "{row[name]}"; write it as a plain number')
            yield row | {"outcome": str(row["outcome"]).lower()}
