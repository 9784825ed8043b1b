"""Sets up the garbage collector in a process that runs only netquant."""

import atexit
import gc

_ALLOCATIONS_PER_COLLECTION = 100_000  # Python's default collects hundreds of times while the libraries are imported.


def collect_rarely() -> None:
    """Collect rarely, and not at exit. Most objects come from imports and live to the end, so a search is wasted."""
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    atexit.register(gc.freeze)
