"""A whole run: all its loops, and the media between them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from netquant.core.errors import InputError, best_effort
from netquant.core.size_limits import MAX_PROCESSES, MAX_STEPS
from netquant.core.types import NS, Json, nanoseconds
from netquant.diagnosis.contention import CrowdExaminer, as_findings, media_causes
from netquant.diagnosis.findings import Examiner
from netquant.events.edges import MEDIUM, ROLES
from netquant.montecarlo.trials import Trials
from netquant.results.media import media_figures, media_frames
from netquant.results.metrics import worst_outcome
from netquant.results.recorder import Recorder
from netquant.results.run_files import RunRecord
from netquant.results.storage import json_safe
from netquant.runs import single
from netquant.runs.build_specs import Place, loop_spec, media_specs
from netquant.runs.duration import steps_of, timing_warnings
from netquant.runs.single import Outlook, PreparedLoop
from netquant.scenario import overrides
from netquant.scenario.loading import FORMAT, Source
from netquant.scenario.medium_access import assign_stations
from netquant.scenario.network import Network
from netquant.synthesis.designer import solution_for
from netquant.synthesis.solution import Gains

_LOOPS_WITH_FULL_LOGS = 4
_BUDGET = 1e7  # of work, for finding the causes in all loops together
_PROCESS_BYTES = 150 * 2**20


def _engine(network: Network, default: str) -> str:
    """Where the choice is ours, so many loops as would be too many processes run inline."""
    engine = single.engine_of(network.originals[0], default)
    if engine == "inline":
        return engine
    import psutil

    count = len(ROLES) * len(network.loops) + bool(network.originals[0].media)
    most = min(MAX_PROCESSES, max(psutil.virtual_memory().available // _PROCESS_BYTES, len(ROLES) + 1))
    if count <= most:
        return engine
    why = f"{len(network.loops)} loops take {count} processes, and "
    why += f"the limit is {most}" if most == MAX_PROCESSES else f"there is memory for {most}"
    if network.run.engine is None and network.run.clock == "virtual":
        network.origin.warnings.append(f"It runs inline: {why}.")
        return "inline"
    raise InputError(f'{network.origin.label}: run.engine: {why}; use fewer, or "inline" on the virtual clock')


def prepare(
    network: Network, default_engine: str, gains: Sequence[Gains | None] = (), keep_rows: bool = True
) -> dict[str, PreparedLoop]:
    """By loop. `gains` are those of `network.originals`, which their copies share."""
    originals = list(zip(network.originals, gains or [None] * len(network.originals), strict=True))
    if network.only is not None:
        return {"": single.prepare(network.only, default_engine, originals[0][1], keep_rows)}
    engine, classes = _engine(network, default_engine), [single.plugin_classes(own) for own, _ in originals]
    solutions = [solution_for(*original) for original in originals]
    seconds = max(
        own.run.duration or steps_of(own, solution) * nanoseconds(own.run.period) / NS
        for (own, _), solution in zip(originals, solutions, strict=True)
    )
    for own in (own for own, _ in originals if seconds / min(own.run.period, own.law.period or seconds) > MAX_STEPS):
        raise InputError(f"{own.origin.label}: run.duration: the slowest loop's is too long for this one; set it")
    timed = network.changed(lambda own: replace(own, run=own.run.model_copy(update={"duration": seconds})))
    access = assign_stations(timed.loops, {name: solutions[entry].code.bits for name, entry in network.entries.items()})
    media, crowd = media_specs(access, network.seed, keep_rows), -(-len(network.loops) // _LOOPS_WITH_FULL_LOGS)
    prepared = {}
    for name, entry in network.entries.items():
        loop = loop_spec(access.loops[name], solutions[entry], Place(name, crowd, keep_rows), media)
        prepared[name] = single.ready(access.loops[name], solutions[entry], loop, engine, classes[entry])
    return prepared


def foresee(source: Source, network: Network, loops: Mapping[str, PreparedLoop]) -> dict[str, Outlook]:
    outlooks, trials = {}, Trials(_BUDGET * network.run.advice)
    for name, own in loops.items():
        examiner: Examiner | CrowdExaminer
        if name:
            examiner = CrowdExaminer(own.scenario, network.loops[name], own.solution, trials)
        else:
            examiner = Examiner(source, own.scenario, own.solution, own.loop)
        outlooks[name] = single.foresee(own, examiner)
        outlooks[name].warnings.extend(timing_warnings(own.scenario, own.solution))
    return outlooks


def _by_loop(network: Network, remarks: Mapping[str, list[tuple[str, str]]]) -> Iterator[tuple[str, str]]:
    """Remarks, each with its kind, under their loops' names. Copies with one of the same kind are named together."""
    groups: dict[tuple[int, str], tuple[str, list[str]]] = {}
    for name, own in remarks.items():
        for kind, text in own:
            groups.setdefault((network.entries[name], kind), (text, []))[1].append(name)
    for (_, kind), (text, (first, *others)) in groups.items():
        more = f" (and {others[0] if len(others) == 1 else f'{len(others)} more copies'})" if others else ""
        yield kind, f"{first}{more}: {text}"


