"""Why a run does not settle, found by running it again with one trouble after another taken away."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from netquant.core.errors import InputError
from netquant.core.limits import MAX_SECONDS
from netquant.core.wording import time_text
from netquant.experiment.alarms import Cause
from netquant.experiment.trials import Showing, Trials
from netquant.loop.inputs import DOUBLE
from netquant.parts.quantizers.base import StateQuantizer
from netquant.parts.quantizers.direction import DirectionQuantizer
from netquant.parts.quantizers.exact import Exact
from netquant.parts.stages.base import Harm
from netquant.scenario.checked import Scenario
from netquant.scenario.schema import SensorTable
from netquant.synthesis.designer import solution_for
from netquant.synthesis.solution import Solution

_LONGER, _SHORTER, _THINNER = 4, 10, 4
_HELPS = 0.5  # a residual that falls to this share has been helped


@dataclass(frozen=True)
class _Suspect:
    code: str
    blame: str  # the subject of a sentence
    relief: str  # how the loop is run without it
    remove: Callable[[Scenario], Scenario]
    costly: bool = False  # it makes every later trial longer


def longer_duration(scenario: Scenario, solution: Solution, duration: float) -> float:
    bound = solution.settling_bound(scenario.x0) or solution.horizon or 0.0
    return min(max(_LONGER * duration, 1.4 * bound), MAX_SECONDS)


def _with_run(scenario: Scenario, **keys: float) -> Scenario:
    return replace(scenario, run=scenario.run.model_copy(update=keys))


def _with_actuator(scenario: Scenario, **keys: int | None) -> Scenario:
    return replace(scenario, actuator=scenario.actuator.model_copy(update=keys))


def _spared(scenario: Scenario, harm: Harm, bits: int) -> Scenario:
    uplink, downlink = scenario.uplink.without(harm, bits), scenario.downlink.without(harm, scenario.input_bits)
    return replace(scenario, uplink=uplink, downlink=downlink)


def _link_suspects(scenario: Scenario, bits: int, evidence: Showing) -> Iterator[_Suspect]:
    links = {name: evidence.figures[name] for name in scenario.channels}

    def each(describe: Callable[[dict[str, float]], str], key: str, above: float = 0) -> str:
        return " and ".join(
            f"{describe(link)} on the {name}" for name, link in links.items() if (link[key] or 0) > above
        )

    latency, age = evidence.figures["loop_latency"]["mean"], evidence.figures["input_age"]
    blames: dict[Harm, str] = {
        "overload": each(lambda link: f"a load of {link['load']:.3g} times its capacity", "load", 1),
        "corruption": each(lambda link: f"the corruption of {link['corrupt']:,} packets", "corrupt"),
        "delay": f"the delay of {time_text(latency or scenario.usual_delay(bits))} from sample to input",
        "loss": each(lambda link: f"the loss of {link['realised_loss']:.1%} of the packets", "lost"),
    }
    for harm, blame in blames.items():
        if blame and _spared(scenario, harm, bits).channels != scenario.channels:
            blame += f", which leaves inputs up to {time_text(age)} old," if harm == "loss" and age else ""
            yield _Suspect(harm, blame, f"without the {harm}", lambda own, harm=harm: _spared(own, harm, bits))  # type: ignore[misc]


def _faster(scenario: Scenario, bits: int) -> Scenario:
    law = scenario.law.model_copy(update={"period": scenario.law.period and scenario.law.period / _SHORTER})
    return _with_run(replace(_spared(scenario, "overload", bits), law=law), period=scenario.run.period / _SHORTER)


def _finer(scenario: Scenario, bits: int) -> Scenario:
    if isinstance(scenario.quantizer, StateQuantizer):
        quantizer = Exact.model_construct(kind="none")
    else:
        quantizer = scenario.quantizer.model_copy(update={"bits": bits + 4 * len(scenario.A)})  # type: ignore[assignment]
    return replace(_spared(scenario, "overload", bits), quantizer=quantizer)


def _with_layer(scenario: Scenario, layer: float) -> Scenario:
    return replace(scenario, designed_law=scenario.designed_law.model_copy(update={"boundary_layer": layer}))


def _suspects(scenario: Scenario, solution: Solution, evidence: Showing) -> Iterator[_Suspect]:
    """The likelier and cheaper first."""
    actuator, bits, period = scenario.actuator, solution.code.bits, scenario.run.period

    if evidence.figures["outcome"] == "unsettled" and scenario.run.duration is not None:
        longer = longer_duration(scenario, solution, scenario.run.duration)
        blame, relief = (
            f"the run of {time_text(scenario.run.duration)}, which is too short,",
            f"over {time_text(longer)}",
        )
        yield _Suspect("duration", blame, relief, lambda own: _with_run(own, duration=longer), costly=True)
    if actuator.timeout and evidence.figures["timeouts"]:
        blame = f"actuator.timeout, which set the input to zero {evidence.figures['timeouts']:,} times,"
        yield _Suspect("timeout", blame, "without the timeout", lambda own: _with_actuator(own, timeout=None))
    yield from _link_suspects(scenario, bits, evidence)
    if scenario.sensor.noise.any():
        yield _Suspect(
            "noise",
            "the sensor's noise",
            "without the noise",
            lambda own: replace(own, sensor=SensorTable(noise=0 * own.sensor.noise)),
        )
    if actuator.limit is not None and evidence.figures["peak_input"] >= actuator.limit.min():
        yield _Suspect(
            "saturation",
            "saturation at actuator.limit",
            "without the limit",
            lambda own: _with_actuator(own, limit=None),
        )
    if not scenario.model_is_right:
        right = scenario.plant
        yield _Suspect(
            "model", "the error in controller.model", "with the right model", lambda own: replace(own, model=right)
        )
    if actuator.bits != DOUBLE:
        blame = f"actuator.bits = {actuator.bits}"
        yield _Suspect(
            "bits", blame, "with exact inputs", lambda own: _with_actuator(_spared(own, "overload", bits), bits=DOUBLE)
        )
    if layer := solution.dilation and solution.dilation.layer:
        blame, thinner = f"the offset inside the boundary layer of {layer:g}", layer / _THINNER
        yield _Suspect("layer", blame, "with a thinner layer", lambda own: _with_layer(own, thinner), costly=True)
    coarse = isinstance(scenario.quantizer, StateQuantizer) and not scenario.quantizer.provable
    if coarse or (isinstance(scenario.quantizer, DirectionQuantizer) and not solution.certified):
        yield _Suspect("bits", f"quantization to {bits} bits", "with finer quantization", lambda own: _finer(own, bits))
    blame = f"the period of {time_text(period)}, at a peak input of {evidence.figures['peak_input']:.3g},"
    if not (scenario.plant.step_ns or getattr(scenario.law, "dt", None)):  # those mean something else at another period
        relief = f"at {time_text(period / _SHORTER)}"
        yield _Suspect("period", blame, relief, lambda own: _faster(own, bits), costly=True)
    if scenario.disturbance is not None:
        yield _Suspect("disturbance", "the disturbance", "without it", lambda own: replace(own, disturbance=None))


class _Inquiry:
    def __init__(self, scenario: Scenario, solution: Solution, trials: Trials) -> None:
        self._scenario, self._trials = scenario, trials
        self._gains = solution.gains

    def without(self, suspects: list[_Suspect]) -> Showing | None:
        scenario = self._scenario
        for suspect in suspects:
            scenario = suspect.remove(scenario)
        with suppress(InputError):
            return self._trials.run(scenario, solution_for(scenario, self._gains))
        return None

    def acquit(self, removed: list[_Suspect]) -> list[_Suspect]:
        """Keep those that the loop does not settle with, the most harmful first. The last is known to be one."""
        harms: dict[str, float] = {}
        for suspect in reversed(removed[:-1]):
            if suspect.code == "overload" and any(other.code == "delay" for other in removed):
                harms[suspect.code] = math.inf  # a medium without its delay has no overload either
                continue
            evidence = self.without([other for other in removed if other is not suspect])
            if evidence is not None and evidence.settles:
                removed = [other for other in removed if other is not suspect]
            else:
                harms[suspect.code] = evidence.residual if evidence else 0.0
        if len(removed) > 1:
            last = self.without(removed[:-1])
            harms[removed[-1].code] = last.residual if last else 0.0
        return sorted(removed, key=lambda suspect: -harms.get(suspect.code, 0.0))


def outcome_text(scenario: Scenario, evidence: Showing) -> str:
    if evidence.figures["residual"] is None:
        return "The loop diverges"
    residual, tolerance = evidence.residual, scenario.tolerance
    return f"The loop does not settle: its residual is {residual:.3g}, for a tolerance of {tolerance:.3g}"


def find_causes(scenario: Scenario, solution: Solution, evidence: Showing, trials: Trials) -> list[Cause]:
    """`scenario` has its duration filled in. The gains stay as they are in every trial."""
    inquiry, opening = _Inquiry(scenario, solution, trials), outcome_text(scenario, evidence)
    removed: list[_Suspect] = []
    helped: list[tuple[_Suspect, float]] = []
    untried, residual = False, evidence.residual
    for suspect in _suspects(scenario, solution, evidence):
        trial = inquiry.without([*removed, suspect])
        if trial is None:
            untried = True
        elif trial.settles and (suspect.code != "duration" or trial.residual <= scenario.tolerance):
            guilty = inquiry.acquit([*removed, suspect])
            proof = f"The same gains settle {' and '.join(own.relief for own in guilty)}."
            texts = [f"{opening}. The {'chief ' * (len(guilty) > 1)}cause is {guilty[0].blame.rstrip(',')}. {proof}"]
            texts += [f"{own.blame[0].upper()}{own.blame[1:]} also keeps it from settling." for own in guilty[1:]]
            return [Cause(own.code, text) for own, text in zip(guilty, texts, strict=True)]
        else:
            if trial.residual < _HELPS * residual:
                helped.append((suspect, trial.residual / residual))
            if trial.residual < _HELPS * residual or not suspect.costly:
                removed, residual = [*removed, suspect], trial.residual
    if helped:
        chief = min(helped, key=lambda pair: pair[1])[0]
        return [Cause(chief.code, f"{opening}. Of all that was tried, {chief.blame} does the most harm.")]
    if untried:
        return [
            Cause("unexplained", f"{opening}. It is too long, or uses a plug-in, so no cause was looked for in full.")
        ]
    return [Cause("gains", f"{opening}. These gains do no better with every trouble taken away.")]
