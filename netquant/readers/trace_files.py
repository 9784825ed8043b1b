"""Trace files, which are read as arrays of nanoseconds: mahimahi's times, a column of delays, or a log of ping."""

import re
from pathlib import Path

import numpy as np

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_DATA_FILE_BYTES, MAX_SECONDS
from netquant.core.types import NS, Array
from netquant.readers.files import read_text
from netquant.readers.ping_logs import LOST, read_pings
from netquant.readers.table_column import Column, read_column
from netquant.readers.values import SHORT_TIME_UNIT, TIME_UNITS, normalize_text

# A unit has no letter after it, and none before it except in "rttms" and "latencyms".
_UNIT = re.compile(rf"(?:(?<![^\W\d_])|(?<=rtt)|(?<=latency))({SHORT_TIME_UNIT})(?![^\W\d_])")
_BRACKETED = re.compile(r"[(\[]([^)\]]+)[)\]]")
_STATUS_HEADING = re.compile(r"status|result|success|received|reply", re.IGNORECASE)
_FAILURE = re.compile(r"time(d)? ?out|lost|unreach|fail|expired|^false$|^no$", re.IGNORECASE)
_MAX_SEQUENCE_DIGITS = 9  # A longer number is a time stamp or an id.


def _find_unit(text: str) -> str | None:
    """Return the unit of time that a text names, also in a name like rttMs. The s of "Bob's" is no unit."""
    match = _UNIT.search(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|'s\b", " ", normalize_text(text)).lower())
    return match[1] if match else None


def _refuse_rows(path: Path, column: Column, is_wrong: Array, problem: str) -> None:
    """Raise InputError for the first row that is wrong, if there is any."""
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise InputError(f"{path}, line {column.line_numbers[row]}: {column.values[row]:.12g} {problem}")


def _opportunities_ns(path: Path, column: Column) -> Array:
    """Return the times of a mahimahi trace, which must be whole milliseconds in order."""
    times_ms = np.array(column.values)
    is_whole = (times_ms >= 0) & (times_ms <= 1000 * MAX_SECONDS) & (times_ms == np.floor(times_ms))
    _refuse_rows(path, column, ~is_whole, 'is not a whole number of milliseconds; for delays use format = "delays"')
    _refuse_rows(path, column, np.diff(times_ms, prepend=0) < 0, "is less than the time before it; sort the file")
    if times_ms[-1] == 0:
        raise InputError(f"{path}: the last time is the trace's period, so it must be above 0")
    return times_ms.astype(np.int64) * 10**6


def _default_unit(path: Path, column: Column, given: str | None, warnings: list[str]) -> str:
    """Return the unit of the numbers that have none of their own.

    It comes from the key, the heading or another cell. Failing those it is guessed from a title or the file's name,
    with a warning, and otherwise it is seconds.
    """
    in_heading = _find_unit(column.heading)
    if given and in_heading and TIME_UNITS[given] != TIME_UNITS[in_heading]:
        warnings.append(f'{path.name} was read with unit = "{given}", though its header says "{column.heading}".')
    if unit := given or in_heading or next(filter(None, column.units), None):
        return unit
    titles = [line for line in column.preamble if not column.heading or column.heading not in line]
    hints = [(f'its line "{line:.40}"', line) for line in titles] + [("its name", path.stem)]
    for where, text in hints:
        if unit := _find_unit(text):
            warnings.append(f"{path.name} was read in {unit}, as {where} suggests; set `unit` to be sure.")
            return unit
    if bracketed := _BRACKETED.search(column.heading):
        warnings.append(f'{path.name} was read in seconds, since "{bracketed[1]:.20}" is no known unit; set `unit`.')
    elif sum(value > 1 for value in column.values) > len(column.values) / 2:
        warnings.append(f'{path.name} was read in seconds, which makes its delays long; if not, set unit = "ms".')
    return "s"


def _losses_in_other_columns(path: Path, column: Column, warnings: list[str]) -> Array:
    """Return which rows a column of statuses marks as lost, and warn of gaps in a column of sequence numbers."""
    is_lost = np.zeros(len(column.values), bool)
    for heading, cells in column.other_columns.items():
        if _STATUS_HEADING.search(heading):
            is_lost |= [_FAILURE.search(cell) is not None for cell in cells]
        elif "seq" in heading.lower() and all(cell.isdecimal() and len(cell) <= _MAX_SEQUENCE_DIGITS for cell in cells):
            steps = np.diff([int(cell) for cell in cells])
            skipped = int((steps[steps > 1] - 1).sum())
            if skipped and np.median(steps) == 1:
                warnings.append(
                    f'{path.name}: "{heading}" skips {skipped} numbers; for a lost packet, add a row with "lost".'
                )
    return is_lost


def _delays_ns(path: Path, column: Column, unit: str | None, blank: str | None, warnings: list[str]) -> Array:
    """Return the column as delays. A missing value is a lost packet, unless it is blank and `blank` is "skip"."""
    is_lost = _losses_in_other_columns(path, column, warnings)
    values, is_blank = np.where(is_lost, np.nan, column.values), np.array(column.is_blank) & ~is_lost
    _refuse_rows(path, column, values < 0, 'is a negative delay; write "lost" for a lost packet')
    unit = _default_unit(path, column, unit, warnings)
    seconds = values * [float(TIME_UNITS[cell_unit or unit]) for cell_unit in column.units]
    _refuse_rows(path, column, seconds > MAX_SECONDS, "is too long for a delay; check `column` and `unit`")
    if blank == "skip":
        if is_blank.all():
            raise InputError(f"{path}: every delay in it is blank; check `column`")
        seconds = seconds[~is_blank]
    elif blank is None and is_blank.any():
        warnings.append(
            f"{path.name}: {is_blank.sum()} of its {len(is_blank)} rows have a blank delay, and were read as lost "
            'packets; set blank = "skip" to leave them out, or blank = "lost" if they are.'
        )
    return np.where(np.isnan(seconds), LOST, np.round(seconds * NS)).astype(np.int64)


def read_trace(
    path: Path, file_format: str, unit: str | None, column: int | str | None, decimal: str | None, blank: str | None
) -> tuple[Array, tuple[str, ...]]:
    """Return a trace in nanoseconds, with -1 for a lost packet, and warnings about how it was read.

    The other arguments are the keys of the `trace` stage.
    """
    text = read_text(path, MAX_DATA_FILE_BYTES)
    if file_format == "ping":
        warnings: list[str] = []
        return np.array(read_pings(path, text, warnings), np.int64), tuple(dict.fromkeys(warnings))
    if file_format == "mahimahi":
        decimal = decimal or "."
    numbers = read_column(path, text, column, decimal)
    warnings = [f'{path.name}: "{line:.40}" was taken for a title.' for line in numbers.preamble if line[0].isdigit()]
    if file_format == "mahimahi":
        return _opportunities_ns(path, numbers), tuple(warnings)
    return _delays_ns(path, numbers, unit, blank, warnings), tuple(warnings)