def _gathered(
    network: Network, findings: Mapping[str, list[Json]], warnings: Mapping[str, list[str]]
) -> tuple[list[Json], list[str]]:
    """The loops' findings, and the other warnings."""
    coded = _by_loop(network, {name: [(one["code"], one["text"]) for one in own] for name, own in findings.items()})
    plain = _by_loop(network, {name: [(text, text) for text in own] for name, own in warnings.items()})
    found = [{"code": code, "text": text, "fix": None} for code, text in coded]
    return found, [*network.origin.warnings, *(text for _, text in plain)]


def early_warnings(network: Network, outlooks: Mapping[str, Outlook]) -> list[str]:
    if network.only is not None:
        return outlooks[""].all_warnings(outlooks[""].findings)
    findings, rest = _gathered(
        network,
        {name: own.findings for name, own in outlooks.items()},
        {name: own.warnings for name, own in outlooks.items()},
    )
    return [*(finding["text"] for finding in findings), *rest]


def _joined(
    network: Network, runs: dict[str, RunRecord], recorders: Mapping[str, Recorder], duration: float
) -> RunRecord:
    loops = {name: run.summary for name, run in runs.items()}
    first, outcome = next(iter(runs.values())), worst_outcome(own["outcome"] for own in loops.values())
    findings, warnings = _gathered(
        network,
        {name: own["findings"] for name, own in loops.items()},
        {name: own["warnings"][len(own["findings"]) :] for name, own in loops.items()},
    )
    processes = {
        role if role == MEDIUM else f"{name}.{role}": pid
        for name, own in recorders.items()
        for role, pid in own.processes.items()
    }
    summary = {
        "format": FORMAT,
        "name": network.name,
        "engine": first.summary["engine"],
        "clock": first.summary["clock"],
        "seed": network.seed,
        "duration": duration,
        "outcome": outcome,
        "failure": first.summary["failure"],
        "settling_time": max(own["settling_time"] for own in loops.values()) if outcome == "settled" else None,
        "loop_seconds": max(own["loop_seconds"] for own in loops.values()),
        "processes": processes,
        "findings": findings,
        "warnings": [*(finding["text"] for finding in findings), *warnings],
        "loops": loops,
        "media": {},
    }
    once = {key: value for key, value in overrides.flatten(first.scenario).items() if key in overrides.ONCE}
    once |= {"name": network.name, "seed": network.seed, "run.duration": duration, "media": first.scenario.get("media")}
    entries = [overrides.apply(run.scenario, dict.fromkeys(overrides.ONCE)) for run in runs.values()]
    return RunRecord(summary, {}, {}, overrides.apply({}, once) | {"loops": entries}, loops=runs)


def _with_media(run: RunRecord, recorders: list[Recorder]) -> RunRecord:
    summary, media = run.summary, json_safe(media_figures(recorders, run.summary["clock"] == "real"))
    own, crowding, faults = summary["findings"], list[Json](), list[str]()
    with best_effort("the search for causes on the media", faults.append):
        crowding = as_findings(media_causes(media, max(one.end_ns for one in recorders) / NS))
    # What a loop that is alone has found of its own overload comes with a fix.
    is_chief = summary["outcome"] != "settled" and ("loops" in summary or all(one["code"] != "overload" for one in own))
    findings = crowding + own if is_chief else own + crowding
    warnings = [*(finding["text"] for finding in findings), *summary["warnings"][len(own) :], *faults]
    summary = summary | {"findings": findings, "warnings": warnings, "media": media}
    return replace(run, summary=summary, frames=media_frames(recorders[0]))


def result(
    network: Network,
    loops: Mapping[str, PreparedLoop],
    recorders: Mapping[str, Recorder],
    outlooks: Mapping[str, Outlook],
) -> RunRecord:
    runs = {name: single.result(own, recorders[name], outlooks[name]) for name, own in loops.items()}
    first = next(iter(loops.values()))
    run = runs.get("") or _joined(network, runs, recorders, first.scenario.run.duration or 0.0)
    return _with_media(run, list(recorders.values())) if first.loop.media else run
