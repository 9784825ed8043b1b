"""Trace files, as arrays of nanoseconds in which -1 is a lost packet."""

import re
from pathlib import Path

import numpy as np

from netquant.core.errors import InputError
from netquant.core.limits import MAX_DATA_FILE_BYTES, MAX_SECONDS
from netquant.core.types import NS, Array
from netquant.reading.files import read_text
from netquant.reading.tables import Column, read_column
from netquant.reading.values import TIME_UNITS, plain

_UNIT_IN_NAME = re.compile(r"(?:^|[^a-z])(ms|msec|milliseconds|us|μs|ns|s|sec|seconds)(?:$|[^a-z])")
_SEQUENCE = re.compile(r"(?:icmp_[sr]eq|\bseq)[= ](\d{1,9})", re.IGNORECASE)
_ROUND_TRIP = re.compile(r"[^\W\d]\s?[=<]\s?(\d{1,9}(?:[.,]\d+)?)\s?ms\b", re.IGNORECASE)
_TRANSMITTED = re.compile(r"^(\d{1,9}) packets transmitted", re.IGNORECASE)
_UNANSWERED = re.compile(r"timed out|unreachable|general failure|expired in transit", re.IGNORECASE)
_MAX_PINGS = 10**7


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


def _delays(path: Path, column: Column, unit: str | None, warnings: list[str]) -> Array:
    values = np.array(column.values)
    _refuse_first(path, column, values < 0, 'is a negative delay; write "lost" for a lost packet')
    in_heading, in_name = (_UNIT_IN_NAME.search(text.lower()) for text in (column.heading, path.stem))
    if unit and in_heading and TIME_UNITS[unit] != TIME_UNITS[in_heading[1]]:
        warnings.append(f'{path.name} was read with unit = "{unit}", though its header says "{column.heading}".')
    unit = unit or (in_heading[1] if in_heading else next(filter(None, column.units), None))
    if unit is None and in_name:
        unit = in_name[1]
        warnings.append(f"{path.name} was read in {unit}, as its name suggests; set `unit` to be sure.")
    if unit is None and np.sum(values > 1) > len(values) / 2:
        warnings.append(f'{path.name} was read in seconds, which makes its delays long; if not, set unit = "ms".')
    seconds = values * [float(TIME_UNITS[own or unit or "s"]) for own in column.units]
    _refuse_first(path, column, seconds > MAX_SECONDS, "is too long for a delay; check `column` and `unit`")
    return np.where(np.isnan(seconds), -1, np.round(seconds * NS)).astype(np.int64)


def _one_ping_run(path: Path, lines: list[str]) -> list[int]:
    """Windows prints no sequence numbers; Linux counts from 1; BSD and BusyBox count from 0."""
    answers: dict[int, int] = {}
    seen: list[int] = []
    transmitted = 0
    for line in lines:
        sequence, round_trip = _SEQUENCE.search(line), _ROUND_TRIP.search(line)
        if total := _TRANSMITTED.search(line):
            transmitted = int(total[1])
        elif sequence:
            number = int(sequence[1])
            seen.append(number + 65536 * max(0, round((seen[-1] - number) / 65536)) if seen else number)
        elif (round_trip and re.search(r"ttl=|reply from", line, re.IGNORECASE)) or _UNANSWERED.search(line):
            seen.append(seen[-1] + 1 if seen else 1)
        else:
            continue
        if round_trip and not total:
            answers.setdefault(seen[-1], round(float(round_trip[1].replace(",", ".")) * 10**6))
    if not seen:
        return [-1] * min(transmitted, _MAX_PINGS)
    # Without the opening line this may be an excerpt, in which earlier pings are not losses.
    complete = lines[0].upper().startswith("PING")
    first = min(*seen, 1) if complete else min(seen)
    count = max(max(seen) - first + 1, transmitted if complete or first <= 1 else 0)
    if count > _MAX_PINGS:
        raise InputError(f"{path}: it counts more than {_MAX_PINGS} pings; use a shorter log")
    return [answers.get(first + k, -1) for k in range(count)]


def _ping(path: Path, text: str) -> Array:
    runs = re.split(r"(?mi)^(?=ping(?:ing|6)?[ (](?!statistics))", "\n".join(map(plain, text.split("\n"))))
    delays = np.array([delay for run in runs for delay in _one_ping_run(path, run.split("\n"))], np.int64)
    if not (delays >= 0).any():
        raise InputError(f'{path}: it has no reply with a "time=... ms"; for a column of numbers use format = "delays"')
    return delays


def read_trace(
    path: Path, form: str, unit: str | None, column: int | str | None, decimal: str | None
) -> tuple[Array, tuple[str, ...]]:
    """The trace, and warnings about how it was read."""
    text = read_text(path, MAX_DATA_FILE_BYTES)
    if form == "ping":
        return _ping(path, text), ()
    found = read_column(path, text, column, decimal or ("." if form == "mahimahi" else None))
    warnings = [f'{path.name}: "{line:.40}" was taken for a title.' for line in found.skipped if line[0].isdigit()]
    series = _mahimahi(path, found) if form == "mahimahi" else _delays(path, found, unit, warnings)
    return series, tuple(warnings)
