"""report.html, with its figures inside it and beside it."""

import base64
import io
import itertools
import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style
import tomli_w

from netquant.reports import network_tables, study_tables, tables
from netquant.reports.drawing import STYLE, Picture
from netquant.reports.network_figures import network_pictures
from netquant.reports.run_figures import run_pictures
from netquant.reports.study_figures import frontier_pictures, limit_pictures
from netquant.reports.sweep_figures import sweep_pictures
from netquant.results.run import RunRecord
from netquant.results.storage import atomic, write_text
from netquant.studies.saved import Limit, Tuning
from netquant.sweeps.groups import gather
from netquant.sweeps.saved import Sweep

_DPI = 105
_MOST_LOOP_REPORTS = 4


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
    template = jinja2.Template(Path(__file__).with_name("page.html").read_text(encoding="utf-8"), autoescape=True)
    write_text(folder / "report.html", template.render(pictures=images, **content))
    return folder / "report.html"


def write_run_report(run: RunRecord, folder: Path) -> Path:
    summary, media = run.summary, network_tables.media_tables(run.summary)
    if run.loops:
        for name, loop in run.loops.items() if len(run.loops) <= _MOST_LOOP_REPORTS else ():
            write_run_report(loop, folder / name)
        pictures, above, below = network_pictures(run), [network_tables.loop_table(summary)], media
    else:
        pictures = itertools.chain(run_pictures(run), network_pictures(run))
        above, below = (
            [tables.run_table(summary), tables.design_table(summary["design"])],
            [tables.link_table(summary), *media],
        )
    return _write(
        folder,
        pictures,
        name=summary["name"],
        lead=f"{tables.run_headline(summary).capitalize()}.",
        warnings=[*filter(None, [summary["failure"]]), *summary["warnings"]],
        above=above,
        below=below,
        scenario=tomli_w.dumps(run.scenario),
    )


def write_sweep_report(sweep: Sweep) -> Path:
    summary = sweep.summary
    groups = gather(sweep.rows(), summary["keys"])
    return _write(
        sweep.folder,
        sweep_pictures(groups, summary["keys"]),
        name=summary["name"],
        lead=tables.sweep_headline(summary),
        warnings=summary["warnings"],
        above=[],
        below=[tables.cell_table(groups)],
        scenario=json.dumps(
            summary["scenario"] | {"sweep": summary["sweep"]}, indent=2, ensure_ascii=False, default=str
        ),
    )


def write_limit_report(limit: Limit, folder: Path) -> Path:
    summary = limit.summary
    return _write(
        folder,
        limit_pictures(summary),
        name=summary["name"],
        lead=study_tables.limit_headline(summary),
        warnings=summary["warnings"],
        above=[study_tables.limit_table(summary)],
        below=[],
        scenario=json.dumps(summary["scenario"], indent=2, ensure_ascii=False, default=str),
    )


def write_tuning_report(tuning: Tuning, folder: Path) -> Path:
    summary, run = tuning.summary, tuning._run
    of_the_run = run_pictures(run) if run else ()
    return _write(
        folder,
        itertools.chain(
            frontier_pictures(summary),
            itertools.takewhile(lambda own: own.name not in ("quantized", "bits"), of_the_run),
        ),
        name=summary["name"],
        lead=study_tables.tuning_headline(summary),
        warnings=summary["warnings"],
        above=[study_tables.tuning_table(summary, tuning.scenario)],
        below=[tables.run_table(run.summary), tables.link_table(run.summary, brief=True)] if run else [],
        scenario=tomli_w.dumps(tuning.scenario or {}),
    )
