"""From a file, a shipped name or a mapping to a checked scenario."""

import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_LOOPS, MAX_SCENARIO_BYTES
from netquant.readers.files import Origin, is_file, read_json, read_text
from netquant.readers.section import canonical, explain, suggest
from netquant.readers.values import any_quantity
from netquant.scenario import overrides
from netquant.scenario.cross_checks import check_tables
from netquant.scenario.scenario import Scenario
from netquant.scenario.schema import Tables

ScenarioLike = str | os.PathLike[str] | Mapping[str, Any]
FORMAT = 1
_MAX_BASES = 8


def shipped() -> dict[str, Path]:
    """They are inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    folder = package / "shipped" if (package / "shipped").is_dir() else package.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"), key=lambda path: path.stem)}


def require_known_format(stored: Mapping[str, Any], path: Path) -> None:
    if stored.get("format") != FORMAT:
        raise InputError(
            f"{path}: its format is {stored.get('format')!r}, and this netquant reads format {FORMAT}; "
            "check the file, or upgrade netquant"
        )


def _toml_hint(line: str) -> str:
    if re.search("[“”‘’]", line):
        return 'use straight quotes (")'
    if "\\" in line:
        return "write paths with / or in single quotes"
    if re.search(r"=\s*-?\d+,\d", line):
        return "write decimals with a point"
    if re.search(r"=\s*(-?[\d.]+\s*[a-zA-Zμµ%]|\[[^,]*\d[\s;]+-?\d)", line):
        return 'put units and MATLAB matrices in quotes, as in "5 ms" and "[0 1; 0 0]"'
    return "each line is key = value, once in its table, with text in quotes and true or false in lower case"


def _read_toml(path: Path, warnings: list[str]) -> dict[str, Any]:
    text = read_text(path, MAX_SCENARIO_BYTES, warnings)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        pass
    try:  # text pasted from a document may hold typographic spaces and minus signs
        return tomllib.loads(text.translate({0xA0: " ", 0x202F: " ", 0x200B: None, 0x2212: "-"}))
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else text.strip().rpartition("\n")[2]
        fix = "save it as UTF-8" if warnings and not line.isascii() else _toml_hint(line)
        raise InputError(f"{path}: it is not valid TOML: {error}: {line:.80}; {fix}") from None


@dataclass(frozen=True)
class Source:
    """A scenario that is read but not yet checked."""

    table: dict[str, Any]
    label: str
    folder: Path
    warnings: tuple[str, ...] = ()
    files: dict[Any, Any] = field(default_factory=dict)

    def changed(self, changes: Mapping[str, Any] | None) -> "Source":
        try:
            source = self
            for key, value in (changes or {}).items():
                source = _with_whole_loops(replace(source, table=overrides.apply(source.table, {key: value})))
            return source
        except InputError as error:
            raise InputError(f"{self.label}: {str(error).removeprefix(f'{self.label}: ')}") from None

    def get(self, *path: str) -> Any:
        node: Any = self.table
        for key in path:
            node = node.get(overrides.spelling(node, key)) if isinstance(node, Mapping) else None
        return node

    def check(self, objects: dict[str, Any] | None = None) -> Scenario:
        """Of one loop. `network.check_all` takes any scenario, and has its loops share their `objects`."""
        origin = Origin(self.label, self.folder, list(self.warnings), self.files, {} if objects is None else objects)
        source = self._with_saved_design(origin).changed({"sweep": None})
        try:
            scenario = check_tables(Tables.model_validate(source.table, context=origin), origin)
        except ValidationError as error:
            raise explain(error, self.label) from None
        except ValueError as error:
            raise InputError(f"{self.label}: {error}") from None
        origin.files = {}  # a scenario travels to workers with only the contents that it uses
        return scenario

    def _with_saved_design(self, origin: Origin) -> "Source":
        """Its gains replace the scenario's. Its other settings fill what the scenario leaves out."""
        name = self.get("controller", "design")
        if name is None:
            return self
        try:
            if not isinstance(stored := getattr(name, "summary", None), Mapping):  # as a Design or a Run has
                path, stored = origin.read(str(name), read_json, MAX_SCENARIO_BYTES)
                require_known_format(stored, path)
            design = stored.get("design", stored)
            gains = {f"controller.{key}": design[key] for key in ("P", "K", "basis")}
            gains |= {f"controller.{key}": design.get(key) for key in ("modes", "levels")}
            settings = overrides.flatten(design["settings"])
        except InputError as error:
            raise InputError(f"{self.label}: controller.design: {error}") from None
        except (KeyError, TypeError, AttributeError):
            raise InputError(f"{self.label}: controller.design: {name} is not from `netquant design`") from None
        missing = {key: value for key, value in settings.items() if self.get(*key.split(".")) is None}
        if self.get("controller", "estimator") is False:
            missing = {key: value for key, value in missing.items() if not key.startswith("controller.estimator")}
        return self.changed(missing | gains | {"controller.design": None})


def open_source(scenario: ScenarioLike, folder: Path | None = None, depth: int = 0) -> Source:
    folder = folder or Path.cwd()
    if isinstance(scenario, Mapping):
        source = Source(dict(scenario), "scenario", folder)
    else:
        name = os.fspath(scenario)
        path = folder / name if is_file(folder / name) else shipped().get(name.lower())
        if path is None:
            raise InputError(f"{name}: there is no such file or shipped scenario; {suggest(name, shipped())}")
        warnings: list[str] = []
        source = Source(_read_toml(path, warnings), name, path.parent.resolve(), tuple(warnings))
        if source.get("name") is None:
            source = replace(source, table=overrides.apply(source.table, {"name": path.stem}))
    if (loops := source.get("loops")) is None:
        return _on_its_base(source, depth)
    top = _on_its_base(replace(source, table=overrides.apply(source.table, {"loops": None})), depth)
    return _with_whole_loops(replace(top, table=overrides.apply(top.table, {"loops": loops})), depth)


