"""Carries out a plan: checks every cell, solves each distinct design once, then runs what is not yet done."""

import hashlib
import inspect
from collections import Counter
from collections.abc import Collection, Hashable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from netquant.analysis.data_rate_floor import sweep_floor_warnings
from netquant.core.errors import DesignError, InputError, MissingPlugin
from netquant.core.progress import Progress
from netquant.core.types import Json
from netquant.montecarlo.pools import Pool
from netquant.montecarlo.series import Series
from netquant.readers.section import canonical, plain_data
from netquant.results.storage import write_json
from netquant.runs.single import plugin_classes
from netquant.scenario.loading import FORMAT
from netquant.scenario.network import Network, check_all
from netquant.scenario.scenario import Scenario
from netquant.sweeps.durations import Need, common_duration
from netquant.sweeps.groups import gather, least_rate
from netquant.sweeps.plan import Cell, Plan
from netquant.sweeps.saved import SweepRecord
from netquant.sweeps.table import RowFile, columns, read_rows
from netquant.sweeps.work import Row, Task, find_need, refusal, run_task, solve_design
from netquant.synthesis.designer import gains_key
from netquant.synthesis.solution import Gains

# In steps of the inline engine: what a batch should cost, and what its parts do.
_BATCH_COST, _RUN_COST, _UNKNOWN_COST = 400_000, 3_000, 100_000
_FLOOR_COLUMNS = ["run", "outcome", "payload_rate", "rate_floor"]


Solved = dict[Hashable, Gains | Row]


def _contents(network: Network, as_if_missing: Collection[str]) -> Iterator[bytes]:
    """All that a cell's results depend on, the files that it names included."""
    for scenario in network.loops.values():
        yield repr(scenario.written).encode(errors="replace")
    for scenario in network.originals:
        yield from (stage.file_contents() for channel in scenario.channels.values() for stage in channel.stages)
        yield from (medium.file_contents() for medium in scenario.media.values())
        if any(path in as_if_missing for paths in scenario.plugin_paths().values() for path in paths):
            return
        for plugin in plugin_classes(scenario).values():
            with suppress(OSError, TypeError):  # a class without a source file is known by its name alone
                yield Path(inspect.getfile(plugin)).read_bytes()


def _designs(network: Network) -> dict[Hashable, Scenario]:
    return {key: own for own in network.originals if (key := gains_key(own)) is not None}


def _gains(network: Network, solved: Solved) -> list[Gains | None] | Row:
    """For each of its originals; or why one has none."""
    found: list[Any] = [None if (key := gains_key(own)) is None else solved[key] for own in network.originals]
    return next((own for own in found if isinstance(own, dict)), found)


