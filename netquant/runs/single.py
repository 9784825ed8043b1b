"""One loop's run: prepare it, which may refuse; then execute it, which always gives a result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from netquant.analysis.data_rate_floor import data_rate_floor, floor_warnings
from netquant.analysis.design_summary import design_summary
from netquant.core.errors import InputError, MissingPlugin, RunError, best_effort
from netquant.core.plugins import load_class
from netquant.core.progress import Progress
from netquant.core.types import NS, Array, Json
from netquant.diagnosis.contention import CrowdExaminer
from netquant.diagnosis.findings import Examiner
from netquant.diagnosis.forecast import large_input_warnings, predict_residual
from netquant.engines.inline import run_inline
from netquant.engines.processes.settings import Launch
from netquant.montecarlo.trials import Showing
from netquant.parts.kinds import PluginKind
from netquant.parts.quantizers.base import StateQuantizer
from netquant.readers.section import plain_data
from netquant.results.recorder import Recorder
from netquant.results.run_files import RunRecord
from netquant.results.settling import settling_warnings
from netquant.results.storage import json_safe
from netquant.runs.build_specs import lone_loop_spec
from netquant.runs.chosen_keys import chosen_keys
from netquant.runs.guarantee_coverage import guarantee_of_run
from netquant.scenario import overrides
from netquant.scenario.loading import FORMAT
from netquant.scenario.scenario import Scenario
from netquant.sim.simulation import LoopSpec, Simulation
from netquant.synthesis.designer import solution_for
from netquant.synthesis.request import labelled_design_errors
from netquant.synthesis.solution import Gains, Solution


@dataclass(frozen=True)
class PreparedLoop:
    scenario: Scenario
    solution: Solution
    loop: LoopSpec
    engine: str
    classes: dict[str, type]


def plugin_classes(scenario: Scenario) -> dict[str, type]:
    origin, classes = scenario.origin, {}
    for path in sorted({path for used in scenario.plugin_paths().values() for path in used}):
        try:
            classes[path] = origin.objects.get(path) or load_class(path, [origin.folder, Path.cwd()])
        except InputError as error:
            missing = MissingPlugin(f"{origin.label}: class: {error}")
            missing.path = path
            raise missing from None
    return classes


def engine_of(scenario: Scenario, default: str) -> str:
    return scenario.run.engine or ("processes" if scenario.run.clock == "real" else default)


def ready(
    scenario: Scenario, solution: Solution, loop: LoopSpec, engine: str, classes: dict[str, type]
) -> PreparedLoop:
    try:
        for spec in [*loop.nodes.values(), *loop.links.values()] if classes and engine == "processes" else ():
            spec.to_wire()
    except TypeError as error:
        fix = 'give numbers, text, arrays and collections of them, or set run.engine = "inline"'
        raise InputError(f"{scenario.origin.label}: options: {error}; {fix}") from None
    return PreparedLoop(scenario, solution, loop, engine, classes)


def prepare(
    scenario: Scenario,
    default_engine: str,
    gains: Gains | None = None,
    keep_rows: bool = True,
    solution: Solution | None = None,
) -> PreparedLoop:
    classes, solution = plugin_classes(scenario), solution or solution_for(scenario, gains)
    return ready(
        scenario, solution, lone_loop_spec(scenario, solution, keep_rows), engine_of(scenario, default_engine), classes
    )


def execute_all(
    loops: Mapping[str, PreparedLoop],
    progress: Progress,
    launch: Launch | None = None,
    meanwhile: Callable[[], None] = lambda: None,
    under_way: Callable[[], None] = lambda: None,
    simulation: Simulation | None = None,
) -> dict[str, Recorder]:
    """`meanwhile` is called before the first step, and while any processes start; `under_way` once they have.

    `simulation` is for the inline engine, if one is built already.
    """
    first, recorders = next(iter(loops.values())), {name: Recorder(own.loop) for name, own in loops.items()}
    try:
        if first.engine == "inline":
            meanwhile()
            under_way()
            classes = {path: kind for own in loops.values() for path, kind in own.classes.items()}
            run_inline(list(recorders.values()), classes, progress, simulation)
        else:
            from netquant.engines.processes.launcher import Launcher

            plugins, run = {name: own.scenario.plugin_paths() for name, own in loops.items()}, first.scenario.run
            objects = first.scenario.origin.objects
            launcher = Launcher(recorders, plugins, run.clock, run.timeout, launch or Launch(), progress, objects)
            launcher.run(meanwhile, under_way)
    except RunError as error:
        for recorder in recorders.values():
            recorder.failure = str(error)
    except KeyboardInterrupt:
        progress.stopping = True
    return recorders


def execute(prepared: PreparedLoop, progress: Progress) -> Recorder:
    return execute_all({"": prepared}, progress)[""]


@dataclass(frozen=True)
class Outlook:
    """What is known before the run."""

    design: Json
    warnings: list[str]  # other than the findings
    findings: list[Json]
    examiner: Examiner | CrowdExaminer

    def all_warnings(self, findings: list[Json]) -> list[str]:
        return [*(finding["text"] for finding in findings), *self.warnings]


def _handed_a_direction(prepared: PreparedLoop) -> list[str]:
    scenario, law = prepared.scenario, prepared.scenario.law
    if not isinstance(law, PluginKind) or isinstance(scenario.quantizer, StateQuantizer) or scenario.estimator:
        return []
    if getattr(prepared.classes[str(law.class_path)], "takes_direction", False):
        return []
    return [
        f'The plug-in controller is handed a direction, not the state: the "{scenario.quantizer.kind}" quantizer '
        'sends no size. For the state, set quantizer.kind to "polar" or "none"; if the class expects a direction, '
        "give it takes_direction = True."
    ]


def foresee(prepared: PreparedLoop, examiner: Examiner | CrowdExaminer) -> Outlook:
    scenario, solution = prepared.scenario, prepared.solution
    with labelled_design_errors(scenario):
        design = design_summary(scenario, solution)
        residual, findings, warnings = None, list[Json](), list(design["warnings"])
        with best_effort("the checks before the run", warnings.append):
            residual = predict_residual(scenario, solution) if isinstance(examiner, Examiner) else None
            findings = examiner.before(residual, design["spectral_radius"])
            warnings += large_input_warnings(scenario, solution, residual)
    design |= {"predicted_residual": residual, "warnings": [*(finding["text"] for finding in findings), *warnings]}
    return Outlook(
        json_safe(design), [*scenario.origin.warnings, *_handed_a_direction(prepared), *warnings], findings, examiner
    )


def _resolved(prepared: PreparedLoop, duration: float) -> Json:
    """The scenario with every choice filled in, so that it runs the same again without a solver."""
    scenario = prepared.scenario
    chosen = chosen_keys(scenario, prepared.solution)
    chosen |= {"seed": scenario.seed, "run.period": scenario.run.period, "run.duration": duration}
    chosen |= {"run.engine": prepared.engine, "run.clock": scenario.run.clock}
    resolved: Json = plain_data(overrides.apply(scenario.written, chosen))
    return resolved


def _with_derived(arrays: dict[str, Array], scenario: Scenario, solution: Solution) -> dict[str, Array]:
    x = arrays["x"]
    if scenario.C is not None:
        arrays["y"] = x @ scenario.C.T
    if scenario.reference is not None and scenario.steady is not None:
        signals = scenario.reference.signals(arrays["t"])
        arrays["r"], x = signals[:, :1] * scenario.reference.value, x - signals @ scenario.steady.states.T
    if solution.dilation is not None:
        arrays["V"] = solution.dilation.norm.project(x)[0]
    return arrays


def result(prepared: PreparedLoop, recorder: Recorder, outlook: Outlook) -> RunRecord:
    scenario, plant, design, evidence = prepared.scenario, prepared.loop.plant, outlook.design, Showing.of(recorder)
    findings, faults = outlook.findings, list[str]()
    with best_effort("the search for causes", faults.append), np.errstate(all="ignore"):
        findings = outlook.examiner.after(evidence)
    covered = {"guarantee": None, "no_guarantee": "its proof could not be worked out"}
    with best_effort("the proof of the guarantee", faults.append):
        covered = guarantee_of_run(scenario, prepared.solution, recorder)
    summary = {
        "format": FORMAT,
        "name": scenario.name,
        "engine": prepared.engine,
        "clock": scenario.run.clock,
        "seed": scenario.seed,
        "period": plant.period_ns / NS,
        "duration": plant.steps * plant.period_ns / NS,
        "tolerance": scenario.tolerance,
        "tolerances": scenario.tolerances,
        "names": scenario.names,
        "tracks": scenario.reference is not None,
        "measures": "output" if scenario.measures_output else "state",
        **evidence.figures,
        **covered,
        "findings": findings,
        "design": design,
        "warnings": outlook.all_warnings(findings) + faults + settling_warnings(recorder) + recorder.warnings(),
    }
    if summary["outcome"] == "settled":
        on_change = scenario.encoder.send == "on-change"
        summary["warnings"] += floor_warnings(
            summary["uplink"]["payload_rate"], data_rate_floor(scenario.plant), on_change
        )
    arrays = _with_derived(recorder.arrays(), scenario, prepared.solution)
    return RunRecord(json_safe(summary), arrays, evidence.packets, _resolved(prepared, summary["duration"]))