def _base_of(source: Source, depth: int) -> Source:
    if depth == _MAX_BASES:
        raise InputError(f"{source.label}: base: the scenarios are each other's bases; remove one")
    base = open_source(str(source.get("base")), source.folder, depth + 1).changed({"sweep": None})
    return replace(source, table=_with_located_files(base), warnings=source.warnings + base.warnings)


def _merged(under: Source, table: Mapping[str, Any]) -> Source:
    controller = table.get(overrides.spelling(table, "controller"))
    wanted = controller.get(overrides.spelling(controller, "estimator")) if isinstance(controller, Mapping) else None
    if isinstance(wanted, Mapping) and not wanted and not under.get("controller", "estimator"):
        under = under.changed({"controller.estimator": True})  # an empty table has no key to merge
    for link, stage in ((key, own) for key, own in table.items() if canonical(key) in ("uplink", "downlink")):
        if isinstance(stage, Mapping) and "kind" in map(canonical, stage) and isinstance(under.get(link), list):
            under = under.changed({link: None})  # a chain of one stage, in single brackets
    return under.changed(overrides.flatten(table))


def _on_its_base(source: Source, depth: int) -> Source:
    if source.get("base") is None:
        return source
    own = source.changed({"base": None, "sweep": None})
    return _merged(_base_of(source, depth), own.table).changed({"sweep": source.get("sweep")})


def _whole_loop(own: Source, shared: Mapping[str, Any], depth: int) -> tuple[Source, Source]:
    """Its base, under the keys that all loops share, under its own. And that base alone."""
    for key in (key for key in (*overrides.ONCE, "loops", "sweep") if own.get(*key.split(".")) is not None):
        raise InputError(f"{own.label}: {key}: it stands once for all loops; move it to the top")
    if own.get("base") is None and not shared:
        return own, replace(own, table={})
    base = replace(own, table={}) if own.get("base") is None else _base_of(own, depth)
    if base.get("loops") is not None:
        raise InputError(f"{own.label}: base: it has loops of its own; name a scenario of one loop")
    whole = _merged(_merged(base, shared), own.changed({"base": None}).table)
    return replace(whole, table=overrides.apply(whole.table, dict.fromkeys(overrides.ONCE))), base


def _with_whole_loops(source: Source, depth: int = 0) -> Source:
    """Each of its loops then has all its keys itself, so that any of them can be changed."""
    if (loops := source.get("loops")) is None:
        return source
    loops = [loops] if isinstance(loops, Mapping) else loops
    if not (isinstance(loops, list | tuple) and loops and all(isinstance(loop, Mapping) for loop in loops)):
        raise InputError(f"{source.label}: loops: it must be one or more tables, each under [[loops]]")
    if len(loops) > MAX_LOOPS:
        raise InputError(f"{source.label}: loops: there are {len(loops)}, and the limit is {MAX_LOOPS}; remove some")
    rest = overrides.apply(source.table, {"loops": None})
    top = replace(source, table={key: own for key, own in rest.items() if canonical(key) in overrides.AT_THE_TOP})
    stated = {key: source.get(*key.split(".")) for key in overrides.ONCE if "." in key}
    top = top.changed({key: value for key, value in stated.items() if value is not None})
    shared = overrides.apply(rest, dict.fromkeys(overrides.AT_THE_TOP))
    shared = {key: own for key, own in shared.items() if not (isinstance(own, Mapping) and not own)}
    wholes, bases = zip(
        *(
            _whole_loop(replace(source, table=dict(loop), label=f"{source.label}: loops.{place}"), shared, depth)
            for place, loop in enumerate(loops)
        ),
        strict=True,
    )
    warnings = tuple(dict.fromkeys(warning for whole in wholes for warning in whole.warnings))
    return replace(
        top, table=_with_what_bases_state(top, bases) | {"loops": [own.table for own in wholes]}, warnings=warnings
    )


def _with_what_bases_state(top: Source, bases: tuple[Source, ...]) -> dict[str, Any]:
    """Where the top is silent: their media, and the longest of their durations."""
    for base in bases:
        for name, medium in media.items() if isinstance(media := base.get("media"), Mapping) else ():
            top = top if top.get("media", name) is not None else top.changed({f"media.{name}": medium})
    if top.get("run", "duration") is None:
        with suppress(ValueError):
            top = top.changed({"run.duration": max(any_quantity(base.get("run", "duration")) for base in bases)})
    return top.table


def _with_located_files(source: Source) -> dict[str, Any]:
    """A base's files lie beside the base, not beside the scenario that builds on it."""

    def visit(node: Any, key: str) -> Any:
        if isinstance(node, Mapping):
            return {name: item if name == "options" else visit(item, name) for name, item in node.items()}
        if isinstance(node, list):
            return [visit(item, key) for item in node]
        is_path = key.lower() in ("file", "design", "dbc") and isinstance(node, str)
        return str(source.folder / node) if is_path else node

    return dict(visit(source.table, ""))
