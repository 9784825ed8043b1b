"""How long work shows its progress, and how it is asked to stop."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_LONGEST_GAP_SECONDS = 0.25  # A longer gap between two readings of a stopwatch means that this process was paused.
_PARENT_CHECK_SECONDS = 0.5  # An orphan ends within this time, and the checks cost nothing.


def exit_with_parent(parent: int) -> None:
    """End this process when its parent, which has this process id, has ended."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_PARENT_CHECK_SECONDS)
        os._exit(1)

    if os.getppid() == parent:  # A launcher program may stand between them, as in a Windows environment.
        threading.Thread(target=watch, daemon=True).start()


class Stopwatch:
    """A clock of the time that this process was awake, so that its own pause is not held against a peer."""

    def __init__(self) -> None:
        self._last, self._total = time.monotonic(), 0.0

    def read(self) -> float:
        """Return the seconds so far. It must be read several times a second."""
        now = time.monotonic()
        self._total += min(now - self._last, _LONGEST_GAP_SECONDS)
        self._last = now
        return self._total


@dataclass
class Progress:
    """The callbacks through which long work reports (done, total), warnings and notices, and its flag to stop."""

    report: Callable[[int, int], None] = lambda _done, _total: None
    warn: Callable[[str], None] = lambda _warning: None
    inform: Callable[[str], None] = lambda _notice: None
    stopping: bool = False

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Let the first Ctrl-C or SIGTERM set `stopping`, so that work ends in order. A second one raises."""

        def on_signal(_number: int, _frame: object) -> None:
            if self.stopping:
                raise KeyboardInterrupt
            self.stopping = True

        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
        previous = {number: signal.signal(number, on_signal) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)
