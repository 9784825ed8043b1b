"""Reports show each recovery, the loop's limits, and a response that is brief beside its run."""

import numpy as np
from support import ROOT, quietly, simulate
from typer.testing import CliRunner

import netquant
from netquant.cli.commands import app
from netquant.reports.diagram import loop_diagram
from netquant.reports.figures.trajectory import run_pictures

LOADS = [{"kind": "step", "amplitude": -10, "start": 1500}, {"kind": "step", "amplitude": -80, "start": 3000}]
TOO_MUCH = {"plant.disturbance": LOADS, "run.duration": 5000}


def axes_by_picture(run):
    return {picture.name: picture.figure.axes for picture in run_pictures(run._record)}


def straight_lines(axes, which):
    """Return where the vertical (0) or horizontal (1) lines are."""
    ends = [line.get_data()[which] for line in axes.lines]
    return {float(each[0]) for each in ends if len(each) == 2 and each[0] == each[1]}


def test_the_oven_settles_and_recovers_as_its_figures_show():
    run = simulate({"run.advice": True}, "oven")
    assert run.summary["warnings"] == [] and "settled in 600 s and recovered within 540 s" in repr(run)
    outside = run.t[np.abs(run.y[:, 0] - 20) > 0.5]
    assert outside[outside < 1500].max() == 600 - 30 and outside.max() == 1500 + 540 - 30
    pictures = axes_by_picture(run)
    (outputs,) = pictures["outputs"]
    assert straight_lines(outputs, 0) == {600, 1500, 2040} and straight_lines(pictures["norm"][0], 0) == {1500}
    for axes in (pictures["input"][0], run.plot(what="input")):
        assert straight_lines(axes, 1) == {0, 100} and straight_lines(axes, 0) == {1500}


def test_every_view_says_which_recovery_failed(tmp_path):
    run = simulate(TOO_MUCH, "oven", out="out")
    loads = "plant.disturbance=[{kind='step',amplitude=-10,start=1500},{kind='step',amplitude=-80,start=3000}]"
    settings = [f"--set={each}" for each in (loads, "run.duration=5000", "run.engine=inline", "run.advice=false")]
    printed = CliRunner().invoke(app, ["run", "oven", "--no-plots", *settings]).output
    for text in (printed, run._repr_html_(), (run.folder / "report.html").read_text(encoding="utf-8")):
        assert "settled in 600 s but did not recover from the step at 3,000 s" in text
        assert "540 s" in text.partition("recovery from the step at 1,500 s")[2].partition("recovery from")[0]
    assert "unsettled before the step at 200 s" in repr(simulate({"plant.disturbance.start": 200}, "oven"))
    assert "unsettled after" in repr(simulate({"plant.disturbance": LOADS[1] | {"start": 0}}, "oven"))


def test_a_brief_response_gets_a_close_up():
    pictures = axes_by_picture(simulate(scenario=ROOT / "tests" / "cases" / "oven.toml"))
    for name, close_up, whole in (("outputs", 0, 1), ("states", 0, 1), ("input", 1, 0)):
        assert 300 < pictures[name][close_up].get_xlim()[1] < 1000 and pictures[name][whole].get_xlim()[1] > 29_000
    late = simulate({"plant.disturbance.start": 21_000, "run.duration": 30_000}, "oven")
    _start, load, _whole = axes_by_picture(late)["outputs"]
    assert 20_500 < load.get_xlim()[0] < 21_000 and 21_500 < load.get_xlim()[1] < 23_000


def test_the_diagram_has_the_dead_time_the_limits_and_the_sensor():
    changes = {"plant.num": [1, 0.8], "actuator.slew": 2, "sensor.resolution": 0.1, "sensor.bias": -0.2}
    record = simulate(changes, "oven")._record
    diagram = loop_diagram(record.scenario, record.summary)
    assert diagram.plant.detail == "dead time 40 s, feedthrough D, 0 ≤ u ≤ 100, slew 2 per second"
    assert diagram.uplink.boxes[0] == ("sensor", "noise 0.05, bias -0.2, resolution 0.1")


def test_a_sweep_shows_the_recoveries():
    vary = {"plant.disturbance.amplitude": [-10, -20, -90], "plant.delay": [20, 40]}
    sweep = quietly(netquant.sweep, "oven", vary=vary, out="out", workers=1)
    page = (sweep.folder / "report.html").read_text(encoding="utf-8")
    assert "median recovery (s)" in page and "4 of the 6 settings settle and recover" in page
    drawn = {y for line in sweep.plot(what="recovery_time").lines for y in line.get_ydata()}
    assert drawn == {row["recovery_time"] for row in sweep.rows() if row["outcome"] == "settled"}


def test_the_table_of_loops_has_the_recoveries():
    loops = [{"name": "light", "base": "oven"}, {"name": "heavy", "base": "oven"}]
    changes = {"loops.heavy.plant.disturbance.amplitude": -90, "run.duration": 3000}
    run = simulate(changes, {"loops": loops, "media": {"air": {"kind": "lora"}}})
    assert "none from the step at 1,500 s" in run._repr_html_()
    assert straight_lines(run.plot(), 0) == {1500}
