"""What the commands print, and how errors become exit statuses. Users' text is never markup."""

import os
import re
import signal
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeRemainingColumn
from rich.progress import Progress as ProgressBar

from netquant.core.errors import InputError, RunError
from netquant.core.progress import Progress

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_LOG_SECONDS = 5.0  # between lines of progress, when standard error is not a terminal


def say(text: str = "", error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    harmless = re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)
    encoding = stream.encoding or "utf-8"
    print(harmless.encode(encoding, errors="replace").decode(encoding), file=stream, flush=True)


def show(rows: Iterable[Sequence[str]]) -> None:
    """Aligned columns that are never wrapped or cut, so that they can be piped."""
    table = [row for row in rows if row]
    widths = [max(len(row[i]) for row in table if i < len(row) - 1) for i in range(max(map(len, table)) - 1)]
    for *cells, last in table:
        say("  " + "  ".join([*(cell.ljust(width) for cell, width in zip(cells, widths, strict=False)), last]))


@contextmanager
def summarising() -> Iterator[None]:
    """Turn a fault in printing a saved result's summary into a warning, so that its place is still told."""
    try:
        yield
    except BrokenPipeError:
        raise
    except Exception as error:
        if os.environ.get("NETQUANT_DEBUG"):
            raise
        fault = f"{type(error).__name__}: {error}"
        say(f"warning: The summary could not be printed ({fault}). The result is saved.", error=True)


def say_where(folder: Path | None, report: Path | None) -> None:
    """Print the path of the report, or without one the result's folder."""
    say(f"Results: {folder}" if report is None else f"Report: {report}")


@contextmanager
def exit_statuses() -> Iterator[None]:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except KeyboardInterrupt:
        say("interrupted", error=True)
        raise typer.Exit(INTERRUPTED) from None
    except (InputError, RunError) as error:
        say(f"error: {error}", error=True)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None
    except BrokenPipeError:
        raise
    except Exception as error:
        if os.environ.get("NETQUANT_DEBUG"):
            raise
        say(f"error: unexpected {type(error).__name__}: {error}; NETQUANT_DEBUG=1 shows where", error=True)
        raise typer.Exit(FAILED) from None


@contextmanager
def watching(unit: str) -> Iterator[Progress]:
    console = Console(stderr=True)
    columns = BarColumn(), MofNCompleteColumn(), TextColumn(unit), TimeRemainingColumn()
    bar = ProgressBar(*columns, console=console, transient=True, refresh_per_second=4, redirect_stdout=False)
    task, due = bar.add_task(unit), time.monotonic() + _LOG_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal due
        if console.is_terminal:
            bar.update(task, completed=done, total=total)
            bar.start()
        elif time.monotonic() > due:
            due = time.monotonic() + _LOG_SECONDS
            say(f"{done:,} of {total:,} {unit}", error=True)

    try:
        yield Progress(report, lambda text: say(f"warning: {text}", error=True), lambda text: say(text, error=True))
    finally:
        if console.is_terminal:
            bar.stop()
