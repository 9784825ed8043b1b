"""packets.csv. It can have millions of lines, so they are put together as arrays of characters."""

from pathlib import Path
from typing import Any

import numpy as np

from netquant.core.logs import FATES, PACKET_ROW
from netquant.core.types import NS, Array
from netquant.readers.files import open_text
from netquant.results.recorder import LINKS
from netquant.results.storage import atomic

COLUMNS = ("step", "sent", "arrived", "index", "fate", "late", "corrupt", "copy")
_HEADER = ",".join(["link", *COLUMNS])
_ROWS_AT_ONCE = 20_000


def _words(words: tuple[str, ...], choices: Array) -> Array:
    """Like `_digits`: a row of characters for each value, padded with zero bytes."""
    return np.array(words, "S")[choices].view(np.uint8).reshape(len(choices), -1)


def _digits(values: Array, decimals: int = 0) -> Array:
    """values / 10**decimals. A negative value is an empty cell."""
    rest, columns = np.maximum(values, 0), []
    for place in range(max(len(str(rest.max())), decimals + 1)):
        shown, higher = (rest > 0) | (place <= decimals), rest // 10
        if decimals and place == decimals:
            columns.append(np.full(len(rest), ord("."), np.uint8))
        columns.append((rest - 10 * higher + ord("0")).astype(np.uint8) * shown)
        rest = higher
    return np.asarray(np.stack(columns[::-1], axis=1) * (values >= 0)[:, None])


def _lines(link: str, rows: Array) -> bytes:
    cells = [_words((link,), np.zeros(len(rows), int)), _digits(rows["step"])]
    cells += [_digits(rows["sent"], 9), _digits(rows["arrived"], 9), _digits(rows["index"])]
    cells += [_words(FATES, rows["fate"]), *(_digits(rows[flag].astype(int)) for flag in COLUMNS[-3:])]
    comma = np.full((len(rows), 1), ord(","), np.uint8)
    table = np.hstack([part for cell in cells for part in (cell, comma)])
    table[:, -1] = ord("\n")
    return table.tobytes().replace(b"\0", b"")


def write_packets(path: Path, packets: dict[str, Array]) -> None:
    with atomic(path) as file:
        file.write(f"{_HEADER}\n".encode())
        for link, rows in packets.items():
            for start in range(0, len(rows), _ROWS_AT_ONCE):
                file.write(_lines(link, rows[start : start + _ROWS_AT_ONCE]))


def read_packets(path: Path) -> dict[str, Array]:
    """Raises ValueError if the file is not as it was written."""

    def time(text: str) -> int:
        return round(float(text) * NS) if text else -1

    readers: dict[Any, Any] = {0: LINKS.index, 2: time, 3: time, 4: lambda text: int(text or -1), 5: FATES.index}
    with open_text(path) as file:
        if file.readline().strip() != _HEADER:
            raise ValueError(f"its first line is not {_HEADER}")
        lines = [line for line in file if line.strip()]
    table = np.loadtxt(lines, np.int64, delimiter=",", converters=readers, ndmin=2) if lines else np.zeros((0, 9))
    rows = np.zeros(len(table), PACKET_ROW)
    for name, column in zip(COLUMNS, table.T[1:], strict=True):
        rows[name] = column
    return {link: rows[table[:, 0] == number] for number, link in enumerate(LINKS)}
