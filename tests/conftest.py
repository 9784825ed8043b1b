import os

import pytest

# The tests already fill every core, and idle BLAS threads spin. This must come before NumPy loads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _work_in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def a_short_search(monkeypatch):
    from netquant.studies import fitting, judging

    monkeypatch.setattr(fitting, "_HEATS", ((99, 2, 3), (1, 2, 5)))
    monkeypatch.setattr(judging, "_FRONTIER_POINTS", 1)
    monkeypatch.setattr(judging, "_ERRORS", (0.02, 0.5))
    monkeypatch.setattr(judging, "_JUDGING_RUNS", 60)
