"""Where a sweep's work is done. Every pool gives the same answers; only their order differs."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from netquant.core.errors import InputError, RunError
from netquant.core.garbage import collect_rarely
from netquant.engines.oversight import Oversight

Job = Callable[[Any, Oversight], Any]
CRASH = {"outcome": "failed", "reason": "the worker process died on this point"}
_BATCHES_PER_WORKER = 3  # under way at once: enough to stay busy, and no more in memory
_CONNECT_SECONDS = 10


def _do_batch(job: Job, batch: list[Any]) -> list[Any]:
    return [job(item, Oversight()) for item in batch]


class Pool:
    """This process alone."""

    workers = 1

    def map(self, job: Job, batches: Iterable[list[Any]], oversight: Oversight) -> Iterator[tuple[Any, Any]]:
        """Yield each item with its answer, until all are done or `oversight` says stop."""
        quiet = _Follower(oversight)
        for batch in batches:
            for item in batch:
                answer = job(item, quiet)
                if oversight.stopping:
                    return
                yield item, answer

    def close(self) -> None:
        """Nothing was opened."""


class _Follower(Oversight):
    """Stops when the sweep does, but keeps a run's progress out of the sweep's."""

    def __init__(self, leader: Oversight) -> None:
        super().__init__(progress=lambda _done, _total: setattr(self, "stopping", leader.stopping))


class _RemotePool(Pool):
    _crash: type[BaseException]

    def _submit(self, job: Job, batch: list[Any]) -> Future[list[Any]]:
        raise NotImplementedError

    def map(self, job: Job, batches: Iterable[list[Any]], oversight: Oversight) -> Iterator[tuple[Any, Any]]:
        waiting = iter(batches)
        running: dict[Future[list[Any]], list[Any]] = {}
        # After a crash its items run alone, one at a time, so that only the cause is blamed.
        suspects: deque[Any] = deque()
        on_trial = False
        while not oversight.stopping:
            if not running:
                on_trial = bool(suspects)
                if on_trial:
                    alone = [suspects.popleft()]
                    running[self._submit(job, alone)] = alone
            while not (suspects or on_trial) and len(running) < _BATCHES_PER_WORKER * self.workers:
                if (batch := next(waiting, None)) is None:
                    break
                running[self._submit(job, batch)] = batch
            if not running:
                return
            for future in wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done:
                batch = running.pop(future)
                try:
                    answers = future.result()
                except self._crash:
                    answers = [CRASH] if on_trial else []
                    suspects.extend(() if on_trial else batch)
                except Exception as error:
                    raise RunError(f"the workers failed: {error!r}; the same command resumes the sweep") from None
                yield from zip(batch, answers, strict=False)


def _start_worker(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    collect_rarely()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.getppid() == parent:  # not so behind a launcher program, as in a Windows environment
        threading.Thread(target=watch, daemon=True).start()


class LocalPool(_RemotePool):
    _crash = BrokenExecutor

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._executor: Any = None

    def _submit(self, job: Job, batch: list[Any]) -> Future[list[Any]]:
        import loky  # unlike multiprocessing, it does not run the user's script again in each worker

        if self._executor is None:
            one_thread = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
            self._executor = loky.ProcessPoolExecutor(
                self.workers, initializer=_start_worker, initargs=(os.getpid(),), env=one_thread
            )
        try:
            future: Future[list[Any]] = self._executor.submit(_do_batch, job, batch)
        except BrokenExecutor:
            self.close()
            return self._submit(job, batch)
        return future

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
            self._executor = None


class DaskPool(_RemotePool):
    def __init__(self, address: str, oversight: Oversight) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError('--scheduler needs Dask; in the project\'s folder, run: pip install ".[dask]"') from None
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {address}: cannot connect ({error}); check the address") from None
        self._crash, self._executor = distributed.KilledWorker, self._client.get_executor(pure=False)
        threads = sum(self._client.nthreads().values())
        self.workers = max(threads, 4)  # room for workers that join later
        if not threads:
            oversight.warn(f"The scheduler at {address} has no workers yet; the sweep waits for one.")

    def _submit(self, job: Job, batch: list[Any]) -> Future[list[Any]]:
        try:
            future: Future[list[Any]] = self._executor.submit(_do_batch, job, batch)
        except Exception as error:  # Dask has no one error for a lost scheduler
            raise RunError(f"the scheduler failed: {error!r}; the same command resumes the sweep") from None
        return future

    def close(self) -> None:
        self._client.close(timeout=_CONNECT_SECONDS)


def open_pool(workers: int | None, scheduler: str | None, runs: int, oversight: Oversight) -> Pool:
    if scheduler is not None:
        if workers is not None:
            raise InputError("--workers and --scheduler exclude each other; give one")
        return DaskPool(scheduler, oversight)
    if workers is None:
        import loky

        workers = loky.cpu_count()
    if workers < 1:
        raise InputError(f"--workers: it must be at least 1, not {workers}")
    return LocalPool(min(workers, runs)) if min(workers, runs) > 1 else Pool()
