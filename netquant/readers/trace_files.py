"""Trace files, as arrays of nanoseconds in which -1 is a lost packet."""

import re
from pathlib import Path

import numpy as np

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_DATA_FILE_BYTES, MAX_SECONDS
from netquant.core.types import NS, Array
from netquant.readers.files import read_text
from netquant.readers.ping_logs import read_pings
from netquant.readers.table_column import Column, read_column
from netquant.readers.values import SHORT_TIME_UNIT, TIME_UNITS, plain

_UNIT = re.compile(rf"(?:(?<![^\W\d_])|(?<=rtt)|(?<=latency))({SHORT_TIME_UNIT})(?![^\W\d_])")
_BRACKETED = re.compile(r"[(\[]([^)\]]+)[)\]]")
_STATUS = re.compile(r"status|result|success|received|reply", re.IGNORECASE)
_FAILED = re.compile(r"time(d)? ?out|lost|unreach|fail|expired|^false$|^no$", re.IGNORECASE)


def _unit_in(text: str) -> str | None:
    """Also in names like rttMs."""
    found = _UNIT.search(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|'s\b", " ", plain(text)).lower())
    return found and found[1]


def _refuse_first(path: Path, column: Column, wrong: Array, problem: str) -> None:
    if wrong.any():
        place = int(wrong.argmax())
        raise InputError(f"{path}, line {column.lines[place]}: {column.values[place]:.12g} {problem}")


def _mahimahi(path: Path, column: Column) -> Array:
    times = np.array(column.values)
    whole = (times >= 0) & (times <= 1000 * MAX_SECONDS) & (times == np.floor(times))
    _refuse_first(path, column, ~whole, 'is not a whole number of milliseconds; for delays use format = "delays"')
    _refuse_first(path, column, np.diff(times, prepend=0) < 0, "is less than the time before it; sort the file")
    if times[-1] == 0:
        raise InputError(f"{path}: the last time is the trace's period, so it must be above 0")
    return times.astype(np.int64) * 10**6


def _unit(path: Path, column: Column, given: str | None, warnings: list[str]) -> str:
    """Of the numbers that carry none themselves."""
    in_heading = _unit_in(column.heading)
    if given and in_heading and TIME_UNITS[given] != TIME_UNITS[in_heading]:
        warnings.append(f'{path.name} was read with unit = "{given}", though its header says "{column.heading}".')
    if unit := given or in_heading or next(filter(None, column.units), None):
        return unit
    titles = [line for line in column.skipped if not column.heading or column.heading not in line]
    hints = [*((f'its line "{line:.40}"', line) for line in titles), ("its name", path.stem)]
    for where, unit in ((where, _unit_in(text)) for where, text in hints):
        if unit:
            warnings.append(f"{path.name} was read in {unit}, as {where} suggests; set `unit` to be sure.")
            return unit
    if bracketed := _BRACKETED.search(column.heading):
        warnings.append(f'{path.name} was read in seconds, since "{bracketed[1]:.20}" is no known unit; set `unit`.')
    elif sum(value > 1 for value in column.values) > len(column.values) / 2:
        warnings.append(f'{path.name} was read in seconds, which makes its delays long; if not, set unit = "ms".')
    return "s"


def _other_columns(path: Path, column: Column, warnings: list[str]) -> Array:
    """The rows that another column marks as lost. Gaps in a column of sequence numbers are pointed out."""
    lost = np.zeros(len(column.values), bool)
    for heading, cells in column.beside.items():
        if _STATUS.search(heading):
            lost |= [_FAILED.search(cell) is not None for cell in cells]
        elif "seq" in heading.lower() and all(cell.isdecimal() and len(cell) < 10 for cell in cells):
            steps = np.diff([int(cell) for cell in cells])
            if (missing := int((steps[steps > 1] - 1).sum())) and np.median(steps) == 1:
                warnings.append(
                    f'{path.name}: "{heading}" skips {missing} numbers; for a lost packet, add a row with "lost".'
                )
    return lost


def _delays(path: Path, column: Column, unit: str | None, blank: str | None, warnings: list[str]) -> Array:
    lost = _other_columns(path, column, warnings)
    values, empty = np.where(lost, np.nan, column.values), np.array(column.blank) & ~lost
    _refuse_first(path, column, values < 0, 'is a negative delay; write "lost" for a lost packet')
    unit = _unit(path, column, unit, warnings)
    seconds = values * [float(TIME_UNITS[own or unit]) for own in column.units]
    _refuse_first(path, column, seconds > MAX_SECONDS, "is too long for a delay; check `column` and `unit`")
    if empty.any() and blank is None:
        warnings.append(
            f"{path.name}: {empty.sum()} of its {len(empty)} rows have a blank delay, and were read as lost packets; "
            'set blank = "skip" to leave them out, or blank = "lost" if they are.'
        )
    if blank == "skip" and not len(seconds := seconds[~empty]):
        raise InputError(f"{path}: every delay in it is blank; check `column`")
    return np.where(np.isnan(seconds), -1, np.round(seconds * NS)).astype(np.int64)


def read_trace(
    path: Path, form: str, unit: str | None, column: int | str | None, decimal: str | None, blank: str | None
) -> tuple[Array, tuple[str, ...]]:
    """The trace, and warnings about how it was read."""
    text, warnings = read_text(path, MAX_DATA_FILE_BYTES), list[str]()
    if form == "ping":
        return np.array(read_pings(path, text, warnings), np.int64), tuple(dict.fromkeys(warnings))
    found = read_column(path, text, column, decimal or ("." if form == "mahimahi" else None))
    warnings += [f'{path.name}: "{line:.40}" was taken for a title.' for line in found.skipped if line[0].isdigit()]
    series = _mahimahi(path, found) if form == "mahimahi" else _delays(path, found, unit, blank, warnings)
    return series, tuple(warnings)
