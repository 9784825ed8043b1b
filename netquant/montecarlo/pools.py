"""Pools of workers: this process alone, or several on this machine. All give the same answers, in any order."""

import os
import signal
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import suppress
from typing import Any

from netquant.core.errors import InputError, RunError
from netquant.core.garbage_collection import collect_rarely
from netquant.core.progress import Progress, Stopwatch, exit_with_parent

Job = Callable[[Any, Progress], Any]

CRASH = {"outcome": "failed", "reason": "the worker process died on this point"}  # the answer for such an item
RESUME = "the same command resumes a sweep"
BATCHES_FOR_EACH_WORKER = 4  # work is cut into at least so many batches, so that the workers finish together
_QUEUED_FOR_EACH_WORKER = 3  # so many batches keep a worker busy, and more would only take memory
_TIMEOUT = 300.0  # seconds without a sign of life; a solver can hold a worker up for minutes
_MOST_GROWTH_BYTES = 1.5e9  # loky restarts a worker beyond this; the caches of a large plant outgrow its default
_FROZEN_SECONDS = 3.0  # a local worker that has been stopped for so long is ended
_POLL_SECONDS = 0.1


def do_batch(job: Job, batch: list[Any]) -> list[Any]:
    """Return the job's answer for each item. This is what a remote worker runs."""
    return [job(item, Progress()) for item in batch]


class Pool:
    """Does the work in this process."""

    workers = 1

    def map(
        self, job: Job, batches: Iterable[list[Any]], progress: Progress, timeout: float = _TIMEOUT
    ) -> Iterator[tuple[Any, Any]]:
        """Yield each item with its answer, until all are done or `progress` says stop.

        A worker that shows no sign of life for `timeout` seconds is given up.
        """
        # A job stops when the whole does, but its own progress is not shown.
        quiet: Progress = Progress(report=lambda _done, _total: setattr(quiet, "stopping", progress.stopping))
        for batch in batches:
            for item in batch:
                answer = job(item, quiet)
                if progress.stopping:
                    return
                yield item, answer

    def warm_up(self, job: Job) -> None:
        """Start the workers, if there are any, so that they import this job while the caller prepares its items."""

    def close(self) -> None:
        """End the workers, if there are any."""


class RemotePool(Pool):
    """Does the work in other processes, and does again what a lost worker had under way."""

    _crash: type[BaseException]  # what a future raises if its worker died

    def _submit(self, job: Job, batch: list[Any]) -> Future[list[Any]]:
        raise NotImplementedError

    def _has_lost_its_work(self, progress: Progress, timeout: float) -> bool:
        """Check on the workers while waiting. Raise RunError if there is no going on."""
        raise NotImplementedError

    def _can_take_work(self) -> bool:
        return True

    def map(
        self, job: Job, batches: Iterable[list[Any]], progress: Progress, timeout: float = _TIMEOUT
    ) -> Iterator[tuple[Any, Any]]:
        waiting = iter(batches)
        running: dict[Future[list[Any]], list[Any]] = {}
        # After a crash its items run alone, one at a time, so that only the cause is blamed.
        retries: deque[Any] = deque()
        retrying, upcoming = False, next(waiting, None)
        while (running or retries or upcoming) and not progress.stopping:
            if not running:
                retrying = bool(retries)
                if retrying and self._can_take_work():
                    alone = [retries.popleft()]
                    running[self._submit(job, alone)] = alone
            room = 0 if retries or retrying else _QUEUED_FOR_EACH_WORKER * self.workers
            while upcoming and len(running) < room and self._can_take_work():
                running[self._submit(job, upcoming)] = upcoming
                upcoming = next(waiting, None)
            if not running:
                time.sleep(_POLL_SECONDS)
            crashed = []
            for future in wait(running, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED).done:
                batch = running.pop(future)
                try:
                    answers = future.result()
                except (self._crash, CancelledError):
                    crashed += batch
                    continue
                except Exception as error:
                    raise RunError(f"the workers failed: {error!r}; {RESUME}") from None
                yield from zip(batch, answers, strict=True)
            if self._has_lost_its_work(progress, timeout):
                for future in list(running):
                    future.cancel()
                    crashed += running.pop(future)
            if retrying:
                yield from ((item, CRASH) for item in crashed)
            elif crashed:
                if not retries:
                    progress.warn("A worker was lost; the runs that were under way are made again.")
                retries += crashed


def _start_worker(parent: int) -> None:
    collect_rarely()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    exit_with_parent(parent)


class LocalPool(RemotePool):
    """Does the work in so many processes on this machine, which start when the first batch comes."""

    _crash = BrokenExecutor

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._executor: Any = None
        self._watch = Stopwatch()
        self._last_running: dict[int, float] = {}  # by process id: when it was last seen not stopped

    def _has_lost_its_work(self, progress: Progress, timeout: float) -> bool:
        """End a worker that has been stopped. The executor then gives up its work, as after any crash."""
        import psutil

        now = self._watch.read()
        for pid in list(getattr(self._executor, "_processes", None) or ()):
            with suppress(psutil.Error):
                worker = psutil.Process(pid)
                if worker.status() != psutil.STATUS_STOPPED:
                    self._last_running[pid] = now
                elif now - self._last_running.setdefault(pid, now) > _FROZEN_SECONDS:
                    progress.warn(f"The worker with the process id {pid} is frozen, and is ended.")
                    self._last_running[pid] = now
                    worker.kill()
        return False

    def _submit(self, job: Job, batch: list[Any]) -> Future[list[Any]]:
        import loky  # unlike multiprocessing, it does not run the user's script again in each worker

        if self._executor is None:
            variables = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
            variables["LOKY_MAX_MEMORY_LEAK_SIZE"] = str(_MOST_GROWTH_BYTES)
            self._executor = loky.ProcessPoolExecutor(
                self.workers, initializer=_start_worker, initargs=(os.getpid(),), env=variables
            )
        try:
            future: Future[list[Any]] = self._executor.submit(do_batch, job, batch)
        except BrokenExecutor:
            self.close()
            return self._submit(job, batch)
        return future

    def warm_up(self, job: Job) -> None:
        for _ in range(self.workers):
            self._submit(job, [])

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None


def local_pool(workers: int | None, runs: int) -> Pool:
    """Return a pool of so many workers, by default one for each core, but no more than there are runs."""
    if workers is None:
        import loky

        workers = loky.cpu_count()
    if workers < 1:
        raise InputError(f"--workers: it must be at least 1, not {workers}")
    return LocalPool(min(workers, runs)) if min(workers, runs) > 1 else Pool()
