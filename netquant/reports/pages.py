"""report.html, with its figures inside it and beside it."""

import base64
import io
import itertools
import json
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import matplotlib.style
import tomli_w
from matplotlib.mathtext import MathTextParser

from netquant.core.errors import InputError
from netquant.readers.values import as_number
from netquant.reports import answers, markup, network_tables, study_tables, tables
from netquant.reports.diagram import Diagram, loop_diagram, stated_diagrams
from netquant.reports.drawing import STYLE, Picture
from netquant.reports.link_figures import link_pictures
from netquant.reports.network_figures import network_pictures
from netquant.reports.run_figures import run_pictures
from netquant.reports.study_figures import frontier_pictures, limit_pictures
from netquant.reports.sweep_figures import sweep_pictures, varied_keys
from netquant.results.run_files import RunRecord
from netquant.results.storage import atomic, write_text
from netquant.scenario import overrides
from netquant.sweeps.groups import Group, gather
from netquant.sweeps.saved import SweepRecord
from netquant.tuning.saved import LimitRecord, TuningRecord

_DPI = 105
_MOST_LOOP_REPORTS, _MOST_DIAGRAMS, _MOST_KEYS_IN_A_TITLE = 4, 3, 3


def warm_up() -> None:
    """Build the parser of the labels on a logarithmic axis, which takes as long as a figure."""
    with suppress(Exception):  # the user's own settings are in force
        MathTextParser("path").parse("$10^{-1}$")


def _write(folder: Path, pictures: Iterable[Picture], **content: Any) -> Path:
    images = []
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about missing glyphs, and the huge numbers of a diverging run
        for picture in pictures:
            image = io.BytesIO()
            picture.figure.savefig(image, format="png", dpi=_DPI)
            with atomic(folder / f"{picture.name}.png") as file:
                file.write(image.getvalue())
            images.append((picture, base64.b64encode(image.getvalue()).decode()))
    write_text(folder / "report.html", markup.page(pictures=images, **content))
    return folder / "report.html"


def _as_json(scenario: tables.Summary) -> str:
    return json.dumps(scenario, indent=2, ensure_ascii=False, default=str)


def _diagrams(run: RunRecord) -> list[Diagram]:
    """Of many loops, the first and the last, which on CAN have the best place and the worst."""
    names, media = list(run.loops), run.summary.get("media")
    shown = {name: run.loops[name] for name in (names if len(names) <= _MOST_DIAGRAMS else (names[0], names[-1]))}
    return [loop_diagram(own.scenario, own.summary, media, title) for title, own in (shown or {"plant": run}).items()]


def write_run_report(run: RunRecord, folder: Path) -> Path:
    summary, below = run.summary, network_tables.media_tables(run.summary)
    if run.loops:
        for name, loop in run.loops.items() if len(run.loops) <= _MOST_LOOP_REPORTS else ():
            write_run_report(loop, folder / name)
        pictures, above = network_pictures(run), [network_tables.loop_table(summary)]
    else:
        pictures, above = itertools.chain(run_pictures(run), link_pictures(run), network_pictures(run)), []
        below = [tables.run_table(summary), tables.design_table(summary["design"]), tables.link_table(summary), *below]
    return _write(
        folder,
        pictures,
        name=summary["name"],
        answer=answers.run_answer(summary),
        diagrams=_diagrams(run),
        above=above,
        below=below,
        scenario=tomli_w.dumps(run.scenario),
    )


def write_sweep_report(sweep: SweepRecord, folder: Path) -> Path:
    summary = sweep.summary
    groups = gather(sweep.rows(), summary["keys"])
    keys = varied_keys(groups, summary["keys"])
    return _write(
        folder,
        sweep_pictures(groups, keys),
        name=summary["name"] + (f", by {' and '.join(keys)}" if 0 < len(keys) <= _MOST_KEYS_IN_A_TITLE else ""),
        answer=answers.sweep_answer(summary, groups),
        diagrams=[] if "variant" in keys else stated_diagrams(_with_ranges(summary["scenario"], groups, keys)),
        above=[],
        below=[tables.cell_table(groups)],
        scenario=_as_json(summary["scenario"] | {"sweep": summary["sweep"]}),
    )


def _with_ranges(scenario: tables.Summary, groups: list[Group], keys: Iterable[str]) -> tables.Summary:
    """With the first value of every key, and in place of those that vary, a word that says so."""
    with suppress(InputError):
        first = {key: value for key, value in groups[0].values.items() if value is not None} if groups else {}
        return overrides.apply(
            scenario, first | {key: "varied" for key in keys if as_number(first.get(key)) is not None}
        )
    return scenario


def write_limit_report(limit: LimitRecord, folder: Path) -> Path:
    summary = limit.summary
    return _write(
        folder,
        limit_pictures(summary),
        name=summary["name"],
        answer=answers.limit_answer(summary),
        diagrams=stated_diagrams(overrides.apply(summary["scenario"], {summary["key"]: "varied"})),
        above=[study_tables.limit_table(summary)],
        below=[],
        scenario=_as_json(summary["scenario"]),
    )


def write_tuning_report(tuning: TuningRecord, folder: Path) -> Path:
    summary, run = tuning.summary, tuning._run
    of_the_run = itertools.takewhile(lambda own: own.name != "quantized", run_pictures(run) if run else ())
    return _write(
        folder,
        itertools.chain(frontier_pictures(summary), of_the_run),
        name=summary["name"],
        answer=answers.tuning_answer(summary),
        diagrams=_diagrams(run) if run else [],
        above=[study_tables.tuning_table(summary, tuning.scenario)],
        below=[tables.run_table(run.summary), tables.link_table(run.summary, brief=True)] if run else [],
        scenario=tomli_w.dumps(tuning._written or tuning.scenario or {}),
    )
