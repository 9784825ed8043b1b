"""The results that the Python API returns. Plotter and templates load only when one of them is shown."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from netquant.core.errors import InputError
from netquant.core.logs import FATES
from netquant.core.types import NS, Array
from netquant.notebook import in_python
from netquant.readers.values import as_number
from netquant.reports import answers, network_tables, study_tables, tables
from netquant.results.packet_log import COLUMNS
from netquant.results.run_files import RunRecord
from netquant.sweeps.groups import gather
from netquant.sweeps.saved import SweepRecord
from netquant.sweeps.table import NUMERIC_COLUMNS
from netquant.tuning.saved import LimitRecord, TuningRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SETTINGS_SHOWN = 20


def _card(name: str, answer: answers.Answer, *shown: tables.Table) -> str:
    from netquant.reports.markup import card

    return card(name, answer._replace(why=in_python(answer.why)), *shown)


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """`summary` is summary.json. `t`, `x` and `u` have a row for each sample, or each step of a faster controller."""

    _record: RunRecord
    folder: Path | None = None

    @property
    def summary(self) -> dict[str, Any]:
        return self._record.summary

    @property
    def loops(self) -> dict[str, "Run"]:
        """With [[loops]], each of them by its name. They have the trajectories and the packets."""
        return {name: Run(record, self.folder and self.folder / name) for name, record in self._record.loops.items()}

    @property
    def _alone(self) -> RunRecord:
        for name in self._record.loops:
            raise InputError(f"this run has several loops; take one, like run.loops[{name!r}]")
        return self._record

    @property
    def t(self) -> Array:
        return self._alone.arrays["t"]

    @property
    def x(self) -> Array:
        return self._alone.arrays["x"]

    @property
    def u(self) -> Array:
        return self._alone.arrays["u"]

    @property
    def y(self) -> Array:
        """The outputs Cx, or without a C the state."""
        return self._alone.arrays.get("y", self.x)

    def packets(self, link: str = "uplink") -> dict[str, Array]:
        """The columns of packets.csv for one link. Times are seconds, and NaN if it never arrived."""
        rows = self._alone.packets[link]
        columns = {name: rows[name] for name in COLUMNS}
        arrived = np.where(rows["arrived"] < 0, np.nan, rows["arrived"] / NS)
        return columns | {"sent": rows["sent"] / NS, "arrived": arrived, "fate": np.array(FATES)[rows["fate"]]}

    def plot(self, ax: "Axes | None" = None, what: str = "norm", *, label: str | None = None, **style: Any) -> "Axes":
        """Draw its "norm", "states", "outputs" or "input". Pass the axes on to the next run to overlay them."""
        from netquant.reports.plots import plot_run

        return plot_run(ax, self._record, what, label, **style)

    def __repr__(self) -> str:
        return f"<Run {self.summary['name']!r}: {tables.run_headline(self.summary)}>"

    def _repr_html_(self) -> str:
        summary = self.summary
        shown = network_tables.loop_table(summary) if self._record.loops else tables.link_table(summary, brief=True)
        return _card(summary["name"], answers.run_answer(summary), shown, *network_tables.media_tables(summary, True))


@dataclass(frozen=True, repr=False, eq=False)
class Design:
    """`summary` is design.json. The matrices are in the plant's coordinates, and u = K q."""

    summary: dict[str, Any]

    def _matrix(self, key: str) -> Array | None:
        return None if self.summary[key] is None else np.array(self.summary[key])

    @property
    def K(self) -> Array:
        """Empty for a PID or a dynamic controller."""
        return np.array(self.summary["K"] or [])

    @property
    def P(self) -> Array | None:
        """None for a linear controller, like `generator`."""
        return self._matrix("P")

    @property
    def generator(self) -> Array | None:
        return self._matrix("generator")

    def plot(self, ax: "Axes | None" = None, *, label: str | None = None) -> "Axes":
        """Draw the certified bound on V against time, or without one the gains."""
        from netquant.reports.plots import plot_design

        return plot_design(ax, self.summary, label)

    @property
    def _headline(self) -> str:
        return f"{tables.design_table(self.summary).rows[0][1]}; {'not ' * (not self.summary['certified'])}certified"

    def __repr__(self) -> str:
        return f"<Design: {self._headline}>"

    def _repr_html_(self) -> str:
        rows = tables.design_table(self.summary).rows[1:] + tables.gain_rows(self.summary)
        return _card("Design", answers.Answer(self._headline, self.summary["assumptions"]), tables.Table("", rows))


class Sweep(SweepRecord):
    """`summary` is sweep.json, and `rows()` gives results.csv."""

    def to_pandas(self) -> Any:
        """The rows as a DataFrame. Values like "5 ms" become numbers, in seconds, and what is missing NaN."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas; run: pip install pandas, or use rows()") from None
        rows, columns = list(self.rows()), self.summary["columns"]
        for key in self.summary["keys"]:
            if all(row[key] is None or as_number(row[key]) is not None for row in rows):
                rows = [row | {key: as_number(row[key])} for row in rows]
        frame = pandas.DataFrame(rows, columns=columns)
        return frame.astype({key: float for key in columns if key in NUMERIC_COLUMNS and frame[key].isna().all()})

    def plot(self, ax: "Axes | None" = None, what: str = "settling_time") -> "Axes":
        """Draw "settling_time", "residual", "peak_input", "cost" or the share "settled" against what was varied."""
        from netquant.reports.plots import plot_sweep

        return plot_sweep(ax, self, what)

    def __repr__(self) -> str:
        counts: tables.Summary = {
            key: self.summary[key] for key in ("runs", "finished", "outcomes") if key in self.summary
        }
        return f"<Sweep {self.summary['name']!r}: {tables.sweep_headline(counts).removesuffix('.')}>"

    def _repr_html_(self) -> str:
        groups = gather(self.rows(), self.summary["keys"])
        answer = answers.sweep_answer(self.summary, groups)
        return _card(self.summary["name"], answer, tables.cell_table(groups, _SETTINGS_SHOWN))


class Tuning(TuningRecord):
    """`summary` is tune.json. `scenario` is the winner or the nearest miss. `run` takes it, or this object itself."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each scheme's frontier of rate against settling time."""
        from netquant.reports.plots import axes_for
        from netquant.reports.study_figures import draw_frontier

        draw_frontier(ax := axes_for(ax), self.summary)
        return ax

    def __repr__(self) -> str:
        return f"<Tuning {self.summary['name']!r}: {study_tables.tuning_headline(self.summary).removesuffix('.')}>"

    def _repr_html_(self) -> str:
        rows = [tuple(map(in_python, row)) for row in study_tables.tuning_table(self.summary, self.scenario).rows]
        return _card(
            self.summary["name"], answers.Answer(study_tables.tuning_headline(self.summary)), tables.Table("", rows)
        )


class Limit(LimitRecord):
    """`summary` is limit.json."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw every value that was tried, and the edges."""
        from netquant.reports.plots import axes_for
        from netquant.reports.study_figures import draw_limit

        draw_limit(ax := axes_for(ax), self.summary)
        return ax

    def __repr__(self) -> str:
        return f"<Limit {self.summary['name']!r}: {study_tables.limit_headline(self.summary).removesuffix('.')}>"

    def _repr_html_(self) -> str:
        answer = answers.Answer(study_tables.limit_headline(self.summary))
        return _card(self.summary["name"], answer, study_tables.limit_table(self.summary))
