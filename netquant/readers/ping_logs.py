"""Logs of ping and its kin, read by their structure, since their words come in any language and code page."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_SECONDS
from netquant.core.types import nanoseconds
from netquant.readers.values import SHORT_TIME_UNIT, SHORT_TIME_UNITS

LOST = -1
_MAX_PINGS = 10**7
_WRAP = 65536
# No more than this: the letters of an unknown code page must not turn into digits.
_TYPOGRAPHY = str.maketrans("\xa0\u202fµ：＝", "  μ:=")

_CLOCK = r"(?<![\w:.])(?:\d{4}-\d\d-\d\dT)?\d{1,2}:\d\d:\d\d(?:[.,]\d+)?(?!:?[\da-f])"
_ZONE = r"(?: ?[AP]M\b|Z| ?[+-]\d\d:?\d\d)?(?:(?: [A-Z]{2,5})? \d{4}(?! bytes)\b)?"
_STAMP = re.compile(rf"^(?:[^=]{{0,32}}?{_CLOCK}{_ZONE}\]?|\[[\d\s.,:/T-]+\]|\d{{9,}}(?:[.,]\d+)?)\s*[-:|>]?\s*")
_ADDRESS = re.compile(r"\d{1,3}(?:\.\d{1,3}){3}|[\da-f]{0,4}(?::[\da-f]{0,4}){2,7}(?:%\w+)?", re.IGNORECASE)
_NUMBER = r"(\d{1,12}(?:[.,]\d+)?)"
_SEQUENCE = re.compile(r"(?:icmp_[sr]eq|(?<![a-z])seq)[= ](\d{1,9})| : \[(\d{1,9})\],", re.IGNORECASE)
_TIMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"\brtt={_NUMBER} ?({SHORT_TIME_UNIT})(?!\w)",
        rf"(?:[=<] ?|\], \d+ \w+, ){_NUMBER} ?({SHORT_TIME_UNIT})(?![\w=])",
        # In a code page that cannot be known. Every ping that is translated prints milliseconds.
        rf"[=<] ?{_NUMBER} ?()[^\s!-~][^\s\d=]{{0,7}}(?: +TTL=\d+| \(.*\))?$",
    )
]
_COUNTS = re.compile(r"\D*(\d{1,9})\D+(\d{1,9})\D+(\d{1,9})")
_ROW = re.compile(r"\S+ +:((?: +(?:\d+(?:\.\d+)?|-))+)")
_MTR = re.compile(r"([xp]) (\d+) (\d{1,12})(?: (\d+))?")
_CONSOLE = re.compile(r"^(?:#|\^C|\S+[-+](?:C|Break|Pause|Untbr)$)|[>$] *(?:ping|$)", re.IGNORECASE)
_PLAIN_LOSS = re.compile(r"timed out|unreachable|general failure|expired in transit", re.IGNORECASE)


def _round_trip(line: str) -> int | None:
    for found in filter(None, (pattern.search(line) for pattern in _TIMES)):
        seconds = float(found[1].replace(",", ".")) * float(SHORT_TIME_UNITS.get(found[2].lower(), "1e-3"))
        return nanoseconds(min(seconds, MAX_SECONDS))
    return None


def _opens_a_run(line: str) -> bool:
    """Windows announces the size of its pings in a line that ends with a colon, and so does not its summary."""
    if line.endswith(":") and "=" not in line:
        return (
            re.search(r"(?<![\w.-])\d+(?![\d.-])", _ADDRESS.sub(" ", line).encode("ascii", "replace").decode())
            is not None
        )
    return re.match(r"PING6?[ (]|\[Connecting\]", line) is not None


def _counts(line: str) -> tuple[int, int] | None:
    """Sent and received, if it is the line of a summary that has them."""
    if tool := re.search(r"(?:xmt/rcv\S*|sent/received:)\W+(\d{1,9})/(\d{1,9})", line):
        return int(tool[1]), int(tool[2])
    if _ADDRESS.search(line) or not (found := _COUNTS.match(line)):
        return None
    sent, received, third = map(int, found.groups())
    return (sent, received) if sent and ("%" in line or (line.count("=") == 3 and sent - received == third)) else None


@dataclass
class _Run:
    first: int | None = None  # the number of its first ping, if the log tells
    opened: bool = False
    seen: list[int] = field(default_factory=list)
    answers: dict[int, int] = field(default_factory=dict)
    unnumbered: list[int | str] = field(default_factory=list)  # Windows: a delay, or a line that may mark a loss
    summaries: list[tuple[int, int]] = field(default_factory=list)
    summing_up: bool = False

    def unwrapped(self, number: int) -> int:
        return number + _WRAP * max(0, round((self.seen[-1] - number) / _WRAP)) if self.seen else number

    def take_other(self, line: str) -> None:
        """A line with no sequence number."""
        if counts := _counts(line):
            self.summaries.append(counts)
            self.summing_up, self.first = True, 0 if "packets received" in line else self.first
        elif (delay := _round_trip(line)) is not None and (_ADDRESS.search(line) or not self.summing_up):
            self.unnumbered.append(delay)
            self.summing_up = False
        elif line.endswith(":") or line.startswith("---"):
            self.summing_up = True
        elif (
            "%" not in _ADDRESS.sub("", line)
            and "=" not in line
            and not _CONSOLE.search(line)
            and re.search(r"[^\W\d]", line)
        ):
            among_pings = (self.opened or self.unnumbered) and not self.summing_up
            self.unnumbered += [line] * bool(among_pings or line.endswith((".", "。")))


def _runs(lines: list[str]) -> list[_Run]:
    runs = [_Run()]
    for line in lines:
        if (sequence := _SEQUENCE.search(line)) is None:
            if _opens_a_run(line):
                from_zero = re.match(r"PING6\(|\[|PING .*: \d+ ", line)  # BSD, BusyBox and irtt; Linux counts from 1
                runs.append(_Run(0 if from_zero else 1, opened=True))
            else:
                runs[-1].take_other(line)
            continue
        number, delay = runs[-1].unwrapped(own := int(sequence[1] or sequence[2])), _round_trip(line)
        again = number in runs[-1].answers and number < runs[-1].seen[-1] and "dup" not in line.lower()
        if again or (runs[-1].summaries and runs[-1].seen):
            runs.append(_Run())
            number = own
        runs[-1].seen.append(number)
        if delay is not None:
            runs[-1].answers.setdefault(number, delay)
    return runs


def _numbered(path: Path, run: _Run) -> list[int]:
    sent, received = run.summaries[-1] if run.summaries else (0, None)
    if received == sent and len(run.answers) < sent:  # its gaps are lines that are missing, and no losses
        return [delay for _, delay in sorted(run.answers.items())]
    # It may be an excerpt, in which the pings before and after are no losses.
    whole = run.opened or received == len(run.answers) or min(run.seen, default=0) <= 1
    first = min([*run.seen, *[1 if run.first is None else run.first] * whole])
    if (count := max(max(run.seen, default=first - 1) - first + 1, sent * whole)) > _MAX_PINGS:
        raise InputError(f"{path}: it counts more than {_MAX_PINGS} pings; use a shorter log")
    return [run.answers.get(first + k, LOST) for k in range(count)]


def _delays(path: Path, run: _Run, warnings: list[str]) -> list[int]:
    others = [own for own in run.unnumbered if isinstance(own, str)]
    if run.seen or not (run.opened or len(others) < len(run.unnumbered)) or (run.summaries and not run.unnumbered):
        delays, others = _numbered(path, run), []
    else:
        delays = [LOST if isinstance(own, str) else own for own in run.unnumbered]
    replies = sum(delay != LOST for delay in delays)
    if not run.summaries:
        if doubtful := Counter(line for line in others if not _PLAIN_LOSS.search(line)):
            example = doubtful.most_common(1)[0][0]
            warnings.append(f'{path.name}: {doubtful.total()} lines such as "{example:.50}" were read as lost pings.')
        return delays
    # Windows counts a router's refusal as received. Its summaries add up if the run was never begun anew.
    refusals = sum(_ADDRESS.search(line) is not None for line in others)
    totals = [run.summaries[-1], tuple(map(sum, zip(*run.summaries, strict=True)))]
    if not any(sent == len(delays) and replies <= received <= replies + refusals for sent, received in totals):
        sent, received = run.summaries[-1]
        warnings.append(
            f"{path.name}: its own summary says {sent} sent and {received} received, but {replies} replies were read, "
            f"with {len(delays) - replies} lost; check that the log is whole."
        )
    return delays


def _mtr(path: Path, events: list[re.Match[str]], warnings: list[str]) -> list[int]:
    """Its raw form has a line for each probe that is sent to a hop, and one with the microseconds for each answer."""
    if any(own[1] == "p" and own[4] is None for own in events) or not any(own[1] == "x" for own in events):
        raise InputError(f"{path}: this output of mtr does not list what was sent, so its losses are unknown; use ping")
    hop = max((int(own[2]) for own in events if own[1] == "p"), default=0)
    if hop:
        warnings.append(f"{path.name}: of mtr's hops, only the farthest that answered is used, number {hop + 1}.")
    answers = {own[4]: 1000 * int(own[3]) for own in events if own[1] == "p" and int(own[2]) == hop}
    return [answers.get(own[3], LOST) for own in events if own[1] == "x" and int(own[2]) == hop]


def read_pings(path: Path, text: str, warnings: list[str]) -> list[int]:
    """In nanoseconds."""
    lines = [
        line for raw in text.split("\n") if (line := _STAMP.sub("", raw[:400].translate(_TYPOGRAPHY).strip(), count=1))
    ]
    hosts = list(
        dict.fromkeys(line.split()[0] for line in lines if re.match(r"\S+ +: \[\d+\],", line) or _ROW.fullmatch(line))
    )
    if len(hosts) > 1:
        raise InputError(f"{path}: it has fping's lines for several hosts ({', '.join(hosts):.80}); keep those of one")
    rows = [row[1] for line in lines if (row := _ROW.fullmatch(line))]
    if events := [event for line in lines if (event := _MTR.fullmatch(line))]:
        delays = _mtr(path, events, warnings)
    elif rows:
        cells = " ".join(rows).split()
        delays = [LOST if cell == "-" else nanoseconds(min(float(cell) / 1000, MAX_SECONDS)) for cell in cells]
    else:
        delays = [delay for run in _runs(lines) for delay in _delays(path, run, warnings)]
    if not delays:
        tool = "it is mtr's report, which has no single pings; use mtr --raw" if "Loss%" in text else None
        raise InputError(
            f"{path}: "
            + (tool or 'it has no reply with a "time=... ms"; for a column of numbers use format = "delays"')
        )
    if max(delays) == LOST:
        raise InputError(
            f"{path}: all {len(delays)} pings in it were lost, so it has no delay to replay; use another log"
        )
    return delays
