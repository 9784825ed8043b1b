"""The base class of every table in a scenario, and the wording of what is wrong with one."""

import difflib
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

from netquant.core.errors import InputError

_MIN_SIMILARITY = 0.65  # A choice that is less like the wrong word than this is no likely misspelling of it.
_BOUND_WORDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def canonical_key(key: object) -> str:
    """Return the form in which keys are compared: in lower case, and with underscores for hyphens and spaces."""
    return str(key).strip().lower().replace("-", "_").replace(" ", "_")


def suggest(wrong: object, choices: Iterable[str]) -> str:
    """Return the end of an error message, which offers the closest choice, or lists them all if none is close."""
    spellings = {canonical_key(choice): choice for choice in choices}
    close = difflib.get_close_matches(canonical_key(wrong), spellings, n=1, cutoff=_MIN_SIMILARITY)
    return f'did you mean "{spellings[close[0]]}"?' if close else f"choose from {', '.join(spellings.values())}"


class KeyProblem(ValueError):
    """An error about one key of the table that is being checked. The key "" stands for the whole table."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Report an InputError as a problem of this key, such as the key that names a faulty file."""
    try:
        yield
    except InputError as error:
        raise KeyProblem(key, str(error)) from None


class Section(BaseModel):
    """A table of a scenario, with a field for each key. Keys may be in any case, with hyphens for underscores."""

    model_config = ConfigDict(arbitrary_types_allowed=True, defer_build=True, protected_namespaces=())
    full_keys: ClassVar[dict[str, str]] = {}  # This has each key's "table.key", to suggest if it is in another table.

    @classmethod
    def key_names(cls) -> list[str]:
        """Return its keys as a scenario spells them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, table: Any) -> Any:
        """Respell the keys, refuse those that are unknown or repeated, and drop those whose value is None."""
        if not isinstance(table, Mapping):
            raise ValueError(f"it must be a table with keys such as {', '.join(cls.key_names()[:3])}")
        known = {canonical_key(key): key for key in cls.key_names()}
        matched: dict[str, Any] = {}
        for key, value in table.items():
            name = known.get(canonical_key(key))
            if name is None:
                full_key = Section.full_keys.get(canonical_key(key))
                fix = f"did you mean {full_key}?" if full_key else suggest(key, cls.key_names())
                raise KeyProblem(str(key), f"unknown key; {fix}")
            if name in matched:
                raise KeyProblem(name, "it is given twice, in different spellings; keep one")
            if value is not None:
                matched[name] = value
        return matched

    def given(self, *names: str) -> list[str]:
        """Return those of these fields that were set, and not left at their defaults."""
        return [name for name in names if name in self.model_fields_set]

    def as_table(self) -> dict[str, Any]:
        """Return the kind and the keys that were set, as plain data that reads back the same."""
        return {
            field.alias or name: plain_data(getattr(self, name))
            for name, field in type(self).model_fields.items()
            if (name in self.model_fields_set or name == "kind") and getattr(self, name) is not None
        }


def _class_path(value: Any, info: ValidationInfo) -> Any:
    """Return the "module:Name" of a user's class. One that cannot be imported by name is kept by the Origin."""
    if isinstance(value, str) and value.startswith("__main__"):
        value = getattr(sys.modules["__main__"], value[len("__main__:") :], value)
    return info.context.register_class(value) if callable(value) and info.context is not None else value


ClassPath = Annotated[str | None, BeforeValidator(_class_path)]


class Pluggable(Section):
    """A table whose `kind` may be "plugin". It then names a user's `class`, which is made with the `options`."""

    kind: Any
    class_path: ClassPath = Field(default=None, alias="class")
    options: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check_class(self) -> Any:
        if self.kind == "plugin" and self.class_path is None:
            raise KeyProblem("class", 'it is missing; name your class like "my_module:MyClass"')
        if self.kind != "plugin" and self.class_path is not None:
            raise KeyProblem("class", 'it needs kind = "plugin"')
        return self


def plain_data(value: Any) -> Any:
    """Return a value with all its tables, tuples and arrays turned into the dicts and lists that TOML and JSON hold."""
    if isinstance(value, Section):
        return value.as_table()
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def to_input_error(error: ValidationError, label: str, prefix: str = "") -> InputError:
    """Turn pydantic's first complaint into an InputError that reads "label: prefix.key: what is wrong; the fix"."""
    first = error.errors()[0]
    key_path, details = [prefix, *map(str, first["loc"])], first.get("ctx", {})
    bound = next((name for name in _BOUND_WORDS if name in details), None)
    if "error" in details:  # One of our validators raised it, so it is already in our words.
        key_path.append(getattr(details["error"], "key", ""))
        problem = str(details["error"])
    elif first["type"] == "missing":
        problem = "it is missing; add it"
    elif first["type"] == "literal_error":
        choices = details["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        problem = f"{first['input']!r} is not known; {suggest(first['input'], choices)}"
    elif bound:
        problem = f"it must be {_BOUND_WORDS[bound]} {details[bound]:g}, not {first['input']}"
    else:
        problem = f"{first['msg'].replace('Input should', 'it must')}, not {first['input']!r:.60}"
    key = ".".join(filter(None, key_path))
    return InputError(": ".join(filter(None, [label, key, problem])))
