"""All the loops of a scenario. One without [[loops]] has a single loop, with no name."""

import itertools
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_LOOPS
from netquant.core.types import Json
from netquant.readers.files import Origin
from netquant.readers.section import Section, canonical, explain
from netquant.readers.values import Whole
from netquant.scenario import overrides
from netquant.scenario.kind_tables import Media
from netquant.scenario.loading import Source
from netquant.scenario.medium_access import assign_stations
from netquant.scenario.scenario import Scenario
from netquant.scenario.schema import RunTable


class _Top(Section):
    name: Annotated[str, BeforeValidator(str), Field(max_length=200)] = "scenario"
    description: str = ""
    seed: Annotated[Whole, Field(ge=0, le=2**63 - 1)] = 0
    media: Media = Field(default_factory=dict)
    run: RunTable = Field(default_factory=RunTable)


class _Entry(Section):
    name: Annotated[str, BeforeValidator(str)] | None = None
    count: Annotated[Whole, Field(ge=1)] | None = None


def stream_of(name: str) -> int:
    return zlib.crc32(name.encode(errors="replace"))


@dataclass(frozen=True)
class Network:
    """Each loop is as it would be alone with the background traffic, which is what it is designed for."""

    name: str
    seed: int
    loops: dict[str, Scenario]
    entries: dict[str, int]  # for each loop, the place in [[loops]] of which it is a copy
    origin: Origin

    @classmethod
    def of(cls, scenario: Scenario) -> Self:
        return cls(scenario.name, scenario.seed, {"": scenario}, {"": 0}, scenario.origin)

    @property
    def only(self) -> Scenario | None:
        return self.loops.get("")

    @property
    def originals(self) -> list[Scenario]:
        """The first copy of each entry."""
        return list({self.entries[name]: loop for name, loop in reversed(self.loops.items())}.values())[::-1]

    @property
    def run(self) -> RunTable:
        """For the keys that stand once."""
        return next(iter(self.loops.values())).run

    @property
    def is_random(self) -> bool:
        return any(loop.is_random for loop in self.loops.values())

    @property
    def has_plugins(self) -> bool:
        return any(paths for loop in self.originals for paths in loop.plugin_paths().values())

    @property
    def warnings(self) -> list[str]:
        origins = [self.origin, *(own.origin for own in self.originals)]
        return list(dict.fromkeys(text for origin in origins for text in origin.warnings))

    def changed(self, change: Callable[[Scenario], Scenario]) -> Self:
        return replace(self, loops={name: change(loop) for name, loop in self.loops.items()})

    def reseeded(self, seed: int) -> Self:
        """A loop's draws follow from its name, so they stay as they are when others come and go."""

        def own(name: str) -> int:
            return int(np.random.SeedSequence([seed, stream_of(name)]).generate_state(1)[0]) if name else seed

        return replace(
            self, seed=seed, loops={name: replace(loop, seed=own(name)) for name, loop in self.loops.items()}
        )


def _entries(source: Source) -> Iterator[tuple[Source, list[str]]]:
    """Each as a scenario of its own, with the names of its copies."""
    once = {key: value for key in overrides.ONCE if (value := source.get(*key.split("."))) is not None}
    for place, table in enumerate(source.get("loops")):
        own = replace(source, table=table, warnings=())
        try:
            entry = _Entry.model_validate({key: own.get(key) for key in _Entry.key_names()})
        except ValidationError as error:
            raise explain(error, source.label, f"loops.{place}") from None
        name = f"loop{place + 1}" if entry.name is None else entry.name
        if not re.fullmatch(r"\w([\w \-]{0,58}\w)?", name):
            raise InputError(
                f"{source.label}: loops.{place}.name: {name!r:.70} must do as a folder's name; "
                "use up to 60 letters and digits, with hyphens or spaces between"
            )
        if (entry.count or 1) > MAX_LOOPS:
            raise InputError(f"{source.label}: loops.{name}.count: the limit is {MAX_LOOPS} loops, not {entry.count}")
        own = replace(own, label=f"{source.label}: loops.{name}").changed(once | {"count": None, "name": name})
        yield own, [name] if entry.count is None else [f"{name}-{copy + 1}" for copy in range(entry.count)]


def entry_sources(source: Source) -> dict[str, Source]:
    """By what their keys begin with."""
    if source.get("loops") is None:
        return {"": source}
    return {f"loops.{place}.": own for place, (own, _) in enumerate(_entries(source))}


def single_loop(source: Source, command: str) -> Source:
    if source.get("loops") is None:
        return source
    (first, names), *others = _entries(source)
    if others or len(names) > 1:
        raise InputError(
            f"{source.label}: loops: `{command}` takes one loop; give it a scenario of its own, "
            "with the other loops as its medium's `traffic`"
        )
    return replace(first, warnings=source.warnings)


def _copies(original: Scenario, names: list[str]) -> Iterator[tuple[str, Scenario]]:
    """Each copy's ids are one step on: the least step that keeps all of them apart."""
    places = {(link, place): stage for link, own in original.channels.items() for place, stage in own.accesses.items()}
    ids = {(stage.name, stage.id) for stage in places.values() if stage.id is not None}
    step = next(
        step
        for step in itertools.count(1)
        if len({(name, own + copy * step) for name, own in ids for copy in range(len(names))}) == len(ids) * len(names)
    )
    for copy, name in enumerate(names):
        stages, changes = {link: list(own.stages) for link, own in original.channels.items()}, Json(name=name)
        for (link, place), stage in places.items():
            if stage.id is not None:
                changes[f"{link}.{place}.id"] = stage.id + copy * step
                stages[link][place] = stage.model_copy(update={"id": stage.id + copy * step})
        uplink, downlink = (replace(own, stages=tuple(stages[link])) for link, own in original.channels.items())
        written = overrides.apply(original.written, changes)
        yield name, replace(original, name=name, uplink=uplink, downlink=downlink, written=written)


def _check_loops(source: Source) -> Network:
    origin = Origin(source.label, source.folder, list(source.warnings), source.files)
    try:
        top = _Top.model_validate(overrides.apply(source.table, {"loops": None, "sweep": None}), context=origin)
    except ValidationError as error:
        raise explain(error, source.label) from None
    listed, of_the_top, origin.files = list(_entries(source)), set(origin.warnings), {}
    names = [canonical(name) for _, copies in listed for name in copies]
    if len(names) > MAX_LOOPS:
        raise InputError(f"{source.label}: loops: there are {len(names)}, and the limit is {MAX_LOOPS}; remove some")
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f'{source.label}: loops: two are named "{name}"; rename one')
    loops: dict[str, Scenario] = {}
    entries: dict[str, int] = {}
    for place, (own, copies) in enumerate(listed):
        original = own.check(origin.objects)
        original.origin.warnings[:] = [text for text in original.origin.warnings if text not in of_the_top]
        loops |= dict(_copies(original, copies))
        entries |= dict.fromkeys(copies, place)
    try:
        assign_stations(loops)
    except ValueError as error:
        raise InputError(f"{source.label}: {error}") from None
    return Network(top.name, top.seed, loops, entries, origin).reseeded(top.seed)


def check_all(source: Source) -> Network:
    network = Network.of(source.check()) if source.get("loops") is None else _check_loops(source)
    channels = (channel for loop in network.loops.values() for channel in loop.channels.values())
    used = {stage.name for channel in channels for stage in channel.accesses.values()}
    for name in (name for name in network.originals[0].media if name not in used):
        network.origin.warnings.append(f'No link goes through media.{name}; add a stage with kind = "medium".')
    return network
