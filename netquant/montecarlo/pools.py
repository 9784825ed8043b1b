"""Where a sweep's work is done. Every pool gives the same answers; only their order differs."""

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
CRASH = {"outcome": "failed", "reason": "the worker process died on this point"}
_BATCHES_PER_WORKER = 3  # under way at once: enough to stay busy, and no more in memory
_PATIENCE, _STOPPED_SECONDS, _POLL_SECONDS = 300.0, 3.0, 0.1
RESUME = "the same command resumes a sweep"


def do_batch(job: Job, batch: list[Any]) -> list[Any]:
    return [job(item, Progress()) for item in batch]


class Pool:
    """This process alone."""

    workers = 1

    def map(
        self, job: Job, batches: Iterable[list[Any]], progress: Progress, patience: float = _PATIENCE
    ) -> Iterator[tuple[Any, Any]]:
        """Yield each item with its answer, until all are done or `progress` says stop.

        A worker that shows no sign of life for `patience` seconds is given up. A solver can hold one up for long.
        """
        quiet = _Follower(progress)
        for batch in batches:
            for item in batch:
                answer = job(item, quiet)
                if progress.stopping:
                    return
                yield item, answer

    def close(self) -> None:
        """Nothing was opened."""


class _Follower(Progress):
    """Stops when the sweep does, but keeps a run's progress out of the sweep's."""

    def __init__(self, leader: Progress) -> None:
        super().__init__(report=lambda _done, _total: setattr(self, "stopping", leader.stopping))


class RemotePool(Pool):
    _crash: type[BaseException]

    def _submit(self, job: Job, batch: list[Any]) -> Future[list[Any]]:
        raise NotImplementedError

    def _has_lost_its_work(self, progress: Progress, patience: float) -> bool:
        """Called while it waits. Raises RunError if there is no going on."""
        raise NotImplementedError

    def _can_take_work(self) -> bool:
        return True

    def map(
        self, job: Job, batches: Iterable[list[Any]], progress: Progress, patience: float = _PATIENCE
    ) -> Iterator[tuple[Any, Any]]:
        waiting = iter(batches)
        running: dict[Future[list[Any]], list[Any]] = {}
        # After a crash its items run alone, one at a time, so that only the cause is blamed.
        suspects: deque[Any] = deque()
        on_trial, upcoming = False, next(waiting, None)
        while (running or suspects or upcoming) and not progress.stopping:
            if not running and (on_trial := bool(suspects)) and self._can_take_work():
                alone = [suspects.popleft()]
                running[self._submit(job, alone)] = alone
            while (
                upcoming
                and not (suspects or on_trial)
                and len(running) < _BATCHES_PER_WORKER * self.workers
                and self._can_take_work()
            ):
                running[self._submit(job, upcoming)], upcoming = upcoming, next(waiting, None)
            if not running:
                time.sleep(_POLL_SECONDS)
            done, crashed = wait(running, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED).done, []
            for future in done:
                batch = running.pop(future)
                try:
                    answers = future.result()
                except (self._crash, CancelledError):
                    crashed += batch
                    continue
                except Exception as error:
                    raise RunError(f"the workers failed: {error!r}; {RESUME}") from None
                yield from zip(batch, answers, strict=True)
            if self._has_lost_its_work(progress, patience):
                for future in list(running):
                    future.cancel()
                    crashed += running.pop(future)
            if on_trial:
                yield from ((item, CRASH) for item in crashed)
            elif crashed:
                if not suspects:
                    progress.warn("A worker was lost; the runs that were under way are made again.")
                suspects += crashed


def _start_worker(parent: int) -> None:
    collect_rarely()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    exit_with_parent(parent)


class LocalPool(RemotePool):
    _crash = BrokenExecutor

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._executor: Any = None
        self._watch, self._running_at = Stopwatch(), dict[int, float]()

    def _has_lost_its_work(self, progress: Progress, patience: float) -> bool:
        """Ends a worker that has been stopped. The executor then gives up its work as after any crash."""
        import psutil

        now = self._watch.read()
        for pid in list(getattr(self._executor, "_processes", None) or ()):
            with suppress(psutil.Error):
                if (worker := psutil.Process(pid)).status() != psutil.STATUS_STOPPED:
                    self._running_at[pid] = now
                elif now - self._running_at.setdefault(pid, now) > _STOPPED_SECONDS:
                    progress.warn(f"The worker with the process id {pid} is frozen, and is ended.")
                    self._running_at[pid] = now
                    worker.kill()
        return False

    def _submit(self, job: Job, batch: list[Any]) -> Future[list[Any]]:
        import loky  # unlike multiprocessing, it does not run the user's script again in each worker

        if self._executor is None:
            one_thread = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
            self._executor = loky.ProcessPoolExecutor(
                self.workers, initializer=_start_worker, initargs=(os.getpid(),), env=one_thread
            )
        try:
            future: Future[list[Any]] = self._executor.submit(do_batch, job, batch)
        except BrokenExecutor:
            self.close()
            return self._submit(job, batch)
        return future

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None


def local_pool(workers: int | None, runs: int) -> Pool:
    if workers is None:
        import loky

        workers = loky.cpu_count()
    if workers < 1:
        raise InputError(f"--workers: it must be at least 1, not {workers}")
    return LocalPool(min(workers, runs)) if min(workers, runs) > 1 else Pool()
