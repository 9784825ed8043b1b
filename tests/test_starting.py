"""Nodes that start before the scenario has been read."""

import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT, is_gone, summary_in
from typer.testing import CliRunner

from netquant.cli.commands import app
from netquant.engines.processes import starting

INLINE = """
plant = {A = [[0, 1], [0, 0]], B = [[0], [1]], x0 = [1, 0]}
run = {engine = "inline", duration = 1, advice = false}
"""


@pytest.fixture
def nodes(monkeypatch):
    """The names and ids of all that are started, on a machine with cores to spare."""
    seen, start = [], starting._start

    def watched(name):
        process = start(name)
        seen.append((name, process.pid))
        return process

    monkeypatch.setattr(starting, "_cores", lambda: 8)
    monkeypatch.setattr(starting, "_start", watched)
    return seen


def run(*arguments):
    return CliRunner().invoke(app, ["run", *arguments, "--no-plots", "--out", "out"])


def test_they_serve_the_run_and_find_a_plugin_beside_the_scenario(nodes, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    Path("study").mkdir()
    Path("study/early_part.py").write_text("class Cut:\n    def forward(self, time, payload):\n        return None\n")
    shutil.copy(ROOT / "scenarios" / "paper.toml", "study")
    result = run(
        "study/paper.toml", "--set", 'uplink=[{kind="plugin", class="early_part:Cut"}]', "--set", "run.duration=0.02"
    )
    summary = summary_in("out")
    assert summary["uplink"]["lost"] == 20, result.output
    assert sorted(summary["processes"].items()) == sorted(nodes)


@pytest.mark.parametrize(("text", "status"), [("[plant", 2), (INLINE, 0)], ids=["bad input", "inline"])
def test_those_that_are_not_needed_are_ended(nodes, text, status):
    Path("own.toml").write_text(text)
    result = run("own.toml")
    assert result.exit_code == status, result.output
    assert len(nodes) == 3 and all(is_gone(pid) for _, pid in nodes)


def test_a_node_whose_launcher_dies_before_its_orders_leaves():
    with starting._start("plant") as process:
        process.stdin.close()
        assert process.wait(60) == 1
