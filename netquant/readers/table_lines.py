"""From how a table is laid out to one line for each of its rows: quoted line breaks, comments, and underlines."""

import re

Line = tuple[int, str]  # with its number in the file

_RULE = re.compile(r"[-=+|:\s]*[-=]{3}[-=+|:\s]*")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_BEFORE_COMMENT = re.compile(r'(?:"[^"]*"|[^"])*?(?= #|$)')
_MOST_LINES_IN_A_CELL = 50


def _joined(lines: list[str]) -> list[Line]:
    """A quote that is never closed is taken as a character like any other."""
    found, place = [], 0
    while place < len(lines):
        line, count = lines[place], 1
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            later = lines[place + 1 : place + _MOST_LINES_IN_A_CELL]
            count = next((2 + k for k, own in enumerate(later) if own.count('"') % 2), 1)
            line = " ".join(lines[place : place + count])
        if " #" in line and (kept := _BEFORE_COMMENT.match(line)):
            line = kept[0]
        found.append((place + 1, line))
        place += count
    return found


def _in_columns(line: str, spans: list[tuple[int, int]]) -> list[str]:
    """Each word goes to the underline that it overlaps most, or else to the one before it."""
    cells = [""] * len(spans)
    for word in re.finditer(r"\S+", line):
        overlaps = [min(end, word.end()) - max(start, word.start()) for start, end in spans]
        before = max(sum(start <= word.start() for start, _ in spans) - 1, 0)
        place = overlaps.index(max(overlaps)) if max(overlaps) > 0 else before
        cells[place] = f"{cells[place]} {word[0]}".strip()
    return cells


def numbered_lines(text: str) -> list[Line]:
    """A table whose headings are underlined one by one, as PowerShell prints it, gets bars between its cells."""
    lines = _joined(text.split("\n"))
    rule = next((place for place, (_, line) in enumerate(lines[:100]) if _RULE.fullmatch(line)), None)
    spans = [] if rule is None else [dashes.span() for dashes in re.finditer(r"[-=]+", lines[rule][1])]
    if rule and len(spans) > 1 and "|" not in lines[rule - 1][1] and lines[rule - 1][1].strip():
        top = rule - 1
        while top > max(rule - 2, 0) and lines[top - 1][1].strip():
            top -= 1
        parts = zip(*(_in_columns(line, spans) for _, line in lines[top:rule]), strict=True)
        header = lines[top][0], "|".join(" ".join(words).strip() for words in parts)
        repeated = {line for _, line in lines[: rule + 1]}
        rows = [
            (number, "|".join(_in_columns(line, spans)))
            for number, line in lines[rule:]
            if line.strip() and line not in repeated
        ]
        return [*lines[:top], header, *rows]
    return lines if rule is None else [own for own in lines if not _RULE.fullmatch(own[1])]
