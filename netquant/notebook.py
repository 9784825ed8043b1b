"""How the API speaks to a caller in Python: in Python's spelling, and in a notebook with a bar of progress."""

import html
import re
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from netquant.core.errors import InputError, RunError
from netquant.core.progress import Progress
from netquant.scenario.overrides import parse_value

_SWITCHES = {"overwrite": "overwrite=True", "redesign": "redesign=True", "no-plots": "plots=False"}
_ARGUMENTS = "out|workers|scheduler|seeds|keep|until|vary|model-error|settle-within"
_FLAG = re.compile(rf"(?<![^\s`])--({'|'.join(_SWITCHES)}|{_ARGUMENTS})(?![\w-])")
_QUOTE = "'"  # keeps a list from the shell
_QUIET_SECONDS, _UPDATE_SECONDS = 1.0, 0.2


def _as_overrides(settings: re.Match[str]) -> str:
    pairs = (own.partition("=") for own in f" {settings[1]}".split(" --set ")[1:])
    return f"`overrides={ {key: parse_value(value.strip(_QUOTE)) for key, _, value in pairs} }`"


def in_python(text: str) -> str:
    text = re.sub(r"`netquant (run|design|sweep|tune|limit|report)`", r"`netquant.\1`", text)
    text = re.sub(r"`(--set [^`]+)`", _as_overrides, text)
    return _FLAG.sub(lambda flag: _SWITCHES.get(flag[1], f"`{flag[1].replace('-', '_')}`"), text)


def _warn(text: str) -> None:
    """From the caller's line."""
    frame, level, package = sys._getframe(), 1, str(Path(__file__).parent)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(in_python(text), stacklevel=level)


class _Bar:
    """It appears once the work has taken a while, and goes when that ends."""

    def __init__(self, unit: str) -> None:
        self._unit, self._due = unit, time.monotonic() + _QUIET_SECONDS
        self._shown: Any = None

    def _show(self, markup: str, text: str) -> None:
        content = {"text/html": markup, "text/plain": text}
        if self._shown is None:
            self._shown = sys.modules["IPython.display"].display(content, raw=True, display_id=True)
        else:
            self._shown.update(content, raw=True)

    def progress(self, done: int, total: int) -> None:
        if time.monotonic() > self._due:
            self._due, text = time.monotonic() + _UPDATE_SECONDS, f"{done:,} of {total:,} {self._unit}"
            self._show(f'<progress value="{done}" max="{total}"></progress> {text}', text)

    def inform(self, text: str) -> None:
        self._show(html.escape(text), text)

    def close(self) -> None:
        if self._shown is not None:
            self._show("", "")


def _is_a_notebook() -> bool:
    return "IPython.display" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


@contextmanager
def attending(unit: str = "") -> Iterator[Progress]:
    bar = _Bar(unit)
    try:
        yield Progress(bar.progress, _warn, bar.inform) if _is_a_notebook() else Progress(warn=_warn)
    except (InputError, RunError) as error:
        error.args = (in_python(str(error)),)
        raise
    finally:
        bar.close()
