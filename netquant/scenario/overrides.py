"""Changing a scenario by dotted keys, as --set, --vary and variants do."""

import tomllib
from collections.abc import Mapping
from typing import Any

from netquant.core.errors import InputError
from netquant.reading.section import canonical

# Setting one source of the plant replaces the others.
_MATRICES, _TRANSFER = ("a", "b", "e", "file", "variables", "system"), ("num", "den")
_REPLACES = {"file": ("a", "b", "system", *_TRANSFER), "system": ("a", "b", "file", "variables", "class", *_TRANSFER)}
_REPLACES |= dict.fromkeys(_TRANSFER, (*_MATRICES, "c", "d"))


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


def parse_values(text: str) -> list[Any]:
    """Split at the commas that are outside brackets and quotes."""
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
    return [parse_value(part) for part in parts if part.strip()]


def flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value}
    return flat


def spelling(table: Mapping[str, Any], key: str) -> str:
    """The key as the table already writes it."""
    return next((own for own in table if canonical(own) == canonical(key)), key)


def _with_value(node: Any, path: list[str], value: Any, key: str) -> Any:
    """A changed copy, which shares what is unchanged. An empty or None value removes the key."""
    if not path:
        return value
    step, removing = path[0], len(path) == 1 and (value is None or (isinstance(value, str) and not value))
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
        raise InputError(f'{key}: a number must come before "{step}", as in uplink.0.delay')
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


def apply(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    changed = dict(table)
    for key, value in overrides.items():
        path = [step.strip() for step in key.split(".")]
        if not all(path) or path[0].isdecimal() or len(path) > 16:
            raise InputError(f'"{key}" is not a key; write it like quantizer.bits')
        changed = _with_value(changed, path, value, key)
    return changed
