"""What each command does, shared by the command line and the Python API."""

from contextlib import closing
from pathlib import Path

from netquant.core.compiled import is_cached
from netquant.core.errors import InputError
from netquant.core.types import Json
from netquant.engines.oversight import Oversight
from netquant.engines.processes.settings import Launch
from netquant.experiment import single
from netquant.experiment.blueprint import timing_warnings
from netquant.results import storage
from netquant.results.run import RunRecord, load_run, save_run
from netquant.scenario.source import Source
from netquant.sweeps.plan import Plan
from netquant.sweeps.pools import open_pool
from netquant.sweeps.runner import Runner
from netquant.sweeps.saved import Sweep, load_sweep


class Destination:
    """Where results go: the user's folder, or else a new one under results/."""

    def __init__(self, folder: Path | None, overwrite: bool = False, plots: bool = True) -> None:
        self.folder, self.overwrite, self.plots = folder, overwrite, plots

    def claim(self, default: Path, names: tuple[str, ...]) -> Path:
        if self.folder is None:
            self.folder = default if self.overwrite else storage.fresh_folder(default)
        if not self.overwrite:
            storage.require_free(self.folder, names)
        storage.require_writable(self.folder)
        return self.folder


def _announce(warnings: list[str], oversight: Oversight) -> None:
    for warning in warnings:
        oversight.warn(warning)


def _mention_compiling(oversight: Oversight) -> None:
    if not is_cached():
        oversight.inform("Compiling the simulation loop. Each part is compiled once, when it is first used.")


def make_design(source: Source, destination: Destination | None, oversight: Oversight) -> Json:
    prepared = single.prepare(source.check(), "inline")
    _mention_compiling(oversight)
    outlook = single.foresee(source, prepared)
    _announce(outlook.all_warnings(outlook.findings), oversight)
    if destination is not None:
        folder = destination.claim(storage.default_folder(prepared.scenario.name, "-design"), ("design.json",))
        storage.write_json(folder / "design.json", outlook.design)
    return outlook.design


def make_run(source: Source, destination: Destination | None, oversight: Oversight, launch: Launch) -> RunRecord:
    """Raises InputError before anything starts. A run that fails or is interrupted is still returned."""
    scenario = source.check()
    launch.check()
    if source.get("sweep") is not None:
        scenario.origin.warnings.append("The [sweep] table is used only by `netquant sweep`.")
    prepared = single.prepare(scenario, "processes")
    if launch.external and prepared.engine == "inline":
        raise InputError(f'{source.label}: run.engine: --external needs "processes"')
    default = storage.default_folder(scenario.name)
    folder = None if destination is None else destination.claim(default, storage.RESULT_FILES)
    _mention_compiling(oversight)
    outlook = single.foresee(source, prepared)
    outlook.warnings.extend(timing_warnings(scenario, prepared.solution))
    _announce(foreseen := outlook.all_warnings(outlook.findings), oversight)
    with oversight.catching_signals():
        recorder = single.execute(prepared, oversight, launch)
        run = single.result(prepared, recorder, outlook)
        _announce([warning for warning in run.summary["warnings"] if warning not in foreseen], oversight)
        if destination is None or folder is None:
            return run
        if destination.overwrite:
            storage.remove_results(folder)
        elif storage.occupant(folder, storage.RESULT_FILES):
            destination.folder = folder = storage.fresh_folder(folder)
            oversight.warn(f"Another run filled the output folder meanwhile, so this one is in {folder}.")
        save_run(run, folder)
    if destination.plots:
        draw(run, folder)
    return run


def make_sweep(
    plan: Plan, destination: Destination, oversight: Oversight, workers: int | None, scheduler: str | None
) -> Sweep:
    """A folder that holds part of the same sweep is resumed."""
    runner = Runner(plan, oversight)
    name, fingerprint = runner.summary["name"], runner.summary["fingerprint"]
    folder = destination.folder or storage.default_folder(name, f"-sweep-{fingerprint[:6]}")
    with closing(open_pool(workers, scheduler, plan.runs, oversight)) as pool, storage.exclusively(folder):
        if destination.overwrite:
            storage.remove_results(folder)
        elif not storage.occupant(folder, ["sweep.json"]):
            storage.require_free(folder, storage.RESULT_FILES)
        else:
            stored = load_sweep(folder).summary
            if stored["fingerprint"] != fingerprint and "duration" not in stored:
                plan.take_literally()
                runner = Runner(plan, oversight)
            if stored["fingerprint"] != runner.summary["fingerprint"]:
                raise InputError(
                    f"{folder}: it holds a different sweep; choose another folder with --out, or add --overwrite"
                )
            runner.resume(stored)
        _announce(runner.summary["warnings"], oversight)
        _mention_compiling(oversight)
        with oversight.catching_signals():
            sweep = runner.run(folder, pool)
    if destination.plots and not oversight.stopping:
        draw(sweep, folder)
    return sweep


def load(folder: Path) -> RunRecord | Sweep:
    if storage.occupant(folder, ["summary.json"]):
        return load_run(folder)
    if storage.occupant(folder, ["sweep.json"]):
        return load_sweep(folder)
    raise InputError(f"{folder}: it has no summary.json or sweep.json; name the folder that a run or sweep wrote")


def draw(result: RunRecord | Sweep, folder: Path) -> Path:
    from netquant.reports import pages  # matplotlib takes a second to import

    return pages.write_run_report(result, folder) if isinstance(result, RunRecord) else pages.write_sweep_report(result)


def redraw(folder: Path) -> Path:
    result = load(folder)
    storage.require_writable(folder)
    try:
        return draw(result, folder)
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder}: its files were changed ({error!r}); run it again") from None
