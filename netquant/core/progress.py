"""How long work shows its progress, and how it is asked to stop."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

_LONGEST_STEP = 0.25  # seconds


def exit_with_parent(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:  # not so behind a launcher program, as in a Windows environment
        threading.Thread(target=watch, daemon=True).start()


class Stopwatch:
    """Time that this process was awake, so that a pause of its own is not held against a peer."""

    def __init__(self) -> None:
        self._last, self._total = time.monotonic(), 0.0

    def read(self) -> float:
        now = time.monotonic()
        self._total += min(now - self._last, _LONGEST_STEP)
        self._last = now
        return self._total


@dataclass
class Progress:
    report: Callable[[int, int], None] = lambda _done, _total: None
    warn: Callable[[str], None] = lambda _warning: None
    inform: Callable[[str], None] = lambda _notice: None
    stopping: bool = False

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM sets `stopping`, so that work ends in order. A second one raises."""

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
