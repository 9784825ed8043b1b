"""The Python API. What is named in `netquant.__all__` stays; everything else is private."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from netquant import workflows
from netquant.core.errors import InputError, RunError
from netquant.engines.processes.settings import Launch
from netquant.limits.bisection import LimitSearch
from netquant.notebook import attending
from netquant.objects import Design, Limit, Run, Sweep, Tuning
from netquant.results.run_files import RunRecord
from netquant.scenario.loading import ScenarioLike, Source, open_source
from netquant.sweeps.plan import Plan
from netquant.sweeps.saved import SweepRecord
from netquant.tuning.goal import goal_of
from netquant.tuning.saved import LimitRecord

Folder = str | os.PathLike[str]
Scenario = ScenarioLike | Tuning | Run


def _source(scenario: Scenario, overrides: Mapping[str, Any] | None) -> Source:
    if isinstance(scenario, Run | Tuning):
        table = scenario._record.scenario if isinstance(scenario, Run) else scenario.scenario
        if table is None:
            raise InputError("this tuning found nothing that could be run; see its summary's obstacles")
        return open_source(table, scenario.folder and scenario.folder.resolve()).changed(overrides)
    return open_source(scenario).changed(overrides)


def _destination(out: Folder | None, overwrite: bool, plots: bool = True) -> workflows.Destination | None:
    return None if out is None else workflows.Destination(Path(out), overwrite, plots)


def run(
    scenario: Scenario,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: Folder | None = None,
    plots: bool = True,
    overwrite: bool = False,
) -> Run:
    """Run a scenario: a TOML file, a shipped name, a mapping with the same keys, or that of a Tuning or a Run.

    `overrides` maps dotted keys to values. Files are written only if `out` is given.
    Raises InputError before anything starts, or RunError after saving what a failed run recorded.
    """
    destination = _destination(out, overwrite, plots)
    with attending("steps") as progress:
        result = workflows.make_run(_source(scenario, overrides), destination, progress, Launch())
    if result.summary["outcome"] == "failed":
        raise RunError(result.summary["failure"])
    if result.summary["outcome"] == "interrupted":
        raise KeyboardInterrupt
    return Run(result, None if destination is None else destination.folder)


def design(
    scenario: Scenario,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: Folder | None = None,
    overwrite: bool = False,
) -> Design:
    """Design the gains, or check the given ones. Raises DesignError if no design meets the request."""
    with attending() as progress:
        return Design(workflows.make_design(_source(scenario, overrides), _destination(out, overwrite), progress))


def sweep(
    scenario: Scenario,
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
    destination = workflows.Destination(None if out is None else Path(out), overwrite, plots)
    with attending("runs") as progress:
        source = _source(scenario, overrides)
        plan = Plan(source, grid, seeds=seeds, initial_states=initial_states, settle_within=settle_within)
        result = workflows.make_sweep(plan, destination, progress, workers, scheduler)
    if progress.stopping:
        raise KeyboardInterrupt
    return Sweep(**vars(result))


def tune(
    scenario: Scenario,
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
    kept = [keep] if isinstance(keep, str) else list(keep)
    with attending("rounds") as progress:
        goal = goal_of(_source(scenario, overrides), kept, settle_within=settle_within, model_error=model_error)
        result = workflows.make_tuning(goal, _destination(out, overwrite, plots), progress, workers, scheduler)
    if progress.stopping and (out is not None or result.scenario is None):
        raise KeyboardInterrupt
    return Tuning(**vars(result))


def limit(
    scenario: Scenario,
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
    with attending("values") as progress:
        search = LimitSearch(_source(scenario, overrides), key, (low, high), until, seeds, redesign)
        result = workflows.make_limit(search, _destination(out, overwrite, plots), progress, workers, scheduler)
    if progress.stopping:
        raise KeyboardInterrupt
    return Limit(**vars(result))


def load(folder: Folder) -> Run | Sweep | Tuning | Limit:
    """Open what `run`, `sweep`, `tune` or `limit` saved."""
    with attending():
        stored = workflows.load(Path(folder))
    if isinstance(stored, RunRecord):
        return Run(stored, Path(folder))
    kind = Sweep if isinstance(stored, SweepRecord) else Limit if isinstance(stored, LimitRecord) else Tuning
    return kind(**vars(stored))


def report(
    folder: Folder | Run | Sweep | Tuning | Limit, *, out: Folder | None = None, overwrite: bool = False
) -> Path:
    """Draw the report of a result, or of the one saved in a folder, and return its path.

    It goes to `out`, or else where the result is saved. One that was never saved gets a new folder under results/.
    """
    with attending():
        if out is None and isinstance(folder, str | os.PathLike):
            return workflows.redraw(Path(folder))
        result = load(folder) if isinstance(folder, str | os.PathLike) else folder
        record = result._record if isinstance(result, Run) else result
        if out is None and result.folder is not None:
            return workflows.draw(record, result.folder)
        return workflows.publish(record, workflows.Destination(None if out is None else Path(out), overwrite))
