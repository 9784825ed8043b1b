"""The first step in reading a text table: getting one line for each row.

This deals with line breaks inside quotes, comments at the ends of lines, and underlined headings.
"""

import re

NumberedLine = tuple[int, str]  # The number is that of the line in the file, for messages.

_UNDERLINE = re.compile(r"[-=+|:\s]*[-=]{3}[-=+|:\s]*")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_BEFORE_COMMENT = re.compile(r'(?:"[^"]*"|[^"])*?(?= #|$)')
_MAX_LINES_IN_CELL = 50  # A quote that is still open after these is a stray one, and must not swallow the table.
_MAX_LINES_ABOVE_UNDERLINE = 100  # Dashes that come later do not underline a header.


def _join_quoted_lines(lines: list[str]) -> list[NumberedLine]:
    """Join the lines that a quoted cell spans, and cut off comments. A quote that never closes is a plain character."""
    joined, start = [], 0
    while start < len(lines):
        end = start + 1
        if lines[start].count('"') % 2 and _OPEN_QUOTE.search(lines[start]):
            later = range(end, min(start + _MAX_LINES_IN_CELL, len(lines)))
            end = next((index + 1 for index in later if lines[index].count('"') % 2), end)
        line = " ".join(lines[start:end])
        if " #" in line and (uncommented := _BEFORE_COMMENT.match(line)):
            line = uncommented[0]
        joined.append((start + 1, line))
        start = end
    return joined


def _split_by_spans(line: str, spans: list[tuple[int, int]]) -> list[str]:
    """Split a line into cells. A word goes to the span that it overlaps most, or else to the one before it."""
    cells = [""] * len(spans)
    for word in re.finditer(r"\S+", line):
        overlaps = [min(end, word.end()) - max(start, word.start()) for start, end in spans]
        previous = max(sum(start <= word.start() for start, _ in spans) - 1, 0)
        column = overlaps.index(max(overlaps)) if max(overlaps) > 0 else previous
        cells[column] = f"{cells[column]} {word[0]}".strip()
    return cells


def _insert_bars(lines: list[NumberedLine], underline: int, spans: list[tuple[int, int]]) -> list[NumberedLine]:
    """Put bars between the cells of an aligned table. Its header has one or two lines, and may recur further down."""
    top = underline - 2 if underline > 1 and lines[underline - 2][1].strip() else underline - 1
    headings = zip(*(_split_by_spans(line, spans) for _, line in lines[top:underline]), strict=True)
    header = lines[top][0], "|".join(" ".join(words).strip() for words in headings)
    repeated = {line for _, line in lines[: underline + 1]}
    rows = [(number, line) for number, line in lines[underline:] if line.strip() and line not in repeated]
    return [*lines[:top], header, *((number, "|".join(_split_by_spans(line, spans))) for number, line in rows)]


def numbered_lines(text: str) -> list[NumberedLine]:
    """Return a line for each row of a table and for what stands above it, without underlines.

    If each heading has an underline of its own, as PowerShell prints it, the cells get bars between them.
    """
    lines = _join_quoted_lines(text.split("\n"))
    for index, (_, line) in enumerate(lines[:_MAX_LINES_ABOVE_UNDERLINE]):
        if _UNDERLINE.fullmatch(line):
            spans = [dashes.span() for dashes in re.finditer(r"[-=]+", line)]
            header = lines[index - 1][1] if index else ""
            if len(spans) > 1 and header.strip() and "|" not in header:
                return _insert_bars(lines, index, spans)
            return [(number, row) for number, row in lines if not _UNDERLINE.fullmatch(row)]
    return lines
