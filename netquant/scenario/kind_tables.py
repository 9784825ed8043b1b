"""How a scenario's tables become kinds.

The tables [plant], [plant.disturbance], [encoder], [controller] and [quantizer] each accept the keys of all the kinds
in their family, so that one scenario can be swept over kinds. A stage or a medium accepts only the keys of its kind.
"""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import BeforeValidator, PlainValidator, ValidationInfo, create_model

from netquant.core.size_limits import MAX_MEDIA, MAX_STAGES
from netquant.core.types import Json
from netquant.parts.kinds import Kind
from netquant.parts.media import MEDIA
from netquant.parts.media.base import Medium
from netquant.parts.stages import STAGES
from netquant.parts.stages.base import Stage
from netquant.readers.section import KeyProblem, Pluggable, Section, suggest
from netquant.readers.values import ShapeRule, Word, word
from netquant.scenario.overrides import spelling, stage_kind

KindT = TypeVar("KindT", bound=Kind)

# A stored sweep's fingerprint depends on the order that these keys had in format 1.
_FORMAT_1_KEYS = (  # noqa: SIM905
    "kind class options P K basis mu max_input settling_time delta tau x0 boundary_layer Q R "
    "bits magnitude_bits range density zoom_in zoom_out amplitude omega phase matrix"
).split()
_KEY_ORDER = {key: index for index, key in enumerate(_FORMAT_1_KEYS)}


class FamilyTable(Pluggable):
    """A table with a `kind` key, which `family_table` extends with the keys of all the kinds."""

    kind: Any = None
    common_keys: ClassVar[frozenset[str]]  # those that apply whatever the kind

    def as_table(self) -> Json:
        return dict(sorted(super().as_table().items(), key=lambda item: _KEY_ORDER.get(item[0], len(_KEY_ORDER))))

    def unused_keys(self, *kinds: Kind) -> list[str]:
        """Return the keys that differ from their defaults, though none of these kinds takes them."""
        fields = type(self).model_fields
        used = self.common_keys.union(*(type(kind).model_fields for kind in kinds))
        return [
            key
            for key in self.given(*fields)
            if key not in used and repr(getattr(self, key)) != repr(fields[key].default)
        ]


def fit_shapes(table: Section, table_name: str, n: int, m: int) -> None:
    """Give each array whose key is marked with a `ShapeRule` its shape, for n states and m inputs."""
    fields = type(table).model_fields
    for key in table.given(*fields):
        for marker in fields[key].metadata:
            if isinstance(marker, ShapeRule):
                setattr(table, key, marker.fit(getattr(table, key), f"{table_name}.{key}", n, m))


def with_keys_of(base: type[Section], kinds: Mapping[str, type[Kind]], **fields: Any) -> Any:
    """Return a subclass of `base`, of the same name, that also has `fields` and the keys of all these kinds."""
    for kind in kinds.values():
        for key, field in kind.model_fields.items():
            if key != "kind" and key not in base.model_fields:
                annotation = Annotated[(field.annotation, *field.metadata)] if field.metadata else field.annotation
                fields.setdefault(key, (annotation, None if field.is_required() else field.default))
    return create_model(base.__name__, __base__=base, __module__=base.__module__, **fields)


def family_table(
    base: type[FamilyTable], kinds: Mapping[str, type[Kind]], default_kind: Any, more_names: Collection[str] = ()
) -> Any:
    """Return `base` with the keys of all these kinds, and with a `kind` that is one of theirs or of `more_names`."""
    base.common_keys = frozenset(base.model_fields.keys() - Pluggable.model_fields.keys())
    return with_keys_of(base, kinds, kind=(Annotated[Literal[(*more_names, *kinds)], Word], default_kind))


def make_kind(table: Section, kinds: Mapping[str, type[KindT]], name: str) -> KindT:
    """Return the kind of this name, with those of the table's values that it takes. The table has checked them."""
    values = {key: getattr(table, key) for key in table.given(*kinds[name].model_fields)}
    return kinds[name].model_construct(None, **values | {"kind": name})


def _parse_kind(table: Mapping[str, Any], kinds: Mapping[str, type[KindT]], name: Any, info: ValidationInfo) -> KindT:
    if not isinstance(name, str) or name not in kinds:
        problem = "it is missing" if name is None else f"{name!r} is not known"
        raise KeyProblem("kind", f"{problem}; {suggest(name, kinds)}")
    return kinds[name].model_validate({**table, spelling(table, "kind"): name}, context=info.context)


def _parse_stage(table: Any, info: ValidationInfo) -> Stage:
    if not isinstance(table, Mapping):
        raise ValueError('a stage must be a table, such as { kind = "delay", delay = 0.005 }')
    return _parse_kind(table, STAGES, stage_kind(table), info)


def _parse_medium(table: Any, info: ValidationInfo) -> Medium:
    if not isinstance(table, Mapping):
        raise ValueError('a medium is a table with a name of your choice, such as [media.bus] with kind = "can"')
    return _parse_kind(table, MEDIA, word(table.get(spelling(table, "kind"))), info)


def _check_chain(value: Any) -> Any:
    """Return a link's list of stages. [uplink] in single brackets is a chain of one stage."""
    chain = [value] if isinstance(value, Mapping) else value
    if isinstance(chain, list) and len(chain) > MAX_STAGES:
        raise ValueError(f"it has {len(chain)} stages; the limit is {MAX_STAGES}")
    return chain


def _check_media(value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise ValueError("each medium has a name; write it like [media.bus]")
    if len(value) > MAX_MEDIA:
        raise ValueError(f"there are {len(value)}, and the limit is {MAX_MEDIA}")
    return value


Chain = Annotated[list[Annotated[Stage, PlainValidator(_parse_stage)]], BeforeValidator(_check_chain)]
Media = Annotated[dict[str, Annotated[Medium, PlainValidator(_parse_medium)]], BeforeValidator(_check_media)]
