"""What all kinds have in common."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from pydantic import PlainValidator

from netquant.core.plugin_options import options_from_wire, options_to_wire
from netquant.core.specs import PluginSpec, Spec
from netquant.core.types import Json
from netquant.readers.section import Pluggable, Section

Part = TypeVar("Part", bound=Spec)


@dataclass(frozen=True)
class Site:
    """What a part is told of the run."""

    seed: int  # of its own random stream
    period_ns: int


class Kind(Section):
    """Its fields are its keys in a scenario, its class variables are its traits, and `list` prints its docstring."""

    kind: Any = None
    is_plugin: ClassVar[bool] = False
    specs: ClassVar[tuple[type[Spec], ...]] = ()  # those that it defines, to be found by their tags

    def to_wire(self) -> Json:
        return dict(self) | (self.__pydantic_private__ or {})

    @classmethod
    def from_wire(cls, table: Mapping[str, Any]) -> Self:
        """The launcher has checked the keys, and read any files."""
        kind = cls.model_construct(**{name: table[name] for name in cls.model_fields})
        for name in cls.__private_attributes__:
            setattr(kind, name, table[name])
        return kind


class PluginKind(Pluggable, Kind):
    is_plugin: ClassVar[bool] = True

    def to_wire(self) -> Json:
        return super().to_wire() | {"options": options_to_wire(self.options)}

    @classmethod
    def from_wire(cls, table: Mapping[str, Any]) -> Self:
        return super().from_wire({**table, "options": options_from_wire(table["options"])})

    def plugin(self, site: Site) -> PluginSpec:
        assert self.class_path is not None
        return PluginSpec(path=self.class_path, options=self.options, seed=site.seed, period_ns=site.period_ns)


def reader(read: Callable[[Mapping[str, Any]], Any]) -> PlainValidator:
    """For a spec's field that holds one of several classes, or its form on the wire."""
    return PlainValidator(lambda value: read(value) if isinstance(value, Mapping) else value)


def tagged(kinds: Iterable[type[Kind]], table: Mapping[str, Any]) -> Spec:
    """The spec that a table from the wire stands for."""
    for spec in (spec for kind in kinds for spec in kind.specs):
        if table.get(spec.tag_key) == spec.tag:
            return spec.from_wire(table)
    raise ValueError("this part is not known here; use the launcher's version of netquant")
