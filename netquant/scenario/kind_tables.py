"""A family's table in a scenario takes the keys of all its kinds, so that one scenario can be swept over them."""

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
from netquant.readers.section import KeyProblem, Pluggable, suggest
from netquant.readers.values import Shape, Word, word
from netquant.scenario.overrides import spelling, stage_kind

Chosen = TypeVar("Chosen", bound=Kind)

# A stored sweep's fingerprint depends on the order of the keys that format 1 had.
_FORMAT_1_KEYS = (  # noqa: SIM905
    "kind class options P K basis mu max_input settling_time delta tau x0 boundary_layer Q R "
    "bits magnitude_bits range density zoom_in zoom_out amplitude omega phase matrix"
).split()
_PLACES = {key: place for place, key in enumerate(_FORMAT_1_KEYS)}


class FamilyTable(Pluggable):
    kind: Any = None
    own_keys: ClassVar[frozenset[str]]  # those of the table itself, whatever its kind

    def as_table(self) -> Json:
        return dict(sorted(super().as_table().items(), key=lambda item: _PLACES.get(item[0], len(_PLACES))))

    def settle_shapes(self, prefix: str, n: int, m: int) -> None:
        for name in self.given(*type(self).model_fields):
            for shape in type(self).model_fields[name].metadata:
                if isinstance(shape, Shape):
                    setattr(self, name, shape.fit(getattr(self, name), f"{prefix}.{name}", n, m))

    def choose(self, kinds: Mapping[str, type[Chosen]], name: str) -> Chosen:
        own = {key: getattr(self, key) for key in self.model_fields_set & kinds[name].model_fields.keys()}
        return kinds[name].model_construct(None, **own | {"kind": name})

    def keys_outside(self, *users: Kind) -> list[str]:
        """Those that are given a value of their own, which none of these kinds takes."""
        used, fields = {key for user in users for key in type(user).model_fields}, type(self).model_fields
        used |= self.own_keys
        outside = self.given(*(key for key in fields if key not in used))
        return [key for key in outside if repr(getattr(self, key)) != repr(fields[key].default)]


def family_table(
    base: type[FamilyTable], kinds: Mapping[str, type[Kind]], default: Any, more_names: Collection[str] = ()
) -> Any:
    """A subclass of `base`, to be stored under the same name, with every kind's keys. They are all optional."""
    fields: dict[str, Any] = {"kind": (Annotated[Literal[(*more_names, *kinds)], Word], default)}
    for kind in kinds.values():
        for name, field in kind.model_fields.items():
            if name not in base.model_fields:
                annotation = Annotated[(field.annotation, *field.metadata)] if field.metadata else field.annotation
                fields.setdefault(name, (annotation, field.default))
    base.own_keys = frozenset(base.model_fields.keys() - Pluggable.model_fields.keys())
    return create_model(base.__name__, __base__=base, __module__=base.__module__, **fields)


def _parse_stage(table: Any, info: ValidationInfo) -> Stage:
    if not isinstance(table, Mapping):
        raise ValueError('a stage must be a table, such as { kind = "delay", delay = 0.005 }')
    kind = stage_kind(table)
    if kind not in STAGES:
        raise KeyProblem(
            "kind", ("it is missing; " if kind is None else f"{kind!r} is not known; ") + suggest(kind, STAGES)
        )
    return STAGES[kind].model_validate({**table, spelling(table, "kind"): kind}, context=info.context)


def _as_chain(value: Any) -> Any:
    """[uplink] in single brackets is a chain of one stage."""
    chain = [value] if isinstance(value, Mapping) else value
    if isinstance(chain, list) and len(chain) > MAX_STAGES:
        raise ValueError(f"it has {len(chain)} stages; the limit is {MAX_STAGES}")
    return chain


Chain = Annotated[list[Annotated[Stage, PlainValidator(_parse_stage)]], BeforeValidator(_as_chain)]


def _parse_medium(table: Any, info: ValidationInfo) -> Medium:
    if not isinstance(table, Mapping):
        raise ValueError('a medium is a table with a name of your choice, such as [media.bus] with kind = "can"')
    kind = word(table.get(spelling(table, "kind")))
    if not isinstance(kind, str) or kind not in MEDIA:
        raise KeyProblem(
            "kind", ("it is missing; " if kind is None else f"{kind!r} is not known; ") + suggest(kind, MEDIA)
        )
    return MEDIA[kind].model_validate({**table, spelling(table, "kind"): kind}, context=info.context)


def _as_media(value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise ValueError("each medium has a name; write it like [media.bus]")
    if len(value) > MAX_MEDIA:
        raise ValueError(f"there are {len(value)}, and the limit is {MAX_MEDIA}")
    return value


Media = Annotated[dict[str, Annotated[Medium, PlainValidator(_parse_medium)]], BeforeValidator(_as_media)]
