"""One column of numbers from a text table, as spreadsheets and loggers save it."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

from netquant.core.errors import InputError
from netquant.readers.section import suggest
from netquant.readers.table_lines import numbered_lines
from netquant.readers.values import SHORT_TIME_UNIT, TIME_UNITS, plain

_NUMBER = re.compile(rf"([-+]?(?:\d[\d.,' ]*?|[.,]\d+)(?:[eE][-+]?\d+)?)\s*({SHORT_TIME_UNIT})?", re.IGNORECASE)
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "inf", "lost", "timeout", "-", "*"}
_COMMENT = re.compile(r"%|#(?!N/A$|[A-Z/0]+[!?]$)")  # but not a spreadsheet's error, such as #DIV/0!
_LIKELY_HEADINGS = (re.compile(r"delay|rtt|latency|round", re.IGNORECASE), re.compile("ping", re.IGNORECASE))


@dataclass(frozen=True)
class Column:
    heading: str
    lines: list[int]
    values: list[float]  # NaN where the cell marks a missing value
    units: list[str]  # as written after each number
    skipped: list[str]  # lines above the data
    blank: list[bool]
    beside: dict[str, list[str]]  # the other columns that have a heading


def _numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip("'") for cell in re.split(rf"\s+(?!(?:{SHORT_TIME_UNIT})\b|[(\[])", line.replace('"', ""))]
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip().strip("'") for cell in cells]


def _starts_data(line: str) -> bool:
    """A title or a header starts with a word, and has no number for a cell."""
    cells = [cell.strip(" \"'") for cell in re.split(r"[;\t,|]", line)]
    missing = line.lower() in _MISSING - {"-", "*"} or line.startswith("#")
    return _numeric(line.split()[0]) or any(map(_numeric, cells)) or missing


def _divide(path: Path, text: str) -> tuple[list[str], list[tuple[int, str]]]:
    """The lines above the data, and the data with their line numbers."""
    numbered = [(i, own) for i, line in numbered_lines(text) if (own := plain(line)).strip(';,\t" ')]
    starts = (k for k, (_, line) in enumerate(numbered) if not _COMMENT.match(line) and _starts_data(line))
    if (start := next(starts, None)) is None:
        raise InputError(f"{path}: it holds no numbers; check the file and `format`")
    if start > 1 and re.fullmatch(r"[^#%\d]*\s\d+[.,]\d+", numbered[start - 1][1]):
        start -= 1  # under a header, "about 1.5" is a damaged number and no title
    above = [line for _, line in numbered[:start]]
    return above, [(i, line) for i, line in numbered[start:] if not _COMMENT.match(line) and line not in above[-2:]]


def _headings(above: list[str], delimiter: str) -> list[str]:
    """A row of units under the names is joined to them."""
    rows = [_split(line.lstrip("#% "), delimiter) for line in above[-2:]]
    if len(rows) == 2 and len(rows[0]) == len(rows[1]) and any(cell.strip("([])") in TIME_UNITS for cell in rows[1]):
        return [f"{name} {unit}".strip() for name, unit in zip(*rows, strict=True)]
    return rows[-1] if rows else []


def _delimiter(path: Path, header: str, rows: list[str], decimal: str | None, column: object) -> str:
    sample = rows[:200]
    for mark in ";\t|":
        if 2 * sum(mark in row for row in sample) > len(sample):
            return mark
    with_comma = [row for row in sample if "," in row]
    if not with_comma or decimal == ",":
        return " "
    if decimal == "." or "," in header or not all(re.fullmatch(r"-?\d+,\d+ ?\w?s?", row) for row in with_comma):
        return ","
    if header or len(with_comma) < len(sample):
        return " "
    if column is not None:
        return ","
    raise InputError(
        f'{path}: "{with_comma[0]}" could be one number with a decimal comma or two columns; '
        'set decimal = ",", or choose a column'
    )


def _choose(path: Path, headings: list[str], rows: list[list[str]], column: int | str | None) -> int:
    width = max(map(len, rows))
    if isinstance(column, int):
        if not 1 <= column <= width:
            raise InputError(f"{path}: there is no column {column}; count from 1 to {width}")
        return column - 1
    if column is not None:
        names = [heading.lower() for heading in headings]
        if column.lower() not in names:  # it may be named without its unit
            names = [re.sub(r"\s*[(\[].*", "", name) for name in names]
        if column.lower() not in names:
            fix = suggest(column, headings) if headings else "it has no header, so give the column's number"
            raise InputError(f'{path}: there is no column "{column}"; {fix}')
        return names.index(column.lower())
    filled = [i for i in range(width) if any(i < len(row) and _numeric(row[i]) for row in rows)]
    named_so = ([i for i in filled if i < len(headings) and name.search(headings[i])] for name in _LIKELY_HEADINGS)
    likely = next(filter(None, named_so), [])
    if not filled:
        raise InputError(f"{path}: no column holds numbers; check `format`")
    if len(filled) != 1 and len(likely) != 1:
        named = f" ({', '.join(headings)})" if headings else ""
        raise InputError(f"{path}: it has {width} columns{named}; choose one with `column`, by name or number")
    return (filled if len(filled) == 1 else likely)[0]


def _decimal_mark(path: Path, numbers: list[str]) -> str:
    for text in numbers:
        if "," in text and "." in text:
            return "," if text.rfind(",") > text.rfind(".") else "."
    commas = [text for text in numbers if "," in text]
    if not commas:
        return "."
    grouped = all(re.fullmatch(r"-?[1-9]\d{0,2}(,\d{3})+", text) for text in commas)
    if any("." in text for text in numbers) or (grouped and len(commas) < len(numbers)):
        raise InputError(
            f'{path}: the comma in "{commas[0]}" could mark decimals or thousands; set decimal = "," or "."'
        )
    return ","


def read_column(path: Path, text: str, column: int | str | None, decimal: str | None) -> Column:
    above, data = _divide(path, text)
    header = above[-1].lstrip("#% ") if above else ""
    delimiter = _delimiter(path, header, [line for _, line in data], decimal, column)
    try:
        rows, headings = [_split(line, delimiter) for _, line in data], _headings(above, delimiter)
    except csv.Error as error:
        raise InputError(f"{path}: it is not a readable table: {error}") from None
    chosen = _choose(path, headings, rows, column)
    for (line, content), row in zip(data, rows, strict=True):
        # A tab at the end of a line has been trimmed, so there a short row is an empty cell.
        if len(row) <= chosen and not (delimiter == "\t" and any(map(_numeric, row))):
            raise InputError(
                f'{path}, line {line}: "{content:.40}" has no column {chosen + 1}; mend or remove that line'
            )
    cells = [row[chosen] if chosen < len(row) else "" for row in rows]
    matches = [_NUMBER.fullmatch(cell) for cell in cells]
    mark = decimal or _decimal_mark(path, [match[1] for match in matches if match])
    ungroup = str.maketrans({"," if mark == "." else ".": None, mark: ".", "'": None, " ": None})
    values = []
    for (line, _), cell, match in zip(data, cells, matches, strict=True):
        try:
            values.append(math.nan if cell.lower() in _MISSING else float(match[1].translate(ungroup) if match else ""))
        except ValueError:
            raise InputError(f'{path}, line {line}: "{cell:.40}" is not a number; mend or remove that line') from None
    alone = max(map(len, rows)) == 1
    heading = header if alone else headings[chosen] if chosen < len(headings) else ""
    units = [(match[2] or "").lower() if match else "" for match in matches]
    beside = {
        name: [row[place] if place < len(row) else "" for row in rows]
        for place, name in enumerate(headings)
        if place != chosen and not alone
    }
    return Column(heading, [line for line, _ in data], values, units, above, [not cell for cell in cells], beside)
