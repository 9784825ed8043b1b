"""The periodic messages of a CAN database (a DBC file), which cantools parses."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_DATA_FILE_BYTES
from netquant.core.types import Json
from netquant.readers.files import read_text

_MAX_NAMES = 30  # A warning names only this many messages, since a car's database has hundreds.
_CLASSIC_FRAME_BYTES = 8


class Database(NamedTuple):
    """What a DBC file says about the traffic on a bus."""

    messages: list[Json]  # Each has the keys of an entry of a medium's `traffic`.
    rate: float | None  # This is in bit/s, if the file gives it.
    warnings: list[str]


def _list_names(messages: list[Any]) -> str:
    names = ", ".join(message.name for message in messages[:_MAX_NAMES])
    return f"{names} and {len(messages) - _MAX_NAMES} more" if len(messages) > _MAX_NAMES else names


def _traffic_entry(message: Any) -> Json:
    """Return a message as an entry of `traffic`. The file's times are in milliseconds."""
    try:
        offset = max(float(message.dbc.attributes["GenMsgStartDelayTime"].value), 0.0) / 1000
    except (AttributeError, KeyError, TypeError, ValueError):
        offset = 0.0
    entry = {"id": message.frame_id, "name": message.name, "extended": message.is_extended_frame}
    return entry | {"bytes": message.length, "period": message.cycle_time / 1000, "offset": offset}


def read_dbc(path: Path) -> Database:
    """Read the messages that have a cycle time, and warn of those that are left out or sent in another form."""
    try:
        import cantools
    except ImportError:
        raise InputError('reading it needs cantools; in the project\'s folder, run: pip install ".[dbc]"') from None
    text = read_text(path, MAX_DATA_FILE_BYTES).replace("\xa0", " ")
    logging.getLogger("cantools").addHandler(logging.NullHandler())  # What it logs only matters for decoding signals.
    try:
        database: Any = cantools.database.load_string(text, "dbc", strict=False)
    except Exception as error:  # It raises many kinds of error for a damaged file.
        raise InputError(f"{path}: it is not a valid DBC file: {error!s:.200}") from None

    periodic = [message for message in database.messages if (message.cycle_time or 0) > 0]
    unsent = [message for message in database.messages if (message.cycle_time or 0) <= 0]
    can_fd = [message for message in periodic if message.is_fd or message.length > _CLASSIC_FRAME_BYTES]
    warnings = [] if database.messages else [f"{path.name} holds no messages."]
    if unsent:
        warnings.append(
            f"{len(unsent)} of the {len(database.messages)} messages in {path.name} have no cycle time, and are not "
            f"sent: {_list_names(unsent)}. To send one, add it to `traffic`."
        )
    if can_fd:
        names = _list_names(can_fd)
        warnings.append(f"CAN FD is not modelled, so these are sent as classic frames of 8 bytes: {names}.")
    rate = next((float(bus.baudrate) for bus in database.buses if bus.baudrate), None)
    return Database([_traffic_entry(message) for message in periodic], rate, warnings)
