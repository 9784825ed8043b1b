"""packets.csv, which has a line for each packet and each copy.

It can have millions of lines, so NumPy formats them. A column of cells is an array of characters with a row for
each line. Zero bytes pad the cells to one width, and are dropped at the end.
"""

from pathlib import Path
from typing import Any

import numpy as np

from netquant.core.logs import FATES, PACKET_ROW
from netquant.core.types import NS, Array
from netquant.readers.files import open_text
from netquant.results.recorder import LINKS
from netquant.results.storage import atomic

_FLAGS = ("late", "corrupt", "copy")
COLUMNS = ("step", "sent", "arrived", "index", "fate", *_FLAGS)
_HEADER = ",".join(["link", *COLUMNS])
_ROWS_AT_ONCE = 20_000  # so many rows spread NumPy's overhead, and take only a few megabytes


def _words(words: tuple[str, ...], choices: Array) -> Array:
    """Return the column of cells that holds `words[choice]` for each choice."""
    return np.array(words, "S")[choices].view(np.uint8).reshape(len(choices), -1)


def _digits(values: Array, decimals: int = 0) -> Array:
    """Return the column of cells that holds each integer over 10**decimals. A negative one gives an empty cell."""
    rest, columns = np.maximum(values, 0), []
    for place in range(max(len(str(rest.max())), decimals + 1)):
        if decimals and place == decimals:
            columns.append(np.full(len(rest), ord("."), np.uint8))
        is_shown = (rest > 0) | (place <= decimals)  # leading zeros are padding
        higher = rest // 10
        columns.append((rest - 10 * higher + ord("0")).astype(np.uint8) * is_shown)
        rest = higher
    return np.asarray(np.stack(columns[::-1], axis=1) * (values >= 0)[:, None])


def _lines(link: str, rows: Array) -> bytes:
    """Return the lines of these rows of a link's log, with times in seconds."""
    cells = [_words((link,), np.zeros(len(rows), int)), _digits(rows["step"])]
    cells += [_digits(rows["sent"], 9), _digits(rows["arrived"], 9), _digits(rows["index"])]
    cells += [_words(FATES, rows["fate"]), *(_digits(rows[flag].astype(int)) for flag in _FLAGS)]
    comma = np.full((len(rows), 1), ord(","), np.uint8)
    table = np.hstack([part for cell in cells for part in (cell, comma)])
    table[:, -1] = ord("\n")
    return table.tobytes().replace(b"\0", b"")


def write_packets(path: Path, packets: dict[str, Array]) -> None:
    """Write each link's rows of PACKET_ROW."""
    with atomic(path) as file:
        file.write(f"{_HEADER}\n".encode())
        for link, rows in packets.items():
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                file.write(_lines(link, rows[start : start + _ROWS_AT_ONCE]))


def read_packets(path: Path) -> dict[str, Array]:
    """Return each link's rows of PACKET_ROW. Raise ValueError if the file is not as it was written."""

    def time_ns(text: str) -> int:
        return round(float(text) * NS) if text else -1

    parsers: dict[Any, Any] = {0: LINKS.index, 2: time_ns, 3: time_ns, 4: lambda text: int(text or -1), 5: FATES.index}
    with open_text(path) as file:
        if file.readline().strip() != _HEADER:
            raise ValueError(f"its first line is not {_HEADER}")
        lines = [line for line in file if line.strip()]
    table = np.loadtxt(lines, np.int64, delimiter=",", converters=parsers, ndmin=2) if lines else np.zeros((0, 9))
    rows = np.zeros(len(table), PACKET_ROW)
    for name, column in zip(COLUMNS, table.T[1:], strict=True):
        rows[name] = column
    return {link: rows[table[:, 0] == number] for number, link in enumerate(LINKS)}
