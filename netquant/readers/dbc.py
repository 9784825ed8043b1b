"""The periodic messages of a CAN database."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_DATA_FILE_BYTES
from netquant.core.types import Json
from netquant.readers.files import read_text

_MOST_NAMED = 30
_CLASSIC_BYTES = 8


class Database(NamedTuple):
    messages: list[Json]  # as in a medium's `traffic`
    rate: float | None
    warnings: list[str]


def _named(messages: list[Any]) -> str:
    more = f" and {len(messages) - _MOST_NAMED} more" * (len(messages) > _MOST_NAMED)
    return ", ".join(message.name for message in messages[:_MOST_NAMED]) + more


def _start_delay(message: Any) -> float:
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        return max(float(message.dbc.attributes["GenMsgStartDelayTime"].value), 0.0) / 1000
    return 0.0


def read_dbc(path: Path) -> Database:
    try:
        import cantools
    except ImportError:
        raise InputError('reading it needs cantools; in the project\'s folder, run: pip install ".[dbc]"') from None
    text = read_text(path, MAX_DATA_FILE_BYTES).replace("\xa0", " ")
    logging.getLogger("cantools").addHandler(logging.NullHandler())  # it reports what only matters for decoding
    try:
        database: Any = cantools.database.load_string(text, "dbc", strict=False)
    except Exception as error:  # it raises many kinds for a damaged file
        raise InputError(f"{path}: it is not a valid DBC file: {error!s:.200}") from None
    periodic = [message for message in database.messages if (message.cycle_time or 0) > 0]
    silent = [message for message in database.messages if (message.cycle_time or 0) <= 0]
    warnings = [] if database.messages else [f"{path.name} holds no messages."]
    if silent:
        warnings.append(
            f"{len(silent)} of the {len(database.messages)} messages in {path.name} have no cycle time, and are not "
            f"sent: {_named(silent)}. To send one, add it to `traffic`."
        )
    if long := [message for message in periodic if message.is_fd or message.length > _CLASSIC_BYTES]:
        warnings.append(f"CAN FD is not modelled, so these are sent as classic frames of 8 bytes: {_named(long)}.")
    messages = [
        {"id": own.frame_id, "name": own.name, "bytes": own.length, "period": own.cycle_time / 1000}
        | {"offset": _start_delay(own), "extended": own.is_extended_frame}
        for own in periodic
    ]
    return Database(messages, next((float(bus.baudrate) for bus in database.buses if bus.baudrate), None), warnings)
