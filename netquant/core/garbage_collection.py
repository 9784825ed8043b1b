"""The collector's settings for a process that is all ours."""

import atexit
import gc


def collect_rarely() -> None:
    """Most objects here come from imports and live to the end. Searching them is wasted time."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
