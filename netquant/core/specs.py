"""Specs, from which the parts of a loop are built."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationInfo, field_validator, model_validator

from netquant.core.plugin_options import options_from_wire, options_to_wire
from netquant.core.types import Array, Json

_FROM_WIRE = "from the wire"

Matrix = Annotated[Array, PlainValidator(np.asarray)]


class Spec(BaseModel):
    """The numbers from which a part is built. A spec is typed and frozen, and can cross a socket.

    A field's name is its key on the wire, unless it has a `serialization_alias`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", populate_by_name=True, defer_build=True)

    # A spec that has alternatives says on the wire which one it is, as {tag_key: tag}.
    tag_key: ClassVar[str] = "kind"
    tag: ClassVar[str | None] = None

    @classmethod
    def _wire_names(cls) -> dict[str, str]:
        return {name: field.serialization_alias or name for name, field in cls.model_fields.items()}

    def to_wire(self) -> Json:
        """Return the spec as a table for a message."""
        fields = {key: _wire_form(getattr(self, name)) for name, key in self._wire_names().items()}
        return fields if self.tag is None else {self.tag_key: self.tag} | fields

    @classmethod
    def from_wire(cls, table: Mapping[str, Any]) -> Self:
        """Return the spec in a table from a message. Unknown keys are ignored, since a peer may be newer."""
        return cls.model_validate(table, context=_FROM_WIRE)

    @model_validator(mode="before")
    @classmethod
    def _rename_wire_keys(cls, table: Any, info: ValidationInfo) -> Any:
        if info.context != _FROM_WIRE or not isinstance(table, Mapping):
            return table
        return {name: table[key] for name, key in cls._wire_names().items() if key in table}


def _wire_form(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return value.to_wire()  # type: ignore[attr-defined]
    return [_wire_form(item) for item in value] if isinstance(value, list) else value


class PluginSpec(Spec):
    """The import path and the options of a user's class, with what its `Context` will hold."""

    path: str = Field(serialization_alias="class")
    options: dict[str, Any]
    seed: int
    period_ns: int
    K: Matrix | None = None
    P: Matrix | None = None

    def to_wire(self) -> Json:
        """Return the spec as a table in which the options keep their types."""
        return super().to_wire() | {"options": options_to_wire(self.options)}

    @field_validator("options", mode="before")
    @classmethod
    def _read_options(cls, options: Any, info: ValidationInfo) -> Any:
        return options_from_wire(options) if info.context == _FROM_WIRE else options
