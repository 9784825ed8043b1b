import os

import pytest

from netquant.core.garbage_collection import collect_rarely

# The tests already fill every core, and idle BLAS threads spin. This must come before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
collect_rarely()


def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for processes and timeouts."""
    return (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) + 1


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def a_short_search(monkeypatch):
    from netquant.tuning import fitting, validation

    monkeypatch.setattr(fitting, "_ROUNDS", ((99, 2, 3), (1, 2, 5)))
    monkeypatch.setattr(validation, "_FRONTIER_POINTS", 1)
    monkeypatch.setattr(validation, "_MODEL_ERRORS", (0.02, 0.5))
    monkeypatch.setattr(validation, "_JUDGING_RUNS", 60)
