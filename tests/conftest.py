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
    from netquant.limits import margins
    from netquant.tuning import choosing, fitting, frontier, judging

    monkeypatch.setattr(fitting, "NOMINAL_ROUNDS", (fitting.Round(99, 1, 1, 4, 1.0), fitting.Round(1, 3, 2, 8, 0.8)))
    monkeypatch.setattr(fitting, "STURDY_ROUNDS", (fitting.Round(1, 4, 2, 10, 1.0),))
    monkeypatch.setattr(choosing, "_RUNS", 30)
    monkeypatch.setattr(choosing, "_FEWEST_RUNS", 10)
    monkeypatch.setattr(choosing, "_LONG_RUNS", 2)
    monkeypatch.setattr(frontier, "_POINTS", 1)
    monkeypatch.setattr(judging, "RUNS_AS_STATED", 60)
    monkeypatch.setattr(judging, "_RUNS_FOR_A_CONDITION", 20)
    monkeypatch.setattr(judging, "_LONG_RUNS", 2)
    monkeypatch.setattr(margins, "_QUICK", margins.Effort(runs=4, enough=2, ratio=8.0, precision=0.4, checks=0))
