"""The conditions that a tuned loop must meet, the runs that try each, and the steps by which each is eased."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from netquant.core.types import Json
from netquant.montecarlo.durations import Lasting
from netquant.montecarlo.ensemble import Ensemble, Variation
from netquant.montecarlo.variations import (
    Frequencies,
    Kicks,
    LargerStarts,
    Perturbations,
    Seeds,
    Stream,
    WorseLinks,
    WrongPlants,
    kick_of,
)
from netquant.scenario.scenario import Scenario

AS_STATED = "as stated"  # the name of the runs under no condition
# Each condition's level at which it asks for nothing, in the order in which they usually fail.
_NEUTRAL: Json = {"model_error": 0.0, "kick": 0.0, "start": 0.0, "frequency": (1.0, 1.0), "link": 1.0}
_TWO_DEADLINES = ("start", "kick")
_SHARES = (1.0, 0.5, 0.2, 0.1, 0.0)  # a condition is eased to these shares of the way from neutral to what was asked
_KICK_DEADLINES = 1.25  # the kick comes after so many deadlines, when the loop has been seen to settle


class RunSet(NamedTuple):
    """The runs that try one condition."""

    condition: str
    numbers: range
    stream: Stream
    level: Any = None
    plants: int | None = None  # see `WrongPlants.count`
    plants_stream: Stream | None = None  # the plants' own, if they are shared with other sets

    @property
    def deadlines(self) -> float:
        """The time in which the loop must settle or recover, in deadlines."""
        return 2.0 if self.condition in _TWO_DEADLINES else 1.0

    def ensemble(self, deadline: float, watched: float, least: float) -> Ensemble:
        """Return the runs, which go on for `watched` seconds after their deadline, and last at least `least`."""
        variations: list[Variation] = [Seeds(self.stream)]
        variations.append(Perturbations(spread=0.0) if self.condition == "start" else Perturbations())
        if self.condition == "model_error":
            variations.append(WrongPlants(self.plants_stream or self.stream, self.level, self.plants))
        elif self.condition == "link":
            variations.append(WorseLinks(self.level))
        elif self.condition == "start":
            variations.append(LargerStarts(self.level, turns=True))
        elif self.condition == "kick":
            variations.append(Kicks(self.level, _KICK_DEADLINES * deadline))
        variations.append(Lasting(self.deadlines * deadline, watched, least))
        if self.condition == "frequency":  # A slow sine does not lengthen its run: the random phases cover its cycle.
            variations.append(Frequencies(*self.level))
        return Ensemble(self.numbers, 1, variations)


def level_text(name: str, level: Any) -> str:
    """Return a condition's level as a scenario would write it."""
    if name == "frequency":
        return f"[{level[0]:g}, {level[1]:g}]"
    return f"{100 * level:g}%" if name == "model_error" else f"{level:g}"


def _applies(name: str, scenario: Scenario) -> bool:
    """Return whether a condition changes anything in this scenario."""
    if name == "frequency":
        return scenario.disturbance is not None and bool(scenario.disturbance.frequencies)
    if name == "link":
        return any(channel.stages for channel in scenario.channels.values())
    if name in _TWO_DEADLINES:
        return bool(kick_of(scenario).any() or (name == "start" and scenario.x0.any()))
    return True


def _between(neutral: Any, asked: Any, share: float) -> Any:
    if isinstance(asked, tuple):
        return tuple(_between(*ends, share) for ends in zip(neutral, asked, strict=True))
    return asked if share == 1 else float(f"{neutral + share * (asked - neutral):.6g}")


@dataclass(frozen=True)
class Conditions:
    """The conditions that were asked for, each of which may have been eased by some steps."""

    asked: Json = field(default_factory=dict)  # the level of each
    applicable: tuple[str, ...] = ()  # those of them that need runs; the others hold for any loop
    steps: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, scenario: Scenario, nominal: bool, model_error: float | None) -> Self:
        """Return what a scenario's [conditions] and the options of `tune` ask for."""
        table = scenario.conditions
        asked = {name: getattr(table, name) for name in table.key_names() if not nominal or table.given(name)}
        if model_error is not None:
            asked["model_error"] = model_error
        needed = [name for name, neutral in _NEUTRAL.items() if asked.get(name, neutral) != neutral]
        return cls(asked, tuple(name for name in needed if _applies(name, scenario)))

    @property
    def levels(self) -> Json:
        """The present level of each condition that was asked for."""
        return {name: _between(_NEUTRAL[name], asked, self._share(name)) for name, asked in self.asked.items()}

    @property
    def active(self) -> list[str]:
        """The conditions that need runs at their present levels."""
        return [name for name in self.applicable if self._share(name)]

    @property
    def missed(self) -> list[str]:
        """The conditions that have been eased."""
        return [name for name in self.applicable if self._share(name) < 1]

    @property
    def sturdiness(self) -> float:
        """The sum, over the conditions, of the share of each that is left."""
        return sum(map(self._share, self.applicable))

    def _share(self, name: str) -> float:
        return _SHARES[self.steps.get(name, 0)]

    def level(self, name: str) -> Any:
        """Return a condition's present level, which is the neutral one if it needs no runs."""
        return self.levels[name] if name in self.active else _NEUTRAL[name]

    def eased(self, names: Iterable[str]) -> Self:
        """Return the conditions with each of these eased by one step."""
        steps = {name: self.steps.get(name, 0) + 1 for name in names if name in self.active}
        return replace(self, steps={**self.steps, **steps})

    def dropped(self) -> Self:
        """Return the conditions with each eased until it asks for nothing."""
        return replace(self, steps=dict.fromkeys(self.applicable, len(_SHARES) - 1))

    def run_set(self, name: str, numbers: range, stream: Stream) -> RunSet:
        """Return the runs with these numbers that try one condition, or that try the loop `AS_STATED`."""
        if name == AS_STATED:
            return RunSet(name, numbers, (*stream, len(_NEUTRAL)))
        return RunSet(name, numbers, (*stream, list(_NEUTRAL).index(name)), self.level(name))
