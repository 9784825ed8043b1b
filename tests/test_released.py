"""Every kind against what the first release computed. The files in stored/ are never regenerated."""

import json
import shutil

import numpy as np
import pytest
from pytest import approx
from support import ROOT, quietly, simulate

import netquant
from netquant.results.packet_log import COLUMNS

STORED = ROOT / "tests" / "stored" / "format-1"
CASES = json.loads((STORED / "kinds" / "cases.json").read_text())


@pytest.fixture(autouse=True)
def _traces(_work_in_a_scratch_folder):
    for name in ("link.up", "delays.txt"):
        shutil.copy(STORED / "kinds" / name, name)


@pytest.mark.parametrize("name", CASES)
def test_trajectory_and_packets(name):
    run = simulate(scenario=CASES[name]["scenario"])
    with np.load(STORED / "kinds" / "runs.npz") as stored:
        assert np.hstack([run.x, run.u]) == approx(stored[f"{name}.xu"], rel=1e-9, abs=1e-9)
        for link in ("uplink", "downlink"):
            rows = run._record.packets[link]
            assert np.array_equal(np.stack([rows[column] for column in COLUMNS], axis=1), stored[f"{name}.{link}"])


def test_a_stored_sweep_over_kinds_resumes():
    shutil.copytree(STORED / "sweep-over-kinds", "sweep")
    stored = netquant.load("sweep").summary
    scenario = stored["scenario"] | {"sweep": stored["sweep"]}
    assert quietly(netquant.sweep, scenario, out="sweep", workers=1, plots=False).summary["resumed"] == 3
