"""The one place that turns a user's file into bytes or text."""

import codecs
import json
import re
import unicodedata
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO, TypeVar

from netquant.core.errors import InputError

Content = TypeVar("Content")

_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")  # colours, in a log that was saved from a terminal
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass
class Origin:
    """Where a scenario came from, and what was noticed while reading it."""

    label: str
    folder: Path
    warnings: list[str]
    files: dict[Any, Any]  # what has been read, shared by all points of a sweep
    objects: dict[str, Any] = field(default_factory=dict)  # users' classes that another process could not import

    def register_class(self, kind: Any) -> str:
        """The name by which the scenario knows a class that was given as an object."""
        path = (
            f"{kind.__module__}:{kind.__name__}"
            if hasattr(kind, "__name__")
            else getattr(kind, "path", "__main__:object")
        )
        while self.objects.setdefault(path, kind) is not kind:
            path += "_"
        return path

    def read(self, name: str, reader: Callable[..., Content], *options: Hashable) -> tuple[Path, Content]:
        """Each file is read once, so that editing it cannot change a sweep that is under way."""
        key = (name, reader, options)
        if key not in self.files:
            path = self._locate(name)
            self.files[key] = path, reader(path, *options)
        found: tuple[Path, Content] = self.files[key]
        return found

    def _locate(self, name: str) -> Path:
        """Beside the scenario or, for a name from the command line, in the working folder."""
        spellings = [name, name.replace("\\", "/")]
        spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
        for folder in (self.folder, Path.cwd()):
            for spelling in spellings:
                path = folder / Path(spelling).expanduser()
                if is_file(path):
                    return path.resolve()
        raise InputError(f"there is no file {name}; paths are relative to the scenario file")


def is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):
        return False


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if len(content) > limit:
        raise InputError(f"{path}: it is larger than the limit of {limit >> 20} MiB; use a shorter file")
    return content


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    return "utf-16-be" if head[::2].count(0) > len(head) / 4 else "utf-8"


def read_text(path: Path, limit: int, warnings: list[str] | None = None) -> str:
    """With "\\n" line ends. Pass `warnings` if words matter, since a code page can only be guessed."""
    content = read_bytes(path, limit)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: it is a spreadsheet or an archive; save or unpack it as plain text")
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
        if warnings is not None:
            warnings.append(
                f"{path.name} is not UTF-8 and was read as Windows-1252; if names look wrong, save it as UTF-8."
            )
    text = _TERMINAL_CODES.sub("", text).rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{path}: it holds NUL bytes, so it is not plain text; save it as UTF-8 text")
    if not text.strip():
        raise InputError(f"{path}: it is empty")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def open_text(path: Path) -> TextIO:
    """For a file of any size that is read line by line."""
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.read(400))
        return path.open(encoding="utf-8-sig" if encoding == "utf-8" else encoding, errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None


def read_json(path: Path, limit: int, warnings: list[str] | None = None) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if table.setdefault(key, value) is not value and table[key] != value:
                raise InputError(f"{path}: the key {key} appears twice; keep one")
        return table

    notes = [] if warnings is None else warnings
    text = read_text(path, limit, notes)
    try:
        content = json.loads(text.replace("\xa0", " "), object_pairs_hook=without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        fix = "save it as UTF-8" if notes else "JSON allows no comments, trailing commas or text around the braces"
        raise InputError(f"{path}: it is not valid JSON: {error}; {fix}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: it must hold one JSON object, in braces")
    return content
