"""The Python API. What is named in `netquant.__all__` stays; everything else is private."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from netquant import workflows
from netquant.core.errors import InputError, RunError
from netquant.core.logs import FATES
from netquant.core.types import NS, Array
from netquant.engines.oversight import Oversight
from netquant.engines.processes.settings import Launch
from netquant.reports.tables import run_headline
from netquant.results.packet_log import COLUMNS
from netquant.results.run import RunRecord
from netquant.scenario.source import ScenarioLike, open_source
from netquant.studies.goal import goal_of
from netquant.studies.limit import LimitSearch
from netquant.studies.saved import Limit, Tuning
from netquant.sweeps.plan import Plan
from netquant.sweeps.saved import Sweep

Folder = str | os.PathLike[str]


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """`summary` is summary.json. `t`, `x` and `u` have a row for each sample, or each step of a faster controller."""

    _record: RunRecord

    @property
    def summary(self) -> dict[str, Any]:
        return self._record.summary

    @property
    def loops(self) -> dict[str, "Run"]:
        """With [[loops]], each of them by its name. They have the trajectories and the packets."""
        return {name: Run(record) for name, record in self._record.loops.items()}

    @property
    def _alone(self) -> RunRecord:
        if self._record.loops:
            raise InputError(
                f"this run has several loops; take one, like run.loops[{next(iter(self._record.loops))!r}]"
            )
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
        return self._record.arrays.get("y", self.x)

    def packets(self, link: str = "uplink") -> dict[str, Array]:
        """The columns of packets.csv for one link. Times are seconds, and NaN if it never arrived."""
        rows = self._alone.packets[link]
        columns = {name: rows[name] for name in COLUMNS}
        arrived = np.where(rows["arrived"] < 0, np.nan, rows["arrived"] / NS)
        return columns | {"sent": rows["sent"] / NS, "arrived": arrived, "fate": np.array(FATES)[rows["fate"]]}

    def __repr__(self) -> str:
        return f"<Run {self.summary['name']!r}: {run_headline(self.summary)}>"


@dataclass(frozen=True, eq=False)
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


def _oversight() -> Oversight:
    # Level 5 is the line that called run, design or sweep.
    return Oversight(warn=lambda text: warnings.warn(text, stacklevel=5))


def run(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: Folder | None = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Run:
    """Run a scenario: a TOML file, a shipped name, or a mapping with the same keys.

    `overrides` maps dotted keys to values, like --set. Files are written only if `out` is given.
    Raises InputError before anything starts, or RunError after saving what a failed run recorded.
    """
    destination = None if out is None else workflows.Destination(Path(out), overwrite, plots)
    result = workflows.make_run(open_source(scenario).changed(overrides), destination, _oversight(), Launch())
    if result.summary["outcome"] == "failed":
        raise RunError(result.summary["failure"])
    if result.summary["outcome"] == "interrupted":
        raise KeyboardInterrupt
    return Run(result)


def design(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: Folder | None = None,
    overwrite: bool = False,
) -> Design:
    """Design the gains, or check the given ones. Raises DesignError if no design meets the request."""
    destination = None if out is None else workflows.Destination(Path(out), overwrite)
    return Design(workflows.make_design(open_source(scenario).changed(overrides), destination, _oversight()))


def sweep(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    seeds: int | None = None,
    initial_states: int | None = None,
    settle_within: float | None = None,
    out: Folder | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Sweep:
    """Run a scenario on the grid `vary`. Rows stream to `out`, by default a folder under results/."""
    grid = {key: values if isinstance(values, str) else list(values) for key, values in (vary or {}).items()}
    source, oversight = open_source(scenario).changed(overrides), _oversight()
    plan = Plan(source, grid, seeds=seeds, initial_states=initial_states, settle_within=settle_within)
    destination = workflows.Destination(None if out is None else Path(out), overwrite, plots)
    result = workflows.make_sweep(plan, destination, oversight, workers, scheduler)
    if oversight.stopping:
        raise KeyboardInterrupt
    return result


def tune(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    settle_within: float | str | None = None,
    keep: str | Iterable[str] = (),
    model_error: float | str | None = None,
    out: Folder | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Tuning:
    """Find the least uplink rate that settles within a time, or without one the soonest settling.

    The plant, sensor, links, limits, tolerance and the keys in `keep` stay. Files are written only if `out` is given.
    On Ctrl-C the best so far is saved there, or without `out` it is returned.
    """
    kept, oversight = [keep] if isinstance(keep, str) else list(keep), _oversight()
    goal = goal_of(open_source(scenario).changed(overrides), kept, settle_within=settle_within, model_error=model_error)
    destination = None if out is None else workflows.Destination(Path(out), overwrite, plots)
    result = workflows.make_tuning(goal, destination, oversight, workers, scheduler)
    if oversight.stopping and (out is not None or result.scenario is None):
        raise KeyboardInterrupt
    return result


def limit(
    scenario: ScenarioLike,
    key: str,
    low: float | str,
    high: float | str,
    overrides: Mapping[str, Any] | None = None,
    *,
    until: str = "unsettled",
    seeds: int | None = None,
    redesign: bool = False,
    out: Folder | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Limit:
    """Find how far a numeric key can go before the loop is `until`. Files are written only if `out` is given."""
    search = LimitSearch(open_source(scenario).changed(overrides), key, (low, high), until, seeds, redesign)
    destination, oversight = None if out is None else workflows.Destination(Path(out), overwrite, plots), _oversight()
    result = workflows.make_limit(search, destination, oversight, workers, scheduler)
    if oversight.stopping:
        raise KeyboardInterrupt
    return result


def load(folder: Folder) -> Run | Sweep | Tuning | Limit:
    """Open what `run`, `sweep`, `tune` or `limit` saved."""
    stored = workflows.load(Path(folder))
    return Run(stored) if isinstance(stored, RunRecord) else stored


def report(folder: Folder) -> Path:
    """Draw the report of a saved result again, and return its path."""
    return workflows.redraw(Path(folder))