class Runner:
    def __init__(self, plan: Plan, progress: Progress, as_if_missing: Collection[str] = ()) -> None:
        """Raises InputError if no cell can run, or if every cell of a variant has a mistake in it."""
        self._plan, self._progress, settings = plan, progress, plan.settings
        digest = hashlib.sha256(repr((plan.keys, settings.seeds, settings.initial_states)).encode())
        self._any_untimed, self._patience = False, 0.0
        self._designs: dict[Hashable, Scenario] = {}
        refused: dict[str, InputError] = {}
        missing: set[str] = set()
        usable, warnings, shared = set(), Counter[str](), False
        for cell in plan.cells():
            digest.update(repr((cell.variant, cell.values)).encode(errors="replace"))
            try:
                designs = _designs(network := self._checked(cell))
                for content in _contents(network, as_if_missing):
                    digest.update(content)
            except InputError as error:
                refused.setdefault(cell.variant, error)
                missing |= {error.path} if isinstance(error, MissingPlugin) else set()
                continue
            usable.add(cell.variant)
            self._any_untimed |= network.run.duration is None
            self._patience = max(self._patience, network.run.timeout)
            shared |= network.only is None or bool(network.only.media)
            warnings.update(network.warnings)
            self._designs |= designs
        for variant, cause in refused.items():
            if not usable or (variant not in usable and not isinstance(cause, DesignError)):
                raise cause
        if settings.spread is not None or (self._any_untimed and plan.least_duration):
            digest.update(repr((settings.spread, self._any_untimed and plan.least_duration)).encode())
        self.summary: Json = {
            "format": FORMAT,
            "name": str(plan.source.get("name") or "scenario"),
            "fingerprint": digest.hexdigest(),
            "keys": plan.keys,
            "columns": columns(plan.keys, bool(settings.variants), settings.initial_states > 0, shared),
            "runs": plan.runs,
            "duration": None,
            "missing_plugins": sorted(missing),
            "warnings": [*warnings, *(f"Some points cannot run, such as {error}" for error in refused.values())],
            "sweep": settings.as_table(),
            "scenario": plain_data(plan.source.table),
        }

    def _checked(self, cell: Cell) -> Network:
        network, least = check_all(cell.source), self._plan.least_duration
        if (network.run.duration or least) < least and "run.duration" not in map(canonical, cell.values):
            network = check_all(cell.source.changed({"run.duration": least}))
            network.origin.warnings.append(f"run.duration is raised to {least:g} s, twice the time to settle within.")
        return network

    def continues(self, stored: Json) -> bool:
        """A plug-in that has turned up since makes it no other sweep."""
        missing = stored.get("missing_plugins")
        then = Runner(self._plan, self._progress, missing) if missing else self
        return bool(stored["fingerprint"] == then.summary["fingerprint"])

    def resume(self, stored: Json) -> None:
        """The rows to come must be like those that are there."""
        self.summary |= {"columns": stored["columns"], "duration": stored.get("duration")}

    def _choose_duration(self, solved: Solved, pool: Pool) -> float | None:
        def jobs() -> Iterator[list[tuple[Network, list[Gains | None]]]]:
            for cell in self._plan.cells():
                with suppress(InputError):
                    gains = _gains(network := self._checked(cell), solved)
                    if network.run.duration is None and not isinstance(gains, dict):
                        yield [(network, gains)]

        needs = [need for _, need in pool.map(find_need, jobs(), self._progress) if isinstance(need, Need)]
        return common_duration(needs, self._plan.least_duration) if needs else None

    def _unfinished(self, table: RowFile) -> Iterator[tuple[Cell, list[int]]]:
        for cell in self._plan.cells():
            if missing := table.missing(cell.first_run, self._plan.runs_per_cell):
                yield cell, missing

    def _solve_designs(self, table: RowFile, pool: Pool) -> Solved:
        needed = self._designs
        if needed and table.finished:
            needed = {}
            for cell, _ in self._unfinished(table):
                with suppress(InputError):
                    needed |= _designs(self._checked(cell))
        jobs = ([job] for job in needed.items())
        return {key: answer for (key, _), answer in pool.map(solve_design, jobs, self._progress)}

    def _labels(self, cell: Cell, run: int, network: Network | None) -> Row:
        seed, state = self._plan.repeat(run)
        labels = {"run": run, "name": self.summary["name"], "variant": cell.variant, "initial_state": state}
        return labels | cell.values | {"seed": network and network.seed + seed}

    def _batches(self, table: RowFile, solved: Solved, pool: Pool) -> Iterator[list[Task]]:
        """Cells that cannot run go straight into the table."""
        batch: list[Task] = []
        cost, left = 0.0, self._plan.runs - table.finished
        for cell, missing in self._unfinished(table):
            network: Network | None = None
            try:
                gains = _gains(network := self._checked(cell), solved)
            except InputError as error:
                gains = refusal(error)
            series: Series | None = None
            for run in missing:
                labels = self._labels(cell, run, network)
                if isinstance(gains, dict):
                    table.append(labels | gains)
                    continue
                assert network is not None
                spread, duration = self._plan.settings.spread, self.summary["duration"]
                seed, state = self._plan.repeat(run)
                if series is None or not batch or batch[-1].state != state:
                    series = Series()
                series.runs += 1
                batch.append(Task(labels, network, gains, seed, state, spread, duration, series))
                cost += _cost(network)
                if cost >= _BATCH_COST or len(batch) >= left // (4 * pool.workers):
                    yield batch
                    batch, cost = [], 0.0
        if batch:
            yield batch

    def run(self, folder: Path, pool: Pool) -> SweepRecord:
        plan, progress = self._plan, self._progress
        write_json(folder / "sweep.json", self.summary)
        with closing(RowFile(folder / "results.csv", self.summary["columns"], plan.runs)) as table:
            resumed = table.finished
            progress.report(resumed, plan.runs)
            gains = self._solve_designs(table, pool)
            if self._any_untimed and not resumed and not progress.stopping:
                self.summary["duration"] = self._choose_duration(gains, pool)
                write_json(folder / "sweep.json", self.summary)
            if not progress.stopping:
                for task, row in pool.map(run_task, self._batches(table, gains, pool), progress, self._patience):
                    table.append(task.labels | row)
                    progress.report(table.finished, plan.runs)
        sweep = SweepRecord(folder, self.summary | {"finished": table.finished, "resumed": resumed})
        outcomes = (row["outcome"] for row in read_rows(folder / "results.csv", ["outcome"]))
        sweep.summary["outcomes"] = dict(Counter(outcomes))
        below_the_floor = sweep_floor_warnings(read_rows(folder / "results.csv", _FLOOR_COLUMNS))
        sweep.summary["warnings"] = [*self.summary["warnings"], *below_the_floor]
        if plan.settings.settle_within is not None:
            groups = gather(sweep.rows(), plan.keys)
            sweep.summary["least_rate"] = least_rate(groups, plan.settings.settle_within, plan.runs_per_cell)
        write_json(folder / "sweep.json", sweep.summary)
        return sweep


def _cost(network: Network) -> float:
    if network.run.engine == "processes" or network.run.clock == "real" or network.has_plugins:
        return _BATCH_COST
    runs = (loop.run for loop in network.loops.values())
    return sum(_RUN_COST + (run.duration / run.period if run.duration else _UNKNOWN_COST) for run in runs)
