"""Figures as PDF and SVG."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure
from support import ROOT, simulate
from typer.testing import CliRunner

import netquant
from netquant.cli.commands import app
from netquant.reports import pages

NAME = "$x$ <&>"
SCENARIO = {"plant": {"A": 1, "B": 1, "x0": 1, "names": [NAME]}, "controller.K": -3, "quantizer.kind": "none"}


def stems(folder, suffix):
    return {path.with_suffix("") for path in Path(folder).rglob(f"*.{suffix}")}


def test_each_figure_is_saved_with_its_text_as_text_and_goes_with_its_result():
    run = simulate(SCENARIO | {"run.period": 0.1, "run.duration": 4}, {})
    page = netquant.report(run, out="out", figures=["svg", "PDF"]).read_text()
    assert stems("out", "png") == stems("out", "pdf") == stems("out", "svg")
    assert page.count('src="data:image/png') == len(stems("out", "png")) > 1
    pdf, svg = Path("out/states.pdf").read_bytes(), ElementTree.parse("out/states.svg")
    assert pdf.startswith(b"%PDF-") and b"/CIDFontType2" in pdf and b"/Type3" not in pdf
    assert NAME in [(text.text or "").strip() for text in svg.iter("{http://www.w3.org/2000/svg}text")]

    Figure().savefig("out/norm.pdf")  # the user's own
    simulate({"run.duration": 0.01}, out="out", overwrite=True, plots=False)
    assert stems("out", "pdf") == {Path("out/norm")} and not stems("out", "svg")


@pytest.mark.parametrize("kind", ["sweep", "tune", "limit", "margins", "loops"])
def test_the_command_saves_those_of_every_kind_of_result(kind, monkeypatch):
    monkeypatch.setattr(pages, "figure_bytes", lambda _figure, suffix: suffix.encode())  # to save time
    shutil.copytree(next(ROOT.glob(f"tests/stored/*/{kind}")), "out")
    assert CliRunner().invoke(app, ["report", "out", "--figures", "svg"]).exit_code == 0
    assert stems("out", "svg") == stems("out", "png") != set() and not stems("out", "pdf")


def test_an_unknown_format_is_refused_before_anything_is_read():
    with pytest.raises(netquant.InputError, match=r'figures: .* as "eps"; choose pdf, svg or both'):
        netquant.report("nowhere", figures="pdf,eps")
    result = CliRunner().invoke(app, ["report", "nowhere", "--figures", "eps"])
    assert result.exit_code == 2 and "--figures: " in result.output
