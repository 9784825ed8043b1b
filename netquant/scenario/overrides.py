"""Changing a scenario by dotted keys, as --set, --vary and variants do."""

import re
import tomllib
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_SWEEP_RUNS
from netquant.parts.stages import STAGES
from netquant.readers.section import canonical, suggest
from netquant.readers.values import any_quantity, word

# Setting one source of the plant replaces the others.
_MATRICES, _TRANSFER = ("a", "b", "e", "file", "variables", "system"), ("num", "den")
_REPLACES = {"file": ("a", "b", "system", *_TRANSFER), "system": ("a", "b", "file", "variables", "class", *_TRANSFER)}
_REPLACES |= dict.fromkeys(_TRANSFER, (*_MATRICES, "c", "d"))
_STEPS_IN_A_RANGE = 10
# With [[loops]] these stand once, at the top. Any other key there is one of every loop.
ONCE = ("seed", "media", "run.duration", "run.engine", "run.clock", "run.timeout", "run.advice")
AT_THE_TOP = (*ONCE, "name", "description", "base", "loops", "sweep")


def parse_value(text: str) -> Any:
    """TOML, or else the text itself."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (ValueError, RecursionError):
        return text.strip()
    return parsed["value"] if len(parsed) == 1 else text


def split_assignment(text: str, option: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f'{option} "{text}": write it as KEY=VALUE, such as quantizer.bits=9')
    return key.strip(), value


def _range(text: str) -> list[float] | None:
    """LOW:HIGH or LOW..HIGH; or as in MATLAB, LOW:STEP:HIGH, where a STEP of x2 doubles. None for other text."""
    parts = [part.strip() for part in re.split(r":|\.\.", text)]
    growing = len(parts) == 3 and parts[1][:1] in ("x", "*")
    try:
        low, *middle, high = (Decimal(repr(any_quantity(part.lstrip("x*") if growing else part))) for part in parts)
    except ValueError:
        return None
    whole = all(part.lstrip("+-x*").isdecimal() for part in parts)
    step = middle[0] if middle else (Decimal(1).copy_sign(high - low) if whole else (high - low) / _STEPS_IN_A_RANGE)
    if growing:
        span = (high / low).ln() / step.ln() if low * high > 0 and step > 0 and step != 1 else Decimal(-1)
    else:
        span = (high - low) / step if step else Decimal(-1)
    if len(middle) > 1 or not 0 <= span <= MAX_SWEEP_RUNS:
        raise InputError(
            f'--vary: "{text.strip()}" is no range that ends; write it like 6:10, 0:0.05:0.3 or 1ms:x2:64ms'
        )
    values = (low * step**k if growing else low + k * step for k in range(int(span + Decimal("1e-9")) + 1))
    return [int(value) if whole else float(value) for value in values]


def parse_values(text: str) -> list[Any]:
    """Split at the commas that are outside brackets and quotes. A part may be a range."""
    parts, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "\"'":
            quote = character
        elif character in "[{]}":
            depth += 1 if character in "[{" else -1
        elif character == "," and depth == 0:
            parts.append("")
            continue
        parts[-1] += character
    return [value for part in parts if part.strip() for value in _range(part) or [parse_value(part)]]


def flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def spelling(table: Mapping[str, Any], key: str) -> str:
    """The key as the table already writes it."""
    return next((own for own in table if canonical(own) == canonical(key)), key)


def stage_kind(table: Mapping[str, Any]) -> str | None:
    """As it is named, or implied by a key of the kind's own name."""
    names = {canonical(key): key for key in table}
    return (
        word(str(table[names["kind"]])) if "kind" in names else next((kind for kind in STAGES if kind in names), None)
    )


def _removes(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value)


def _by_kind(table: dict[str, Any], path: list[str], value: Any, key: str) -> tuple[list[str], Any]:
    """For uplink.KIND...: the path with that stage's number, and the value. A link that has no such stage gets one."""
    link, kind, rest = spelling(table, path[0]), word(path[1]), path[2:]
    chain = table.get(link)
    if not rest and kind in STAGES[kind].model_fields and not isinstance(chain, list):
        return path, value  # a key of a link that is one table
    stages = [chain] if isinstance(chain, Mapping) else chain if isinstance(chain, list) else []
    places = [place for place, stage in enumerate(stages) if isinstance(stage, Mapping) and stage_kind(stage) == kind]
    if len(places) > 1:
        numbers = " or ".join(f"{link}.{place}" for place in places)
        raise InputError(f"{key}: there are several {kind} stages; name one by its number, as {numbers}")
    if not rest and isinstance(value, Mapping):
        value = {"kind": kind, **value}
    elif not rest and not _removes(value):
        required = [name for name, field in STAGES[kind].model_fields.items() if field.is_required()]
        if len(required) != 1:
            raise InputError(f"{key}: name one of the stage's keys, as in {key}.{STAGES[kind].key_names()[-1]}")
        rest = required
    table[link] = stages if places else [*stages, {"kind": kind}]
    return [link, str(places[0] if places else len(stages)), *rest], value


def _with_value(node: Any, path: list[str], value: Any, key: str) -> Any:
    """A changed copy, which shares what is unchanged. An empty or None value removes the key."""
    if not path:
        return value
    step, removing = path[0], len(path) == 1 and _removes(value)
    if step.isdecimal() and len(step) < 9:
        items = [node] if isinstance(node, Mapping) else [] if node is None else node
        items = items.tolist() if hasattr(items, "tolist") else items
        if not isinstance(items, list | tuple):
            raise InputError(f"{key}: there is no list to take item {step} from; set the whole value")
        place = int(step)
        if place > len(items):
            raise InputError(f"{key}: the list has {len(items)} items, counted from 0; the next is {len(items)}")
        old = items[place] if place < len(items) else None
        return [*items[:place], *([] if removing else [_with_value(old, path[1:], value, key)]), *items[place + 1 :]]
    if isinstance(node, list):
        raise InputError(
            f'{key}: a number or a kind must come before "{step}", as in uplink.0.delay or uplink.loss.probability'
        )
    if node is True:  # a switch that is on may be given settings
        node = None
    if not isinstance(node, Mapping | None):
        raise InputError(f'{key}: "{step}" is not inside a table; set the whole value')
    table = dict(node or {})
    name = spelling(table, step)
    if removing:
        table.pop(name, None)
        return table
    if canonical(key) == f"plant.{canonical(step)}":
        table = {own: old for own, old in table.items() if canonical(own) not in _REPLACES.get(canonical(step), ())}
    return table | {name: _with_value(table.get(name), path[1:], value, key)}


def is_under(key: str, tables: tuple[str, ...]) -> bool:
    return any(f"{canonical(key)}.".startswith(f"{table}.") for table in tables)


def loop_place(loops: list[Any], name: str, key: str) -> int:
    """A loop goes by its name, or by its number."""
    names = [str(loop.get(spelling(loop, "name"))) if isinstance(loop, Mapping) else "" for loop in loops]
    found = next((place for place, own in enumerate(names) if canonical(own) == canonical(name)), None)
    if found is None and not (name.isdecimal() and len(name) < 9):
        raise InputError(f'{key}: there is no loop "{name}"; {suggest(name, names)}')
    return int(name) if found is None else found


def _change(table: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    path = [step.strip() for step in key.split(".")]
    if not all(path) or path[0].isdecimal() or len(path) > 16:
        raise InputError(f'"{key}" is not a key; write it like quantizer.bits')
    loops = table.get(spelling(table, "loops"))
    if isinstance(loops, list) and all(isinstance(loop, Mapping) for loop in loops):
        if canonical(key) == "run" and isinstance(value, Mapping):
            return apply(table, flatten(value, "run."))
        if not is_under(key, AT_THE_TOP):
            return table | {spelling(table, "loops"): [_change(dict(loop), key, value) for loop in loops]}
        if canonical(path[0]) == "loops" and len(path) > 1:
            path[1] = str(place := loop_place(loops, path[1], key))
            if len(path) > 2 and place < len(loops):
                path, value = path[:2], _change(dict(loops[place]), ".".join(path[2:]), value)
    if canonical(path[0]) in ("uplink", "downlink") and len(path) > 1 and word(path[1]) in STAGES:
        path, value = _by_kind(table, path, value, key)
    return dict(_with_value(table, path, value, key))


def apply(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    changed = dict(table)
    for key, value in overrides.items():
        changed = _change(changed, key, value)
    return changed
